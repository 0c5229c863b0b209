"""Bring several runs to one destination, so that MNE can join them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import mne
from mne.utils import logger

from ..._mne import set_calibration, unlocked
from ..._names import find_names
from ..._typing import Instance
from ...sensors._grad import Grad
from ...sensors._info import meg_names
from .._projectors import common_projs
from ..arrays._arrays import as_grad
from ..arrays._destination import (
    Destination,
    is_word,
    planar_array,
    resolve_destination,
    split_planar,
)
from ..arrays._maxwell import share_sss
from ..arrays._mean import average_arrays, fullest


class Survey(NamedTuple):
    """What a run contributes to a destination that it shares with others."""

    info: mne.Info  # at the run's mean position
    seconds: float | None

    @classmethod
    def of(
        cls, info: mne.Info, seconds: float | None, trust_position: bool = False
    ) -> Self:
        """Summarise a run, and check that it can be realigned."""
        as_grad(info, "recording", trust_position=trust_position)
        return cls(info, seconds)


def shared_destination(
    surveys: Sequence[Survey], destination: Destination, trust_position: bool = False
) -> mne.Info | Grad:
    """Resolve a destination once, with only those projectors that all the runs have."""
    if not surveys:
        raise ValueError("The list of recordings is empty.")
    arrays = [as_grad(survey.info, trust_position=True) for survey in surveys]
    planar, destination = split_planar(destination)
    if is_word(destination, "mean"):
        grad = average_arrays(arrays, [survey.seconds for survey in surveys])
    else:
        grad = resolve_destination(
            destination, fullest(arrays), trust_position=trust_position
        )
    if planar:
        grad = planar_array(grad)
    if grad.info is None or set(grad.label) - set(grad.info["ch_names"]):
        return grad
    info = grad.info.copy()
    projs = [info["projs"], *(survey.info["projs"] for survey in surveys)]
    with unlocked(info):
        info["projs"] = common_projs(projs, meg_names(info))
        info["proc_history"] = share_sss(grad, [survey.info for survey in surveys])
    return info


def harmonise(outs: list[Instance]) -> None:
    """Remove the last differences that would stop MNE from joining the runs."""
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
        if set(out.ch_names) != set(outs[0].ch_names):
            logger.info("The recordings differ in their other channels")
            continue
        if out.ch_names != outs[0].ch_names:
            out.reorder_channels(outs[0].ch_names)
        set_calibration(out, outs[0].info["chs"])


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
