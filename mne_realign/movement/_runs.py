"""The head positions of several runs that share a destination."""

from collections.abc import Sequence
from typing import get_args

from .._mne import validate_type
from .._typing import Instance
from ..realignment.arrays._mean import good_seconds, mean_position
from ..realignment.output._group import Survey
from ..sensors._info import at_position
from ._options import LOCALISERS, Tracking
from .tracking._follow import as_recording, follow
from .tracking._head_pos import HeadPos


def per_recording(
    head_pos: HeadPos | Sequence[HeadPos | None] | None, count: int
) -> list[HeadPos | None]:
    """Return one ``head_pos`` for each recording."""
    if head_pos is None or (isinstance(head_pos, str) and head_pos in LOCALISERS):
        return [head_pos] * count
    if not isinstance(head_pos, list | tuple) or len(head_pos) != count:
        raise ValueError(
            f"head_pos must list one entry for each of the {count} recordings."
        )
    return list(head_pos)


def survey_run(
    inst: Instance,
    head_pos: HeadPos | None,
    tracking: Tracking | None = None,
    trust_position: bool = False,
) -> Survey:
    """Summarise a run, at its mean position if the head moves."""
    validate_type(inst, get_args(Instance), "each recording")
    if head_pos is None:
        return Survey.of(inst.info, good_seconds(inst), trust_position)
    run = as_recording(inst)
    trajectory = follow(run, head_pos, tracking or Tracking())
    info = at_position(
        run.info, mean_position(trajectory.positions, trajectory.weights(run))
    )
    return Survey.of(info, trajectory.good_seconds(run).sum(), trust_position)
