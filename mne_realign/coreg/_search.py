"""Search for the pose with the best evidence, and estimate how far off it is."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy.linalg import eigh
from scipy.spatial import KDTree

from ..forward._mesh import farthest_points
from ._cortex import Cortex
from ._objective import Evaluation, Objective, SourceModel, Term
from ._pose import pose_distance
from ._threads import Mapper

_MAX_STEPS, _MAX_ANCHORS = 6, 2
_LONGEST_STEP = 0.005  # m
_ANCHOR_RANGE = 0.003  # m; further than this, the lead fields are computed anew
_COARSE_TOLERANCE, _HALF_TOLERANCE, _FINE_TOLERANCE = 7e-4, 5e-4, 2.5e-4  # m
_PROBE = 1.5  # mm or degrees: for the curvature, over about the error of the pose
_SLIGHT_RISE = 0.02  # of the score; as much as the powers' learning may add
# As the powers adapt to a pose, the score keeps about this share of its curvature.
_TYPICAL_SHARE, _LEAST_SHARE = 0.1, 0.015
_N_REGIONS = 48  # some 35 mm across, so that no patch spans many


class Estimate(NamedTuple):
    """What the data alone say of the pose, in millimetres and degrees."""

    pose: np.ndarray
    curvature: np.ndarray  # H, of the score
    sampling: np.ndarray  # the pose's covariance from the number of samples
    regional: np.ndarray  # and from the disagreement of regions
    halves: np.ndarray  # (2 or 0, 6): the poses that two halves of the data give
    excess_misfit: float  # beyond what the n samples explain, in units of 2 / n
    history: np.ndarray  # (n_steps, 7): a pose and its score
    bounded: bool  # whether the limit stopped the search
    terms: list[Term]  # calibrated
    objective: Objective


class _Descent(NamedTuple):
    pose: np.ndarray
    points: list[Evaluation]
    bounded: bool


def search_evidence(
    terms: Sequence[Term],
    coarse: SourceModel,
    fine: SourceModel,
    max_distance: float,
    run: Mapper,
) -> Estimate:
    """Find the best pose within ``max_distance``, first on the coarse cortex."""
    descend = partial(_descend, cortex=coarse.cortex, max_distance=max_distance)
    pose, history = np.zeros(6), []
    terms = run(lambda term: term.calibrated(coarse, pose), terms)
    for _ in range(_MAX_ANCHORS):
        objective = Objective.at(pose, terms, coarse, run)
        point = objective(pose)
        curvature = _TYPICAL_SHARE * objective.stiffness(point)
        pose, points, bounded = descend(objective, point, curvature, _COARSE_TOLERANCE)
        history += _logged(points, coarse)
        if bounded or _apart(pose, objective.anchor, coarse.cortex) < 2 * _ANCHOR_RANGE:
            break

    terms = run(lambda term: term.calibrated(coarse, pose), terms)
    overshot = True
    for _ in range(_MAX_ANCHORS):
        objective = Objective.at(pose, terms, fine, run)
        point = objective(pose)
        if overshot:
            curvature = _curvature(objective, point, run)
        pose, points, bounded = descend(objective, point, curvature, _FINE_TOLERANCE)
        history += _logged(points, fine)
        # Beside one very strong source, the curvature holds only near the best pose.
        gain = point.gradient @ np.linalg.solve(curvature, point.gradient) / 2
        overshot = max(p.score for p in points) > point.score + max(gain, _SLIGHT_RISE)
        is_near = _apart(pose, objective.anchor, coarse.cortex) < _ANCHOR_RANGE
        if bounded or (is_near and not overshot):
            break

    def fit_half(half: int) -> np.ndarray:
        first = objective(pose, half)
        return descend(objective, first, curvature, _HALF_TOLERANCE, half).pose

    has_halves = all(term.evidence.measurement.halves for term in terms)
    halves = np.reshape(run(fit_half, range(2 * has_halves)), (-1, 6))
    inverse, last = np.linalg.inv(curvature), points[-1]
    scatter = _regional_scatter(objective.source_gradients(last), fine)
    # The gradient's covariance is 2 H / n. A larger misfit counts as fewer samples.
    by_count, by_misfit = objective.sampling_variances(last)
    return Estimate(
        pose,
        curvature,
        objective.weights**2 @ np.maximum(by_count, by_misfit) * inverse,
        inverse @ scatter @ inverse,
        halves,
        float(objective.weights @ (by_misfit - by_count)),
        np.array(history),
        bounded,
        terms,
        objective,
    )


def _descend(
    objective: Objective,
    point: Evaluation,
    curvature: np.ndarray,
    tolerance: float,
    half: int | None = None,
    *,
    cortex: Cortex,
    max_distance: float,
) -> _Descent:
    """Take quasi-Newton steps, until one moves the cortex by under ``tolerance``."""
    length = partial(pose_distance, points=cortex.rr, pivot=cortex.centroid)
    points, bounded = [point], False
    while True:
        step = -np.linalg.solve(curvature, point.gradient)
        step *= _LONGEST_STEP / max(length(step), _LONGEST_STEP)
        overshoot = length(point.pose + step) / max_distance
        was_bounded, bounded = bounded, bool(overshoot > 1)
        pose = (point.pose + step) / max(overshoot, 1)
        step, stuck = pose - point.pose, was_bounded and bounded
        if length(step) < tolerance or stuck or len(points) == _MAX_STEPS:
            return _Descent(pose, points, bounded)
        before, point = point, objective(pose, half)
        points.append(point)
        curvature = _damped_bfgs(curvature, step, point.gradient - before.gradient)


def _curvature(objective: Objective, point: Evaluation, run: Mapper) -> np.ndarray:
    """Measure the score's curvature, and keep it positive."""
    probes = run(objective, point.pose + _PROBE * np.eye(6))
    measured = np.array([probe.gradient - point.gradient for probe in probes]) / _PROBE
    stiffness = objective.stiffness(point)
    shares, axes = eigh((measured + measured.T) / 2, stiffness)
    axes = stiffness @ axes
    return (axes * np.maximum(shares, _LEAST_SHARE)) @ axes.T


def _regional_scatter(gradients: np.ndarray, sources: SourceModel) -> np.ndarray:
    """Estimate the gradient's covariance from how the regions of the cortex disagree.

    Each region r pulls at the pose with its own gradient g_r, and at the best pose
    these cancel. Where the model is wrong they are large, so ``sum_r g_r g_r'`` shows
    errors that the number of samples cannot: this is the sandwich estimator.
    """
    middles = farthest_points(sources.cortex.rr, _N_REGIONS)
    pulls = np.zeros((_N_REGIONS, 6))
    np.add.at(pulls, KDTree(middles).query(sources.patches.rr)[1], gradients)
    return _N_REGIONS * np.cov(pulls.T)


def _damped_bfgs(
    curvature: np.ndarray, step: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Update the curvature, keeping it positive (Powell's damping)."""
    expected = curvature @ step
    predicted, found = step @ expected, step @ change
    if found < 0.3 * predicted:
        change = expected + 0.7 * predicted / (predicted - found) * (change - expected)
    gained = np.outer(change, change) / (step @ change)
    return curvature + gained - np.outer(expected, expected) / predicted


def _apart(first: np.ndarray, second: np.ndarray, cortex: Cortex) -> float:
    return pose_distance(first - second, cortex.rr, cortex.centroid)


def _logged(points: list[Evaluation], sources: SourceModel) -> list[np.ndarray]:
    for point in points:
        distance = _apart(point.pose, np.zeros(6), sources.cortex)
        logger.info(
            f"    {len(sources.patches.rr):6d} sources, {1e3 * distance:5.2f} mm from "
            f"the start: score {point.score:.3f}"
        )
    return [np.r_[point.pose, point.score] for point in points]
