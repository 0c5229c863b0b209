"""The scalp as a smooth surface through the noisy points of two sessions.

Its radius is a Gaussian process over the directions from the middle of the head, so
the points of one session need no partners in the other.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from ...._geometry import unit_vectors

MIDDLE = np.array([0.0, 0.01, 0.035])
_RADIUS = 0.092
# Each scale of detail: its width in radians, and its height in metres under the hair
# and below it. The last is a session's own, such as that day's hair.
_WIDTHS = np.array([0.9, 0.3, 0.1, 0.18])
_HEIGHTS = np.array([[15, 15], [2, 4], [0.5, 3], [0.4, 0.4]]) / 1000
_FIRST_NOISE, _USUAL_NOISE, _LEAST_NOISE = 0.003, 0.0015, 0.0003
_USUAL_WEIGHT = 4  # as how many points the usual noise and heights count
# For about so many points in a row the stylus lifts or presses, or the head's reference
# sensor has slipped, by this many metres.
_STROKES, _STROKE_HEIGHT = (15, 150), 0.0004
_FIRST_MISS = 0.02  # of the face's points, until the skulls have been matched
_OUTLIER = 2.5  # standard deviations, past which a point loses weight


def below_hair(points: np.ndarray) -> np.ndarray:
    """Return 0 on the skull's vault, rising to 1 at the face, the ears and the nape."""
    return expit((0.025 - points[:, 2]) / 0.008)


class Scalp:
    """A surface that learns its roughness, the points' noise, and their outliers.

    Call ``place`` whenever the points have moved. The methods take ``weights``, which
    are ``precision`` times the heights that the surface is to explain.
    """

    def __init__(
        self,
        points: np.ndarray,
        sessions: np.ndarray,
        is_electrode: np.ndarray,
        order: np.ndarray,
    ) -> None:
        self._same_session = sessions[:, np.newaxis] == sessions
        lags = np.abs(order[:, np.newaxis] - order)
        strokes = np.mean([_decay(lags / length) for length in _STROKES], axis=0)
        self._strokes = _STROKE_HEIGHT**2 * strokes * self._same_session
        self._groups = 2 * sessions + is_electrode  # each has a noise of its own
        self._noise = np.full(self._groups.max() + 1, _FIRST_NOISE**2)
        self._roughness = np.ones(len(_WIDTHS) + 1)  # of each scale, and the strokes
        self._steepness = np.ones(len(sessions))  # a slope magnifies radial errors
        # The further variance of outliers. Two noses that start apart would not meet.
        self._excess = (_FIRST_MISS * below_hair(points)) ** 2

    @property
    def drift(self) -> float:
        """By how much more than usual a session disagrees with itself over time."""
        return _STROKE_HEIGHT * np.sqrt(max(self._roughness[-1] - 1, 0))

    def place(self, points: np.ndarray) -> None:
        """Set ``directions``, ``heights`` above a sphere, and their ``precision``."""
        self._radii = np.linalg.norm(points - MIDDLE, axis=1)
        self.directions = unit_vectors(points - MIDDLE)
        self.heights = self._radii - _RADIUS
        gaps, low = 1 - self.directions @ self.directions.T, below_hair(points)
        self._kernels = []
        for width, ends, factor in zip(
            _WIDTHS, _HEIGHTS, self._roughness[:-1], strict=True
        ):
            sizes = np.sqrt(factor) * np.interp(low, [0, 1], ends)
            kernel = _decay(gaps / width**2)
            kernel *= np.outer(sizes, sizes)
            self._kernels.append(kernel)
        self._kernels[-1] *= self._same_session
        self._slopes = sum(
            k / width**2 for k, width in zip(self._kernels, _WIDTHS, strict=True)
        )
        self._kernels.append(self._roughness[-1] * self._strokes)
        self._variances = self._noise[self._groups] * self._steepness
        covariance = sum(self._kernels, np.diag(self._variances + self._excess))
        inverse = lapack.dpotri(lapack.dpotrf(covariance, lower=True)[0], lower=True)[0]
        self.precision = inverse + np.tril(inverse, -1).T

    def normals(self, weights: np.ndarray) -> np.ndarray:
        """Return how each point's height above the surface changes as it moves."""
        uphill = self._slopes @ (weights[:, np.newaxis] * self.directions)
        return self.directions - self._along_scalp(uphill)

    def crowding(self) -> np.ndarray:
        """Return how half the covariance's log-determinant changes as a point moves.

        Without it, a fit would slide the sessions' points apart, to where they cannot
        contradict each other.
        """
        return self._along_scalp((self.precision * self._slopes) @ self.directions)

    def learn(self, weights: np.ndarray) -> None:
        """Take a fixed-point step towards the likeliest noise and roughness."""
        diagonal = np.diag(self.precision)
        found = self._noise * np.bincount(self._groups, weights**2 * self._variances)
        freedom = np.bincount(self._groups, diagonal * self._variances)
        noise = (found + _USUAL_WEIGHT * _USUAL_NOISE**2) / (freedom + _USUAL_WEIGHT)
        self._noise = np.maximum(noise, _LEAST_NOISE**2)
        for scale, kernel in enumerate(self._kernels[1:], 1):
            power = self._roughness[scale] * (weights @ kernel @ weights)
            self._roughness[scale] = (power + _USUAL_WEIGHT) / (
                np.vdot(self.precision, kernel) + _USUAL_WEIGHT
            )
        self._steepness = np.sum(self.normals(weights) ** 2, axis=1)
        # How far each point lies from the surface through all the others.
        misses, expected = weights / diagonal, 1 / diagonal - self._excess
        self._excess = np.maximum((misses / _OUTLIER) ** 2 - expected, 0)

    def _along_scalp(self, vectors: np.ndarray) -> np.ndarray:
        """Turn gradients by direction into gradients by position."""
        radial = np.sum(self.directions * vectors, axis=1, keepdims=True)
        return (vectors - radial * self.directions) / self._radii[:, np.newaxis]


def _decay(distances: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(distances, 40))  # denormal numbers are slow
