"""Infer the axes of a FieldTrip array that does not state them."""

import re

import numpy as np
from scipy.spatial import KDTree

# Channels on the left and on the right, as CTF and Ricoh, and Neuromag, name them.
_SIDES = (
    (r"M?L[CFOPT]\d\d(-\d+)?", r"M?R[CFOPT]\d\d(-\d+)?"),
    (r"MEG ?(01|02|15|16)\d[123]", r"MEG ?(13|14|24|26)\d[123]"),
)
_LEFT = {"ctf": (0, 1), "neuromag": (-1, 0)}
_MOST_TURN = np.radians(30)  # CTF's dewar frame, at 45 degrees, must match neither
_WHOLE_HEAD = 90  # places of sensors
_CLEARLY = 0.5  # the best mirror's error over the next one's


def infer_coordsys(names: list[str], places: np.ndarray) -> str | None:
    """Return "ctf" or "neuromag" if the helmet's names or shape show it; else None."""
    placed = np.isfinite(places).all(axis=1)
    names, places = list(np.array(names)[placed]), places[placed]
    left = _left_by_names(names, places)
    if left is None:
        left = _left_by_symmetry(places)
    if left is None:
        return None
    least = np.cos(_MOST_TURN) * np.linalg.norm(left)
    return next((name for name, axis in _LEFT.items() if left @ axis > least), None)


def _left_by_names(names: list[str], places: np.ndarray) -> np.ndarray | None:
    for patterns in _SIDES:
        left, right = (
            places[[bool(re.fullmatch(pattern, name)) for name in names], :2]
            for pattern in patterns
        )
        if min(len(left), len(right)) > 9:
            return left.mean(axis=0) - right.mean(axis=0)
    return None


def _left_by_symmetry(places: np.ndarray) -> np.ndarray | None:
    """Find the direction along which the helmet mirrors itself."""
    places = np.unique(places.round(4), axis=0)
    if len(places) < _WHOLE_HEAD:
        return None
    places = places - places.mean(axis=0)
    turn, roll = np.radians(np.mgrid[0:180:2, -12:13:2].reshape(2, -1))
    normals = np.c_[
        np.cos(turn) * np.cos(roll), np.sin(turn) * np.cos(roll), np.sin(roll)
    ]
    some = places[:: len(places) // 40]
    mirrored = some - 2 * (normals @ some.T)[..., None] * normals[:, None]
    errors = KDTree(places).query(mirrored)[0].mean(axis=1)
    best = errors.argmin()
    rivals = np.abs(normals @ normals[best]) < np.cos(_MOST_TURN)
    if errors[best] > _CLEARLY * errors[rivals].min():
        return None
    across = normals[best, :2]
    return across if across[1] > across[0] else -across  # the left is +y or -x
