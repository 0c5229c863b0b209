"""Compare SSP projectors, and express them on a list of channels."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy.linalg import orth

from .._geometry import unit_vectors
from .._names import find_names

# MNE's limit on singular values, below which SSP vectors count as dependent.
_SSP_TOLERANCE = 1e-2


def ssp_basis(vectors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what MNE removes with these column vectors."""
    if not vectors.any():
        return vectors[:, :0]
    return orth(unit_vectors(vectors.T).T, _SSP_TOLERANCE)


def proj_vectors(projs: Sequence[mne.Projection], names: Sequence[str]) -> np.ndarray:
    """Return the projectors' vectors as columns, with a row for each name."""
    columns = [np.empty((len(names), 0))]
    for proj in projs:
        found = find_names(names, proj["data"]["col_names"])
        columns.append(np.where(found >= 0, proj["data"]["data"][:, found], 0.0).T)
    return np.hstack(columns)


def find_proj(
    proj: mne.Projection, others: Sequence[mne.Projection]
) -> mne.Projection | None:
    """Find the projector with the same vectors, applied or not."""
    names = proj["data"]["col_names"]
    vectors = proj_vectors([proj], names)
    for other in others:
        if other["desc"] == proj["desc"] and other["data"]["nrow"] == vectors.shape[1]:
            # Picking channels cuts a projector down, so compare where both are defined.
            both = find_names(names, other["data"]["col_names"]) >= 0
            if both.any() and np.allclose(
                proj_vectors([other], names)[both], vectors[both], atol=1e-6
            ):
                return other
    return None


def common_projs(
    lists: Sequence[Sequence[mne.Projection]], names: list[str]
) -> list[mne.Projection]:
    """Return the projectors on these channels that every list has."""
    first = [
        p for p in lists[0] if (find_names(p["data"]["col_names"], names) >= 0).any()
    ]
    return [p for p in first if all(find_proj(p, other) for other in lists[1:])]


def confine_change(
    matrix: np.ndarray, same_sensor: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Keep an operator from adding signal along vectors that SSP has removed.

    ``same_sensor`` gives for each row the column of that very sensor, or -1. With V the
    vectors and P that pairing, the result is M - V V+ (M - P).
    """
    rows = np.flatnonzero(same_sensor >= 0)
    if not vectors.size or not rows.size:
        return matrix
    change = matrix[rows]
    change[np.arange(len(rows)), same_sensor[rows]] -= 1
    return matrix - vectors @ (np.linalg.pinv(vectors[rows], _SSP_TOLERANCE) @ change)
