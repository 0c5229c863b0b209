"""Shortest paths along the edges of a cortical mesh."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# Sources that share one cut-out of the mesh.
_GROUP_SIZE = 64


def neighbours(tris: np.ndarray, n_vertices: int) -> csr_array:
    """Return the symmetric matrix that is true for each edge."""
    starts = tris.astype(np.int32).ravel()
    ends = np.roll(tris, 1, axis=1).astype(np.int32).ravel()
    shape = (n_vertices, n_vertices)
    one_way = csr_array((np.ones(len(starts), bool), (starts, ends)), shape=shape)
    return one_way + one_way.T


def edge_lengths(points: np.ndarray, tris: np.ndarray) -> csr_array:
    """Return the graph of a mesh. An edge of length zero stays an edge."""
    graph = neighbours(tris, len(points))
    steps = np.repeat(points, np.diff(graph.indptr), axis=0)
    steps -= points.take(graph.indices, axis=0)
    graph.data = np.sqrt(np.einsum("ij,ij->i", steps, steps), dtype=float)
    return graph


def nearest_sources(
    graph: csr_array, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's nearest source (negative if none), and how far it is."""
    distance, _, nearest = dijkstra(
        graph, indices=sources, min_only=True, return_predecessors=True
    )
    return nearest, distance


def near_distances(
    graph: csr_array, points: np.ndarray, sources: np.ndarray, radius: float
) -> csr_array:
    """Return the path lengths between sources that are within ``radius`` in space.

    Two banks of a sulcus are close in space and far apart on the mesh, so no one limit
    suits every search. A coarse graph bounds each search, which then runs on a cut-out
    of the mesh. The bounds are lengths of real paths, so the result is exact.
    """
    sources = sources[KDTree(points[sources]).indices]  # neighbours become adjacent
    places = points[sources]
    coarse = _patch_graph(graph, sources)
    island = connected_components(coarse, directed=False)[1]
    starts, ends, lengths = [], [], []
    for first in range(0, len(sources), _GROUP_SIZE):
        group = np.arange(first, min(first + _GROUP_SIZE, len(sources)))
        low, high = places[group].min(0) - radius, places[group].max(0) + radius
        near = first + np.flatnonzero(
            ((places[first:] >= low) & (places[first:] <= high)).all(axis=1)
        )
        wanted = cdist(places[group], places[near]) < radius
        wanted &= (group[:, None] < near) & (island[group, None] == island[near])
        rows, columns = np.nonzero(wanted)
        starts.append(sources[group[rows]])
        ends.append(sources[near[columns]])
        limits = _search_limits(coarse, group, near, wanted, 4 * radius)
        lengths += _search(graph, sources[group], sources[near], wanted, limits)
    pairs = tuple(np.concatenate(side, dtype=np.int32) for side in (starts, ends))
    half = csr_array((np.concatenate(lengths, dtype=np.float32), pairs), graph.shape)
    return half + half.T


def _patch_graph(graph: csr_array, sources: np.ndarray) -> csr_array:
    """Join sources whose patches touch, by the shortest path across their border."""
    nearest, distance = nearest_sources(graph, sources)
    number = np.zeros(graph.shape[0], np.int32)
    number[sources] = np.arange(len(sources))
    edges = graph.tocoo()
    border = nearest[edges.row] != nearest[edges.col]
    start, end = edges.row[border], edges.col[border]
    lengths = distance[start] + edges.data[border] + distance[end]
    start, end = number[nearest[start]], number[nearest[end]]
    order = np.argsort(lengths)
    codes = start[order].astype(np.int64) * len(sources) + end[order]
    best = order[np.unique(codes, return_index=True)[1]]
    return csr_array((lengths[best], (start[best], end[best])), (len(sources),) * 2)


def _search_limits(
    coarse: csr_array,
    group: np.ndarray,
    near: np.ndarray,
    wanted: np.ndarray,
    guess: float,
) -> np.ndarray:
    """Bound the path from each source of a group to its farthest partner."""
    limits = np.where(wanted.any(axis=1), np.inf, 0)
    while len(left := np.flatnonzero(np.isinf(limits))):
        paths = dijkstra(coarse, indices=group[left], limit=guess)[:, near]
        limits[left] = paths.max(axis=1, where=wanted[left], initial=0)
        guess *= 2
    return limits * (1 + 1e-9)  # the same path may round otherwise on the mesh


def _search(
    graph: csr_array,
    starts: np.ndarray,
    ends: np.ndarray,
    wanted: np.ndarray,
    limits: np.ndarray,
) -> list[np.ndarray]:
    """Return the path lengths from each start to the ends that are asked of it."""
    reach = dijkstra(graph, indices=starts, min_only=True, limit=limits.max())
    inside = np.flatnonzero(np.isfinite(reach))
    cut_out = graph[inside][:, inside]
    starts, ends = np.searchsorted(inside, starts), np.searchsorted(inside, ends)
    return [
        dijkstra(cut_out, indices=start, limit=limit)[ends[partners]]
        for start, partners, limit in zip(starts, wanted, limits, strict=True)
    ]
