"""Resolve one destination for several runs."""

from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import mne

from ..._mne import unlocked
from ...sensors._grad import Grad
from ...sensors._info import meg_names
from .._options import Options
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
from ..arrays.heads._ends import match_ends
from ..arrays.heads._frame import HeadFrame, MatchHeads
from ..arrays.heads._people import Session


class Survey(NamedTuple):
    """What a run contributes to a destination that it shares with others."""

    info: mne.Info  # at the run's mean position
    seconds: float | None
    head_frame: HeadFrame = HeadFrame()  # from the run's own to that of info

    @classmethod
    def of(
        cls, info: mne.Info, seconds: float | None, trust_position: bool = False
    ) -> Self:
        """Summarise a run, and check that it can be realigned."""
        as_grad(info, "recording", trust_position=trust_position)
        return cls(info, seconds)

    def restated(self, frame: HeadFrame) -> "Survey":
        """Return the run's share in a common head frame."""
        return Survey(frame.restate(self.info), self.seconds, frame)


def in_one_frame(
    surveys: Sequence[Survey],
    names: Sequence[str],
    destination: Destination,
    options: Options,
) -> tuple[list[Survey], Destination]:
    """Restate each person's runs in one head frame, and the destination with them."""
    sessions = [Session(x.info, name) for x, name in zip(surveys, names, strict=True)]
    frames, destination = match_ends(
        sessions,
        destination,
        cast("MatchHeads", options.match_heads),
        options.trust_position,
    )
    return list(map(Survey.restated, surveys, frames)), destination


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
