"""Realign one recording or several, in one call."""

from typing import Any

import mne

from .._mne import validate_type
from .._typing import CovarianceLike, Instance, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..movement._fiducial_channels import has_fiducial_channels, positions_from_epochs
from ..movement._head_pos import HeadPos, Trajectory, load_head_pos
from ..movement._operator import MovingRealignment, build_moving
from ..movement._options import Interp, Tracking
from ..realignment._arrays import INSTANCES, Sensors
from ..realignment._destination import Destination
from ..realignment._group import Survey, harmonise, shared_destination
from ..realignment._make import build
from ..realignment._mean import good_seconds, mean_position
from ..realignment._operator import Realignment
from ..realignment._options import Method, Options, Reg
from ..realignment._pair import match
from ..sensors._grad import Grad
from ..sensors._info import at_position


@mne.verbose
@Options.document
@Tracking.document
def realign(
    inst: Any,
    destination: Any,
    *,
    head_pos: Any = None,
    source: Any = None,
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
    verbose: Verbose = None,
) -> Any:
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
    if not isinstance(inst, list | tuple):
        validate_type(inst, (*INSTANCES, mne.Covariance), "inst")
        op = make_operator(inst, destination, head_pos, source, options, tracking)
        return op.apply(inst)
    if source is not None:
        raise ValueError("source describes one recording, so it cannot go with a list.")
    entries = per_recording(head_pos, len(inst))
    positions = list(map(load_head_pos, entries, inst))
    shared = shared_destination(list(map(survey_run, inst, positions)), destination)
    outs = [
        make_operator(one, shared, pos, None, options, tracking).apply(one)
        for one, pos in zip(inst, positions, strict=True)
    ]
    harmonise(outs)
    return outs


def make_operator(
    inst: Instance | mne.Covariance,
    destination: Destination,
    head_pos: HeadPos | None,
    source: Sensors | None,
    options: Options,
    tracking: Tracking,
) -> Realignment | MovingRealignment:
    """Build the still or moving operator that the arguments of ``realign`` call for."""
    if isinstance(inst, mne.Covariance):
        if source is None:
            raise ValueError(
                "A covariance has no sensor geometry. Give its recording as source."
            )
        inst = source
    if head_pos is None and isinstance(source, Grad) and has_fiducial_channels(inst):
        head_pos = positions_from_epochs(inst, source)
    if head_pos is not None:
        return build_moving(inst, destination, head_pos, source, options, tracking)
    if unused := tracking.changed():
        raise ValueError(
            f"Without head_pos, {' and '.join(unused)} would be ignored. Give that too."
        )
    pair = match(inst if source is None else source, destination, options)
    return build(pair, options)[0]


def per_recording(head_pos: Any, count: int) -> list[Any]:
    """Return one ``head_pos`` for each recording."""
    if head_pos is None or (isinstance(head_pos, str) and head_pos in ("chpi", "ctf")):
        return [head_pos] * count
    if not isinstance(head_pos, list | tuple) or len(head_pos) != count:
        raise ValueError(
            f"head_pos must list one entry for each of the {count} recordings."
        )
    return list(head_pos)


def survey_run(inst: Instance, head_pos: HeadPos | None) -> Survey:
    """Summarise a run, at its mean position if the head moves."""
    validate_type(inst, INSTANCES, "each recording")
    if head_pos is None:
        return Survey.of(inst.info, good_seconds(inst))
    trajectory = Trajectory.of(inst, head_pos)
    weights = trajectory.good_seconds(inst, "hann")
    position = mean_position(trajectory.positions, weights + 1e-12)
    return Survey.of(at_position(inst.info, position), weights.sum())
