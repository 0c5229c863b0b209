"""Realign one recording or several, in one call."""

from collections.abc import Sequence
from typing import TypedDict, Unpack, cast, get_args, overload

import mne
import numpy as np

from .._doubts import keeps_doubts
from .._mne import joinable_states, validate_type
from .._typing import (
    CovarianceLike,
    Instance,
    Picks,
    Realignable,
    TransformLike,
    Verbose,
)
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..movement._make import build_moving
from ..movement._operator import MovingRealignment
from ..movement._options import Interp, Limit, Offsets, Tracking
from ..movement._runs import per_recording, survey_run
from ..movement.tracking._fiducial_channels import (
    has_fiducial_channels,
    positions_from_epochs,
)
from ..movement.tracking._head_pos import HeadPos, load_head_pos
from ..realignment._make import build
from ..realignment._operator import Realignment
from ..realignment._options import Method, Options, Reg
from ..realignment.arrays._arrays import Sensors
from ..realignment.arrays._destination import Destination
from ..realignment.arrays._pair import match
from ..realignment.output._group import harmonise, shared_destination
from ..realignment.output._rank import one_rank_warning
from ..sensors._grad import Grad


class _Keywords(TypedDict, total=False):
    """The keywords that the overloads of ``realign`` share."""

    head_pos: HeadPos | Sequence[HeadPos | None] | None
    source: Sensors | None
    denoise: bool
    auto_bads: bool
    max_noise_gain: float | None
    data_cov: CovarianceLike | None
    noise_cov: CovarianceLike | None
    picks: Picks
    trust_position: bool
    method: Method
    bem: HeadModelLike | None
    trans: TransformLike | None
    headshape: HeadShapeLike | None
    inward_shift: float | None
    n_dipoles: int
    prune_ratio: float
    reg: Reg
    interp: Interp
    max_distance: float
    gof_limit: Limit
    dist_limit: Limit
    max_gap: Limit
    translation_velocity_limit: float | None
    rotation_velocity_limit: float | None
    outlier_limit: float | None
    per_trial: bool | None
    trust_times: bool
    keep_chpi: bool
    offsets: Offsets
    add_positions: bool
    verbose: Verbose


@overload
def realign(
    inst: Sequence[Realignable], destination: Destination, **keywords: Unpack[_Keywords]
) -> list[Realignable]: ...


@overload
def realign(
    inst: Realignable, destination: Destination, **keywords: Unpack[_Keywords]
) -> Realignable: ...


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
        concatenate, with the same projectors and bad channels; those from one position
        share one operator.
    destination : str | Info | Raw | Epochs | Evoked | Grad | Transform | list
        ``"mean"``: the mean position of the list, or of ``head_pos``, weighted by good
        recording time. Or a recording, a position, a system's name, ``"planar"`` or a
        file, as in :func:`make_realignment`.
    head_pos : array | path-like | "chpi" | "ctf" | "kit" | list | None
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
    Two simulated runs, 10 mm apart, are joined at their mean position.

    >>> import mne
    >>> import numpy as np
    >>> import mne_realign as mr
    >>> head = mr.SimulatedHead(conductor="sphere", rng=0)
    >>> dipoles = head.random_dipoles(20)
    >>> moments = 1e-8 * np.random.default_rng(0).standard_normal((20, 400))
    >>> runs = [
    ...     head.make_raw(head.make_info(shift=(0, 0, z)), *dipoles, moments)
    ...     for z in (0, 0.01)
    ... ]
    >>> raw = mne.concatenate_raws(mr.realign(runs, "mean"))
    >>> print(raw.n_times)
    800
    """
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
        survey_run(one, table, tracking, trust_position)
        for one, table in zip(inst, tables, strict=True)
    ]
    shared = shared_destination(surveys, destination, trust_position)
    ops = make_operators(inst, shared, tables, options, tracking)
    with one_rank_warning():
        outs = [
            op.apply(one) for op, one in zip(ops, joinable_states(inst), strict=True)
        ]
    harmonise(outs)
    return outs


@keeps_doubts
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
    return build(pair, options, data=data)[0]


def make_operators(
    insts: Sequence[Instance],
    destination: Destination,
    tables: Sequence[np.ndarray | None],
    options: Options,
    tracking: Tracking,
) -> list[Realignment | MovingRealignment]:
    """Build an operator for each recording. Conditions of one run share theirs.

    Otherwise ``denoise`` and ``auto_bads`` would treat them differently, and a contrast
    could show the difference between the operators.
    """
    ops: list[Realignment | MovingRealignment] = []
    for inst, table in zip(insts, tables, strict=True):
        group = [
            index
            for index, other in enumerate(insts)
            if _same_table(tables[index], table)
            and (other is inst or same_sensors(inst.info, other.info))
        ]
        if table is None and group[0] < len(ops):
            ops.append(ops[group[0]])
        else:  # a moving operator serves its own stretch of time, but learns from all
            conditions = [insts[index] for index in group]
            ops.append(
                make_operator(
                    inst, destination, table, None, options, tracking, conditions
                )
            )
    return ops


def _same_table(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)


def same_sensors(first: mne.Info, second: mne.Info) -> bool:
    """Tell whether two recordings agree in all that an operator is built from."""
    keys = ("dev_head_t", "bads", "projs", "proc_history", "comps", "dig", "chs")
    return not any(mne.utils.object_diff(first[key], second[key]) for key in keys)
