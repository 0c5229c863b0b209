"""Add cortical patches, and distances along the cortex, to source spaces."""

from itertools import pairwise

import mne
import numpy as np
from mne.utils import logger
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ...._mne import validate_type, warn
from ...._typing import Verbose
from .._cortex_graph import edge_lengths, near_distances, nearest_sources
from ._all_distances import all_distances

MAX_PAIRS = 120_000_000  # for each hemisphere, so that both fit into one FIF file
# Past this radius it is quicker to find all distances, if their table fits in memory.
_WIDE_RADIUS, _TABLE_SOURCES = 0.015, 12_000


@mne.verbose
def add_patch_info(
    src: mne.SourceSpaces,
    *,
    dist: float | None = None,
    verbose: Verbose = None,
) -> mne.SourceSpaces:
    """Assign each vertex of the cortex to its nearest source, in place.

    Parameters
    ----------
    src : mne.SourceSpaces
        Surface or mixed source spaces. Those that are not surfaces stay as they are.
    dist : float | None
        Also store the distance along the cortex between any two sources that are less
        than this many metres apart *in space*; ``np.inf`` means all. None leaves any
        stored distances alone.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    src : mne.SourceSpaces
        The same object, with the entries that :func:`mne.add_source_space_distances`
        sets. As there, paths follow the edges of the mesh.
    """
    validate_type(src, mne.SourceSpaces, "src")
    if dist is not None and not dist > 0:
        raise ValueError(f"dist must be positive, not {dist}.")
    surfaces = [space for space in src if space["type"] == "surf"]
    if not surfaces or any(s["tris"] is None or not s["nuse"] for s in surfaces):
        raise ValueError(
            "Patches need surface source spaces, each with its triangles and at least "
            "one source. Make them with mne.setup_source_space."
        )
    if not all(np.isfinite(space["rr"]).all() for space in surfaces):
        raise ValueError("The surface has vertices at NaN. Make it again.")
    entries = [_measure(space, dist) for space in surfaces]
    for space, new in zip(surfaces, entries, strict=True):
        space.update(new)
    return src


def patch_areas(space: dict) -> np.ndarray:
    """Return each source's area in m², a vertex owning a third of its triangles."""
    first, second, third = space["rr"][space["tris"].T]
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2
    owners = space["nearest"][space["tris"]].ravel()
    return np.bincount(owners, np.repeat(areas / 3, 3), space["np"])[space["vertno"]]


def _measure(space: dict, dist: float | None) -> dict:
    points, sources = space["rr"], space["vertno"]
    logger.info(f"Sharing {len(points)} vertices among {len(sources)} patches")
    graph = edge_lengths(points, space["tris"])
    nearest, distance = nearest_sources(graph, sources)
    nearest[sources] = sources  # even where two sources coincide
    if (stray := nearest < 0).any():
        warn(
            f"{stray.sum()} vertices have no path to any source. Each joins the source "
            "that is nearest in space."
        )
        distance[stray], closest = KDTree(points[sources]).query(points[stray])
        nearest[stray] = sources[closest]
    members = np.argsort(nearest, kind="stable")
    borders = [0, *np.bincount(nearest)[sources].cumsum().tolist()]
    entries = {
        "nearest": nearest,
        "nearest_dist": distance,
        "pinfo": [members[start:stop] for start, stop in pairwise(borders)],
        "patch_inds": np.arange(len(sources)),
    }
    if dist is not None:
        distances = _distances(space, graph, dist)
        logger.info(f"    distances between {distances.nnz // 2} pairs of sources")
        entries.update(dist=distances, dist_limit=np.array([dist], np.float32))
    return entries


def _distances(space: dict, graph: csr_array, dist: float) -> csr_array:
    points, sources = space["rr"], space["vertno"]
    if len(sources) > _TABLE_SOURCES:
        tree = KDTree(points[sources])
        if (n_pairs := tree.count_neighbors(tree, dist) // 2) > MAX_PAIRS:
            raise ValueError(
                f"{n_pairs:,} pairs of sources pass the limit of {MAX_PAIRS:,}. Use a "
                "smaller dist, or fewer sources."
            )
    elif dist > _WIDE_RADIUS:
        return all_distances(points, space["tris"], sources, dist)
    return near_distances(graph, points, sources, dist)
