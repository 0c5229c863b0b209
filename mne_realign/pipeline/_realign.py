"""Realign one recording or several, in one call."""

from collections.abc import Sequence
from typing import TypedDict, Unpack, cast, get_args, overload

import mne

from .._doubts import collect_doubts, keep_doubts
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
from ..movement._options import Interp, Limit, Offsets, Tracking
from ..movement._runs import per_recording, survey_run
from ..movement.tracking._head_pos import HeadPos, load_head_pos
from ..realignment._options import Method, Options, Reg
from ..realignment.arrays._arrays import Sensors
from ..realignment.arrays._destination import Destination
from ..realignment.arrays.heads._frame import MatchHeads
from ..realignment.output._group import in_one_frame, shared_destination
from ..realignment.output._joining import harmonise
from ..realignment.output._rank import one_rank_warning
from ._operators import Run, make_operator, make_operators


class _Keywords(TypedDict, total=False):
    """The keywords that the overloads of ``realign`` share."""

    head_pos: HeadPos | Sequence[HeadPos | None] | None
    source: Sensors | Sequence[Instance] | None
    denoise: bool
    auto_bads: bool
    match_heads: MatchHeads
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
    source: Sensors | Sequence[Instance] | None = None,
    denoise: bool = False,
    auto_bads: bool = False,
    match_heads: MatchHeads = "auto",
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
    inst : Raw | Epochs | Evoked | Covariance | Forward | list
        The data, which are not modified. A Raw that is not loaded stays so, and is
        realigned as it is read or saved. The members of a list come back ready to
        concatenate, with the same projectors and bad channels; those from one position
        share one operator, and with ``denoise`` all share one filter.
    destination : str | Info | Raw | Epochs | Evoked | Grad | Transform | list
        ``"mean"``: the mean position of the list, or of ``head_pos``, weighted by good
        recording time. Or a recording or its file; a position; a system's name
        (``"neuromag"``, ``"ctf151"`` or ``"ctf275"``); or ``"planar"``. See
        :func:`make_realignment`.
    head_pos : array | path-like | "chpi" | "ctf" | "kit" | list | None
        The head's positions over time, as in :func:`make_moving_realignment`. For a
        list of recordings, a list.
    source : Info | Raw | Epochs | Evoked | Grad | list | None
        The sensors, where ``inst`` does not describe them: the run that an empty room,
        a covariance or a forward model belongs to, or a Grad with a montage. For a
        list, the list of their runs.
    {Options}
    {Tracking}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    inst : Raw | Epochs | Evoked | Covariance | Forward | list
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
    kinds = (*get_args(Instance), mne.Covariance, mne.Forward)
    if not isinstance(inst, list | tuple):
        validate_type(inst, kinds, "inst")
        table, run = cast("HeadPos | None", head_pos), cast("Sensors | None", source)
        return make_operator(inst, destination, table, run, options, tracking).apply(
            inst
        )
    if source is not None and (
        not isinstance(source, list | tuple) or len(source) != len(inst)
    ):
        raise ValueError(
            "For a list, source= must be a list too, with the run of each member."
        )
    recordings = inst if source is None else source
    for one in recordings:
        if not isinstance(one, Instance):
            raise TypeError(
                f"A list must hold recordings, not a {type(one).__name__}. For others, "
                "give the runs that they belong to as source=."
            )
    entries = zip(per_recording(head_pos, len(inst)), recordings, strict=True)
    tables = [load_head_pos(entry, one, tracking) for entry, one in entries]
    names = [f"recording {count}" for count in range(1, len(inst) + 1)]
    with collect_doubts(doubts := list[str]()):
        surveys = [
            survey_run(one, table, tracking, trust_position)
            for one, table in zip(recordings, tables, strict=True)
        ]
        surveys, destination = in_one_frame(surveys, names, destination, options)
        shared = shared_destination(surveys, destination, trust_position)
    runs = list(map(Run, recordings, tables, (x.head_frame for x in surveys)))
    ops = make_operators(runs, surveys, shared, options, tracking)
    for op in ops:
        keep_doubts(op, doubts)
    with one_rank_warning():
        outs = [
            op.apply(one) for op, one in zip(ops, joinable_states(inst), strict=True)
        ]
    if source is None:
        harmonise(outs)
    return outs
