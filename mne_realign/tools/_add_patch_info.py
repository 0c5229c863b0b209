"""Add cortical patches, and distances along the cortex, to source spaces."""

import mne
import numpy as np
from mne.utils import logger
from scipy.spatial import KDTree

from .._mne import validate_type, warn
from ._cortex_graph import edge_lengths, nearest_sources, source_distances


@mne.verbose
def add_patch_info(
    src: mne.SourceSpaces,
    *,
    dist: float | None = None,
    verbose: bool | str | int | None = None,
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
    entries = {
        "nearest": nearest,
        "nearest_dist": distance,
        "pinfo": np.split(members, nearest[members].searchsorted(sources[1:])),
        "patch_inds": np.arange(len(sources)),
    }
    if dist is not None:
        distances = source_distances(graph, points, sources, dist)
        logger.info(f"    distances between {distances.nnz // 2} pairs of sources")
        entries.update(dist=distances, dist_limit=np.array([dist], np.float32))
    return entries
