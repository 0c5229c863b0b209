"""Planar gradiometers at the sites of any array."""

import re

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.spatial import Delaunay, KDTree
from scipy.spatial.distance import cdist

from .._geometry import HEAD_CENTER, unit_vectors
from .._mne import validate_type
from ._grad import Grad
from ._layout import flatten

_SAME_SITE = 0.004  # m: the axes of one OPM, or the coils of one chip, lie closer
# MNE pairs gradiometers by three digits of their names, and Neuromag's end at 264.
_FIRST_NUMBER, _MAX_SITES = 300, 700
_LONGEST_EDGE = 1.8  # between neighbours, over the median


def planar_info(grad: Grad) -> mne.Info:
    """Describe two orthogonal planar gradiometers at each site, as the array stands.

    They are Neuromag's coils, across the most radial sensor of the site: first along
    the latitude, then along the longitude. An array with such coils keeps its own.
    """
    if grad.info is not None and "megplanar" in grad.chantype:
        kinds = zip(grad.label, grad.chantype, strict=True)
        own = [name for name, kind in kinds if kind == "megplanar"]
        if set(own) <= set(grad.info["ch_names"]):
            picks = mne.pick_channels(grad.info["ch_names"], own, ordered=True)
            return mne.pick_info(grad.info, picks, verbose=False)
    position = np.eye(4) if grad.info is None else grad.info["dev_head_t"]["trans"]
    meg = grad.pick(grad.meg_label).to_coordsys("neuromag")
    outward = np.sum(meg.chanori * unit_vectors(meg.chanpos - HEAD_CENTER), axis=1)
    neighbours = KDTree(meg.chanpos).query_ball_point(meg.chanpos, _SAME_SITE)
    sites = sorted(
        {max(near, key=lambda row: abs(outward[row])) for near in neighbours}
    )
    if len(sites) > _MAX_SITES:
        raise ValueError(f"'planar' serves up to {_MAX_SITES} sites, not {len(sites)}.")
    to_device = np.linalg.inv(position)
    places = apply_trans(to_device, meg.chanpos[sites])
    normals = meg.chanori[sites] * np.copysign(1, outward[sites, np.newaxis])
    normals = unit_vectors(normals @ to_device[:3, :3].T)
    east = np.cross([0, 0, 1], normals)
    east[np.linalg.norm(east, axis=1) < 1e-3] = [1, 0, 0]  # a pole has no east
    east = unit_vectors(np.cross(normals, np.cross(east, normals)))
    north = np.cross(normals, east)

    names = _pair_names([meg.label[row] for row in sites], places)
    info = mne.create_info(names, 1000.0, "grad")
    info["dev_head_t"] = mne.Transform("meg", "head", position)
    locations = np.hstack([places, east, north, normals, places, north, -east, normals])
    for ch, loc in zip(info["chs"], locations.reshape(-1, 12), strict=True):
        ch.update(loc=loc, coil_type=FIFF.FIFFV_COIL_VV_PLANAR_T1)
    return info


def planar_adjacency(info: mne.Info) -> tuple[csr_array, list[str]]:
    """Find which planar gradiometers are neighbours, for MNE's cluster tests.

    ``mne.channels.find_ch_adjacency`` takes any planar gradiometers for Neuromag's 204.
    This goes by where they are: the two of a site are neighbours, and so are those of
    sites that a triangulation joins.

    Parameters
    ----------
    info : mne.Info
        Of data that have been realigned to ``"planar"``.

    Returns
    -------
    adjacency : scipy.sparse.csr_array, shape (n_channels, n_channels)
        For the sites alone, as after combining each pair, take ``[::2, ::2]``.
    ch_names : list of str
        Its channels: the Info's gradiometers, bad ones included.

    Examples
    --------
    >>> import mne_realign as mr
    >>> op = mr.make_realignment(mr.SimulatedHead().make_info("ctf151"), "planar")
    >>> mr.planar_adjacency(op.info)[0].shape
    (302, 302)
    """
    validate_type(info, mne.Info, "info")
    rows = mne.pick_types(info, meg="grad", ref_meg=False, exclude=())
    places = np.array([info["chs"][row]["loc"][:3] for row in rows]).reshape(-1, 3)
    firsts = [min(near) for near in KDTree(places).query_ball_point(places, _SAME_SITE)]
    sites, site_of = np.unique(np.array(firsts, int), return_inverse=True)
    if len(sites) < 4:
        raise ValueError(
            f"The Info has planar gradiometers at {len(sites)} sites, and needs four. "
            "Realign to 'planar' first."
        )
    triangles = Delaunay(flatten(info, rows[sites])).simplices
    starts, ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    lengths = np.linalg.norm(places[sites[starts]] - places[sites[ends]], axis=1)
    short = lengths < _LONGEST_EDGE * np.median(lengths)  # not across the face
    joined = np.eye(len(sites), dtype=int)
    joined[starts[short], ends[short]] = joined[ends[short], starts[short]] = 1
    names = [info["ch_names"][row] for row in rows]
    return csr_array(joined[np.ix_(site_of, site_of)]), names


def _pair_names(labels: list[str], places: np.ndarray) -> list[str]:
    """Name the pairs so that MNE combines them.

    ``mne.viz.plot_topomap`` pairs names like "MEG...nnn2" and "MEG...nnn3". An Evoked's
    own plots cut names at a dash, and then fail on any pair that is not in Neuromag's
    layout. So the sites nearest to Neuromag's take its names, and serve those plots;
    MLC11 otherwise becomes "MEG MLC11h-3002" and "MEG MLC11v-3003".
    """
    shorts = [re.sub(r"^MEG|-\d+$|\W", "", label)[-5:] for label in labels]
    numbers = range(_FIRST_NUMBER, _FIRST_NUMBER + len(labels))
    if len(set(shorts)) < len(shorts):
        shorts = list(map(str, numbers))
    pairs = [
        (f"MEG {short}h-{number}2", f"MEG {short}v-{number}3")
        for short, number in zip(shorts, numbers, strict=True)
    ]
    neuromag = mne.channels.read_meg_canonical_info("neuromag", verbose=False)
    chips = [ch for ch in neuromag["chs"] if ch["ch_name"].endswith("1")]
    theirs = np.array([ch["loc"][:3] for ch in chips])
    distances = cdist(_bearings(theirs), _bearings(places), "sqeuclidean")
    for chip, site in zip(*linear_sum_assignment(distances), strict=True):
        stem = f"MEG {chips[chip]['ch_name'][-4:-1]}"
        pairs[site] = (f"{stem}2", f"{stem}3")
    return [name for pair in pairs for name in pair]


def _bearings(places: np.ndarray) -> np.ndarray:
    """Return the directions of sites from the middle of their helmet."""
    return unit_vectors(places - (places.min(axis=0) + places.max(axis=0)) / 2)
