"""Coils and weights from an Info, and an Info from coils and weights."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import null_space

from .._geometry import check_rigid, move, unit_vectors
from .._mne import check_option, make_compensator, make_projector, read_coil_defs
from .._names import list_names

if TYPE_CHECKING:
    from ._grad import Grad

_ACCURACIES = {"point": 0, "normal": 1, "accurate": 2}
_MEG_KINDS = (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_REF_MEG_CH)
_COIL_TYPE_BITS = 0xFFFF  # the bits above these hold the compensation grade


def meg_names(info: mne.Info, *, ref: bool = False) -> list[str]:
    """Name the MEG channels, or with ``ref`` the references, bad ones included."""
    return [ch["ch_name"] for ch in info["chs"] if ch["kind"] == _MEG_KINDS[ref]]


def meg_projs(projs: list[mne.Projection], names: list[str]) -> list[mne.Projection]:
    """Select the projectors that act on any of the named channels."""
    return [p for p in projs if not set(names).isdisjoint(p["data"]["col_names"])]


def device_to_head(info: mne.Info) -> np.ndarray:
    """Return the head position of a recording, which must have one."""
    if info["dev_head_t"] is None:
        raise ValueError(
            "The recording has no head position (dev_head_t). For an empty room, apply "
            "the operator of the run that it belongs to: make_realignment(run, "
            "destination).apply(empty_room), or --source RUN."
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
    for coil in read_coil_defs(verbose=False):
        if coil["accuracy"] == _ACCURACIES[accuracy]:
            templates.setdefault(coil["coil_type"], coil)  # a user's own come first
    chs = _modelled_channels(info, templates)
    coils = [templates[ch["coil_type"] & _COIL_TYPE_BITS] for ch in chs]
    located = info["dev_head_t"] is not None
    to_head = device_to_head(info) if located else np.eye(4)
    locs = np.array([ch["loc"] for ch in chs], float)
    origins = move(to_head, locs[:, :3])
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


def info_from_coils(grad: "Grad") -> mne.Info:
    """Describe MEG channels in the head frame by the nearest of MNE's coil types."""
    info = mne.create_info(list(grad.label), 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for index, ch in enumerate(info["chs"]):
        weights, origin = grad.tra[index], grad.chanpos[index]
        normal = unit_vectors(grad.chanori[index])
        if not np.isfinite(normal).all():
            raise ValueError(
                f"{ch['ch_name']} has no orientation (chanori) to give MNE."
            )
        offsets = grad.coilpos - origin
        height = offsets @ normal
        # Coils of the channel's own stack, as opposed to references or neighbours.
        own = np.linalg.norm(offsets - np.outer(height, normal), axis=1) < 0.015
        own &= np.abs(weights) > 0.3 * np.abs(weights[own]).max(initial=0)
        across = null_space(normal[np.newaxis])[:, 0]
        if grad.chantype[index] == "megplanar":
            slope = (weights * (grad.coilori @ normal))[own] @ offsets[own]
            across = unit_vectors(slope - (slope @ normal) * normal)
            ch.update(coil_type=FIFF.FIFFV_COIL_VV_PLANAR_T1, unit=FIFF.FIFF_UNIT_T_M)
        elif height[own].max(initial=0) > 0.02:
            ch["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD
        elif "megplanar" not in grad.chantype:
            ch["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
        ch["loc"] = np.r_[origin, across, np.cross(normal, across), normal]
    return info


def _modelled_channels(info: mne.Info, templates: dict[int, dict]) -> list[dict]:
    """List the MEG channels, and those references whose geometry is known."""
    chs = []
    unplaced: list[str] = []
    unknown: list[str] = []
    for ch in info["chs"]:
        if ch["kind"] not in _MEG_KINDS:
            continue
        placed = np.isfinite(ch["loc"]).all() and ch["loc"][9:].any()
        if placed and ch["coil_type"] & _COIL_TYPE_BITS in templates:
            chs.append(ch)
        elif ch["kind"] == FIFF.FIFFV_MEG_CH:
            (unknown if placed else unplaced).append(ch["ch_name"])
    if unplaced:
        raise ValueError(
            f"These MEG channels have no position: {list_names(unplaced)}. Drop them, "
            "or read the recording with its sensor geometry."
        )
    if unknown:
        raise ValueError(
            f"MNE has no coil definition for {list_names(unknown)}. Supply one with "
            "mne.use_coil_def."
        )
    return chs


def _chantype(ch: dict, coil: dict) -> str:
    magnetometer = coil["coil_class"] == 1
    if ch["kind"] == FIFF.FIFFV_REF_MEG_CH:
        return "refmag" if magnetometer else "refgrad"
    if ch["unit"] == FIFF.FIFF_UNIT_T_M:
        return "megplanar"
    return "megmag" if magnetometer else "meggrad"
