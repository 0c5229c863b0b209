"""Weigh the pose that the data give against the start.

The true pose t is normal around the start, with covariance P, and the data's pose p is
normal around t, with covariance E. Then t is normal with mean ``P inv(P + E) p`` and
covariance ``P inv(P + E) E``. Nobody knows P or E exactly, so this is averaged over
multiples of both, each weighted by how well it predicts p. A start that the data
confirm thus counts for more than was stated, and one that they refute for less.
"""

from collections.abc import Sequence
from itertools import product
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from ._pose import TO_SI, mean_distances

StartError: TypeAlias = Literal["fiducials", "headshape", "headcast"] | Sequence[float]
"""How the start was made, or its standard error in metres and in degrees."""

# Round figures for each axis, in mm and degrees. They misplace a cortex by about 5.5,
# 3 and 1 mm on average.
START_ERRORS = {"fiducials": (3, 2), "headshape": (1.5, 1.2), "headcast": (0.5, 0.4)}
HARM = 0.0005  # m; ending this much further from the truth than the start is harm

# The start's errors of shift and of turn are each log-normal around those stated.
_OCTAVES, _OCTAVE_SD = np.arange(-4.0, 5), 1.3
_DATA_FACTORS = {1.0: 0.85, 2.0: 0.15}  # a stated error is now and then half the true
_N_DRAWS = 4000


def start_deviations(start_error: StartError) -> np.ndarray:
    """Return the start's standard error on each axis, in millimetres and degrees."""
    if isinstance(start_error, str) and start_error in START_ERRORS:
        return np.repeat(START_ERRORS[start_error], 3).astype(float)
    try:
        values = np.array(start_error, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape not in ((2,), (6,)):
        raise ValueError(
            f"start_error= must be {', '.join(START_ERRORS)}, or a shift and a turn; "
            f"got {start_error!r}."
        )
    values = np.repeat(values, 6 // len(values)) / np.r_[TO_SI[:3], 1, 1, 1]
    if not np.all((values > 0) & (values <= 30)):
        raise ValueError(
            "start_error= must lie above zero, and within 0.03 m and 30 degrees; got "
            f"{start_error!r}."
        )
    return values


class Posterior(NamedTuple):
    """Where the sensors may really be, in millimetres and degrees."""

    mean: np.ndarray
    draws: np.ndarray  # (n_draws, 6)

    @classmethod
    def of(cls, pose: np.ndarray, covariance: np.ndarray, start: np.ndarray) -> Self:
        """Combine the data's pose and covariance with the start's standard errors."""
        shift, turn, factor = np.array(
            list(product(_OCTAVES, _OCTAVES, _DATA_FACTORS))
        ).T
        scales = 2 ** np.repeat(np.column_stack([shift, turn]), 3, axis=1)
        prior = np.eye(6) * ((scales * start) ** 2)[:, np.newaxis]
        error = factor[:, np.newaxis, np.newaxis] ** 2 * covariance
        inverse = np.linalg.inv(prior + error)
        log_weights = np.log([_DATA_FACTORS[value] for value in factor]) + 0.5 * (
            np.linalg.slogdet(inverse)[1]
            - inverse @ pose @ pose
            - (shift**2 + turn**2) / _OCTAVE_SD**2
        )
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        means = prior @ inverse @ pose
        roots = _root(prior @ inverse @ error)
        drawn = np.searchsorted(
            weights.cumsum(), (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS
        )
        noise = np.einsum("nij,nj->ni", roots[drawn], _standard_draws())
        return cls(weights @ means, means[drawn] + noise)

    def uncertainty(self, pose: np.ndarray) -> np.ndarray:
        """Return the root mean square error of a pose, on each axis."""
        return np.sqrt(np.mean((self.draws - pose) ** 2, axis=0))

    def error(self, pose: np.ndarray, offsets: np.ndarray) -> float:
        """Return how far a pose is expected to leave points from their true places."""
        return float(mean_distances(self.draws - pose, offsets).mean())

    def risk(self, pose: np.ndarray, offsets: np.ndarray) -> float:
        """Return the chance that a pose does harm, compared with the start."""
        after, before = (mean_distances(self.draws - p, offsets) for p in (pose, 0))
        return float(np.mean(after > before + HARM))


def expected_error(covariance: np.ndarray, offsets: np.ndarray) -> float:
    """Return how far a pose with this covariance misplaces points, in metres."""
    return float(
        mean_distances(_standard_draws() @ _root(covariance).T, offsets).mean()
    )


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., np.newaxis, :]


def _standard_draws() -> np.ndarray:
    """Return the same draws each time: they only serve to integrate."""
    return np.random.default_rng(0).standard_normal((_N_DRAWS, 6))
