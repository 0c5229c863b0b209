"""Remove the last differences that would stop MNE from joining realigned runs."""

from copy import deepcopy

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ..._mne import set_calibration, unlocked, warn
from ..._names import find_names, list_names
from ..._typing import Instance
from ...sensors._info import meg_names, meg_projs
from .._projectors import find_proj

_MOST_VECTORS = 0.25  # of the electrodes; more projectors would take too much signal
_SAME_ELECTRODE = 1e-6


def harmonise(outs: list[Instance]) -> None:
    """Give runs the same names, order, gains, bads and projectors, in place."""
    for out in outs:
        _respell(out, outs[0].ch_names)
    _drop_unshared_references(outs)
    bads = list(dict.fromkeys(name for out in outs for name in out.info["bads"]))
    if any(set(out.info["bads"]) != set(bads) for out in outs):
        logger.info(f"Marking {', '.join(bads)} as bad in every recording")
    for out in outs:
        out.info["bads"] += [
            n for n in bads if n in out.ch_names and n not in out.info["bads"]
        ]
        if unshared := sorted(set(out.ch_names) ^ set(outs[0].ch_names)):
            logger.info(f"Some of the recordings lack {list_names(unshared)}")
            continue
        if out.ch_names != outs[0].ch_names:
            out.reorder_channels(outs[0].ch_names)
        set_calibration(out, outs[0].info["chs"])
    # Averages are combined whatever their projectors.
    if not any(isinstance(out, mne.Evoked) for out in outs):
        _share_eeg_projectors(outs)


def _share_eeg_projectors(outs: list[Instance]) -> None:
    """Give every run the projectors of all, beside those on MEG, which agree already.

    Projecting on all vectors gives the same whichever were removed before, so the runs
    are alike once the projectors are applied. That is done now if all of them had been.
    """
    if len({bool(out.info["custom_ref_applied"]) for out in outs}) > 1:
        warn(
            "Only some of the recordings have had their EEG re-referenced. Before you "
            "join them, give all the same reference with set_eeg_reference."
        )
        return
    lists = [_other_projs(out.info) for out in outs]
    if not any(mne.utils.object_diff(lists[0], projs) for projs in lists[1:]):
        return
    shared = _merge(lists, outs[0].info)
    if reason := _why_not_shared(shared, outs):
        warn(
            f"The recordings differ in their EEG projectors, and {reason}. MNE will "
            "not join them so: leave out the EEG, or give all the same projectors."
        )
        return
    applied = all(proj["active"] for projs in lists for proj in projs)
    logger.info(
        f"Every recording now has the EEG projectors of all ({len(shared)}), "
        + ("applied" if applied else "to be applied")
    )
    for out in outs:
        on_meg = meg_projs(out.info["projs"], meg_names(out.info))
        with unlocked(out.info):
            out.info["projs"] = deepcopy(shared)
        if applied:
            out.apply_proj(verbose=False)
        with unlocked(out.info):
            out.info["projs"] = on_meg + out.info["projs"]


def _other_projs(info: mne.Info) -> list[mne.Projection]:
    on_meg = meg_projs(info["projs"], meg_names(info))
    return [proj for proj in info["projs"] if all(proj is not p for p in on_meg)]


def _merge(lists: list[list[mne.Projection]], info: mne.Info) -> list[mne.Projection]:
    """List each projector once, not applied. One average reference stands for all."""
    merged: list[mne.Projection] = []
    for proj in (deepcopy(proj) for projs in lists for proj in projs):
        if proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF:
            names = [n for n in proj["data"]["col_names"] if n not in info["bads"]]
            weights = np.full((1, len(names)), len(names) ** -0.5)
            proj["data"].update(col_names=names, ncol=len(names), data=weights)
        proj["active"] = False
        if not find_proj(proj, merged):
            merged.append(proj)
    return merged


def _why_not_shared(projs: list[mne.Projection], outs: list[Instance]) -> str | None:
    """Say why one run's projectors would not suit another, if they would not."""
    names = sorted({name for proj in projs for name in proj["data"]["col_names"]})
    names = [name for name in names if any(name in out.ch_names for out in outs)]
    if any(name not in out.ch_names for out in outs for name in names):
        return "in their electrodes"
    artefacts = [p for p in projs if p["kind"] != FIFF.FIFFV_PROJ_ITEM_EEG_AVREF]
    if sum(proj["data"]["nrow"] for proj in artefacts) > _MOST_VECTORS * len(names):
        return "together these would remove too much"
    places = [
        [out.info["chs"][row]["loc"][:3] for row in find_names(names, out.ch_names)]
        for out in outs
    ]
    if artefacts and not np.allclose(
        places, places[0], rtol=0, atol=_SAME_ELECTRODE, equal_nan=True
    ):
        return "in where the electrodes were"
    return None


def _respell(out: Instance, like: list[str]) -> None:
    """Give channels the spelling that they have in another run."""
    pairs = zip(out.ch_names, find_names(out.ch_names, like), strict=True)
    renamed = {
        name: like[row]
        for name, row in pairs
        if row >= 0 and like[row] not in out.ch_names
    }
    if renamed:
        out.rename_channels(renamed, verbose=False)
        for proj in out.info["projs"]:
            columns = proj["data"]["col_names"]
            proj["data"]["col_names"] = [renamed.get(name, name) for name in columns]


def _drop_unshared_references(outs: list[Instance]) -> None:
    """Drop grade 0 references, if runs from another machine have lost theirs."""
    shared = set.intersection(*(set(meg_names(out.info, ref=True)) for out in outs))
    for out in outs:
        spare = [name for name in meg_names(out.info, ref=True) if name not in shared]
        if spare and not out.compensation_grade:
            out.drop_channels(spare)
