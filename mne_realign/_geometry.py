"""Rigid movements, length units and the axes of head frames."""

from collections.abc import Sequence

import numpy as np
from mne.coreg import fit_matched_points
from scipy.spatial.transform import Rotation

# The middle of an adult brain, in MNE's head frame.
HEAD_CENTER = np.array([0.0, 0.0, 0.04])

METRES_PER_UNIT = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}

# FieldTrip's names for frames, by the directions of their +x, +y and +z.
_RAS = ("neuromag", "itab", "ras")
_ALS = ("ctf", "4d", "bti", "yokogawa", "ricoh", "eeglab", "als")
_ALS_TO_RAS = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to length one, leaving rows of zeros."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def rigid(rotation: np.ndarray, translation: np.ndarray) -> np.ndarray:
    """Join a rotation matrix and a translation into a 4 x 4 transform."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, translation
    return matrix


def check_rigid(matrix: np.ndarray, name: str) -> np.ndarray:
    """Return a 4 x 4 transform that only rotates and translates."""
    matrix = np.asarray(matrix, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be a finite 4 x 4 transform.")
    turn = matrix[:3, :3]
    if not np.allclose(turn @ turn.T, np.eye(3), atol=5e-3) or np.linalg.det(turn) < 0:
        raise ValueError(
            f"{name} scales, shears or mirrors. It must be a rotation and a "
            "translation in metres."
        )
    return matrix


def angle_degrees(matrix: np.ndarray) -> float:
    """Return the angle by which a transform rotates."""
    return float(np.degrees(Rotation.from_matrix(matrix[:3, :3]).magnitude()))


def match_points(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Find the rigid transform that takes points closest to their targets."""
    return fit_matched_points(points, targets, out="trans")


def mean_rigid(
    matrices: np.ndarray, weights: Sequence[float] | np.ndarray, pivot: np.ndarray
) -> np.ndarray:
    """Average rigid transforms, so that ``pivot`` lands at its mean place."""
    if np.all(matrices == matrices[0]):
        return matrices[0]
    turn = Rotation.from_matrix(matrices[:, :3, :3]).mean(weights).as_matrix()
    places = matrices[:, :3, :3] @ pivot + matrices[:, :3, 3]
    return rigid(turn, np.average(places, axis=0, weights=weights) - turn @ pivot)


def fiducial_frame(nasion: np.ndarray, lpa: np.ndarray, rpa: np.ndarray) -> np.ndarray:
    """Return the transform into the CTF head frame that three fiducials define."""
    origin = (lpa + rpa) / 2
    forward, up = unit_vectors(
        np.array([nasion - origin, np.cross(nasion - origin, lpa - rpa)])
    )
    axes = np.array([forward, np.cross(up, forward), up])
    return rigid(axes, -axes @ origin)


def axes_transform(old: str, new: str) -> np.ndarray:
    """Return the swap of axes between two named head frames."""
    if old == new:
        return np.eye(4)
    for name in (old, new):
        if name not in _RAS + _ALS:
            raise ValueError(
                f"Sensors in {name!r} coordinates are not in a known head frame. Give "
                "them in 'ctf' or 'neuromag' head coordinates."
            )
    to_ras = [_ALS_TO_RAS if name in _ALS else np.eye(4) for name in (old, new)]
    return to_ras[1].T @ to_ras[0]


def metres_per_unit(unit: str) -> float:
    """Return the size of a named length unit."""
    if unit not in METRES_PER_UNIT:
        raise ValueError(f"Unknown length unit {unit!r}. Use m, dm, cm or mm.")
    return METRES_PER_UNIT[unit]


def guess_unit(size: float) -> str:
    """Name the unit in which something about as large as a head has this size."""
    return list(METRES_PER_UNIT)[
        np.searchsorted(10 ** np.array([-0.3, 0.7, 1.7]), size)
    ]


def extent(points: np.ndarray) -> float:
    """Measure a cloud of points, ignoring outliers."""
    low, high = np.nanpercentile(points, [10, 90], axis=0, method="nearest")
    return float(np.linalg.norm(high - low))
