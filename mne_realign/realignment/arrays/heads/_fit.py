"""Fit the rigid change between two digitisations, and tell whether they are one head.

Both sets of points are to lie on one ``Scalp``, and the fiducials are to coincide. How
well the fiducials were marked, and how much the two shapes truly differ, is unknown.
So each step of the fit is solved under several hypotheses, and averaged by their
probability. The same probabilities tell one head from two.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, softmax

from ...._geometry import HEAD_CENTER, match_points, rigid, unit_vectors
from ....forward._mesh import Mesh
from ._digitisation import Digitisation, Shape
from ._scalp import MIDDLE, Scalp, below_hair


class _Hypotheses(NamedTuple):
    """Standard deviations in millimetres, each with its prior probability."""

    marking: dict[float, float]  # of a fiducial, on each axis
    shapes: dict[tuple[float, float], float]  # of a layer such as a cap, and of bumps


_ONE_HEAD = _Hypotheses(
    {0.5: 0.15, 1.2: 0.25, 2.5: 0.45, 6.0: 0.15},
    {(0.2, 0.15): 0.5, (0.5, 0.5): 0.2, (2.0, 0.5): 0.15, (1.5, 1.2): 0.15},
)
_TWO_HEADS = _Hypotheses(
    {2.5: 0.4, 6.0: 0.6}, {(6.0, 0.7): 0.03, (4.0, 2.2): 0.37, (4.0, 4.0): 0.6}
)
_ELECTRODE_HEIGHT = 0.005  # a standard deviation too, in metres
_ADULT_FIDUCIALS = np.array([[-0.075, 0, 0], [0, 0.1, 0], [0.075, 0, 0]])
_ROUGH_STEPS, _MIN_STEPS, _MAX_STEPS, _SETTLED = 2, 5, 11, 5e-5
_HOPELESS = -30.0  # log odds at which two heads need no further steps
_NODES = Mesh.unit_sphere(42).rr
_BRAIN = HEAD_CENTER + 0.07 * _NODES


class Fit(NamedTuple):
    """The change from one session's head frame into another's."""

    change: np.ndarray
    error: float  # its standard error, as an RMS over the brain's surface, in metres
    log_odds: float  # of one head against two


class _Step(NamedTuple):
    """Half the squared misfit, to second order in the unknowns.

    These are a shift and a turn, each session's height of electrodes, a layer on one
    session's head, and the bumps by which the two differ.
    """

    curvature: np.ndarray
    gradient: np.ndarray
    marks: np.ndarray  # (9, 6): how the fiducials move with the shift and turn
    gaps: np.ndarray  # (9,): how far they are apart
    drift: float  # sessions differ by at least as much as each does from itself


class _Solutions(NamedTuple):
    """A step's outcome under each of several hypotheses."""

    log_probabilities: np.ndarray
    means: np.ndarray
    covariances: np.ndarray  # of the shift and turn


def brain_distance(change: np.ndarray) -> float:
    """Return how far a rigid change moves the brain's surface, as an RMS."""
    shifts = apply_trans(change, _BRAIN) - _BRAIN
    return float(np.sqrt(np.mean(np.sum(shifts**2, axis=1))))


def fit_change(moving: Digitisation, fixed: Digitisation) -> Fit:
    """Find the change from the frame of ``moving`` into that of ``fixed``."""
    fit = _fit_shapes(moving.shape, fixed.shape)
    back = np.linalg.inv(fixed.to_fiducial_frame)
    return fit._replace(change=back @ fit.change @ moving.to_fiducial_frame)


def _fit_shapes(moving: Shape, fixed: Shape) -> Fit:
    marks = targets = _ADULT_FIDUCIALS
    if moving.fiducials is not None and fixed.fiducials is not None:
        marks, targets = moving.fiducials, fixed.fiducials
    two_heads = _TWO_HEADS
    if np.allclose(marks, targets, atol=1e-5):  # a template's: no sign of one head
        two_heads = two_heads._replace(marking=_ONE_HEAD.marking)
    moves = np.repeat([0, 1], [len(fixed.points), len(moving.points)])
    is_electrode = np.r_[fixed.is_electrode, moving.is_electrode]
    points = np.vstack([fixed.points, moving.points])
    scalp = Scalp(points, moves, is_electrode, np.r_[fixed.order, moving.order])
    change, differences = match_points(marks, targets), np.zeros(len(moves))
    for count in range(1, _MAX_STEPS + 1):
        points = np.vstack([fixed.points, apply_trans(change, moving.points)])
        scalp.place(points)
        motions = _motions(points) * moves[:, np.newaxis, np.newaxis]
        normals = scalp.normals(scalp.precision @ (scalp.heights + differences))
        patterns = _differences(points, moves, is_electrode)
        design = np.hstack([np.einsum("nk,nkj->nj", normals, motions), patterns])
        weighted = scalp.precision @ design
        gradient = scalp.heights @ weighted
        gradient[:6] += np.einsum("nk,nkj->j", scalp.crowding(), motions)
        placed = apply_trans(change, marks)
        step = _Step(
            design.T @ weighted,
            gradient,
            _motions(placed).reshape(9, 6),
            (placed - targets).ravel(),
            scalp.drift,
        )
        one, two = _solve(step, _ONE_HEAD), _solve(step, two_heads)
        log_odds = logsumexp(one.log_probabilities) - logsumexp(two.log_probabilities)
        # Two heads count here, so that their difference is not learnt as noise.
        shares = softmax(np.r_[one.log_probabilities, two.log_probabilities])
        mean = shares @ np.vstack([one.means, two.means])
        if count <= _ROUGH_STEPS:  # a wrong start would pass for another head
            mean = softmax(one.log_probabilities) @ one.means
        settled = brain_distance(_as_rigid(mean)) < _SETTLED or log_odds < _HOPELESS
        if count == _MAX_STEPS or (count >= _MIN_STEPS and settled):
            break
        if count >= _ROUGH_STEPS:
            scalp.learn(scalp.precision @ scalp.heights + weighted @ mean)
        change, differences = _as_rigid(mean) @ change, patterns @ mean[6:]
    mean, error = _average(one)
    return Fit(_rounded(_as_rigid(mean) @ change), error, float(log_odds))


def _rounded(change: np.ndarray) -> np.ndarray:
    """Drop the digits that vary between machines, or a study would not resume."""
    turn = Rotation.from_matrix(change[:3, :3]).as_rotvec().round(6)
    return rigid(Rotation.from_rotvec(turn).as_matrix(), change[:3, 3].round(7))


def _solve(step: _Step, hypotheses: _Hypotheses) -> _Solutions:
    """Integrate over the unknowns, whose priors are Gaussian under each hypothesis."""
    size, solutions = len(step.gradient), []
    for (marking, share), ((layer, bumps), other_share) in product(
        hypotheses.marking.items(), hypotheses.shapes.items()
    ):
        gap_variance = 2 * (marking / 1000) ** 2
        spreads = np.full(size - 6, np.hypot(bumps / 1000, step.drift))
        spreads[:3] = _ELECTRODE_HEIGHT, _ELECTRODE_HEIGHT, layer / 1000
        curvature = step.curvature + np.diag(np.r_[np.zeros(6), spreads**-2])
        curvature[:6, :6] += step.marks.T @ step.marks / gap_variance
        gradient = step.gradient.copy()
        gradient[:6] += step.gaps @ step.marks / gap_variance
        factor = cho_factor(curvature, check_finite=False)
        mean = -cho_solve(factor, gradient, check_finite=False)
        misfit = gradient @ mean + step.gaps @ step.gaps / gap_variance
        volume = np.log(np.diag(factor[0])).sum() + np.log(spreads).sum()
        volume += len(step.gaps) * np.log(gap_variance) / 2
        covariance = cho_solve(factor, np.eye(size, 6), check_finite=False)[:6]
        solutions.append(
            (np.log(share * other_share) - misfit / 2 - volume, mean, covariance)
        )
    return _Solutions(*map(np.array, zip(*solutions, strict=True)))


def _average(solutions: _Solutions) -> tuple[np.ndarray, float]:
    """Return the mean shift and turn over the hypotheses, and its standard error."""
    shares, means = softmax(solutions.log_probabilities), solutions.means[:, :6]
    scatter = means - shares @ means
    covariance = np.tensordot(shares, solutions.covariances, 1)
    covariance += scatter.T * shares @ scatter
    motions = _motions(_BRAIN)
    variance = np.einsum("nkj,jl,nkl->", motions, covariance, motions) / len(_BRAIN)
    return shares @ means, float(np.sqrt(variance))


def _differences(
    points: np.ndarray, moves: np.ndarray, is_electrode: np.ndarray
) -> np.ndarray:
    """Return the patterns by which two sessions' heights may differ, as columns."""
    cosines = unit_vectors(points - MIDDLE) @ _NODES.T
    bumps = [
        share * unit_vectors(np.exp((cosines - 1) / width**2))
        for width, share in ((0.3, 0.6), (0.6, 0.8))
    ]
    between = np.column_stack([1 - below_hair(points), *bumps])
    electrodes = [is_electrode * (moves == session) for session in (0, 1)]
    return np.column_stack([*electrodes, (moves - 0.5)[:, np.newaxis] * between])


def _motions(points: np.ndarray) -> np.ndarray:
    """Return how points move with a small shift and turn, shape (n_points, 3, 6)."""
    turns = np.cross(np.eye(3), (points - MIDDLE)[:, np.newaxis]).swapaxes(1, 2)
    return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)


def _as_rigid(unknowns: np.ndarray) -> np.ndarray:
    turn = Rotation.from_rotvec(unknowns[3:6]).as_matrix()
    return rigid(turn, MIDDLE - turn @ MIDDLE + unknowns[:3])
