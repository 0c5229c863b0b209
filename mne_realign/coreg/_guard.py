"""Decide whether a correction will bring the sensors nearer to the truth.

The limits were set on simulated scenes. benchmarks/coreg_guard.py measures on others
how often they refuse a good correction, and how often they let harm pass.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ..forward._models import HeadModel, SingleShell, SingleSphere
from ..realignment.arrays.heads._frame import MAX_ERROR, HeadFrame
from ._covariance import Measurement
from ._objective import Objective, SourceModel
from ._pose import mean_distances
from ._posterior import HARM, expected_error
from ._search import Estimate
from ._threads import Mapper

GOOD_ERROR = 0.0015  # m; the error for which the length of recording is advised
MAX_RISK = 0.05

_SAMPLES_PER_CHANNEL = 3
# Harm comes to starts that were better than stated, so the data must refute the start.
# With six degrees of freedom and true errors, a right one passes this once in 10,000.
_MIN_CHI_SQUARE = 28
_MAX_ERROR = 0.005  # m; data that are less sure than this do not show the cortex
_MAX_MINUTES = 60  # nobody keeps still for longer
_LASTING_ERROR = 0.0007  # m; the least that remains after hours
# A bias can pass for evidence, so the start must also lie this far beyond that error.
_LEAST_GAIN = 2 * _LASTING_ERROR
_SAMPLING_SCATTER = 1.5  # what sampling adds to the regional covariance, over its own
_N_SHUFFLES = 2
_LOCAL_REACH = 0.006  # m, the standard deviation of a local shuffle
# With the right cortex, shuffling the normals costs 1.3 to 4 in the same unit.
_MIN_MARGIN = 0.9  # times the trace of the curvature
# Its regions disagree, beyond sampling and its scatter, less than 360 samples would.
# A few strong sources raise that, and the margin with it.
_MAX_DISAGREEMENT = 2 / 360
# A model that misses the data may be biased, and its misfit hides the disagreement.
# Simulations stay under a quarter of this, which is the misfit of 3,000 samples.
_MAX_EXCESS_MISFIT = 2 / 3000
# What another person's cortex adds on each axis, in mm and degrees: some 3 mm in all.
_WRONG_CORTEX = np.repeat([1.5, 1.2], 3)
# A convex hull fills the hollows of the skull's base, which biases height and pitch.
_HULL_ERRORS = np.array([0.3, 0.4, 1.0, 1.2, 0.4, 0.2])
_HOLLOW = 0.003  # m; a twentieth of a real skull lies 5 to 10 mm inside its hull
_SPHERE_ERRORS = np.array([1.0, 1.5, 2.5, 2.5, 1.0, 1.0])


class Checks(NamedTuple):
    """What the data say of their own worth. Lengths are in metres."""

    margins: np.ndarray
    local_margins: np.ndarray
    cortex_confirmed: bool
    covariance: np.ndarray  # of the data's pose, widened by what the checks found
    error: float  # the mean distance for that covariance
    chi_square: float  # of the start, under that covariance
    distance: float  # from the start to where the search ended
    halves_apart: float  # NaN if the data came as a covariance
    minutes_needed: float


def too_little_data(measurement: Measurement) -> tuple[str, float] | None:
    """Say why a covariance is too rough to use, if it is, and what minutes would do."""
    needed = _SAMPLES_PER_CHANNEL * len(measurement.names)
    if measurement.n_samples >= needed:
        return None
    reason = (
        f"there is too little data: {measurement.n_samples:.0f} independent samples "
        f"(2 x bandwidth x good seconds), where {len(measurement.names)} channels need "
        f"{needed}"
    )
    if not measurement.n_samples:
        return f"{reason}. Check the band and the bad segments", math.nan
    minutes = measurement.seconds / 60 * needed / measurement.n_samples
    return f"{reason}. Give at least {minutes:.1f} minutes, or widen the band", minutes


def conductor_errors(model: HeadModel) -> np.ndarray:
    """Return the standard errors that a conductor's shape adds to the pose."""
    if isinstance(model, SingleSphere):
        return _SPHERE_ERRORS
    if isinstance(model, SingleShell):
        points = model.rr[:: len(model.rr) // 1000 + 1]
        faces = ConvexHull(points).equations
        depths = -(points @ faces[:, :3].T + faces[:, 3]).max(axis=1)
        if np.quantile(depths, 0.95) < _HOLLOW:
            return _HULL_ERRORS
    return np.zeros(6)


def matching_error(frames: Sequence[HeadFrame]) -> float:
    """Return the standard error on each axis from joining several days' head frames."""
    errors = [
        np.nan_to_num(frame.error, nan=MAX_ERROR * bool(frame.doubt))
        for frame in frames
    ]
    return 1e3 * float(np.mean(errors)) / math.sqrt(6)


def shuffle_margins(
    estimate: Estimate,
    objective: Objective,
    coarse: SourceModel,
    rng: np.random.Generator,
    run: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much the true normals beat those shuffled widely, and locally.

    ``objective`` is that of the ``coarse`` cortex.
    """
    cortex = coarse.cortex
    wide = [rng.permutation(cortex.nn) for _ in range(_N_SHUFFLES)]
    steps = _LOCAL_REACH * rng.standard_normal((_N_SHUFFLES, *cortex.rr.shape))
    local = cortex.nn[KDTree(cortex.rr).query(cortex.rr + steps)[1]]

    def score(normals: np.ndarray) -> float:
        sources = SourceModel(coarse.conductor, cortex._replace(nn=normals), fine=False)
        return objective.with_sources(sources, estimate.terms).score(estimate.pose)

    margins = np.array(run(score, [*wide, *local])) - objective.score(estimate.pose)
    return margins[:_N_SHUFFLES], margins[_N_SHUFFLES:]


def check(
    estimate: Estimate,
    margins: Sequence[np.ndarray],
    minutes: float,
    offsets: np.ndarray,
    known_errors: np.ndarray,
) -> Checks:
    """Widen the errors for unlike halves, a doubtful cortex and ``known_errors``."""
    sampling, covariance = estimate.sampling, estimate.sampling + estimate.regional
    error, apart = expected_error(covariance, offsets), math.nan
    fading = expected_error((1 + _SAMPLING_SCATTER) * sampling, offsets)
    needed = _minutes_needed(minutes, error, fading)
    if len(estimate.halves):
        apart = float(mean_distances(np.subtract(*estimate.halves), offsets))
        # Halves of independent error lie twice as far apart as their mean is off.
        covariance = covariance * max(apart / (2 * error), 1) ** 2
    beyond_sampling = estimate.regional - _SAMPLING_SCATTER * sampling
    disagreement = np.trace(estimate.curvature @ beyond_sampling) / 6
    margin = margins[0].mean() / np.trace(estimate.curvature)
    confirmed = bool(
        error <= _MAX_ERROR
        and margin >= _MIN_MARGIN
        and disagreement <= _MAX_DISAGREEMENT * max(margin, 1)
        and estimate.excess_misfit <= _MAX_EXCESS_MISFIT
    )
    covariance = covariance + np.diag(known_errors**2)
    if not confirmed:
        covariance = covariance + np.diag(_WRONG_CORTEX**2)
    error = expected_error(covariance, offsets)
    chi_square = float(estimate.pose @ np.linalg.solve(covariance, estimate.pose))
    distance = float(mean_distances(estimate.pose, offsets))
    return Checks(
        margins[0],
        margins[1],
        confirmed,
        covariance,
        error,
        chi_square,
        distance,
        apart,
        needed,
    )


def objection(checks: Checks, risk: float, limit: float | None = None) -> str | None:
    """Say why the start should be kept. ``limit`` is what stopped a search."""
    if not checks.margins.mean() > 0:
        return (
            "the cortex's normals explain the data no better than shuffled ones "
            f"(margin {checks.margins.mean():.3f}). The data may hold too little brain "
            "signal, or the cortex may be another person's. Check both, and give an "
            "empty room as noise_cov="
        )
    sure = f"the brain signal does not place the cortex to {1e3 * _MAX_ERROR:g} mm"
    if checks.error <= _MAX_ERROR:
        if limit:
            return (
                f"the search ran into its limit of {1e3 * limit:g} mm. Check the "
                "start, or raise max_distance="
            )
        sure = f"the data place the cortex to within {1e3 * checks.error:.1f} mm, "
        is_near = checks.distance < checks.error + _LEAST_GAIN
        if checks.chi_square < _MIN_CHI_SQUARE or is_near:
            sure += "and do not clearly contradict the start"
        elif risk > MAX_RISK:
            sure += (
                f"so the correction has a {risk:.0%} chance of being over "
                f"{1e3 * HARM:g} mm worse than the start"
            )
        else:
            return None
    if not checks.cortex_confirmed:
        sure += (
            ". The cortex is in doubt (by shuffled normals, its regions' agreement or "
            "the misfit): check that it is this person's own"
        )
    return f"{sure}. {length_advice(checks.minutes_needed)}".rstrip(". ")


def length_advice(minutes_needed: float) -> str:
    """Say how long a recording would give a good fit, if this one is too short."""
    goal = f"an error of {1e3 * GOOD_ERROR:g} mm"
    if math.isinf(minutes_needed):
        return f"Not even {_MAX_MINUTES} minutes of such data would give {goal}"
    if minutes_needed > 0:
        count = max(math.ceil(minutes_needed), 2)
        return f"About {count} minutes of such data would give {goal}"
    return ""


def _minutes_needed(minutes: float, error: float, fading: float) -> float:
    """Return the length for a good error, if only its ``fading`` part shrinks."""
    if error <= GOOD_ERROR:
        return 0.0
    lasting = max(error**2 - fading**2, _LASTING_ERROR**2)
    if lasting >= GOOD_ERROR**2:
        return math.inf
    needed = minutes * (error**2 - lasting) / (GOOD_ERROR**2 - lasting)
    return needed if needed <= _MAX_MINUTES else math.inf
