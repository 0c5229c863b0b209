"""How well sources normal to the cortex, plus noise, explain a covariance C.

The model is ``S = G diag(w) G' + N diag(v) N'``: G holds the cortex's lead fields and N
the patterns of noise. The score, ``tr(inv(S) C) + log det S`` less its value at S = C,
is zero for a perfect fit. The powers w and v are learnt by MacKay's rule, which
multiplies each by ``g' inv(S) C inv(S) g / g' inv(S) g`` for its column g.

A brain stands above the noise in only a hundred or so dimensions. The rest serve to
calibrate the channels' gains and noise, and are then left out, which saves most of the
work. Lead fields are stored with a row for each source.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..sensors._grad import Grad
from ._covariance import Measurement
from ._noise import noise_model

N_UPDATES = 20  # stopping early keeps the powers from fitting the sampling noise
FEW_UPDATES = 12  # enough to calibrate, and to find the way from afar
_LONG_STEP = 2.5
# One very strong source that the cortex cannot quite fit would drag the pose with it.
_N_FREE = 4
_N_CALIBRATIONS = 6
_GAIN_STIFFNESS = 4.0  # lets a gain stray by about a hundredth
_FAINTEST, _MIN_DIMENSIONS = 0.01, 40  # brain over noise power, in a dimension kept
_MOMENT = 1e-8  # A m; keeps lead fields well inside single precision
_BLOCK_SIZE = 1024  # sources at a time, so that the work stays in the cache


class Explanation(NamedTuple):
    """A fitted model."""

    score: float
    powers: np.ndarray  # w
    brain: np.ndarray  # G diag(w) G'
    precision: np.ndarray  # inv(S)
    slope: np.ndarray  # of the score in S: inv(S) (S - C) inv(S)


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

    @cached_property
    def _patterns_in_subspace(self) -> np.ndarray:
        return self.subspace @ self.patterns

    def explain(
        self,
        fields: np.ndarray,
        n_updates: int = N_UPDATES,
        *,
        move: np.ndarray | None = None,
        half: int | None = None,
        n_free: int = _N_FREE,
    ) -> Explanation:
        """Learn the powers for mixed lead fields, from a uniformly active cortex.

        G is ``move @ fields.T``, and C is that of one ``half`` of the data or of all.
        The ``n_free`` strongest components of C may also be explained as noise.
        """
        data = self.measurement.data if half is None else self.measurement.halves[half]
        data = self.subspace @ data @ self.subspace.T
        move = np.eye(len(data)) if move is None else move
        values, vectors = (
            part[..., ::-1][..., :n_free] for part in np.linalg.eigh(data)
        )
        patterns = np.hstack([self._patterns_in_subspace, vectors])
        levels = np.r_[self.levels, values / 2]
        brain = move @ (fields.T @ fields) @ move.T
        size = _starting_size(brain, data)
        brain, powers = size * brain, np.full(len(fields), size, np.float32)
        for update in range(n_updates + 1):
            whitener, ratios = _whiten(brain + (patterns * levels) @ patterns.T, data)
            if update == n_updates:
                break
            # Once the scale is right, long steps halve the work. They make strong
            # sources swing about their power, so every third and the last are plain.
            is_plain = update < 2 or (n_updates - update) % 3 == 1
            exponent = 1.0 if is_plain else _LONG_STEP
            white = _update_powers(powers, fields, whitener @ move, ratios, exponent)
            brain = np.linalg.solve(whitener, np.linalg.solve(whitener, white).T)
            levels *= _excess(patterns.T @ whitener.T, ratios)
        return Explanation(
            float(np.sum(ratios - np.log(ratios) - 1)),
            powers,
            brain,
            whitener.T @ whitener,
            (whitener.T * (1 - ratios)) @ whitener,
        )

    def calibrated(self, fields: np.ndarray) -> Self:
        """Learn gains and noise beside unmixed lead fields, and choose the subspace."""
        basis, data = self.measurement.basis, self.measurement.data
        powers = self.explain(fields @ self.mixing.T, FEW_UPDATES, n_free=0).powers
        # Faint dimensions drown in single precision.
        sources = fields * (_MOMENT / self.measurement.scale)
        sources *= np.sqrt(powers)[:, np.newaxis]
        brain = sources.T @ sources
        gains, levels = self.gains, self.levels
        for _ in range(_N_CALIBRATIONS):
            signal = basis * gains @ brain @ (basis * gains).T
            noise = (self.patterns * levels) @ self.patterns.T
            whitener, ratios = _whiten(signal + noise, data)
            levels = levels * _excess(self.patterns.T @ whitener.T, ratios)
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


def _update_powers(
    powers: np.ndarray,
    fields: np.ndarray,
    whitener: np.ndarray,
    ratios: np.ndarray,
    exponent: float,
) -> np.ndarray:
    """Apply MacKay's rule in place, and return the new, whitened G diag(w) G'."""
    total, floor = np.zeros_like(whitener), 1e-9 * powers.mean()  # no slow subnormals
    whitener = whitener.T.astype(np.float32)
    for start in range(0, len(fields), _BLOCK_SIZE):
        white = fields[start : start + _BLOCK_SIZE] @ whitener
        block = powers[start : start + _BLOCK_SIZE]
        np.maximum(block * _excess(white, ratios) ** exponent, floor, out=block)
        white *= np.sqrt(block)[:, np.newaxis]
        total += white.T @ white
    return total


def _excess(white: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the power seen along each whitened row, over that expected."""
    weights = np.array([ratios, np.ones_like(ratios)], white.dtype)
    seen, expected = (np.square(white) @ weights.T).T
    return np.divide(seen, expected, out=np.ones_like(seen), where=expected > 0)


def _starting_size(brain: np.ndarray, data: np.ndarray) -> float:
    """Scale the brain to the strongest components, ignoring a few of interference."""
    seen, unit = np.linalg.eigvalsh([data, brain])[:, -20:]
    return float(np.median(seen / unit))


def _gain_step(
    brain: np.ndarray, filters: np.ndarray, ratios: np.ndarray, log_gains: np.ndarray
) -> np.ndarray:
    """Take a step of Fisher scoring in the log gains, of at most a fifth."""
    filtered = brain @ filters
    slope = np.sum(filters * filtered * (1 - ratios), axis=1)
    cross = filters @ filtered.T
    curvature = (filters @ filters.T) * (filtered @ filtered.T) + cross * cross.T
    curvature[np.diag_indices_from(curvature)] += _GAIN_STIFFNESS
    step = np.linalg.solve(curvature, slope + _GAIN_STIFFNESS * log_gains)
    return -np.clip(step, -0.2, 0.2)
