"""How well sources normal to the cortex, plus noise, explain a covariance C.

The model is ``S = G diag(w) G' + N diag(v) N'``: G holds the cortex's lead fields and N
the patterns of noise. The score, ``tr(inv(S) C) + log det S`` less its value at S = C,
is zero for a perfect fit. The powers w and v are learnt by MacKay's rule.

A brain stands above the noise in only a hundred or so dimensions. The rest serve to
calibrate the channels' gains and noise, and are then left out, which saves most of the
work. Lead fields are stored with a row for each source.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._mackay import Family, excess, learn_powers, whiten
from ..sensors._grad import Grad
from ._covariance import Measurement
from ._noise import noise_model

N_UPDATES = 38  # stopping early keeps the powers from fitting the sampling noise
FEW_UPDATES = 12  # enough to calibrate, and to find the way from afar
_LONG_STEP = 2.5
# Patches that fade below this share of one dimension's power are dropped, for speed,
# where diffuse activity can stand in for them.
_FADED = 1e-3
# One very strong source that the cortex cannot quite fit would drag the pose with it.
_N_FREE = 4
_N_CALIBRATIONS = 6
_GAIN_STIFFNESS = 4.0  # lets a gain stray by about a hundredth
_FAINTEST, _MIN_DIMENSIONS = 0.01, 40  # brain over noise power, in a dimension kept
_MOMENT = 1e-8  # A m; keeps lead fields well inside single precision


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
        n_diffuse: int = 0,
        n_free: int = _N_FREE,
    ) -> Explanation:
        """Learn the powers for mixed lead fields, from a uniformly active cortex.

        G is ``move @ fields.T``, and C is that of one ``half`` of the data or of all.
        The first ``n_diffuse`` sources share one power. The ``n_free`` strongest
        components of C may also be explained as noise.
        """
        data = self.measurement.data if half is None else self.measurement.halves[half]
        data = self.subspace @ data @ self.subspace.T
        move = np.eye(len(data)) if move is None else move
        patches = fields[n_diffuse:] @ move.T.astype(np.float32)
        diffuse = _condensed(fields[:n_diffuse]) @ move.T
        size = _starting_size(patches.T @ patches + diffuse.T @ diffuse, data)
        values, vectors = (
            part[..., ::-1][..., :n_free] for part in np.linalg.eigh(data)
        )
        noise = np.vstack([self._patterns_in_subspace.T, vectors.T], dtype=np.float32)
        families = [
            Family(diffuse[np.newaxis], np.array([size])),
            Family(
                patches[:, np.newaxis],
                np.full(len(patches), size),
                _steps(n_updates),
                least_share=_FADED if n_diffuse else 0,
            ),
            Family(noise[:, np.newaxis], np.r_[self.levels, values / 2]),
        ]
        powers, parts = learn_powers(data, families, n_updates)
        whitener, ratios = whiten(np.sum(parts, axis=0), data)
        return Explanation(
            float(np.sum(ratios - np.log(ratios) - 1)),
            np.r_[np.repeat(powers[0], n_diffuse), powers[1]].astype(np.float32),
            parts[0] + parts[1],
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
            whitener, ratios = whiten(signal + noise, data)
            levels = levels * excess(self.patterns.T @ whitener.T, ratios)[0]
            filters = (whitener @ basis * gains).T
            gains = gains * np.exp(_gain_step(brain, filters, ratios, np.log(gains)))
        whitener, strengths = whiten(noise, signal)
        count = max(np.count_nonzero(strengths > _FAINTEST), _MIN_DIMENSIONS)
        subspace = whitener[::-1][:count]
        return replace(self, levels=levels, gains=gains, subspace=subspace)


def _steps(n_updates: int) -> list[float]:
    """Return the exponent of MacKay's rule for the cortex, at each update.

    Once the scale is right, long steps halve the work. They make strong sources swing
    about their power, so every third and the last are plain.
    """
    return [
        1.0 if update < 2 or (n_updates - update) % 3 == 1 else _LONG_STEP
        for update in range(n_updates)
    ]


def _condensed(fields: np.ndarray) -> np.ndarray:
    """Return as few rows as there are dimensions, which give the same covariance."""
    values, vectors = np.linalg.eigh((fields.T @ fields).astype(float))
    return (vectors * np.sqrt(np.maximum(values, 0))).T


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
