"""Fields of dipoles, in a vacuum and in a sphere.

Each function returns shape (n_channels, n_dipoles, 3), in T or T/m per A m. The first
two formulas split into scalars per coil and dipole, times vectors per coil. Weighting
those vectors by ``tra`` first leaves matrix products, and no array of three dimensions
per coil.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

MU0_OVER_4PI = 1e-7
_BLOCK_SIZE = 2**15  # coil-dipole pairs at a time, so that the work stays in the cache


class SplitTra:
    """``tra`` in the form that is quick to multiply by, for an array that is reused.

    Most coils serve one channel, and are held sparse. References and projectors make
    others serve many, and those are held dense.
    """

    def __init__(self, tra: np.ndarray) -> None:
        self.shared = np.count_nonzero(tra, axis=0) > 0.05 * len(tra)
        self.own = sparse.csr_array(tra * ~self.shared if self.shared.any() else tra)
        self.dense = tra[:, self.shared]

    def __len__(self) -> int:
        return len(self.dense)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        total = self.own @ values
        return total + self.dense @ values[self.shared] if self.dense.size else total


Tra = np.ndarray | SplitTra


def coil_summer(tra: Tra, vectors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return f: f(s)[channel, j, k] sums tra * s[coil, j] * vectors[coil, k]."""
    tra = tra if isinstance(tra, SplitTra) else SplitTra(tra)
    shared, count = tra.shared, vectors.shape[1]
    # One copy of the sparse rows for each component of the vectors.
    starts = np.cumsum(np.tile(np.diff(tra.own.indptr), count))
    own = sparse.csr_array(
        (
            (tra.own.data * vectors[tra.own.indices].T).ravel(),
            np.tile(tra.own.indices, count),
            np.r_[0, starts],
        ),
        shape=(count * len(tra), len(vectors)),
    )
    dense = np.vstack(tra.dense * vectors[shared].T[:, np.newaxis])

    def add_up(scalars: np.ndarray) -> np.ndarray:
        total = own @ scalars
        if dense.size:
            total += dense @ scalars[shared]
        return total.reshape(vectors.shape[1], len(tra), -1).transpose(1, 2, 0)

    return add_up


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all squared distances between two sets of points, in one product."""
    left = np.column_stack([first, np.sum(first**2, axis=1), np.ones_like(first[:, 0])])
    right = np.column_stack(
        [-2 * second, np.ones_like(second[:, 0]), np.sum(second**2, 1)]
    )
    return left @ right.T


def inverse_cubes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all distances between two sets of points, to the power -3."""
    values = squared_distances(first, second)
    values *= np.sqrt(values)
    return np.reciprocal(values, out=values)


def vacuum_field(
    coilpos: np.ndarray, coilori: np.ndarray, tra: Tra, dipoles: np.ndarray
) -> np.ndarray:
    """Return the Biot-Savart field, without volume currents."""
    add_up = coil_summer(tra, np.hstack([np.cross(coilpos, coilori), coilori]))
    field = np.empty((len(tra), len(dipoles), 3))
    for block in _blocks(len(coilpos), len(dipoles)):
        sums = add_up(inverse_cubes(coilpos, dipoles[block]))
        field[:, block] = sums[..., :3] - np.cross(dipoles[block], sums[..., 3:])
    return MU0_OVER_4PI * field


def sphere_field(
    coilpos: np.ndarray, coilori: np.ndarray, tra: Tra, dipoles: np.ndarray
) -> np.ndarray:
    """Return the field outside a conducting sphere at the origin (Sarvas, 1987)."""
    tra = tra if isinstance(tra, SplitTra) else SplitTra(tra)
    along_normal, along_radius = coil_summer(tra, coilori), coil_summer(tra, coilpos)
    radius = np.linalg.norm(coilpos, axis=1, keepdims=True)
    radial_part = np.sum(coilpos * coilori, axis=1, keepdims=True)
    field = np.empty((len(tra), len(dipoles), 3))
    for block in _blocks(len(coilpos), len(dipoles)):
        points = dipoles[block]
        square = squared_distances(coilpos, points)
        distance = np.sqrt(square)
        overlap = radius**2 - coilpos @ points.T
        inverse_f = 1 / (radius * square + distance * overlap)
        common = overlap / distance + distance + 2 * radius
        slope = (square / radius + distance + common) * radial_part
        slope -= common * (coilori @ points.T)
        slope *= inverse_f**2
        field[:, block] = np.cross(
            points, along_normal(inverse_f) - along_radius(slope)
        )
    return MU0_OVER_4PI * field


def magnetic_dipole_field(
    coilpos: np.ndarray, coilori: np.ndarray, tra: Tra, dipoles: np.ndarray
) -> np.ndarray:
    """Return the field of a few current loops, per A m^2: (3 (n . u) u - n) / r^3."""
    # With the coils along the last axis, NumPy's loops are long and quick.
    normals = np.ascontiguousarray(coilori.T)[:, np.newaxis]
    field = np.ascontiguousarray(coilpos.T)[:, np.newaxis] - dipoles.T[..., np.newaxis]
    square = np.einsum("kvc,kvc->vc", field, field)
    field *= 3 * np.einsum("kvc,kvc->vc", field, normals) / square
    field -= normals
    field *= MU0_OVER_4PI / (square * np.sqrt(square))
    readings = tra @ field.reshape(-1, len(coilpos)).T
    return readings.reshape(len(tra), 3, -1).transpose(0, 2, 1)


def _blocks(n_coils: int, n_dipoles: int) -> Iterator[slice]:
    step = max(_BLOCK_SIZE // max(n_coils, 1), 16)
    return (slice(start, start + step) for start in range(0, n_dipoles, step))
