"""Realign one recording or several, in one call."""

from collections.abc import Sequence
from typing import cast, get_args

import mne

from .._mne import validate_type
from .._typing import (
    CovarianceLike,
    Instance,
    Picks,
    Realignable,
    TransformLike,
    Verbose,
)
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..movement._fiducial_channels import has_fiducial_channels, positions_from_epochs
from ..movement._head_pos import HeadPos, load_head_pos
from ..movement._make import build_moving
from ..movement._operator import MovingRealignment
from ..movement._options import Interp, Limit, Offsets, Tracking
from ..movement._runs import per_recording, survey_run
from ..realignment._arrays import Sensors
from ..realignment._destination import Destination
from ..realignment._group import harmonise, shared_destination
from ..realignment._make import build
from ..realignment._operator import Realignment
from ..realignment._options import Method, Options, Reg
from ..realignment._pair import match
from ..realignment._rank import one_rank_warning
from ..sensors._grad import Grad


@mne.verbose
@Options.document
@Tracking.document
def realign(
    inst: Realignable | Sequence[Instance],
    destination: Destination,
    *,
    head_pos: HeadPos | Sequence[HeadPos | None] | None = None,
    source: Sensors | None = None,
    denoise: bool = False,
    auto_bads: bool = False,
    max_noise_gain: float | None = None,
    data_cov: CovarianceLike | None = None,
    noise_cov: CovarianceLike | None = None,
    picks: Picks = None,
    trust_position: bool = False,
    method: Method = Options.method,
    bem: HeadModelLike | None = None,
    trans: TransformLike | None = None,
    headshape: HeadShapeLike | None = None,
    inward_shift: float | None = None,
    n_dipoles: int = Options.n_dipoles,
    prune_ratio: float = Options.prune_ratio,
    reg: Reg = Options.reg,
    interp: Interp = Tracking.interp,
    max_distance: float = Tracking.max_distance,
    gof_limit: Limit = Tracking.gof_limit,
    dist_limit: Limit = Tracking.dist_limit,
    max_gap: Limit = Tracking.max_gap,
    translation_velocity_limit: float | None = Tracking.translation_velocity_limit,
    rotation_velocity_limit: float | None = Tracking.rotation_velocity_limit,
    outlier_limit: float | None = Tracking.outlier_limit,
    per_trial: bool | None = None,
    trust_times: bool = False,
    keep_chpi: bool = False,
    offsets: Offsets = Tracking.offsets,
    add_positions: bool = False,
    verbose: Verbose = None,
) -> Realignable | list[Instance]:
    """Return MEG data as they would be at another head position or sensor array.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | Covariance | list
        The data, which are not modified. A Raw that is not loaded stays so, and is
        realigned as it is read or saved. The members of a list come back ready to
        concatenate, with the same projectors and bad channels.
    destination : object
        As in :func:`make_realignment`, or ``"mean"``: the mean position of the list, or
        of ``head_pos``, weighted by good recording time.
    head_pos : array | path-like | "chpi" | "ctf" | list | None
        The head's positions over time, as in :func:`make_moving_realignment`. For a
        list of recordings, a list.
    source : Info | Raw | Epochs | Evoked | Grad | None
        The sensors, where ``inst`` does not describe them: the run that an empty room
        or a covariance belongs to, or a Grad with a montage.
    {Options}
    {Tracking}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    inst : Raw | Epochs | Evoked | Covariance | list
        New objects, with the destination's MEG channels and all other channels
        unchanged.

    Examples
    --------
    >>> raw = mne.concatenate_raws(realign([run1, run2], "mean"))  # doctest: +SKIP
    """
    options = Options.from_arguments(locals())
    tracking = Tracking.from_arguments(locals())
    options = Options.from_arguments(locals())
    tracking = Tracking.from_arguments(locals())
    if not isinstance(inst, list | tuple):
        validate_type(inst, (*get_args(Instance), mne.Covariance), "inst")
        table = cast("HeadPos | None", head_pos)
        op = make_operator(inst, destination, table, source, options, tracking)
        return op.apply(inst)
    if source is not None:
        raise ValueError(
            "source= describes one recording, so it cannot go with a list."
        )
    entries = per_recording(head_pos, len(inst))
    tables = [
        load_head_pos(entry, one, tracking)
        for entry, one in zip(entries, inst, strict=True)
    ]
    surveys = [
        survey_run(one, table, tracking)
        for one, table in zip(inst, tables, strict=True)
    ]
    shared = shared_destination(surveys, destination, trust_position)
    ops = make_operators(inst, shared, tables, options, tracking)
    with one_rank_warning():
        outs = [op.apply(one) for op, one in zip(ops, inst, strict=True)]
    harmonise(outs)
    return outs


def make_operator(
    inst: Instance | mne.Covariance,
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
    if isinstance(inst, mne.Covariance):
        if source is None:
            raise ValueError(
                "A covariance has no sensor geometry. Give its recording as source=."
            )
        inst = source
    if head_pos is None and isinstance(source, Grad) and has_fiducial_channels(inst):
        head_pos = positions_from_epochs(inst, source)
    if head_pos is not None:
        return build_moving(inst, destination, head_pos, source, options, tracking)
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
    return build(pair, options, data=data)[0]


def make_operators(
    insts: Sequence[Instance],
    destination: Destination,
    tables: Sequence[HeadPos | None],
    options: Options,
    tracking: Tracking,
) -> list[Realignment | MovingRealignment]:
    """Build an operator for each recording. Conditions of one run share theirs.

    Otherwise ``denoise`` and ``auto_bads`` would treat them differently, and a contrast
    could show the difference between the operators.
    """
    ops: dict[int, Realignment | MovingRealignment] = {}
    for index, (inst, table) in enumerate(zip(insts, tables, strict=True)):
        if index in ops:
            continue
        group = [index] + [
            other
            for other in range(index + 1, len(insts))
            if table is None
            and tables[other] is None
            and same_sensors(inst.info, insts[other].info)
        ]
        conditions = [insts[member] for member in group]
        op = make_operator(
            inst, destination, table, None, options, tracking, conditions
        )
        ops |= dict.fromkeys(group, op)
    return [ops[index] for index in range(len(insts))]


def same_sensors(first: mne.Info, second: mne.Info) -> bool:
    """Tell whether two recordings agree in all that an operator is built from."""
    keys = ("dev_head_t", "bads", "projs", "proc_history", "comps", "dig", "chs")
    return not any(mne.utils.object_diff(first[key], second[key]) for key in keys)
