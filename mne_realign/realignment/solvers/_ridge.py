"""The regularised estimate of one set of channels from another, on plain arrays."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

# The least share of what the model cannot explain that is passed on. Above zero, the
# rank is kept; at 0.3 the error is within 3 % of the least possible.
MIN_RESIDUAL_SHARE = 0.3
# Channels at the helmet's rim would bear most of the noise, and show false fields.
_CHANNEL_GAIN_FACTOR = 3.0  # how far one channel may exceed the limit of its group
_REG_RANGE = 1e7  # the search ends at this multiple of the least regularisation
_ROUNDING = 1e-9


class NoiseLimit(NamedTuple):
    """Noise with the covariance ``root root'`` may reach this RMS at the output."""

    root: np.ndarray | None  # None stands for white noise
    level: float


class Ridge:
    """The operators ``M = H + (T - H A) K - (1 - b) R (I - A K)``, for any reg and b.

    A and T are the fields of the same dipoles at the input and at the output, and
    ``K = A' (A A' + reg N)^-1`` estimates those dipoles. H passes each sensor on to
    itself, so the second term is the change. The last takes away a share of the
    residual, which is sensor noise, to make room for the noise that the change adds.
    With R = H, this is ``T K + b H (I - A K)``.

    ``change`` is T - H A, and ``whitener`` a root of N's inverse (None if N = I).
    R is H less whatever lies in the whitener's null space.
    """

    def __init__(
        self,
        fields: np.ndarray,
        change: np.ndarray,
        passed: np.ndarray,
        residual: np.ndarray,
        whitener: np.ndarray | None,
    ) -> None:
        """Diagonalise the problem. ``residual`` is R times the whitener's inverse."""
        gram, cross = fields @ fields.T, change @ fields.T
        if whitener is not None:
            gram = whitener @ gram @ whitener.T
        powers, vectors = np.linalg.eigh(gram)
        self._powers = np.maximum(powers, 0)
        self._filters = vectors.T if whitener is None else vectors.T @ whitener
        self._patterns = cross @ self._filters.T
        self._residual = residual @ vectors
        self._passed = passed
        # Orthonormal filters, as usual, make the noise far quicker to find.
        self._overlaps = None if whitener is None else self._filters @ self._filters.T
        if self._overlaps is not None and np.allclose(
            self._overlaps, np.eye(len(powers))
        ):
            self._overlaps = None

    def rows(self, rows: np.ndarray, reg: float, share: float) -> np.ndarray:
        """Return some rows of the operator, for ``reg`` and b = ``share``."""
        patterns = self._patterns[rows] - (1 - share) * reg * self._residual[rows]
        return self._passed[rows] + patterns / (self._powers + reg) @ self._filters

    def limited_rows(
        self, rows: np.ndarray, least_reg: float, limits: Sequence[NoiseLimit]
    ) -> tuple[np.ndarray, float]:
        """Return the most exact rows that keep the noise within limits, and their reg.

        If the model is off by white fields of power e, and noise costs a Lagrange
        multiplier l, the best operator has reg = e + l and b = e / (e + l).
        ``least_reg`` is e.
        """

        def setting(step: float) -> tuple[float, float]:
            return least_reg * np.exp(step), max(np.exp(-step), MIN_RESIDUAL_SHARE)

        levels = [(self._noise_level(rows, root), most) for root, most in limits]

        def excess(step: float) -> float:
            ratios = [level(*setting(step)) / most for level, most in levels]
            return max(ratios) - 1 - _ROUNDING

        step, last = 0.0, np.log(_REG_RANGE)
        if excess(0) > 0:
            step = last if excess(last) > 0 else brentq(excess, 0, last, xtol=_ROUNDING)
        reg, share = setting(step)
        matrix = self.rows(rows, reg, share)
        most = _CHANNEL_GAIN_FACTOR * limits[0].level
        while (loud := np.linalg.norm(matrix, axis=1) > most).any() and step < last:
            step += 0.4
            matrix[loud] = self.rows(rows[loud], *setting(step))
        return matrix, reg

    def _noise_level(
        self, rows: np.ndarray, root: np.ndarray | None
    ) -> Callable[[float, float], float]:
        """Return the rows' RMS noise for any reg and b, without forming them."""
        passed, filters = self._passed[rows], self._filters
        if root is not None:
            passed, filters = passed @ root, filters @ root
        # The rows are passed + (both * weights) @ [filters; filters].
        both = np.stack([self._patterns[rows], self._residual[rows]])
        constant = np.sum(passed**2)
        linear = np.einsum("prj,rj->pj", both, passed @ filters.T)
        overlaps = self._overlaps if root is None else filters @ filters.T
        if overlaps is None:
            diagonal = np.einsum("prj,qrj->pqj", both, both)
        else:
            flat = np.hstack(list(both))
            quadratic = (flat.T @ flat) * np.tile(overlaps, (2, 2))

        def level(reg: float, share: float) -> float:
            weights = np.outer([1, (share - 1) * reg], 1 / (self._powers + reg))
            power = constant + 2 * np.sum(weights * linear)
            if overlaps is None:
                power += np.einsum("pj,pqj,qj->", weights, diagonal, weights)
            else:
                power += weights.ravel() @ quadratic @ weights.ravel()
            return float(np.sqrt(max(power, 0) / len(rows)))

        return level
