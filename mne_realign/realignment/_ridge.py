"""The regularised estimate of one set of channels from another, on plain arrays."""

from functools import cached_property

import numpy as np
from scipy.optimize import brentq

MIN_REG, MAX_REG = 1e-6, 1.0


class Ridge:
    """The operators ``H + (T - H A) A' (A A' + reg N)^-1``, for any ``reg``.

    A and T are the fields of the same sources at the input and at the output, H carries
    channels over, and ``whitener`` is a root of the inverse of N (None for white
    noise).
    """

    def __init__(
        self,
        fields: np.ndarray,
        change: np.ndarray,
        carry: np.ndarray,
        whitener: np.ndarray | None,
    ) -> None:
        gram = fields @ fields.T
        powers, vectors = np.linalg.eigh(
            gram if whitener is None else whitener @ gram @ whitener.T
        )
        self._powers = np.maximum(powers, 0)
        self._filters = vectors.T if whitener is None else vectors.T @ whitener
        self._patterns = change @ fields.T @ self._filters.T
        self._carry = carry

    def matrix(self, reg: float | np.ndarray, max_gain: float = np.inf) -> np.ndarray:
        """Return the operator, with one ``reg`` or one for each row.

        A row that would amplify noise by more than ``max_gain`` gets more.
        """
        regs = np.broadcast_to(reg, len(self._carry)).copy()
        matrix, rows = np.empty_like(self._carry), np.arange(len(regs))
        while rows.size:
            weights = self._patterns[rows] / (self._powers + regs[rows, np.newaxis])
            matrix[rows] = self._carry[rows] + weights @ self._filters
            loud = np.linalg.norm(matrix[rows], axis=1) > max_gain
            rows = rows[loud & (regs[rows] < MAX_REG)]
            regs[rows] *= 1.5
        return matrix

    def noise_gain(self, reg: float) -> float:
        """Return the RMS factor on white noise, without forming the operator."""
        linear, quadratic = self._gain_terms
        weights = 1 / (self._powers + reg)
        power = np.sum(self._carry**2) + weights @ (2 * linear + quadratic @ weights)
        return float(np.sqrt(power / len(self._carry)))

    def least_reg(self, max_gain: float) -> float:
        """Return the least regularisation that holds the noise gain to a limit."""

        def excess(log_reg: float) -> float:
            return self.noise_gain(np.exp(log_reg)) - max_gain

        low, high = np.log([MIN_REG, MAX_REG])
        if excess(low) <= 0:
            return MIN_REG
        return MAX_REG if excess(high) > 0 else float(np.exp(brentq(excess, low, high)))

    @cached_property
    def _gain_terms(self) -> tuple[np.ndarray, np.ndarray]:
        patterns, filters = self._patterns, self._filters
        linear = np.sum(patterns * (self._carry @ filters.T), axis=0)
        return linear, (patterns.T @ patterns) * (filters @ filters.T)
