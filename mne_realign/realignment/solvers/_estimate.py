"""The linear estimate of one set of channels from another, on plain arrays."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, get_blas_funcs, get_lapack_funcs

# Channels at the helmet's rim would bear most of the noise, and show false fields.
_CHANNEL_GAIN_FACTOR = 3.0  # how far one channel may exceed the limit of its type
_CAUTION_STEP, _N_STEPS = 4.0, 12
_ROUNDING = 1e-9


class Moments(NamedTuple):
    """Covariances of the input x, of the output y, and of the change d = y - H x."""

    xx: np.ndarray
    dx: np.ndarray
    dd: np.ndarray
    yy: np.ndarray


def balanced_estimate(moments: Moments, passed: np.ndarray) -> np.ndarray:
    """Return the estimate of y from x that also has y's covariance. ``passed`` is H.

    Least squares shrinks a pattern that it predicts with a correlation r to r times
    its size. That hardly changes the field, but a whitener blows the pattern up again,
    and then it no longer matches the forward model. One step of Halley's iteration
    towards the polar factor takes r to r (3 + r^2) / (1 + 3 r^2), which is near 1
    unless the pattern is all but unknown.
    """
    trmm, whitener = get_blas_funcs("trmm", moments), _whitener(moments.xx)
    explained = trmm(1.0, whitener, moments.dx.T, lower=True)
    unexplained = moments.dd - explained.T @ explained
    estimate = passed + trmm(1.0, whitener, explained, lower=True, trans_a=True).T
    whitener = _whitener(4 * moments.yy - 3 * unexplained)
    restored = trmm(2.0, whitener, estimate.T, lower=True, side=True, trans_a=True)
    restored = trmm(1.0, whitener, restored, lower=True, side=True, overwrite_b=True)
    return estimate + unexplained @ restored.T


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """Invert the Cholesky factor, since BLAS multiplies far quicker than it solves."""
    factor = cho_factor(covariance.T, lower=True, check_finite=False)[0]
    return get_lapack_funcs("trtri", [factor])(factor, lower=True, overwrite_c=True)[0]


def solve_positive(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a matrix that is positive definite."""
    return cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)


class NoiseLimit(NamedTuple):
    """Noise with the covariance ``root root'`` may reach an RMS ``level`` on rows."""

    rows: np.ndarray
    level: float
    root: np.ndarray | None = None  # None stands for white noise


def limit_noise(
    matrix_for: Callable[[float], np.ndarray],
    limits: Sequence[NoiseLimit],
    *,
    by_rows: bool,
) -> tuple[np.ndarray, float]:
    """Return the least cautious operator within the limits, and its factor of caution.

    ``matrix_for`` takes a factor on the regularisation. The result lies on the path of
    straight lines between its matrices for 1, 4, 16 and so on. With ``by_rows`` each
    type of channel goes only as far as it must, and so does any one loud channel.
    Otherwise all go together, which keeps the output in the matrices' common range.
    """
    matrix, caution = matrix_for(1.0), 1.0
    ceilings = np.full(len(matrix), np.inf)
    for rows, level, root in limits if by_rows else ():
        if root is None:
            ceilings[rows] = (_CHANNEL_GAIN_FACTOR * level) ** 2
    for count in range(_N_STEPS):
        broken = [limit for limit in limits if _is_broken(matrix, limit)]
        loud = np.sum(matrix**2, axis=1) > ceilings * (1 + _ROUNDING)
        if not broken and not loud.any():
            break
        change = matrix_for(_CAUTION_STEP ** (count + 1)) - matrix
        steps = np.zeros(len(matrix))
        steps[loud] = _step_to(matrix[loud], change[loud], ceilings[loud])
        for limit in broken:
            now, towards = (_noise(x, limit).reshape(1, -1) for x in (matrix, change))
            step = _step_to(now, towards, len(limit.rows) * limit.level**2).item()
            moving = limit.rows if by_rows else slice(None)
            steps[moving] = np.maximum(steps[moving], step)
            caution = max(caution, _CAUTION_STEP ** (count + step))
        matrix = matrix + steps[:, np.newaxis] * change
    return matrix, caution


def _noise(matrix: np.ndarray, limit: NoiseLimit) -> np.ndarray:
    return matrix[limit.rows] if limit.root is None else matrix[limit.rows] @ limit.root


def _is_broken(matrix: np.ndarray, limit: NoiseLimit) -> bool:
    power = np.sum(_noise(matrix, limit) ** 2) / len(limit.rows)
    return bool(power > limit.level**2 * (1 + _ROUNDING))


def _step_to(
    now: np.ndarray, change: np.ndarray, power: np.ndarray | float
) -> np.ndarray:
    """Return for each row the least t with |now + t change|^2 = power, or else 1."""
    excess = np.sum(now**2, axis=1) - power
    slope, curvature = -np.sum(now * change, axis=1), np.sum(change**2, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        steps = excess / (slope + np.sqrt(slope**2 - curvature * excess))
    return np.where((steps > 0) & (steps < 1), steps, 1.0)
