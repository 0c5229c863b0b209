"""The entries that a moving operator adds to the file of its mean position's.

The anchors' matrices are kept as their change from the mean's, in single precision.
"""

import numpy as np
from scipy.sparse import csr_array

from ..realignment._records import Operator, fitted_matrix
from ..realignment._storage import MAX_BYTES, Entries
from ._course import Course
from ._matrices import Matrices
from ._options import Tracking
from .tracking._guards import Stamp
from .tracking._trajectory import Stretch, Trajectory

MARK = "moving_times"  # only a moving operator's file has this entry

# The fields that are saved as they are, each as "moving_" and its name.
_TRAJECTORY = ("times", "spans", "interp", "slack", "per_trial", "joined")
_COURSE = ("center", "distances", "weights")
_OPTIONS = ("max_distance", "keep_chpi", "offsets", "add_positions")


def moving_entries(course: Course, matrices: Matrices) -> Entries:
    """Return a course and its matrices as arrays and JSON values."""
    trajectory, weights = course.trajectory, matrices.weights
    if 4 * weights.shape[1] * matrices.at_mean.size > 0.9 * MAX_BYTES:
        raise ValueError(
            f"The head takes {weights.shape[1]} distinct places, whose operators are "
            "too large for a file. Keep the table of head positions instead."
        )
    records = (trajectory, _TRAJECTORY), (course, _COURSE), (course.options, _OPTIONS)
    return {
        f"moving_{name}": value.item() if isinstance(value, np.generic) else value
        for record, names in records
        for name in names
        for value in [getattr(record, name)]
    } | {
        "moving_positions": trajectory.positions,
        "moving_fits": trajectory.fits[trajectory.rows],
        "moving_bad": [list(stretch) for stretch in trajectory.bad],
        "moving_run": _from_stamp(course.run),
        "moving_room": course.empty_room and _from_stamp(course.empty_room),
        "moving_blend_of": matrices.blend_of,
        "moving_blend_weights": weights.data,
        "moving_blend_anchors": weights.indices,
        "moving_blend_starts": weights.indptr,
        "moving_single": matrices.precision is np.float32,
        "moving_changes": matrices.changes,
    }


def from_moving_entries(entries: Entries, mean: Operator) -> tuple[Course, Matrices]:
    """Return the course and the matrices that a file holds."""

    def fields(names: tuple[str, ...]) -> Entries:
        return {name: entries[f"moving_{name}"] for name in names}

    course = Course(
        Trajectory(
            rows=np.arange(len(entries[MARK])),
            visited=entries["moving_positions"],
            fits=entries["moving_fits"],
            bad=[Stretch(*stretch) for stretch in entries["moving_bad"]],
            **fields(_TRAJECTORY),
        ),
        run=_to_stamp(*entries["moving_run"]),
        empty_room=entries["moving_room"] and _to_stamp(*entries["moving_room"]),
        options=Tracking(**fields(_OPTIONS)),
        **fields(_COURSE),
    )
    changes, starts = entries["moving_changes"], entries["moving_blend_starts"]
    terms = entries["moving_blend_weights"], entries["moving_blend_anchors"], starts
    weights = csr_array(terms, (len(starts) - 1, len(changes)))
    weights.check_format()
    blend_of, at_mean = entries["moving_blend_of"], fitted_matrix(mean)
    if (
        changes.shape[1:] != at_mean.shape
        or not len(blend_of) == len(entries[MARK]) == len(entries["moving_positions"])
        or blend_of.max() >= weights.shape[0]
    ):
        raise ValueError("its matrices do not suit its head positions")
    precision = (
        np.float32 if entries.get("moving_single") else float
    )  # version 2: double
    return course, Matrices(at_mean, changes.__getitem__, weights, blend_of, precision)


def _from_stamp(stamp: Stamp) -> list[object]:
    return [stamp.date, None if stamp.position is None else stamp.position.tolist()]


def _to_stamp(date: float | None, position: list[list[float]] | None) -> Stamp:
    return Stamp(date, None if position is None else np.array(position))
