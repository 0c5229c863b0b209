"""Bring several runs to one destination, so that MNE can join them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import mne
from mne.utils import logger

from .._mne import unlocked
from ..sensors._grad import Grad
from ..sensors._info import meg_names
from ._arrays import as_grad
from ._destination import resolve_destination
from ._mean import average_arrays
from ._projectors import common_projs


class Survey(NamedTuple):
    """What a run contributes to a destination that it shares with others."""

    info: mne.Info  # at the run's mean position
    seconds: float | None

    @classmethod
    def of(cls, info: mne.Info, seconds: float | None) -> Self:
        """Summarise a run, and check that it can be realigned."""
        as_grad(info)
        return cls(info, seconds)


def shared_destination(surveys: Sequence[Survey], destination: Any) -> mne.Info | Grad:
    """Resolve a destination once, with only those projectors that all the runs have."""
    if not surveys:
        raise ValueError("The list of recordings is empty.")
    arrays = [as_grad(survey.info) for survey in surveys]
    if isinstance(destination, str) and destination == "mean":
        grad = average_arrays(arrays, [survey.seconds for survey in surveys])
    else:
        grad = resolve_destination(destination, max(arrays, key=lambda g: len(g.label)))
    if grad.info is None or set(grad.label) - set(grad.info["ch_names"]):
        return grad
    info = grad.info.copy()
    projs = [info["projs"], *(survey.info["projs"] for survey in surveys)]
    with unlocked(info):
        info["projs"] = common_projs(projs, meg_names(info))
    return info


def harmonise(outs: list[Any]) -> None:
    """Remove the last differences that would stop MNE from joining the runs."""
    bads = list(dict.fromkeys(name for out in outs for name in out.info["bads"]))
    if any(set(out.info["bads"]) != set(bads) for out in outs):
        logger.info(f"Marking {', '.join(bads)} as bad in every recording")
    for out in outs:
        out.info["bads"] += [
            n for n in bads if n in out.ch_names and n not in out.info["bads"]
        ]
        if out.ch_names != outs[0].ch_names and set(out.ch_names) == set(
            outs[0].ch_names
        ):
            out.reorder_channels(outs[0].ch_names)
