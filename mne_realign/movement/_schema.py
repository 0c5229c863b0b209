"""The entries that a moving operator adds to the file of its mean position's.

Each is named here, so that renaming a field cannot change the format. The matrices of
the solved positions are kept as their change from the mean's, in single precision.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from ..realignment._records import Operator, fitted_matrix
from ..realignment._storage import MAX_BYTES, Entries
from ._anchors import KEPT_ANCHORS, Matrices, Plan
from ._course import Course
from ._guards import Stamp
from .tracking._screening import Stretch
from .tracking._trajectory import Trajectory

MARK = "moving_times"  # only a moving operator's file has this entry

_TRAJECTORY = {
    "times": MARK,
    "positions": "moving_positions",
    "fits": "moving_fits",
    "interp": "moving_interp",
    "slack": "moving_slack",
    "per_trial": "moving_per_trial",
    "joined": "moving_joined",
}
_COURSE = {
    "spans": "moving_spans",
    "center": "moving_center",
    "distances": "moving_distances",
    "weights": "moving_weights",
    "max_distance": "moving_max_distance",
    "keep_chpi": "moving_keep_chpi",
    "offsets": "moving_offsets",
    "add_positions": "moving_add_positions",
}


def moving_entries(course: Course, matrices: Matrices) -> Entries:
    """Return a course and its matrices as arrays and JSON values."""
    entries = {
        entry: value.item() if isinstance(value, np.generic) else value
        for record, names in ((course.trajectory, _TRAJECTORY), (course, _COURSE))
        for field, entry in names.items()
        for value in [getattr(record, field)]
    }
    weights, at_mean = matrices.plan.weights, fitted_matrix(matrices.mean)
    if 4 * weights.shape[1] * at_mean.size > 0.9 * MAX_BYTES:
        raise ValueError(
            f"The head takes {weights.shape[1]} distinct places, whose operators are "
            "too large for a file. Keep the table of head positions instead."
        )
    changes = np.empty((weights.shape[1], *at_mean.shape), np.float32)
    for anchor, change in enumerate(changes):
        change[:] = matrices.anchor(anchor) - at_mean
    return entries | {
        "moving_bad": [list(stretch) for stretch in course.bad],
        "moving_run": _from_stamp(course.stamp),
        "moving_room": course.room and _from_stamp(course.room),
        "moving_blend_of": matrices.plan.blend_of,
        "moving_blend_weights": weights.data,
        "moving_blend_anchors": weights.indices,
        "moving_blend_starts": weights.indptr,
        "moving_changes": changes,
    }


def from_moving_entries(entries: Entries, mean: Operator) -> tuple[Course, Matrices]:
    """Return the course and the matrices that a file holds."""
    bad = [Stretch(*stretch) for stretch in entries["moving_bad"]]
    trajectory = {field: entries[entry] for field, entry in _TRAJECTORY.items()}
    course = Course(
        trajectory=Trajectory(**trajectory, bad=bad),
        stamp=_to_stamp(*entries["moving_run"]),
        room=entries["moving_room"] and _to_stamp(*entries["moving_room"]),
        bad=bad,
        **{field: entries[entry] for field, entry in _COURSE.items()},
    )
    changes, starts = entries["moving_changes"], entries["moving_blend_starts"]
    terms = entries["moving_blend_weights"], entries["moving_blend_anchors"], starts
    weights = csr_array(terms, (len(starts) - 1, len(changes)))
    weights.check_format()
    blend_of, at_mean = entries["moving_blend_of"], fitted_matrix(mean)
    if (
        changes.shape[1:] != at_mean.shape
        or blend_of.shape != course.trajectory.times.shape
        or blend_of.max() >= weights.shape[0]
    ):
        raise ValueError("its matrices do not suit its head positions")
    anchor = lru_cache(KEPT_ANCHORS)(lambda number: at_mean + changes[number])
    return course, Matrices(mean, Plan(blend_of, weights), anchor)


def _from_stamp(stamp: Stamp) -> list[object]:
    return [stamp.date, None if stamp.position is None else stamp.position.tolist()]


def _to_stamp(date: float | None, position: list[list[float]] | None) -> Stamp:
    return Stamp(date, None if position is None else np.array(position))
