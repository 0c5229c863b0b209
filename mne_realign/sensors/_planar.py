"""Planar gradiometers at the sites of any array."""

import re

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._geometry import HEAD_CENTER, unit_vectors
from ._grad import Grad

_SAME_SITE = 0.004  # m: the axes of one OPM, or the coils of one chip, lie closer
_MAX_SITES = 999  # MNE pairs gradiometers by three digits of their names


def planar_info(grad: Grad) -> mne.Info:
    """Describe two orthogonal planar gradiometers at each site, as the array stands.

    They are Neuromag's coils, across the most radial sensor of the site. MNE combines
    only pairs that are named "MEG...nnn2" and "MEG...nnn3", so MLC11 becomes
    "MEG MLC11 0012" (along the latitude) and "MEG MLC11 0013" (along the longitude).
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

    names = [
        f"MEG {_short(meg.label[row])} {number:03d}{axis}"
        for number, row in enumerate(sites, 1)
        for axis in "23"
    ]
    info = mne.create_info(names, 1000.0, "grad")
    info["dev_head_t"] = mne.Transform("meg", "head", position)
    locations = np.hstack([places, east, north, normals, places, north, -east, normals])
    for ch, loc in zip(info["chs"], locations.reshape(-1, 12), strict=True):
        ch.update(loc=loc, coil_type=FIFF.FIFFV_COIL_VV_PLANAR_T1)
    return info


def _short(name: str) -> str:
    """Keep six letters of a name, so that the whole fits FIF's fifteen."""
    return re.sub(r"^MEG|-\d+$|\W", "", name)[:6]
