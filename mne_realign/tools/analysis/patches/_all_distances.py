"""Shortest paths between all sources of a mesh, by nested dissection.

The mesh is halved again and again. A piece keeps only the distances between its rim's
vertices and its sources. A path through two pieces must cross their seam, so their
tables join exactly, for far less than a search from every source would cost.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import (
    connected_components,
    csgraph_from_dense,
    dijkstra,
    floyd_warshall,
)
from scipy.spatial.distance import cdist

from .._cortex_graph import edge_lengths

_SMALLEST_PIECE = 1000  # triangles
_TILE_COLUMNS, _TILE_SIZE = 512, 2**17  # so that sums stay in the processor's cache


class _Table(NamedTuple):
    vertices: np.ndarray
    distances: np.ndarray


def all_distances(
    points: np.ndarray, tris: np.ndarray, sources: np.ndarray, radius: float
) -> csr_array:
    """Find all path lengths, and keep those of sources within ``radius`` in space."""
    # A vertex is kept while a piece lacks some of its triangles; a source, for ever.
    needed = np.bincount(tris.ravel(), minlength=len(points))
    needed[sources] += 1
    vertices, distances = _solve(points, tris, needed)
    for vertex, row in zip(vertices, distances, strict=True):
        apart = cdist(points[[vertex]], points[vertices])[0]
        row[(apart >= radius) | np.isinf(row)] = 0
    found, vertices = coo_array(distances), vertices.astype(np.int32)
    pairs = vertices[found.row], vertices[found.col]
    return csr_array((found.data, pairs), (len(points), len(points)))


def _solve(points: np.ndarray, tris: np.ndarray, needed: np.ndarray) -> _Table:
    vertices, local, counts = np.unique(tris, return_inverse=True, return_counts=True)
    local = local.reshape(-1, 3)
    kept = np.flatnonzero(counts < needed[vertices])
    graph = edge_lengths(points[vertices], local)
    if len(tris) <= _SMALLEST_PIECE:
        distances = dijkstra(graph, indices=kept)[:, kept]
        return _Table(vertices[kept], distances.astype(np.float32))
    order = np.argsort(_lengthwise(graph)[local].sum(axis=1))
    left, right = (_solve(points, t, needed) for t in np.array_split(tris[order], 2))
    return _join(left, right, vertices[kept])


def _lengthwise(graph: csr_array) -> np.ndarray:
    """Place each vertex along the long axis of a piece, so that the seam is short."""
    island = connected_components(graph, directed=False)[1]
    main = island == np.bincount(island).argmax()
    start, from_ends = main.argmax(), []
    for _ in range(3):
        from_ends.append(np.where(main, dijkstra(graph, indices=start), -1))
        start = from_ends[-1].argmax()
    return np.where(main, from_ends[1] - from_ends[2], from_ends[2].max() + 1 + island)


def _join(left: _Table, right: _Table, kept: np.ndarray) -> _Table:
    seam = np.intersect1d(left.vertices, right.vertices)
    on_left = np.isin(kept, left.vertices)
    groups = kept[on_left], kept[~on_left]
    joined = np.full((len(kept), len(kept)), np.inf, np.float32)
    split = len(groups[0])
    joined[:split, :split] = _look_up(left, groups[0], groups[0])
    joined[split:, split:] = _look_up(right, groups[1], groups[1])
    if len(seam):
        steps = np.minimum(_look_up(left, seam, seam), _look_up(right, seam, seam))
        along = floyd_warshall(csgraph_from_dense(steps, null_value=np.inf))
        from_seam = np.hstack(
            [_look_up(left, seam, groups[0]), _look_up(right, seam, groups[1])]
        )
        anyhow = np.full_like(from_seam, np.inf)
        _shorten(anyhow, along.astype(np.float32), from_seam)
        _shorten(joined, np.ascontiguousarray(anyhow.T), from_seam, upper=True)
    return _Table(np.concatenate(groups), np.minimum(joined, joined.T))


def _look_up(table: _Table, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    order = np.argsort(table.vertices)
    at = [order[table.vertices[order].searchsorted(ids)] for ids in (rows, columns)]
    return table.distances[np.ix_(*at)]


def _shorten(
    best: np.ndarray, first: np.ndarray, second: np.ndarray, *, upper: bool = False
) -> None:
    """Lower ``best[i, j]`` to the least ``first[i, k] + second[k, j]``."""
    for start in range(0, best.shape[1], _TILE_COLUMNS):
        stop = start + _TILE_COLUMNS
        tile = np.ascontiguousarray(second[:, start:stop])
        height = max(1, _TILE_SIZE // tile.size)
        for row in range(0, min(stop, len(best)) if upper else len(best), height):
            target = best[row : row + height, start:stop]
            sums = first[row : row + height, :, np.newaxis] + tile
            np.minimum(target, sums.min(axis=1), out=target)
