"""Poses: six numbers that move the sensors, in millimetres and degrees."""

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

from .._geometry import rigid

AXES = ("x", "y", "z", "pitch", "roll", "yaw")
TO_SI = np.repeat([1e-3, np.pi / 180], 3)


def pose_matrix(pose: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """Turn about ``pivot`` by the rotation vector ``pose[3:]``, then shift."""
    shift, turn = np.split(pose * TO_SI, 2)
    rotation = Rotation.from_rotvec(turn).as_matrix()
    return rigid(rotation, pivot - rotation @ pivot + shift)


def matrix_pose(matrix: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """Undo :func:`pose_matrix`."""
    turn = Rotation.from_matrix(matrix[:3, :3]).as_rotvec()
    return np.r_[apply_trans(matrix, pivot) - pivot, turn] / TO_SI


def mean_distance(matrix: np.ndarray, points: np.ndarray) -> float:
    """Return how far a transform moves points on average."""
    return float(np.linalg.norm(apply_trans(matrix, points) - points, axis=1).mean())


def pose_distance(pose: np.ndarray, points: np.ndarray, pivot: np.ndarray) -> float:
    """Return how far a pose moves points on average, in metres."""
    return mean_distance(pose_matrix(pose, pivot), points)


def mean_distances(poses: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Do the same for many small poses, given the points' offsets from the pivot."""
    shifts, turns = np.split((poses * TO_SI)[..., np.newaxis, :], 2, axis=-1)
    return np.linalg.norm(shifts + np.cross(turns, offsets), axis=-1).mean(axis=-1)
