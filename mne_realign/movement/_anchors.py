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
from ._displacement import coordinates

# In metres. A millimetre changes the field by about 2.5 %.
STILL = 5e-5  # a smaller movement is below the tracking's own jitter, and is ignored
_TOLERANCE = 1.5e-4  # how far the anchors' mean may be from the position
_REACH = 0.004  # anchors this far away cost as much as that, by the field's curvature
_MOST_NEIGHBOURS = 24
KEPT_ANCHORS = 64  # of 0.75 MB each, for 306 channels
_SUM_WEIGHT = 1.0  # holds sum w = 1 in least squares, beside residuals of millimetres


@dataclass(frozen=True, eq=False)
class Plan:
    """Which positions are solved, and how each of the trajectory's is blended."""

    blend_of: np.ndarray  # for each position, its row of weights; near ones share
    weights: csr_array  # blends by anchors; anchor 0 is the mean position

    def terms(self, blend: int) -> tuple[list[int], list[float]]:
        """Return the anchors of a blend, and their weights."""
        part = slice(*self.weights.indptr[blend : blend + 2])
        return self.weights.indices[part].tolist(), self.weights.data[part].tolist()


def plan_anchors(
    positions: np.ndarray, center: np.ndarray, *, exact: bool
) -> tuple[Plan, np.ndarray]:
    """Return the plan, and the index of the position of each anchor after the first."""
    points = coordinates(positions) - coordinates(center)
    still, tolerance, reach = (1e-12,) * 3 if exact else (STILL, _TOLERANCE, _REACH)
    leaders, blend_of = [0], np.zeros(len(points), int)
    for index in range(1, len(points)):
        if np.linalg.norm(points[index] - points[leaders[-1]]) > still:
            leaders.append(index)
        blend_of[index] = len(leaders) - 1

    anchors, solved = np.zeros((len(leaders) + 1, points.shape[1])), []
    entries: list[tuple[int, int, float]] = []
    # From the outside in, so that the anchors come to enclose the other positions.
    for blend in np.argsort(-np.linalg.norm(points[leaders], axis=1), kind="stable"):
        point = points[leaders[blend]]
        terms = _blend_near(anchors[: len(solved) + 1] - point, tolerance, reach)
        if not terms:
            solved.append(leaders[blend])
            anchors[len(solved)], terms = point, [(len(solved), 1.0)]
        entries += [(blend, anchor, weight) for anchor, weight in terms]
    rows, columns, values = zip(*entries, strict=True)
    weights = csr_array((values, (rows, columns)), (len(leaders), len(solved) + 1))
    return Plan(blend_of, weights), np.array(solved, int)


def _blend_near(
    offsets: np.ndarray, tolerance: float, reach: float
) -> list[tuple[int, float]]:
    """Find the weighted mean of points that is nearest to zero, if it is near."""
    distances = np.linalg.norm(offsets, axis=1)
    near = np.argsort(distances)[:_MOST_NEIGHBOURS]
    near = near[distances[near] <= reach]
    if not near.size:
        return []
    if distances[near[0]] <= min(STILL, tolerance):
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
