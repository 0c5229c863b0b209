"""Judge the rows of a table: poor fits, stray rows, lost tracking and speed."""

import numpy as np
from mne.utils import logger

from ..._doubts import doubt
from .._options import Limit, Tracking
from ._trajectory import Stretch, coordinates, stretches

UNKNOWN, OUTLIER = "BAD_head_position_unknown", "BAD_head_position_outlier"

# The least goodness and largest error: of mne.chpi.compute_head_pos, and as infant
# labs loosen them.
MNE_LIMITS, _WIDE_LIMITS = (0.98, 0.005), (0.95, 0.01)
_RIGID_GOF = 0.999  # coils that fit a rigid head this well are off by under 3 mm
_BRIDGED = 1.0  # seconds of poor fits that need no mark
_USUAL_PACE, _SLOWEST_PACE = 1.0, 10.0  # seconds between fits: MNE's now, and once
_MOVED = 0.002  # metres across a gap, past which its course matters
_LONGEST_STRAY = 3  # seconds; given more time, a head does go away and come back
_AROUND = 24  # steps beside such rows, which show how restless the head is


def fit_limits(tracking: Tracking, auto: tuple[float, float]) -> tuple[float, float]:
    """Return the least goodness and the largest error, with ``auto`` for "auto"."""
    gof = auto[0] if tracking.gof_limit == "auto" else tracking.gof_limit
    error = auto[1] if tracking.dist_limit == "auto" else tracking.dist_limit
    return gof or 0, error or np.inf


def usable_rows(table: np.ndarray, tracking: Tracking) -> np.ndarray:
    """Mark the rows that hold a position, fitted within the limits."""
    placed = np.isfinite(table[:, 1:7]).all(axis=1) & table[:, 1:8].any(axis=1)
    if placed.any() and np.median(np.linalg.norm(table[placed, 4:7], axis=1)) > 0.5:
        raise ValueError(
            "head_pos puts the head over 0.5 m from the device. Give it in metres."
        )
    placed &= np.sum(table[:, 1:4] ** 2, axis=1) <= 1
    gof, error = np.nan_to_num(table[:, 7]), np.nan_to_num(table[:, 8])
    if gof.any():
        placed &= gof > 0
    else:  # a column of zeros reports nothing
        gof = np.ones_like(gof)
    if not placed.any():
        raise ValueError(
            "No position in head_pos is usable: no fit of the head's coils succeeded. "
            "Check the localisation, or realign without head_pos=."
        )
    if (
        tracking.dist_limit == "auto"
        and gof[placed].min() > _RIGID_GOF
        and np.median(error[placed]) > _WIDE_LIMITS[1]
    ):  # as in tables that MNE once wrote for CTF and Artemis
        logger.info("    The errors in head_pos are not in metres, and are ignored")
        error = np.zeros_like(error)

    strict, wide = (fit_limits(tracking, auto) for auto in (MNE_LIMITS, _WIDE_LIMITS))
    usable, loosely = (placed & (gof >= g) & (error <= e) for g, e in (strict, wide))
    if usable.sum() < loosely.sum() / 2:
        doubt(
            "Head positions",
            f"Most fits in head_pos miss MNE's usual limits, so those with a goodness "
            f"of {wide[0]:g} and an error within {1e3 * wide[1]:g} mm are used. Set "
            "gof_limit= and dist_limit= to those that the table was made with.",
        )
        usable = loosely
    if not usable.any():
        raise ValueError(
            f"No position in head_pos is usable: none has a goodness of {wide[0]:g} "
            f"and an error within {1e3 * wide[1]:g} mm. Check the localisation, or "
            "loosen gof_limit= and dist_limit=."
        )
    if not usable.all():
        logger.info(f"    Ignoring {np.sum(~usable)} poorly fitted head positions")
    return usable


def poorly_fitted(times: np.ndarray, usable: np.ndarray, stop: float) -> list[Stretch]:
    """Return the longer stretches in which every fit is poor."""
    found = stretches(np.r_[times, max(stop, times[-1])], ~usable, UNKNOWN)
    return [stretch for stretch in found if stretch.stop - stretch.start > _BRIDGED]


def stray_rows(
    times: np.ndarray, positions: np.ndarray, limit: float, own: np.ndarray | None
) -> np.ndarray:
    """Mark the rows that leap away for a moment, and back to where the head was.

    Before the first row it was at ``own``, the recording's dev_head_t, if there is one.
    """
    times = np.r_[times[0] - _USUAL_PACE, times]
    positions = np.r_[[positions[0] if own is None else own], positions]
    stray = np.zeros(len(times), bool)
    points = coordinates(positions)
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    leaps = np.flatnonzero(steps > limit)
    for number, before in enumerate(leaps):
        for after in leaps[number + 1 :] + 1:
            count, seconds = after - before - 1, times[after] - times[before]
            if stray[before] or seconds > _LONGEST_STRAY + 1.5:
                break
            ends, between = points[[before, after]], points[before + 1 : after]
            away = np.linalg.norm(between[:, np.newaxis] - ends, axis=2).min()
            first = max(min(before - _AROUND // 2, len(steps) - _AROUND - count), 0)
            around = np.r_[steps[first:before], steps[after:][:_AROUND]][:_AROUND]
            if (
                seconds < count + 1.5
                and 5 * count < len(times)  # else too few are left to tell
                and away > max(limit, 2 * np.percentile(around, 75))
                # The longer a head is away, the less exactly it would return by itself.
                and away > min(1 + count, 4) * np.linalg.norm(ends[1] - ends[0])
            ):
                stray[before + 1 : after] = True
                break
    return stray[1:]


def pace(times: np.ndarray) -> float:
    """Return the longest time that the tracking normally leaves between two rows."""
    steps = np.diff(times)
    slow = steps[steps > 0.9 * _USUAL_PACE]
    if len(slow) < 2:
        return _USUAL_PACE
    middle = float(np.percentile(slow, 50, method="lower"))
    # A slower pace shows as a step that recurs, which gaps in the tracking do not.
    recurring = np.sum(np.abs(slow - middle) < 0.05 * middle)
    regular = recurring >= max(2, len(slow) / 2) and recurring >= len(steps) / 4
    return max(middle, _USUAL_PACE) if regular and middle <= _SLOWEST_PACE else 1.0


def lost(
    steps: np.ndarray, moved: np.ndarray, usual: float, limit: Limit
) -> np.ndarray:
    """Mark the steps between rows in which the head was not tracked.

    MNE and MaxFilter leave failed fits out. One or two may be missing unnoticed, but
    only one if the head has ``moved`` across the gap.
    """
    if limit == "auto":
        return steps > usual * np.where(moved <= _MOVED, 3.05, 1.55)
    return steps > (np.inf if limit is None else limit)


def too_fast(
    times: np.ndarray, positions: np.ndarray, tracking: Tracking
) -> list[Stretch]:
    """Return the stretches that ``mne.preprocessing.annotate_movement`` would mark."""
    shifts = np.linalg.norm(np.diff(positions[:, :3, 3], axis=0), axis=1)
    # The angle of a rotation R is arccos((trace R - 1) / 2).
    traces = np.einsum("nij,nij->n", positions[1:, :3, :3], positions[:-1, :3, :3])
    turns = np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1)))
    return [
        stretch
        for amounts, limit, description in (
            (shifts, tracking.translation_velocity_limit, "BAD_mov_trans_vel"),
            (turns, tracking.rotation_velocity_limit, "BAD_mov_rotat_vel"),
        )
        if limit is not None
        for stretch in stretches(times, amounts >= limit * np.diff(times), description)
    ]
