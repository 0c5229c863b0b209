"""How far apart head positions are."""

import numpy as np

from .._geometry import HEAD_CENTER

# A movement is measured at these points, so that a turn counts as well as a shift.
_BRAIN = np.column_stack(
    [HEAD_CENTER + 0.07 * np.vstack([np.eye(3), -np.eye(3)]), np.ones(6)]
)


def displacements(positions: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the RMS distance by which the brain's surface is from a position."""
    offsets = (positions @ np.linalg.inv(reference) - np.eye(4)) @ _BRAIN.T
    return np.sqrt(np.sum(offsets**2, axis=-2).mean(axis=-1))


def extremes(motions: np.ndarray) -> np.ndarray:
    """Select the movements that bring the helmet nearest, on each side of the head."""
    reach = np.einsum(
        "mij,pj,pi->mp", motions[:, :3], _BRAIN, _BRAIN[:, :3] - HEAD_CENTER
    )
    return motions[np.unique(reach.argmin(axis=0))]


def share_operators(positions: np.ndarray, tolerance: float) -> np.ndarray:
    """Return for each position the index of the one whose operator it uses."""
    shared = np.arange(len(positions))
    for index in range(1, len(positions)):
        if (
            displacements(positions[index], positions[shared[index - 1]])
            <= tolerance + 1e-12
        ):
            shared[index] = shared[index - 1]
    return shared
