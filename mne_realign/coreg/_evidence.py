"""How well dipoles normal to the cortex, plus noise, explain a covariance.

The model is ``S = G diag(w) G' + N diag(v) N'``: G holds the cortex's lead fields and N
the patterns of noise. The score, ``tr(inv(S) C) + log det S`` less its value at S = C,
is zero for a perfect fit. The powers w and v, and the channels' gains, are learnt.
"""

from typing import NamedTuple

import numpy as np

from .._geometry import unit_vectors
from ..forward._harmonics import harmonic_gradients
from ..sensors._grad import Grad
from ._covariance import Measurement

_N_UPDATES = 14  # stopping early keeps the powers from fitting the sampling noise
_GAIN_STIFFNESS = 4.0  # lets a gain stray by about a hundredth
_INTERFERENCE_ORDER = 3


class Explanation(NamedTuple):
    """A fitted model. ``filters`` whiten S, and leave C with ``ratios`` as variances."""

    score: float
    powers: np.ndarray  # (n_dipoles,)
    filters: np.ndarray  # (n_channels, rank), for lead fields in units of noise
    ratios: np.ndarray  # (rank,)


class Evidence:
    """Fit the model to one measurement, for any lead fields."""

    def __init__(self, measurement: Measurement, grad: Grad) -> None:
        self.measurement = measurement
        self._patterns, self._levels = _noise_model(measurement, grad)

    def explain(self, field: np.ndarray, n_updates: int = _N_UPDATES) -> Explanation:
        """Learn the powers by MacKay's rule, from a uniformly active cortex.

        ``field`` has shape (n_channels, n_dipoles), in units of noise.
        """
        basis, data = self.measurement.basis, self.measurement.data
        patterns, levels = self._patterns, self._levels.copy()
        powers = np.ones(field.shape[1], np.float32)
        log_gains, work = np.zeros(len(field)), np.empty_like(field)
        for update in range(n_updates + 1):
            np.multiply(field, np.sqrt(powers), out=work)
            brain, mixing = (work @ work.T).astype(float), basis * np.exp(log_gains)
            if not update:
                size = _starting_size(mixing @ brain @ mixing.T, data)
                brain, powers = brain * size, powers * size
            model = mixing @ brain @ mixing.T + (patterns * levels) @ patterns.T
            root = np.linalg.inv(np.linalg.cholesky(model))
            ratios, vectors = np.linalg.eigh(root @ data @ root.T)
            whitener = vectors.T @ root
            filters = (whitener @ mixing).T
            if update == n_updates:
                break
            white = np.matmul(
                filters.T.astype(np.float32), field, out=work[: len(data)]
            )
            # Once the scale is right, doubled steps halve the work.
            powers *= _excess(white, ratios) ** (2 if update > 1 else 1)
            np.maximum(powers, 1e-9 * powers.mean(), out=powers)  # no slow subnormals
            levels *= _excess(whitener @ patterns, ratios)
            if update > 3:
                log_gains += _gain_step(brain, filters, ratios, log_gains)
        score = np.sum(ratios - np.log(ratios) - 1)
        score += _GAIN_STIFFNESS * log_gains @ log_gains
        return Explanation(float(score), powers, filters, ratios)


def slopes(fit: Explanation, field: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return how each of some changes of the lead field changes the whitened model."""
    half = fit.filters.T @ (changes @ (field * fit.powers).T) @ fit.filters
    return half + half.transpose(0, 2, 1)


def gradient(fit: Explanation, field: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return how each of some changes of the lead field changes the score."""
    misfit = (fit.filters * (1 - fit.ratios)) @ fit.filters.T
    pull = misfit.astype(np.float32) @ (field * fit.powers)
    return 2 * (changes.transpose(1, 0, 2) @ pull[..., np.newaxis]).sum(0, float)[:, 0]


def _excess(white: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the power seen along each column over that expected. Overwrites it."""
    weights = np.array([ratios, np.ones_like(ratios)], white.dtype)
    seen, expected = weights @ np.square(white, out=white)
    return np.divide(seen, expected, out=np.ones_like(seen), where=expected > 0)


def _starting_size(brain: np.ndarray, data: np.ndarray) -> float:
    """Scale the brain to the strongest components, ignoring a few of interference."""
    count = max(len(data) // 10, 5)
    seen, unit = np.diag(data)[:count], np.linalg.eigvalsh(brain)[::-1][:count]
    return float(np.median(seen / unit))


def _gain_step(
    brain: np.ndarray, filters: np.ndarray, ratios: np.ndarray, log_gains: np.ndarray
) -> np.ndarray:
    """Take a step of Fisher scoring."""
    heard = brain @ filters
    slope = np.sum(filters * heard * (1 - ratios), axis=1)
    cross = filters @ heard.T
    curvature = (filters @ filters.T) * (heard @ heard.T) + cross * cross.T
    curvature[np.diag_indices_from(curvature)] += _GAIN_STIFFNESS
    return -np.linalg.solve(curvature, slope + _GAIN_STIFFNESS * log_gains)


def _noise_model(measurement: Measurement, grad: Grad) -> tuple[np.ndarray, np.ndarray]:
    """Return the patterns of noise, as columns, and the powers that they start with."""
    basis, data = measurement.basis, measurement.data
    offsets = grad.coilpos - grad.chanpos.mean(axis=0)
    distant = harmonic_gradients(offsets, _INTERFERENCE_ORDER)
    distant = grad.tra @ np.einsum("jck,ck->cj", distant, grad.coilori)
    patterns = [unit_vectors((basis @ (distant / measurement.scale[:, np.newaxis])).T)]
    if measurement.noise is not None:
        patterns.append(np.linalg.eigh(measurement.noise)[1].T)
    extra = np.vstack(patterns)
    extra = extra[extra.any(axis=1)]
    # No pattern can hold more power than a beamformer finds along it.
    most = 1 / np.sum(extra**2 / np.diag(data), axis=1)
    return np.hstack([basis, extra.T]), np.r_[np.full(basis.shape[1], 0.7), 0.3 * most]
