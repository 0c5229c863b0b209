"""Multiply samples by an operator that changes over time."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ..realignment._records import fitted_matrix
from ..realignment.output._binding import Binding
from ._anchors import KEPT_ANCHORS, STILL, Matrices, blended
from .tracking._displacement import displacements
from .tracking._trajectory import Trajectory

SampleClock = Callable[[np.ndarray], np.ndarray]  # from samples to the table's times

_KEPT_BLENDS = 8  # enough for trials that overlap
_SHORTEST_STEP = 100  # samples; forming a matrix for fewer costs more than it saves


class Blend:
    """Cross-fade between the operators of successive positions."""

    def __init__(
        self,
        matrices: Matrices,
        binding: Binding,
        trajectory: Trajectory,
        blend_of: np.ndarray,
    ) -> None:
        self._trajectory, self._blend_of = trajectory, np.r_[blend_of, blend_of[-1]]
        positions = trajectory.positions
        self._steps = np.round(displacements(positions[1:], positions[:-1]) / STILL)
        anchor = lru_cache(KEPT_ANCHORS)(lambda i: binding.adapt(matrices.anchor(i)))
        self._matrix = lru_cache(_KEPT_BLENDS)(
            partial(blended, matrices.plan, anchor=anchor)
        )
        self.at_mean = binding.adapt(fitted_matrix(matrices.mean))

    def at(self, index: int) -> np.ndarray:
        """Return the matrix of one of the trajectory's positions."""
        return self._matrix(int(self._blend_of[index]))

    def multiply(
        self, clock: SampleClock, block: np.ndarray, first: int, out: np.ndarray
    ) -> None:
        """Realign a block of samples. Given the clock, this is a block function."""
        index, weight = self._trajectory.locate(
            clock(first + np.arange(block.shape[1]))
        )
        before = self._blend_of[index]
        fading = (before != self._blend_of[index + 1]) & (weight > 0)
        for part in _constant_parts(2 * before + fading):
            if fading[part.start]:
                self._fade(
                    index[part.start], weight[part], block[:, part], out[:, part]
                )
            else:
                np.matmul(self.at(index[part.start]), block[:, part], out=out[:, part])

    def _fade(
        self, index: int, weight: np.ndarray, block: np.ndarray, out: np.ndarray
    ) -> None:
        """Compute (A + w (B - A)) x, between the positions with matrices A and B."""
        start, end = self.at(index), self.at(index + 1)
        steps = max(1, self._steps[index])
        # A slow fade goes in steps too small to see, at one product for each sample.
        stairs = np.round(weight * steps) / steps
        parts = _constant_parts(stairs)
        if len(parts) <= max(2, len(weight) / _SHORTEST_STEP):
            for part in parts:
                stair = stairs[part.start]
                matrix = end if stair == 1 else start
                if 0 < stair < 1:
                    matrix = end - start
                    matrix *= stair
                    matrix += start
                np.matmul(matrix, block[:, part], out=out[:, part])
            return
        np.matmul(start, block, out=out)
        # The fade is a small correction, for which single precision is plenty.
        single = np.complex64 if np.iscomplexobj(block) else np.float32
        out += (end - start).astype(np.float32) @ np.multiply(
            block, weight, dtype=single
        )


def _constant_parts(values: np.ndarray) -> list[slice]:
    changes = np.flatnonzero(np.diff(values)) + 1
    return [slice(*ends) for ends in pairwise([0, *changes, len(values)])]
