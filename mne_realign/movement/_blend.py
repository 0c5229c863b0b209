"""Apply an operator that changes over time."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..realignment._binding import Binding

if TYPE_CHECKING:
    from ._operator import MovingRealignment

_CACHED = 32  # operators, enough for trials that overlap


class Blend:
    """Cross-fade between the operators of successive positions."""

    def __init__(self, op: "MovingRealignment", binding: Binding, sfreq: float) -> None:
        self._op, self._binding, self._sfreq = op, binding, sfreq
        self._recent: dict[int, np.ndarray] = {}

    def matrix(self, index: int) -> np.ndarray:
        """Return a position's operator. Only a few are kept, so memory stays flat."""
        if index not in self._recent:
            if len(self._recent) == _CACHED:
                del self._recent[next(iter(self._recent))]
            self._recent[index] = self._binding.adapt(self._op._matrix(index))
        return self._recent[index]

    def __call__(
        self, origin: float, block: np.ndarray, first: int, out: np.ndarray
    ) -> None:
        op = self._op
        times = origin + (first + np.arange(block.shape[1])) / self._sfreq
        index, weight = op._trajectory.locate(times, op._interp)
        before = op._shared[index]
        after = op._shared[np.minimum(index + 1, len(op.times) - 1)]
        changes = np.flatnonzero(np.diff(before) | np.diff(after)) + 1
        for start, stop in pairwise([0, *changes, len(times)]):
            part, matrix = slice(start, stop), self.matrix(before[start])
            np.matmul(matrix, block[:, part], out=out[:, part])
            if before[start] != after[start]:
                # The fade is a small correction, for which single precision is plenty.
                step = (self.matrix(after[start]) - matrix).astype(np.float32)
                single = np.complex64 if np.iscomplexobj(block) else np.float32
                out[:, part] += step @ np.multiply(
                    block[:, part], weight[part], dtype=single
                )
