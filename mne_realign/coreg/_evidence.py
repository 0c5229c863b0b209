"""How well dipoles normal to the cortex, plus noise, explain a covariance.

The model is ``S = G diag(w) G' + N diag(v) N'``: G holds the cortex's lead fields and N
the patterns of noise. The score, ``tr(inv(S) C) + log det S`` less its value at S = C,
is zero for a perfect fit. The powers w and v are learnt by MacKay's rule.

A brain stands above the noise in only a hundred or so dimensions. The rest serve to
calibrate the channels' gains and noise, and are then left out, which saves most of the
work.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..sensors._grad import Grad
from ._covariance import Measurement
from ._noise import noise_model

_N_UPDATES = 20  # stopping early keeps the powers from fitting the sampling noise
FEW_UPDATES = 12  # enough to calibrate, and to compare two cortices
_N_CALIBRATIONS = 6
_GAIN_STIFFNESS = 4.0  # lets a gain stray by about a hundredth
_FAINTEST, _MIN_DIMENSIONS = 0.01, 40  # brain over noise power, in a dimension kept
_MOMENT = 1e-8  # A m; keeps lead fields well inside single precision


class Explanation(NamedTuple):
    """A fitted model. ``whitener`` makes S the identity, and C ``diag(ratios)``."""

    score: float
    powers: np.ndarray  # of the dipoles
    whitener: np.ndarray
    ratios: np.ndarray

    def slopes(self, field: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return how each of some changes of the lead field changes the whitened S."""
        half = self.whitener @ (changes @ (field * self.powers).T) @ self.whitener.T
        return half + half.transpose(0, 2, 1)

    def gradient(self, field: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return how each of some changes of the lead field changes the score."""
        misfit = (self.whitener.T * (1 - self.ratios)) @ self.whitener
        pull = misfit.astype(np.float32) @ (field * self.powers)
        by_row = changes.transpose(1, 0, 2) @ pull[..., np.newaxis]
        return 2 * by_row.sum(axis=0, dtype=float)[:, 0]


@dataclass(frozen=True)
class Evidence:
    """A measurement and its noise model, which can judge any lead fields."""

    measurement: Measurement
    patterns: np.ndarray  # (rank, n_patterns)
    levels: np.ndarray  # (n_patterns,)
    gains: np.ndarray  # (n_channels,)
    subspace: np.ndarray  # (n_dimensions, rank)

    @classmethod
    def uncalibrated(
        cls, measurement: Measurement, grad: Grad, cortex: np.ndarray
    ) -> Self:
        """Start with unit gains, all dimensions, and a guess at the noise."""
        gains, subspace = np.ones(len(grad.label)), np.eye(len(measurement.data))
        return cls(
            measurement, *noise_model(measurement, grad, cortex), gains, subspace
        )

    @property
    def mixing(self) -> np.ndarray:
        """The matrix from the channels' lead fields, in SI units, to the subspace."""
        weights = _MOMENT * self.gains / self.measurement.scale
        return (self.subspace @ self.measurement.basis * weights).astype(np.float32)

    def explain(self, field: np.ndarray, n_updates: int = _N_UPDATES) -> Explanation:
        """Learn the powers for mixed lead fields, from a uniformly active cortex."""
        data = self.subspace @ self.measurement.data @ self.subspace.T
        patterns, levels = self.subspace @ self.patterns, self.levels.copy()
        size = _starting_size((field @ field.T).astype(float), data)
        powers, work = np.full(field.shape[1], size, np.float32), np.empty_like(field)
        for update in range(n_updates + 1):
            np.multiply(field, np.sqrt(powers), out=work)
            model = work @ work.T + (patterns * levels) @ patterns.T
            whitener, ratios = _whiten(model, data)
            if update == n_updates:
                break
            np.matmul(whitener.astype(np.float32), field, out=work)
            # Once the scale is right, doubled steps halve the work.
            powers *= _excess(work, ratios) ** (2 if update > 1 else 1)
            np.maximum(powers, 1e-9 * powers.mean(), out=powers)  # no slow subnormals
            levels *= _excess(whitener @ patterns, ratios)
        score = float(np.sum(ratios - np.log(ratios) - 1))
        return Explanation(score, powers, whitener, ratios)

    def calibrated(self, field: np.ndarray) -> Self:
        """Learn gains and noise beside these lead fields, and choose the subspace."""
        basis, data = self.measurement.basis, self.measurement.data
        powers = self.explain(self.mixing @ field, FEW_UPDATES).powers
        sources = field * np.sqrt(powers)
        sources *= (_MOMENT / self.measurement.scale[:, np.newaxis]).astype(np.float32)
        sources = sources.astype(float)  # faint dimensions drown in single precision
        brain = sources @ sources.T
        gains, levels = self.gains, self.levels
        for _ in range(_N_CALIBRATIONS):
            signal = basis * gains @ brain @ (basis * gains).T
            noise = (self.patterns * levels) @ self.patterns.T
            whitener, ratios = _whiten(signal + noise, data)
            levels = levels * _excess(whitener @ self.patterns, ratios)
            filters = (whitener @ basis * gains).T
            gains = gains * np.exp(_gain_step(brain, filters, ratios, np.log(gains)))
        whitener, strengths = _whiten(noise, signal)
        count = max(np.count_nonzero(strengths > _FAINTEST), _MIN_DIMENSIONS)
        subspace = whitener[::-1][:count]
        return replace(self, levels=levels, gains=gains, subspace=subspace)


def _whiten(model: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows that whiten ``model`` and diagonalise ``data``, and the diagonal."""
    root = np.linalg.inv(np.linalg.cholesky(model))
    ratios, vectors = np.linalg.eigh(root @ data @ root.T)
    return vectors.T @ root, ratios


def _excess(white: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the power seen along each column over that expected. Overwrites it."""
    weights = np.array([ratios, np.ones_like(ratios)], white.dtype)
    seen, expected = weights @ np.square(white, out=white)
    return np.divide(seen, expected, out=np.ones_like(seen), where=expected > 0)


def _starting_size(brain: np.ndarray, data: np.ndarray) -> float:
    """Scale the brain to the strongest components, ignoring a few of interference."""
    seen, unit = np.linalg.eigvalsh([data, brain])[:, -20:]
    return float(np.median(seen / unit))


def _gain_step(
    brain: np.ndarray, filters: np.ndarray, ratios: np.ndarray, log_gains: np.ndarray
) -> np.ndarray:
    """Take a step of Fisher scoring, of at most a fifth."""
    filtered = brain @ filters
    slope = np.sum(filters * filtered * (1 - ratios), axis=1)
    cross = filters @ filtered.T
    curvature = (filters @ filters.T) * (filtered @ filtered.T) + cross * cross.T
    curvature[np.diag_indices_from(curvature)] += _GAIN_STIFFNESS
    step = np.linalg.solve(curvature, slope + _GAIN_STIFFNESS * log_gains)
    return -np.clip(step, -0.2, 0.2)
