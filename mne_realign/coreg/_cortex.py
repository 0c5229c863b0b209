"""The cortex as points with normals, and the patches that they form."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._geometry import unit_vectors

_N_NEIGHBOURS = 12  # enough to join scattered points into one sheet


class Cortex(NamedTuple):
    """Points and unit normals, in the head frame of the starting transform."""

    rr: np.ndarray
    nn: np.ndarray
    centroid: np.ndarray
    links: sparse.csr_array | None = None  # nonzero between neighbours on the surface
    counts: np.ndarray | None = None  # how many vertices were merged into each

    def pick(self, kept: np.ndarray) -> Self:
        """Keep some of the points."""
        return self._replace(
            rr=self.rr[kept],
            nn=self.nn[kept],
            links=None if self.links is None else self.links[kept][:, kept],
            counts=None if self.counts is None else self.counts[kept],
        )


class PatchSize(NamedTuple):
    """One kind of patch."""

    deviation: float  # m; zero for single dipoles
    most: int
    share: float = 1.0  # of the power, before any is learnt


class Patches:
    """Turns the fields of single dipoles into those of patches of several sizes.

    A patch is a Gaussian along the surface, in which all dipoles are coherent. It is
    made by diffusion: k averages over neighbours give k times the variance of one.
    """

    def __init__(self, cortex: Cortex, sizes: Sequence[PatchSize]) -> None:
        counts = np.ones(len(cortex.rr)) if cortex.counts is None else cortex.counts
        links = _links_by_distance(cortex) if cortex.links is None else cortex.links
        weights = ((links + sparse.eye_array(len(counts))) != 0) * counts
        weights = sparse.coo_array(weights / weights.sum(axis=1)[:, np.newaxis])
        lengths = np.linalg.norm(
            cortex.rr[weights.row] - cortex.rr[weights.col], axis=1
        )
        variance = max(weights.data @ lengths**2 / (2 * len(counts)), 1e-6)
        self._average = sparse.csr_array(weights, dtype=np.float32)
        self._levels = []
        for size, count, share in sizes:
            middles, group = _representatives(cortex, count)
            areas = np.bincount(group, counts).astype(np.float32)
            n_steps = round(size**2 / variance)
            # On a mesh this coarse, a single vertex stands for the patch already.
            n_steps = n_steps if n_steps > 1 else 0
            self._levels.append((n_steps, middles, areas, share))
        self.rr = np.vstack([cortex.rr[middles] for _, middles, *_ in self._levels])

    def fields(self, dipole_fields: np.ndarray) -> np.ndarray:
        """Return a row for each patch, given one for each dipole.

        The patches of a size divide its power by their areas.
        """
        total, smooth = np.linalg.norm(dipole_fields), dipole_fields
        parts, done = [], 0
        for n_steps, middles, areas, share in self._levels:
            for _ in range(n_steps - done):
                smooth = self._average @ smooth
            part, done = smooth[middles] * np.sqrt(areas)[:, np.newaxis], n_steps
            part *= share**0.5 * total / np.linalg.norm(part)
            parts.append(part)
        return np.vstack(parts)


def links_of_triangles(tris: np.ndarray, n_vertices: int) -> sparse.csr_array:
    """Join the vertices that share a triangle."""
    first, second = tris.ravel(), np.roll(tris, 1, axis=1).ravel()
    return _links(first, second, n_vertices)


def thin(cortex: Cortex, n_vertices: int) -> Cortex:
    """Merge neighbours that face the same way, until few enough are left."""
    if len(cortex.rr) <= n_vertices:
        return cortex
    group = _groups(cortex, n_vertices)
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    counts = members.sum(axis=1)
    return Cortex(
        members @ cortex.rr / counts[:, np.newaxis],
        unit_vectors(members @ cortex.nn),
        cortex.centroid,
        None if cortex.links is None else members @ cortex.links @ members.T,
        counts,
    )


def _groups(cortex: Cortex, most: int) -> np.ndarray:
    """Group the points by cube and by facing, in cubes as small as ``most`` allows."""
    if len(cortex.rr) <= most:
        return np.arange(len(cortex.rr))
    axis = np.abs(cortex.nn).argmax(axis=1)
    facing = 2 * axis + (cortex.nn[np.arange(len(axis)), axis] > 0)
    offsets, size = cortex.rr - cortex.rr.min(axis=0), 0.002
    while True:
        keys = (offsets // size).astype(np.int64) @ (6 * 1024 ** np.arange(3)) + facing
        found, group = np.unique(keys, return_inverse=True)
        if len(found) <= most:
            return group
        size *= max((len(found) / most) ** 0.5, 1.03)


def _representatives(cortex: Cortex, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the point nearest to the middle of each group, and each point's group."""
    group = _groups(cortex, most)
    sums = np.column_stack([np.bincount(group, column) for column in cortex.rr.T])
    middles = sums / np.bincount(group)[:, np.newaxis]
    order = np.argsort(np.linalg.norm(cortex.rr - middles[group], axis=1))
    return order[np.unique(group[order], return_index=True)[1]], group


def _links_by_distance(cortex: Cortex) -> sparse.csr_array:
    """Join near points, but not those that face each other across a fold."""
    tree = KDTree(cortex.rr)
    radius = np.median(tree.query(cortex.rr[::10], [_N_NEIGHBOURS + 1])[0])
    for _ in range(2):  # the second time, make up for the neighbours that were dropped
        first, second = tree.query_pairs(radius, output_type="ndarray").T
        same_bank = np.sum(cortex.nn[first] * cortex.nn[second], axis=1) > 0
        radius /= np.sqrt(max(same_bank.mean(), 0.25))
    return _links(first[same_bank], second[same_bank], len(cortex.rr))


def _links(first: np.ndarray, second: np.ndarray, count: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(first)), (first, second)), (count, count))
    return one_way + one_way.T
