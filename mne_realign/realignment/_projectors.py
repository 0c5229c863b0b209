"""Compare SSP projectors, and express them on a list of channels."""

from collections.abc import Sequence

import mne
import numpy as np

from .._names import find_names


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
    matrix: np.ndarray, carried: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Keep an operator from adding signal along vectors that SSP has removed.

    ``carried`` gives the input column that each row carries over, or -1.
    """
    rows = np.flatnonzero(carried >= 0)
    if not vectors.size or not rows.size:
        return matrix
    change = matrix[rows]
    change[np.arange(len(rows)), carried[rows]] -= 1
    return matrix - vectors @ (np.linalg.pinv(vectors[rows], 1e-2) @ change)
