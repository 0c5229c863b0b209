"""Coils and weights from an Info, and an Info from coils and weights."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.linalg import null_space

from .._geometry import check_rigid, unit_vectors
from .._mne import check_option, make_compensator, make_projector, read_coil_defs
from .._names import list_names

_ACCURACIES = {"point": 0, "normal": 1, "accurate": 2}
_MEG_KINDS = (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_REF_MEG_CH)
_COIL_TYPE_BITS = 0xFFFF  # the bits above these hold the compensation grade


def meg_channels(info: mne.Info, *, ref: bool = False) -> list[dict]:
    """Return the MEG channels, or with ``ref`` the references, bad ones included."""
    return [ch for ch in info["chs"] if ch["kind"] == _MEG_KINDS[ref]]


def meg_names(info: mne.Info, *, ref: bool = False) -> list[str]:
    """Name the MEG channels, or with ``ref`` the references, bad ones included."""
    return [ch["ch_name"] for ch in meg_channels(info, ref=ref)]


def coil_types(info: mne.Info) -> set[int]:
    """Return FIF's numbers for the coils of the MEG channels."""
    return {ch["coil_type"] & _COIL_TYPE_BITS for ch in meg_channels(info)}


def places_of(chs: list[dict]) -> np.ndarray:
    """Return a row with each channel's place and normal, or NaN if it has none."""
    locs = np.array([ch["loc"] for ch in chs], float).reshape(-1, 12)
    locs[~(np.isfinite(locs).all(axis=1) & locs[:, 9:].any(axis=1))] = np.nan
    return np.hstack([locs[:, :3], locs[:, 9:]])


def unplaced_names(info: mne.Info) -> list[str]:
    """Name the MEG channels that have no position."""
    unplaced = np.isnan(places_of(meg_channels(info))[:, 0])
    return [name for name, flag in zip(meg_names(info), unplaced, strict=True) if flag]


def meg_projs(projs: list[mne.Projection], names: list[str]) -> list[mne.Projection]:
    """Select the projectors that act on any of the named channels."""
    return [p for p in projs if not set(names).isdisjoint(p["data"]["col_names"])]


def device_to_head(info: mne.Info) -> np.ndarray:
    """Return the head position of a recording, which must have one."""
    if info["dev_head_t"] is None:
        raise ValueError(
            "The recording has no head position (dev_head_t). For an empty room, give "
            "the run that it belongs to as source=."
        )
    if info["dev_head_t"]["from"] == FIFF.FIFFV_COORD_HEAD:
        raise ValueError(
            "The recording's dev_head_t starts at the head, but must go from the "
            "device to the head. Invert it."
        )
    return check_rigid(info["dev_head_t"]["trans"], "dev_head_t")


def at_position(info: mne.Info, dev_head_t: np.ndarray) -> mne.Info:
    """Copy an Info, with the head at another position."""
    info = info.copy()
    info["dev_head_t"] = mne.Transform("meg", "head", np.array(dev_head_t))
    return info


def coils_from_info(info: mne.Info, accuracy: str, proj: bool) -> dict[str, Any]:
    """Return the fields of a Grad: in the head frame, if the Info has one."""
    check_option("accuracy", accuracy, _ACCURACIES)
    if not meg_names(info):
        raise ValueError(
            "The recording has no MEG channels. Pick them, or check the file."
        )
    templates: dict[int, dict] = {}
    for coil in read_coil_defs():
        if coil["accuracy"] == _ACCURACIES[accuracy]:
            templates.setdefault(coil["coil_type"], coil)  # a user's own come first
    chs = _modelled_channels(info, templates)
    coils = [templates[ch["coil_type"] & _COIL_TYPE_BITS] for ch in chs]
    located = info["dev_head_t"] is not None
    to_head = device_to_head(info) if located else np.eye(4)
    locs = np.array([ch["loc"] for ch in chs], float)
    origins = apply_trans(to_head, locs[:, :3])
    axes = locs[:, 3:].reshape(-1, 3, 3) @ to_head[:3, :3].T
    label = [ch["ch_name"] for ch in chs]

    weights = [coil["w"] for coil in coils]
    owners = np.repeat(np.arange(len(chs)), list(map(len, weights)))
    tra = np.zeros((len(chs), len(owners)))
    tra[owners, np.arange(len(owners))] = np.concatenate(weights)
    if info.compensation_grade:
        tra = compensator(info, label, 0, info.compensation_grade) @ tra
    active = [p for p in meg_projs(info["projs"], label) if p["active"]]
    if proj and active:
        tra = make_projector(active, label, info["bads"])[0] @ tra
    placed = list(zip(coils, axes, origins, strict=True))
    return {
        "label": label,
        "coilpos": np.vstack([coil["rmag"] @ turn + at for coil, turn, at in placed]),
        "coilori": np.vstack([coil["cosmag"] @ turn for coil, turn, _ in placed]),
        "tra": tra,
        "chanpos": origins,
        "chanori": axes[:, 2],
        "chantype": [_chantype(*pair) for pair in zip(chs, coils, strict=True)],
        "coordsys": "neuromag" if located else "device",
    }


def compensator(info: mne.Info, names: list[str], old: int, new: int) -> np.ndarray:
    """Return the matrix that takes the named channels from one grade to another."""
    for grade in {old, new} - {0}:
        tables = [comp["data"] for comp in info["comps"] if comp["kind"] == grade]
        if not tables or not set(tables[0]["col_names"]) <= set(names):
            raise ValueError(
                f"Compensation grade {grade} needs reference channels that are missing "
                "from the recording. Keep them when picking: pick(['meg', 'ref_meg'])."
            )
    rows = [info["ch_names"].index(name) for name in names]
    return make_compensator(info, old, new)[np.ix_(rows, rows)]


def info_from_coils(
    *,
    label: list[str],
    chantype: list[str],
    chanpos: np.ndarray,
    chanori: np.ndarray,
    coilpos: np.ndarray,
    coilori: np.ndarray,
    tra: np.ndarray,
) -> mne.Info:
    """Describe MEG channels in the head frame by the nearest of MNE's coil types."""
    info = mne.create_info(list(label), 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for index, ch in enumerate(info["chs"]):
        weights, origin = tra[index], chanpos[index]
        normal = unit_vectors(chanori[index])
        if not np.isfinite(normal).all():
            raise ValueError(
                f"{ch['ch_name']} has no orientation (chanori) to give MNE."
            )
        offsets = coilpos - origin
        height = offsets @ normal
        # Coils of the channel's own stack, as opposed to references or neighbours.
        own = np.linalg.norm(offsets - np.outer(height, normal), axis=1) < 0.015
        own &= np.abs(weights) > 0.3 * np.abs(weights[own]).max(initial=0)
        across = null_space(normal[np.newaxis])[:, 0]
        if chantype[index] == "megplanar":
            slope = (weights * (coilori @ normal))[own] @ offsets[own]
            across = unit_vectors(slope - (slope @ normal) * normal)
            ch.update(coil_type=FIFF.FIFFV_COIL_VV_PLANAR_T1, unit=FIFF.FIFF_UNIT_T_M)
        elif height[own].max(initial=0) > 0.02:
            ch["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD
        elif "megplanar" not in chantype:
            ch["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
        ch["loc"] = np.r_[origin, across, np.cross(normal, across), normal]
    return info


def _modelled_channels(info: mne.Info, templates: dict[int, dict]) -> list[dict]:
    """List the sensors whose geometry is known. Good MEG channels must all be."""
    chs = []
    unplaced: list[str] = []
    unknown: list[str] = []
    for ch, place in zip(info["chs"], places_of(info["chs"]), strict=True):
        if ch["kind"] not in _MEG_KINDS:
            continue
        placed = not np.isnan(place[0])
        if placed and ch["coil_type"] & _COIL_TYPE_BITS in templates:
            chs.append(ch)
        elif ch["kind"] == FIFF.FIFFV_MEG_CH and ch["ch_name"] not in info["bads"]:
            (unknown if placed else unplaced).append(ch["ch_name"])
    if unknown:
        raise ValueError(
            f"MNE has no coil definition for {list_names(unknown)}. Supply one with "
            "mne.use_coil_def."
        )
    if all(ch["kind"] != FIFF.FIFFV_MEG_CH for ch in chs):
        raise ValueError(
            "The MEG channels have no positions. Read the recording with its sensor "
            "geometry."
        )
    if unplaced:
        raise ValueError(
            f"These MEG channels have no position: {list_names(unplaced)}. Mark them "
            "as bad, or read the recording with its sensor geometry."
        )
    return chs


def _chantype(ch: dict, coil: dict) -> str:
    magnetometer = coil["coil_class"] == 1
    if ch["kind"] == FIFF.FIFFV_REF_MEG_CH:
        return "refmag" if magnetometer else "refgrad"
    if ch["unit"] == FIFF.FIFF_UNIT_T_M:
        return "megplanar"
    return "megmag" if magnetometer else "meggrad"
