"""Solve at few head positions, and blend their operators for all the others.

A position that is the weighted mean of solved ones, the anchors, takes the same mean of
their operators: M = sum w_i M_i, with w_i >= 0 and sum w_i = 1. The field's error is of
second order in the anchors' distance. The noise gain, a norm of M, cannot exceed the
largest of the anchors'.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from ..realignment._records import Operator
from ..realignment.arrays._mean import mean_position
from .tracking._displacement import coordinates

# In metres. A millimetre changes the field by about 2.5 %.
STILL = 1e-4  # a smaller movement is within the tracking's own jitter, and is ignored
_TOLERANCE = 3e-4  # how far the anchors' mean may be from the position
_REACH = 0.006  # anchors this far away cost as much as that, by the field's curvature
# Far from the mean position the solver's own error is some percent, so the tolerance
# grows; by this distance it has doubled.
_DOUBLED = 0.012
_MOST_NEIGHBOURS = 24
_FEW = 6  # positions, which cost too little to be worth blending
KEPT_ANCHORS = 64  # of 0.75 MB each, for 306 channels
_SUM_WEIGHT = 1.0  # holds sum w = 1 in least squares, beside residuals of millimetres


@dataclass(frozen=True, eq=False)
class Plan:
    """Which positions are solved, and how each of the trajectory's is blended."""

    blend_of: np.ndarray  # for each position, its row of weights; near ones share
    weights: csr_array  # blends by anchors

    def terms(self, blend: int) -> tuple[list[int], list[float]]:
        """Return the anchors of a blend, and their weights."""
        part = slice(*self.weights.indptr[blend : blend + 2])
        return self.weights.indices[part].tolist(), self.weights.data[part].tolist()


def plan_anchors(
    table: np.ndarray, initial: np.ndarray, rows: np.ndarray, *, exact: bool
) -> tuple[Plan, np.ndarray]:
    """Return the plan for some ``rows`` of positions, and those of its anchors.

    Rows count through ``table``, then ``initial``. Anchors are chosen for the whole
    table, so that every crop and trial of a run gets the same matrices.
    """
    center = mean_position(table, np.ones(len(table)))
    positions = np.concatenate([table, initial, [center]])
    points = coordinates(positions) - coordinates(center)
    still, tolerance, reach = (1e-12,) * 3 if exact else (STILL, _TOLERANCE, _REACH)
    leader = np.arange(len(points) - 1)
    for row in range(1, len(table)):
        if np.linalg.norm(points[row] - points[leader[row - 1]]) <= still:
            leader[row] = leader[row - 1]

    # From the outside in, so that the anchors come to enclose the other positions.
    leaders = np.unique(leader)
    if len(leaders) <= _FEW:
        tolerance = reach = 1e-12
    outward = np.linalg.norm(points[leaders], axis=1) * (leaders < len(table))
    anchors, terms = [len(points) - 1], {}
    for row in leaders[np.argsort(-outward, kind="stable")].tolist():
        scale = 1 + np.linalg.norm(points[row]) / _DOUBLED
        near = _blend_near(
            points[anchors] - points[row], scale * tolerance, scale**0.5 * reach
        )
        terms[row] = [(anchors[i], weight) for i, weight in near] or [(row, 1.0)]
        if not near:
            anchors.append(row)

    wanted, blend_of = np.unique(leader[rows], return_inverse=True)
    blends, used, values = zip(
        *((blend, *term) for blend, row in enumerate(wanted) for term in terms[row]),
        strict=True,
    )
    solved, columns = np.unique(used, return_inverse=True)
    return Plan(blend_of, csr_array((values, (blends, columns)))), positions[solved]


def _blend_near(
    offsets: np.ndarray, tolerance: float, reach: float
) -> list[tuple[int, float]]:
    """Find the weighted mean of points that is nearest to zero, if it is near."""
    distances = np.linalg.norm(offsets, axis=1)
    near = np.argsort(distances)[:_MOST_NEIGHBOURS]
    near = near[distances[near] <= reach]
    if not near.size:
        return []
    if distances[near[0]] <= tolerance / 4:
        return [(near[0], 1.0)]
    # The second-order error grows as sum w d^2, so near anchors are preferred.
    curvature = distances[near] ** 2 * tolerance / reach**2
    system = np.vstack([offsets[near].T, curvature, np.full(len(near), _SUM_WEIGHT)])
    weights, miss = nnls(system, np.r_[np.zeros(len(system) - 1), _SUM_WEIGHT])
    used = weights > 0
    terms = zip(near[used], weights[used] / weights.sum(), strict=True)
    return list(terms) if miss <= tolerance else []


def blended(plan: Plan, blend: int, anchor: Callable[[int], np.ndarray]) -> np.ndarray:
    """Return the matrix of a blend, given that of each anchor."""
    (first, *others), (weight, *weights) = plan.terms(blend)
    if not others:
        return anchor(first)
    matrix = weight * anchor(first)
    for other, weight in zip(others, weights, strict=True):
        matrix += weight * anchor(other)
    return matrix


@dataclass(frozen=True, eq=False)
class Matrices:
    """The fitted matrix at each position of a trajectory."""

    mean: Operator
    plan: Plan
    anchor: Callable[[int], np.ndarray]

    @cached_property
    def noise_powers(self) -> np.ndarray:
        """The squared factor on white sensor noise, for each blend and output."""
        level_in, level_out = self.mean.inputs.noise, self.mean.outputs.noise
        products: dict[tuple[int, int], np.ndarray] = {}
        powers = np.zeros((self.plan.weights.shape[0], len(level_out)), np.float32)
        # |sum w_i m_i|^2 = sum w_i w_j <m_i, m_j>, and few pairs of anchors ever meet.
        for blend, power in enumerate(powers):
            terms = list(zip(*self.plan.terms(blend), strict=True))
            for i, w_i in terms:
                for j, w_j in terms:
                    if (pair := (min(i, j), max(i, j))) not in products:
                        products[pair] = (self.anchor(i) * self.anchor(j)) @ level_in**2
                    power += w_i * w_j * products[pair] / level_out**2
        return powers
