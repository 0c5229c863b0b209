"""Search for the pose with the best evidence: on a coarse cortex, then a fine one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy.linalg import eigh

from ._evidence import Evidence
from ._objective import Objective
from ._pose import mean_distance, pose_matrix

_MAX_STEPS = 8
_LONGEST_STEP, _LINEAR_RANGE = 0.005, 0.003  # m
_NUDGE = 0.05  # mm or degrees, for the lead field's derivatives
_PROBE = 1.0  # mm or degrees, for the score's curvature
# As the powers adapt to a pose, the score keeps about this share of its curvature.
_TYPICAL_SHARE, _LEAST_SHARE = 0.1, 0.015
_IRREDUCIBLE = 0.001  # set in simulation; benchmarks/coreg_accuracy.py checks it


class Descent(NamedTuple):
    """Where a search ended."""

    pose: np.ndarray
    history: list[np.ndarray]  # a pose and its score
    uncertainty: np.ndarray
    bounded: bool  # whether the limit stopped it


def search_evidence(
    coarse: Objective, fine: Objective, max_distance: float, run: Callable
) -> Descent:
    """Find the best pose within ``max_distance`` of the start."""
    rough = _Walker(coarse, np.zeros(6), max_distance, run)
    rough.descend(_TYPICAL_SHARE * rough.stiffness(), tolerance=7e-4)
    fine.calibrate(pose_matrix(rough.pose, fine.cortex.centroid))
    walker = _Walker(fine, rough.pose, max_distance, run)
    curvature = walker.curvature()
    walker.descend(curvature, tolerance=1.2e-4)
    history = rough.history + walker.history
    variances = np.diag(np.linalg.inv(curvature))
    spread = _score_spread(fine.evidence, history[-1][6])
    return Descent(walker.pose, history, np.sqrt(spread * variances), walker.bounded)


def _score_spread(evidence: Evidence, score: float) -> float:
    """Return the factor that turns the inverse curvature into the pose's covariance.

    For a true model that is 2 / n_samples. A misfit beyond what so many samples leave
    counts as fewer of them, and the unknown powers add an error that no length cures.
    """
    size = len(evidence.subspace)
    sampling = max(2 / evidence.measurement.n_samples, 4 * score / (size * (size + 1)))
    return sampling + _IRREDUCIBLE


class _Walker:
    """Quasi-Newton steps to where the score's gradient vanishes.

    The powers are learnt afresh at every pose: carried over, they would hold the search
    where it began.
    """

    pose: np.ndarray
    _gradient: np.ndarray

    def __init__(
        self, objective: Objective, pose: np.ndarray, max_distance: float, run: Callable
    ) -> None:
        self._objective, self._max_distance, self._run = objective, max_distance, run
        self._anchor: np.ndarray | None = None
        self.history: list[np.ndarray] = []
        self.bounded = False
        self._visit(pose)

    def descend(self, curvature: np.ndarray, tolerance: float) -> None:
        """Walk until a step moves the cortex by less than ``tolerance``."""
        for _ in range(_MAX_STEPS):
            step = -np.linalg.solve(curvature, self._gradient)
            step *= _LONGEST_STEP / max(self._length(step), _LONGEST_STEP)
            overshoot = self._length(self.pose + step) / self._max_distance
            was_bounded, self.bounded = self.bounded, overshoot > 1
            step = (self.pose + step) / max(overshoot, 1) - self.pose
            if self._length(step) < tolerance or (was_bounded and self.bounded):
                self.pose = self.pose + step
                return
            before = self._gradient
            self._visit(self.pose + step)
            curvature = _damped_bfgs(curvature, step, self._gradient - before)

    def stiffness(self) -> np.ndarray:
        """Return the score's expected curvature if the powers could not adapt."""
        changes = self._fit.slopes(self._field, self._changes).reshape(6, -1)
        stiffness = changes @ changes.T
        return stiffness + 1e-4 * np.trace(stiffness) * np.eye(6)

    def curvature(self) -> np.ndarray:
        """Measure the curvature at the last pose visited."""

        def probe(change: np.ndarray) -> np.ndarray:
            field = self._field + _PROBE * change
            return self._objective.evidence.explain(field).gradient(
                field, self._changes
            )

        measured = (np.array(self._run(probe, self._changes)) - self._gradient) / _PROBE
        stiffness = self.stiffness()
        shares, axes = eigh((measured + measured.T) / 2, stiffness)
        axes = stiffness @ axes
        return (axes * np.maximum(shares, _LEAST_SHARE)) @ axes.T

    def _visit(self, pose: np.ndarray) -> None:
        self.pose, self._field = pose, self._field_at(pose)
        # Rough derivatives do not bias the answer, so they serve for some distance.
        if self._anchor is None or self._length(pose - self._anchor) > _LINEAR_RANGE:
            self._anchor = pose
            self._changes = np.array(
                self._run(self._field_at, pose + _NUDGE * np.eye(6))
            )
            self._changes -= self._field
            self._changes /= _NUDGE
        self._fit = self._objective.evidence.explain(self._field)
        self._gradient = self._fit.gradient(self._field, self._changes)
        self.history.append(np.r_[pose, self._fit.score])
        logger.info(
            f"    {self._field.shape[1]:6d} sources, {1e3 * self._length(pose):5.2f} "
            f"mm from the start: score {self._fit.score:.3f}"
        )

    def _field_at(self, pose: np.ndarray) -> np.ndarray:
        return self._objective.field(pose_matrix(pose, self._objective.cortex.centroid))

    def _length(self, pose: np.ndarray) -> float:
        cortex = self._objective.cortex
        return mean_distance(pose_matrix(pose, cortex.centroid), cortex.rr)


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
