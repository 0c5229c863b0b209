"""The Info of realigned data: the destination's sensors, and all else as it was."""

from copy import deepcopy

import mne
import numpy as np
from mne.io.constants import FIFF

from .. import __version__
from .._mne import DATE_NONE, set_channels, unlocked
from .._names import find_names
from ..sensors._grad import Grad
from ..sensors._info import meg_names, meg_projs
from ._pair import ArrayPair

# These describe one device's hardware, and are not carried to another.
_DEVICE_ENTRIES = (
    "device_info",
    "gantry_angle",
    "helium_info",
    "hpi_subsystem",
    "kit_system_id",
)


def operator_info(pair: ArrayPair, summary: str) -> mne.Info:
    """Describe the source's recording as it would be after realignment."""
    array, source = _sensor_info(pair), pair.source.info
    array["projs"].extend(pair.kept_projs)
    with unlocked(array):
        array["proc_history"] = [_record(summary)]
    if source is None:
        return array
    return merge_info(source, array, pair.names_out, pair.motion is not None)


def merge_info(
    info: mne.Info, array: mne.Info, names_out: list[str], same_device: bool
) -> mne.Info:
    """Copy an Info, with the MEG sensors, position and newest record of ``array``."""
    out = info.copy()
    old = meg_names(info) + meg_names(info, ref=True)
    new = {ch["ch_name"]: ch for ch in map(_copy_channel, array["chs"])}
    # References that are not computed stay, if the destination has their like.
    spare = [name for name in meg_names(array, ref=True) if name not in names_out]
    stays = {
        name: spare[index]
        for name, index in zip(old, find_names(old, spare), strict=True)
        if index >= 0
    }
    slots = [name for name in old if name not in stays]
    fill = {name: [new[stays[name]]] if name in stays else [] for name in old}
    if len(slots) == len(names_out):
        slots.sort(key=info["ch_names"].index)
        fill.update(
            (slot, [new[name]]) for slot, name in zip(slots, names_out, strict=True)
        )
    else:
        fill[slots[0]] = [new[name] for name in names_out]
    chs = [ch for was in out["chs"] for ch in fill.get(was["ch_name"], [was])]

    names = {ch["ch_name"] for ch in chs}
    stale = meg_projs(out["projs"], old)
    others = [proj for proj in out["projs"] if all(proj is not p for p in stale)]
    comps = deepcopy(array["comps"])
    set_channels(
        out,
        chs,
        bads=[stays.get(n, n) for n in info["bads"] if n in stays or n not in old],
        projs=deepcopy(meg_projs(array["projs"], names_out)) + others,
        comps=comps if all(set(c["data"]["col_names"]) <= names for c in comps) else [],
        dev_head_t=deepcopy(array["dev_head_t"]),
        proc_history=deepcopy(array["proc_history"][:1])
        + _without_sss(out["proc_history"]),
    )
    with unlocked(out):
        for key in ("cross_talk", "fine_calibration"):
            out.pop(key, None)
        if not same_device:
            out.update({key: array.get(key) for key in _DEVICE_ENTRIES if key in out})
            out.update(hpi_results=[], hpi_meas=[])
        if out["dev_ctf_t"] is not None and out["ctf_head_t"] is not None:
            head_to_ctf = np.linalg.inv(out["ctf_head_t"]["trans"])
            out["dev_ctf_t"]["trans"] = head_to_ctf @ out["dev_head_t"]["trans"]
    return out


def _sensor_info(pair: ArrayPair) -> mne.Info:
    """Collect the output's MEG channels, with the references that go with them."""
    info = _info_of(pair.destination)
    chs = [ch for ch in info["chs"] if ch["ch_name"] in pair.names_out]
    comps = info["comps"] if info.compensation_grade else []
    if pair.same_device_and_grade:
        # Compensation stays possible, by the source's tables if there are no others.
        source = pair.source.info
        owner = info if source is None or meg_names(info, ref=True) else source
        chs += [ch for ch in owner["chs"] if ch["kind"] == FIFF.FIFFV_REF_MEG_CH]
        comps = deepcopy(owner["comps"])
        for comp in comps:
            comp["data"]["row_names"] = _respell(
                comp["data"]["row_names"], pair.names_out
            )
    array = mne.create_info(1, info["sfreq"])
    hardware = () if pair.motion is not None else _DEVICE_ENTRIES
    entries = {key: info[key] for key in (*hardware, "dev_head_t") if key in info}
    set_channels(
        array, list(map(_copy_channel, chs)), comps=deepcopy(comps), **deepcopy(entries)
    )
    return array


def _copy_channel(ch: dict) -> dict:
    return ch | {"loc": ch["loc"].copy()}  # far quicker than deepcopy


def _info_of(grad: Grad) -> mne.Info:
    if grad.info is not None and set(grad.label) <= set(grad.info["ch_names"]):
        return grad.info
    return grad.to_info()


def _respell(names: list[str], like: list[str]) -> list[str]:
    found = find_names(names, like)
    return [like[i] if i >= 0 else name for name, i in zip(names, found, strict=True)]


def _record(summary: str) -> dict:
    """Make a processing record, undated so that there is nothing to anonymise."""
    secs, usecs = DATE_NONE
    return {
        "block_id": {
            "version": FIFF.FIFFC_VERSION,
            "machid": np.zeros(2, np.int32),
            "secs": secs,
            "usecs": usecs,
        },
        "date": DATE_NONE,
        "creator": f"mne_realign {__version__}: {summary}",
        "max_info": {"sss_info": {}, "max_st": {}, "sss_ctc": {}, "sss_cal": {}},
    }


def _without_sss(history: list[dict]) -> list[dict]:
    """Drop Maxwell filtering's records, whose basis and position no longer hold."""
    return [record for record in history if not any(record["max_info"].values())]
