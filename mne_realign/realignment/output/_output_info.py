"""The Info of realigned data: the destination's sensors, and all else as it was."""

from copy import deepcopy

import mne
import numpy as np
from mne.utils import logger

from ..._mne import set_channels, unlocked
from ..._names import find_names, list_names
from ...io._recording import processing_record
from ...sensors._grad import Grad
from ...sensors._info import meg_channels, meg_names, meg_projs
from .._history import extend_history, record_rank
from ..arrays._compensation import tables_for
from ..arrays._pair import ArrayPair
from ._rank import count_ssp

# These describe the source's device, and do not hold for another.
_DEVICE_ENTRIES = (
    "device_info",
    "gantry_angle",
    "helium_info",
    "hpi_subsystem",
    "kit_system_id",
    "xplotter_layout",
)


def operator_info(pair: ArrayPair, summary: str, sss: dict | None) -> mne.Info:
    """Describe the source's recording as it would be after realignment.

    ``sss`` describes the multipoles of the output, if they are not the source's.
    """
    array, source = _sensor_info(pair), pair.source.info
    array["projs"].extend(pair.kept_projs)
    with unlocked(array):
        array["proc_history"] = [processing_record(summary)]
    array["proc_history"][0]["max_info"]["sss_info"] = sss or {}
    info = array
    if source is not None:
        info = merge_info(source, array, pair.names_out, pair.motion is not None)
        if source["comps"] and not info["comps"]:
            logger.info(
                "    The references and their tables do not hold at the destination, "
                "and are removed. Change the compensation grade before realigning."
            )
    record_rank(info["proc_history"][0], None, count_ssp(info, applied=True))
    return info


def merge_info(
    info: mne.Info, array: mne.Info, names_out: list[str], same_device: bool
) -> mne.Info:
    """Copy an Info, with the MEG sensors, position and newest record of ``array``."""
    out = info.copy()
    old = meg_names(info) + meg_names(info, ref=True)
    # References that are not computed stay, if the destination has them.
    spare = [name for name in meg_names(array, ref=True) if name not in names_out]
    stays = {
        name: spare[index]
        for name, index in zip(old, find_names(old, spare), strict=True)
        if index >= 0
    }
    chs = _merge_channels(out, array, names_out, stays)
    stale = meg_projs(out["projs"], old)
    others = [proj for proj in out["projs"] if all(proj is not p for p in stale)]
    set_channels(
        out,
        chs,
        check=False,
        bads=[stays.get(n, n) for n in info["bads"] if n in stays or n not in old],
        projs=deepcopy(meg_projs(array["projs"], names_out)) + others,
        comps=tables_for(
            [ch["ch_name"] for ch in chs],
            array["comps"],
            info["comps"] if stays else [],
        ),
        dev_head_t=deepcopy(array["dev_head_t"]),
        proc_history=extend_history(info, array["proc_history"][0], same_device),
    )
    with unlocked(out):
        for key in ("cross_talk", "fine_calibration"):
            out.pop(key, None)
        if not same_device:
            out.update({key: None for key in _DEVICE_ENTRIES if key in out})
            out.update(_hardware(array), hpi_results=[], hpi_meas=[])
        if out["dev_ctf_t"] is not None and out["ctf_head_t"] is not None:
            head_to_ctf = np.linalg.inv(out["ctf_head_t"]["trans"])
            out["dev_ctf_t"]["trans"] = head_to_ctf @ out["dev_head_t"]["trans"]
    return out


def _merge_channels(
    info: mne.Info, array: mne.Info, names_out: list[str], stays: dict[str, str]
) -> list[dict]:
    """Put the computed channels where the old ones were, or else first."""
    new = {ch["ch_name"]: _copy_channel(ch) for ch in array["chs"]}
    computed = [new[name] for name in names_out]
    old = set(meg_names(info) + meg_names(info, ref=True))
    slots = [name for name in info["ch_names"] if name in old and name not in stays]
    fill: dict[str, list[dict]] = {name: [] for name in slots}
    fill.update({name: [new[stays[name]]] for name in stays})
    # MNE tells how Neuromag's layouts are spelt from the recording's first channel.
    first = info["ch_names"][0]
    if first not in slots and not set(names_out) <= old and " " in first + names_out[0]:
        head = computed
    elif len(slots) == len(computed):
        head = []
        fill.update({slot: [ch] for slot, ch in zip(slots, computed, strict=True)})
    else:
        head, fill[slots[0]] = [], computed
    chs = head + [ch for was in info["chs"] for ch in fill.get(was["ch_name"], [was])]
    if clashes := sorted(set(names_out) & (set(info["ch_names"]) - old)):
        raise ValueError(
            f"The data have channels that are not MEG, yet have the destination's "
            f"names: {list_names(clashes)}. Rename or drop them."
        )
    return chs


def _sensor_info(pair: ArrayPair) -> mne.Info:
    """Collect the output's MEG channels, with the references that go with them."""
    info = _info_of(pair.destination)
    chs = [ch for ch in info["chs"] if ch["ch_name"] in pair.names_out]
    if pair.same_references:
        chs += meg_channels(info, ref=True)
    array = mne.create_info(1, info["sfreq"])
    set_channels(
        array,
        list(map(_copy_channel, chs)),
        check=False,
        comps=tables_for([ch["ch_name"] for ch in chs], info["comps"], []),
        dev_head_t=deepcopy(info["dev_head_t"]),
        **_hardware(info),
    )
    return array


def _hardware(info: mne.Info) -> dict[str, object]:
    """Return what names a device's model, but not its site or a session."""
    device = info.get("device_info") or {}
    model = {key: device[key] for key in ("type", "model") if device.get(key)}
    return {
        "device_info": model if "type" in model else None,
        "kit_system_id": info.get("kit_system_id"),  # MNE chooses the layout by it
    }


def _copy_channel(ch: dict) -> dict:
    return ch | {"loc": ch["loc"].copy()}  # far quicker than deepcopy


def _info_of(grad: Grad) -> mne.Info:
    if grad.info is not None and set(grad.label) <= set(grad.info["ch_names"]):
        return grad.info
    return grad.to_info()
