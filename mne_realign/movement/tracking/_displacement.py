"""How far apart head positions are."""

import numpy as np

from ..._geometry import HEAD_CENTER

# A movement is measured at these points, so that a turn counts as well as a shift.
_BRAIN = np.column_stack(
    [HEAD_CENTER + 0.07 * np.vstack([np.eye(3), -np.eye(3)]), np.ones(6)]
)


def coordinates(positions: np.ndarray) -> np.ndarray:
    """Return points of 18 coordinates, as far apart as the head positions are."""
    in_device = (np.linalg.inv(positions) @ _BRAIN.T)[..., :3, :]
    return in_device.reshape(*positions.shape[:-2], 18) / np.sqrt(len(_BRAIN))


def displacements(positions: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the RMS distance by which the brain's surface is from a position."""
    return np.linalg.norm(coordinates(positions) - coordinates(reference), axis=-1)


def extremes(motions: np.ndarray) -> np.ndarray:
    """Select the movements that bring the helmet nearest, on each side of the head."""
    reach = np.einsum(
        "mij,pj,pi->mp", motions[:, :3], _BRAIN, _BRAIN[:, :3] - HEAD_CENTER
    )
    return motions[np.unique(reach.argmin(axis=0))]
