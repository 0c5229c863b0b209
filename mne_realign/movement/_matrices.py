"""The operator's matrix at every head position, from solving at a few of them.

The matrix M is a smooth function of the six numbers of a position. So it is solved at
some positions, the anchors, and interpolated: M = sum w_i M_i, with sum w_i = 1. The
weights are those of a Gaussian process, whose variance also tells where one more anchor
is needed. Their number thus follows the region that the head visits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, identity

from ..realignment._records import Operator, fitted_matrix
from ..realignment.output._binding import BlockFunction
from .tracking._trajectory import Trajectory, coordinates

# In metres. A millimetre changes the field by about 2.5 %.
_JITTER = 1e-4  # a smaller movement is within the tracking's own error, and is ignored
_SCALE = 0.03  # the distance over which M changes entirely
TOLERANCE = 0.01  # the interpolation's relative error, where the head usually is
_DOUBLED = 0.012  # this far from there it may double, as the solver's own error does
_FEW = 6  # anchors, which cost too little to be worth saving
_MOST_ANCHORS = 200  # of 0.4 MB each, for 306 channels
_BATCH = 16  # matrices that are formed at once, in one pass over the anchors'
# For fewer samples, forming a matrix costs more than it saves. By bytes of precision.
_SHORTEST_STEP = {4: 40, 8: 100}


@dataclass(frozen=True, eq=False)
class Matrices:
    """The matrix at each position of a trajectory, as a blend of the anchors'."""

    at_mean: np.ndarray
    change: Callable[[int], np.ndarray]  # gives an anchor's matrix less the mean's
    weights: csr_array  # blends by anchors
    blend_of: np.ndarray  # each position's blend, which is shared while the head rests
    precision: type  # of the products with samples

    @classmethod
    def along(
        cls,
        trajectory: Trajectory,
        mean: Operator,
        solve: Callable[[np.ndarray], np.ndarray],
        tolerance: float,
    ) -> Self:
        """Plan the matrices. ``solve`` gives that of a position, once it is needed."""
        at_mean, exact = fitted_matrix(mean), mean.summary.method == "knosche"
        if exact:  # since its truncation is not smooth
            rows, blend_of = np.unique(trajectory.rows, return_inverse=True)
            weights = identity(len(rows))
        else:  # from the whole table, so that every crop gets the same anchors
            points = coordinates(trajectory.visited)
            distinct, place_of = np.unique(_resting_since(points), return_inverse=True)
            chosen, weights = choose_anchors(points[distinct], tolerance)
            needed, blend_of = np.unique(place_of[trajectory.rows], return_inverse=True)
            rows, weights = distinct[chosen], weights[needed]

        @lru_cache(_MOST_ANCHORS)
        def change(number: int) -> np.ndarray:
            found = solve(trajectory.visited[rows[number]]) - at_mean
            return found if exact else found.astype(np.float32)

        # Single precision is that of FIF's samples, and nearly twice as quick.
        precision = float if exact or len(rows) < _FEW else np.float32
        return cls(at_mean, change, csr_array(weights), blend_of, precision)

    def adapted(self, adapt: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Pass every matrix through an affine function."""
        at_mean = adapt(self.at_mean)
        change = lru_cache(_BATCH)(
            lambda i: adapt(self.at_mean + self.change(i)) - at_mean
        )
        return replace(self, at_mean=at_mean, change=change)

    @cached_property
    def changes(self) -> np.ndarray:
        """The changes of all anchors, for which single precision is ample."""
        shape = np.dtype((np.float32, self.at_mean.shape))
        count = self.weights.shape[1]
        return np.fromiter(map(self.change, range(count)), shape, count)

    def blend(self, number: int) -> np.ndarray:
        """Return the matrix of a row of ``weights``."""
        return self.at_mean + self._blended_change(number)

    def following(
        self, trajectory: Trajectory, clock: Callable[[np.ndarray], np.ndarray]
    ) -> BlockFunction:
        """Fade from each position's matrix to the next. ``clock`` times the samples."""

        def multiply(block: np.ndarray, first: int, out: np.ndarray) -> None:
            index, weight = trajectory.locate(clock(first + np.arange(block.shape[1])))
            before = self.blend_of[index]
            after = self.blend_of.take(index + weight.any(), mode="clip")
            for part in _constant_parts(before * self.weights.shape[0] + after):
                ends = before[part.start], after[part.start]
                start, end = map(self._blended_change, ends)
                change = np.subtract(end, start, dtype=self.precision)
                start = np.add(self.at_mean, start, dtype=self.precision)
                fade, steps = weight[part] * (ends[0] != ends[1]), 1
                if fade.any():
                    steps = max(1, round(trajectory.steps[index[part.start]] / _JITTER))
                _fade(start, change, fade, steps, block[:, part], out[:, part])

        return multiply

    def _blended_change(self, number: int) -> np.ndarray:
        start, stop = self.weights.indptr[number : number + 2]
        if stop - start == 1:
            return self.change(int(self.weights.indices[start]))
        return self._batch(number // _BATCH)[number % _BATCH]

    @cached_property
    def _batch(self) -> Callable[[int], np.ndarray]:
        weights, changes = self.weights.astype(np.float32), self.changes

        @lru_cache(2)
        def batch(number: int) -> np.ndarray:
            rows = weights[number * _BATCH : (number + 1) * _BATCH]
            return np.tensordot(rows.toarray(), changes, 1)

        return batch


def choose_anchors(
    points: np.ndarray, tolerance: float = TOLERANCE
) -> tuple[list[int], np.ndarray]:
    """Choose anchors among positions' coordinates, and weight them for each position.

    This is a pivoted Cholesky factorisation of the covariance between the positions.
    """
    away = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    allowed = (tolerance * (1 + away / _DOUBLED)) ** 2
    factor, variance = np.zeros((_MOST_ANCHORS, len(points))), np.ones(len(points))
    rows: list[int] = []
    for done in range(_MOST_ANCHORS):
        row = int(np.argmax(variance / allowed))
        if variance[row] < (1e-10 if done < _FEW else allowed[row]):
            break
        column = np.exp(-np.sum((points - points[row]) ** 2, axis=1) / (2 * _SCALE**2))
        column -= factor[:done, row] @ factor[:done]
        factor[done] = column / np.sqrt(variance[row])
        variance -= factor[done] ** 2
        rows.append(row)
    weights = solve_triangular(factor[: len(rows), rows], factor[: len(rows)]).T
    weights[np.abs(weights) < 1e-7] = 0  # so that an anchor gets exactly its own matrix
    return rows, weights / weights.sum(axis=1, keepdims=True)


def _resting_since(points: np.ndarray) -> np.ndarray:
    """Return for each position the first of those since which the head has rested."""
    since = np.arange(len(points))
    for row in range(1, len(points)):
        if np.linalg.norm(points[row] - points[since[row - 1]]) <= _JITTER:
            since[row] = since[row - 1]
    return since


def _fade(
    start: np.ndarray,
    change: np.ndarray,
    weight: np.ndarray,
    steps: int,
    block: np.ndarray,
    out: np.ndarray,
) -> None:
    """Compute (start + weight change) block, for which ``steps`` suffice."""
    kind = np.result_type(start, 1j if np.iscomplexobj(block) else 1)
    # A slow fade goes in steps, at one product for each sample.
    stairs = np.round(weight * steps) / steps
    parts = _constant_parts(stairs)
    if len(parts) <= max(2, len(weight) / _SHORTEST_STEP[start.itemsize]):
        for part in parts:
            stair = float(stairs[part.start])
            matrix = start + stair * change if stair else start
            out[:, part] = matrix @ block[:, part].astype(kind, copy=False)
    else:
        both = np.empty((2, *block.shape), kind)
        both[0] = block
        np.multiply(both[0], weight.astype(start.dtype), out=both[1])
        out[:] = np.hstack([start, change]) @ both.reshape(-1, len(weight))


def _constant_parts(values: np.ndarray) -> list[slice]:
    changes = np.flatnonzero(np.diff(values)) + 1
    return [slice(*ends) for ends in pairwise([0, *changes, len(values)])]
