"""Choose and build the operators that ``realign`` and the commands apply."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np

from .._doubts import keeps_doubts
from .._typing import Instance
from ..io._recording import get_covariance_or_recording
from ..movement._make import build_moving
from ..movement._operator import MovingRealignment
from ..movement._options import Tracking
from ..movement.tracking._fiducial_channels import (
    has_fiducial_channels,
    positions_from_epochs,
)
from ..movement.tracking._head_pos import HeadPos
from ..realignment._make import build
from ..realignment._operator import Realignment
from ..realignment._options import Options
from ..realignment._recover import as_applied
from ..realignment.arrays._arrays import Sensors, as_grad, device_motion
from ..realignment.arrays._destination import Destination
from ..realignment.arrays._pair import match
from ..realignment.arrays.heads._frame import HeadFrame
from ..realignment.output._group import Survey, shared_destination
from ..realignment.screening._sampling import independent_share, measure_covariance
from ..realignment.solvers._shared_filter import SharedFilter, options_to_meeting
from ..sensors._grad import Grad
from ..sensors._info import meg_names
from ._channels import ChannelPatterns


class Run(NamedTuple):
    """One of several recordings that share a destination."""

    inst: Instance
    head_pos: np.ndarray | None
    head_frame: HeadFrame  # from its own to the destination's


@keeps_doubts
def make_operator(
    inst: Instance | mne.Covariance | mne.Forward,
    destination: Destination,
    head_pos: HeadPos | None,
    source: Sensors | None,
    options: Options,
    tracking: Tracking,
    conditions: Sequence[Instance] = (),
) -> Realignment | MovingRealignment:
    """Build the still or moving operator that the arguments of ``realign`` call for.

    ``conditions`` are all the data that will share it, if there are more than ``inst``.
    """
    is_forward = isinstance(inst, mne.Forward)
    if not isinstance(inst, Instance):
        if source is None:
            kind = "forward model" if is_forward else "covariance"
            raise ValueError(
                f"A {kind} is realigned as its recording is. Give that as source=."
            )
        inst = source
    if isinstance(options.picks, ChannelPatterns):
        sensors = inst if source is None else source
        picks = options.picks.expand(getattr(sensors, "info", None) or sensors)
        options = replace(options, picks=picks)
    if head_pos is None and isinstance(source, Grad) and has_fiducial_channels(inst):
        head_pos = positions_from_epochs(inst, source)
    if head_pos is not None:
        return build_moving(
            inst, destination, head_pos, source, options, tracking, conditions
        )
    if unused := [f"{name}=" for name in tracking.changed()]:
        raise ValueError(
            f"Without head_pos=, {' and '.join(unused)} would be ignored. Give it."
        )
    pair = match(inst if source is None else source, destination, options)
    # An empty room must take its run's operator, so it has no say in it.
    if isinstance(source, Instance):
        data = [source]
    elif source is None or (isinstance(source, Grad) and isinstance(inst, Instance)):
        data = list(conditions) or [inst]
    else:
        data = []
    op = build(pair, options, data=data)[0]
    if source is not None and (is_forward or options.denoise):
        return as_applied(op, source, destination, strict=is_forward)
    return op


def make_operators(
    runs: Sequence[Run],
    surveys: Sequence[Survey],
    destination: Destination,
    options: Options,
    tracking: Tracking,
) -> list[Realignment | MovingRealignment]:
    """Build an operator for each run, to a destination that they share."""
    groups = group_conditions(runs)
    if len(groups) > 1:
        options = with_shared_filter(runs, surveys, destination, options, tracking)
    ops: dict[int, Realignment | MovingRealignment] = {}
    for group in groups:
        conditions = [runs[index][0] for index in group]
        for index in group:
            inst, table, frame = runs[index]
            if table is None and index != group[0]:
                ops[index] = ops[group[0]]
            else:  # a moving operator serves its own stretch, but learns from all
                own = replace(options, match_heads=frame)
                ops[index] = make_operator(
                    inst, destination, table, None, own, tracking, conditions
                )
    return [ops[index] for index in range(len(runs))]


def group_conditions(runs: Sequence[Run]) -> list[list[int]]:
    """Group the recordings that are conditions of one run, and so share an operator.

    Otherwise ``auto_bads`` would treat them differently, and a contrast could show the
    difference between the operators.
    """
    groups: list[list[int]] = []
    for index, run in enumerate(runs):
        group = next((known for known in groups if _one_run(runs[known[0]], run)), [])
        if not group:
            groups.append(group)
        group.append(index)
    return groups


def with_shared_filter(
    runs: Iterable[Run],
    surveys: Sequence[Survey],
    destination: Destination,
    options: Options,
    tracking: Tracking,
) -> Options:
    """Return options by which ``denoise`` gives each of these runs the same filter.

    It is learnt from all of them at their mean position or, if they are from different
    arrays, at the destination. The runs are read one at a time.
    """
    if not options.denoise:
        return options
    arrays = [as_grad(survey.info, trust_position=True) for survey in surveys]
    one_array = all(device_motion(arrays[0], grad) is not None for grad in arrays)
    meeting = shared_destination(surveys, "mean", True) if one_array else destination
    plain, total, n_samples = options_to_meeting(options), np.zeros(()), 0.0
    room = None
    with mne.use_log_level("error"):  # each run's own operator repeats the warnings
        for inst, table, frame in runs:
            steps = Tracking() if table is None else tracking
            own = replace(plain, match_heads=frame)
            op = make_operator(inst, meeting, table, None, own, steps)
            if not n_samples:
                info, names = op.info, meg_names(op.info)
                room = _room_at_meeting(op, options)
            found = measure_covariance([op.apply(inst)], names)
            total = total + found.n_samples * found.matrix
            n_samples += found.n_samples
        nfree = round(n_samples / independent_share(info))
        pooled = mne.Covariance(total / n_samples, names, [], [], max(nfree, 1))
        learning = replace(
            options,
            data_cov=pooled if options.data_cov is None else options.data_cov,
            noise_cov=room,
            auto_bads=False,
            match_heads=HeadFrame(model_change=frame.model_change),
            picks=None,
            trust_position=True,
        )
        learnt = build(match(info, destination, learning), learning)[0]
    place = match(info, meeting, learning).destination
    return replace(options, data_cov=SharedFilter(place, learnt))


def _room_at_meeting(
    op: Realignment | MovingRealignment, options: Options
) -> mne.Covariance | None:
    """Realign the empty room as one of the runs is."""
    if options.noise_cov is None:
        return None
    room = get_covariance_or_recording(options.noise_cov, "noise_cov")
    if isinstance(room, Instance):
        names = [name for name in meg_names(room.info) if name not in room.info["bads"]]
        found = measure_covariance([room], names)
        room = mne.Covariance(found.matrix, names, [], [], round(found.n_samples))
    return op.apply(room, on_mismatch="ignore")


def _one_run(first: Run, second: Run) -> bool:
    """Tell whether two recordings agree in all that an operator is built from."""
    (one, table, frame), (other, other_table, other_frame) = first, second
    if table is None or other_table is None:
        same_table = table is other_table
    else:
        same_table = np.array_equal(table, other_table, equal_nan=True)
    same_frame = np.array_equal(frame.change, other_frame.change)
    keys = ("dev_head_t", "bads", "projs", "proc_history", "comps", "dig", "chs")
    differences = (mne.utils.object_diff(one.info[k], other.info[k]) for k in keys)
    return same_table and same_frame and not any(differences)
