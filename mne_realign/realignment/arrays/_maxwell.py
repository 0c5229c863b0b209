"""Which of SSS's multipoles a destination has, so that all runs end in the same."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._mne import sss_rank, unlocked
from ...forward._sss import (
    regularised_components,
    resized_components,
    sss_components,
    sss_record,
)
from ...io._recording import processing_record
from ...sensors._grad import Grad
from ...sensors._info import at_position

# For a named system, which serves many heads: the middle of a head in its helmet.
_STANDARD_EXPANSION = {
    "origin": np.array([0, 0.01, 0.05], np.float32),
    "frame": FIFF.FIFFV_COORD_HEAD,
}
_ROUNDING = 1e-6  # of a position in a FIF file


def sss_at_destination(source: mne.Info, destination: Grad, rank: int) -> dict:
    """Return the record of a Maxwell filter at the destination, of a given rank.

    ``source`` has been through such a filter. A destination that has been
    filtered gets no multipoles but its own. Another starts from those that MNE would
    choose there.
    """
    own = sss_record(destination.info)
    sss = deepcopy((own or sss_record(source) or {})["max_info"]["sss_info"])
    record = processing_record("SSS")
    record["max_info"]["sss_info"] = sss
    if own is not None:
        sss["components"] = sss_components(own)
        rank = min(rank, sss_rank(destination.info) or rank)
    else:
        if destination.info is None or not destination.info["dig"]:
            sss.update(deepcopy(_STANDARD_EXPANSION))
        sss["components"] = regularised_components(_fuller(source, destination), sss)
    sss["components"] = resized_components(destination, record, rank)
    sss["nfree"] = int(sss["components"][: (sss["in_order"] + 1) ** 2 - 1].sum())
    return record


def _fuller(source: mne.Info, destination: Grad) -> mne.Info:
    """Return the destination's Info, or the source's there if it has more types."""
    if destination.info is None:
        return source
    types = [set(x.get_channel_types("meg")) for x in (source, destination.info)]
    if types[0] > types[1]:
        return at_position(source, destination.info["dev_head_t"]["trans"])
    return destination.info


def is_unchanged(source: Grad, destination: Grad) -> bool:
    """Tell whether the destination is where the source is, with no other filter."""
    own, theirs = sss_record(source.info), sss_record(destination.info)
    in_place = _same_position(source.info, destination.info)
    return in_place and (theirs is None or _same_filter(own, theirs))


def without_sss(grad: Grad) -> Grad:
    """Forget an array's Maxwell filter, which was for another head position."""
    if grad.info is None or sss_record(grad.info) is None:
        return grad
    info = grad.info.copy()
    for record in info["proc_history"]:
        record.get("max_info", {})["sss_info"] = {}
    return replace(grad, info=info)


def share_sss(destination: Grad, runs: Sequence[mne.Info]) -> list[dict]:
    """Return a history for a destination, which gives all runs the same multipoles.

    A run that is there already keeps all of its own. Otherwise there are as many as in
    the run that has the fewest.
    """
    assert destination.info is not None
    filtered = [
        (info, record)
        for info in runs
        if (record := sss_record(info)) and set(info.ch_names) & set(destination.label)
    ]
    if not filtered:
        return destination.info["proc_history"]
    there = [pair for pair in filtered if _same_position(pair[0], destination.info)]
    ranks = [sss_rank(info) or 0 for info, _ in there or filtered]
    info, record = (there or filtered)[int(np.argmin(ranks))]
    if there:
        if len(there) == len(filtered) and all(
            _same_filter(record, other) for _, other in there
        ):
            return info["proc_history"]
        placed = destination.info.copy()
        with unlocked(placed):
            placed["proc_history"] = info["proc_history"]
        destination = replace(destination, info=placed)
    return [sss_at_destination(info, accurate_array(destination), min(ranks))]


def accurate_array(grad: Grad) -> Grad:
    """Return an array with the fine coils on which MNE computes the multipoles."""
    if grad.info is None or not set(grad.label) <= set(grad.info["ch_names"]):
        return grad
    return Grad.from_info(grad.info, proj=False).pick(grad.label)


def _same_position(first: mne.Info | None, second: mne.Info | None) -> bool:
    if first is None or second is None:
        return False
    apart = first["dev_head_t"]["trans"] - second["dev_head_t"]["trans"]
    return bool(np.abs(apart).max() < _ROUNDING)


def _same_filter(first: dict | None, second: dict) -> bool:
    if first is None or first.get("creator") != second.get("creator"):
        return False
    own, theirs = (record["max_info"]["sss_info"] for record in (first, second))
    return all(
        np.array_equal(own.get(key), theirs.get(key))
        for key in ("origin", "frame", "components")
    )
