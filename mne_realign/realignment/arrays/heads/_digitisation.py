"""A session's fiducials and scalp points, and which of them show the head's shape."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, get_ras_to_neuromag_trans
from scipy.spatial import KDTree

from ...._geometry import match_points, unit_vectors
from ....forward._mesh import Mesh
from ._scalp import MIDDLE, below_hair

MIN_POINTS = 20
_MAX_POINTS = 400  # the fit takes their cube in time, and gains little from more
_MAX_READ = 20_000  # of a scan, from which those are chosen
_ROUNDING = 2e-5  # metres; text files keep a hundredth of a millimetre
_NEAREST, _FARTHEST = 0.03, 0.16  # a scalp, from the middle of the head
# How far a scalp departs from an ellipsoid, at most: under the hair, and in the face.
_STRAY, _STRAY_IN_FACE = 0.015, 0.04
_CARDINAL = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)


class Shape(NamedTuple):
    """The points that are worth fitting, in the frame that the fiducials define."""

    points: np.ndarray
    is_electrode: np.ndarray
    order: np.ndarray  # each one's place among all that were digitised
    fiducials: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Digitisation:
    """What was digitised in one session, in metres and in its head frame."""

    fiducials: np.ndarray | None  # left, nasion, right
    points: np.ndarray  # all the others
    kinds: np.ndarray  # FIF's number for each

    @classmethod
    def of(cls, info: mne.Info) -> Self:
        """Read an Info's points, without those that are missing or placeholders."""
        dig = [
            point
            for point in info["dig"] or ()
            if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ]
        points = np.array([point["r"] for point in dig], float).reshape(-1, 3)
        kinds, idents = (
            np.array([point[key] for point in dig], int) for key in ("kind", "ident")
        )
        measured = np.isfinite(points).all(axis=1) & points.any(axis=1)
        cardinal = kinds == FIFF.FIFFV_POINT_CARDINAL
        marks = [points[measured & cardinal & (idents == one)] for one in _CARDINAL]
        fiducials = None
        if all(map(len, marks)):
            fiducials = np.array([mark[0] for mark in marks])
            area = np.linalg.norm(np.cross(*np.diff(fiducials, axis=0)))
            fiducials = fiducials if area > _NEAREST**2 else None
        others = measured & ~cardinal
        return cls(fiducials, points[others], kinds[others])

    @property
    def is_empty(self) -> bool:
        """Whether nothing says where the head's frame lies."""
        return self.fiducials is None and not len(self.shape.points)

    @cached_property
    def to_fiducial_frame(self) -> np.ndarray:
        """The way into the frame that the fiducials define; mostly the identity."""
        if self.fiducials is None:
            return np.eye(4)
        left, nasion, right = self.fiducials
        return get_ras_to_neuromag_trans(nasion, left, right)

    @cached_property
    def shape(self) -> Shape:
        """The points on the skull and upper face, without strays, and not too many."""
        # The head's coils are few, and stand off the scalp by an unknown height.
        is_electrode = self.kinds == FIFF.FIFFV_POINT_EEG
        keep = is_electrode | (self.kinds == FIFF.FIFFV_POINT_EXTRA)
        points = apply_trans(self.to_fiducial_frame, self.points)
        rows = np.flatnonzero(keep & _on_rigid_part(points))
        rows = rows[:: len(rows) // _MAX_READ + 1]
        rows = rows[np.unique(points[rows], axis=0, return_index=True)[1]]
        if len(rows) >= MIN_POINTS:
            rows = rows[_spread_evenly(points[rows])]
            rows = rows[~_is_stray(points[rows])]
        fiducials = self.fiducials
        if fiducials is not None:
            fiducials = apply_trans(self.to_fiducial_frame, fiducials)
        return Shape(points[rows], is_electrode[rows], rows, fiducials)

    @property
    def scalp(self) -> np.ndarray:
        """The points of ``shape``, in the session's head frame."""
        back = np.linalg.inv(self.to_fiducial_frame)
        return apply_trans(back, self.shape.points)

    def fiducial_gap(self, other: Self) -> float:
        """Return how far the distances between the fiducials differ, or NaN."""
        if self.fiducials is None or other.fiducials is None:
            return np.nan
        own, theirs = (
            np.linalg.norm(marks - np.roll(marks, 1, axis=0), axis=1)
            for marks in (self.fiducials, other.fiducials)
        )
        return float(np.abs(own - theirs).max())

    def has_fiducials_of(self, other: Self) -> bool:
        """Tell whether both have the very same fiducials."""
        if self.fiducials is None or other.fiducials is None:
            return False
        return bool(np.abs(self.fiducials - other.fiducials).max() < _ROUNDING)

    def copy_of(self, other: Self) -> np.ndarray | None:
        """Return the change into another's frame, if both are one digitisation.

        Either may have lost some points, or have been restated in another frame.
        """
        few, many = sorted((self.points, other.points), key=len)
        if len(few) < 3:
            return np.eye(4) if self.has_fiducials_of(other) else None
        if np.array_equal(few, many):
            return np.eye(4)
        sample = few[:: len(few) // 100 + 1]
        if (
            np.mean(KDTree(many, balanced_tree=False).query(sample)[0] < _ROUNDING)
            > 0.5
        ):
            return np.eye(4)
        if np.array_equal(self.kinds, other.kinds):
            change = match_points(self.points, other.points)
            if (
                np.abs(apply_trans(change, self.points) - other.points).max()
                < _ROUNDING
            ):
                return change
        return None


def _on_rigid_part(points: np.ndarray) -> np.ndarray:
    """Mark what is neither jaw nor neck, which move against the skull, nor far off."""
    radii = np.linalg.norm(points - MIDDLE, axis=1)
    lowest = np.interp(points[:, 1], [0, 0.08], [-0.02, -0.045])
    return (points[:, 2] > lowest) & (radii > _NEAREST) & (radii < _FARTHEST)


def _spread_evenly(points: np.ndarray) -> np.ndarray:
    """Choose, of too many points, the middle one by height in each patch of scalp."""
    if len(points) <= _MAX_POINTS:
        return np.arange(len(points))
    heights, directions = _heights(points), unit_vectors(points - MIDDLE)
    for count in (10242, 2562, 642):
        centres = Mesh.unit_sphere(count).rr
        patches = KDTree(centres).query(directions)[1]
        sizes = np.unique(patches, return_counts=True)[1]
        if len(sizes) <= 1.5 * _MAX_POINTS:
            break
    middles = np.lexsort((heights, patches))[np.cumsum(sizes) - (sizes + 1) // 2]
    # The patches' centres are ordered from coarse to fine, so the first cover the head.
    return middles[:_MAX_POINTS]


def _is_stray(points: np.ndarray) -> np.ndarray:
    """Mark points that were taken in the air."""
    limits = _STRAY + (_STRAY_IN_FACE - _STRAY) * below_hair(points)
    return np.abs(_heights(points)) > limits


def _heights(points: np.ndarray) -> np.ndarray:
    """Return how far points lie above a rounded body that is fitted to most of them."""
    radii = np.linalg.norm(points - MIDDLE, axis=1)
    directions = unit_vectors(points - MIDDLE)
    first, second = np.triu_indices(3)
    terms = np.hstack([directions, directions[:, first] * directions[:, second]])
    heights = radii = radii - np.median(radii)
    for scale in (0.02, 0.01, 0.005, 0.005):
        weighted = terms.T / (1 + (heights / scale) ** 2)
        gram = weighted @ terms + 0.05 * np.eye(terms.shape[1])
        heights = radii - terms @ np.linalg.solve(gram, weighted @ radii)
    return heights
