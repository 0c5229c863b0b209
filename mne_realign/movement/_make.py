"""Build the operator that follows a moving head."""

from collections.abc import Sequence
from functools import lru_cache

import mne
import numpy as np
from mne.utils import logger

from .._mne import warn
from .._typing import CovarianceLike, Instance, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..realignment._make import build
from ..realignment._options import Method, Options, Reg
from ..realignment.arrays._arrays import Sensors, place
from ..realignment.arrays._destination import Destination
from ..realignment.arrays._mean import mean_position
from ..realignment.arrays._pair import match
from ..sensors._grad import Grad
from ..sensors._info import at_position
from ._anchors import KEPT_ANCHORS, Matrices, plan_anchors
from ._course import Course
from ._guards import Stamp
from ._operator import MovingRealignment
from ._options import LOCALISERS, Interp, Limit, Offsets, Tracking
from .tracking._clock import Recording, plain_spans
from .tracking._coil_signals import data_to_judge
from .tracking._displacement import displacements, extremes
from .tracking._follow import Followed, follow
from .tracking._head_pos import HeadPos, load_head_pos
from .tracking._screening import UNKNOWN, Stretch, stretches

_LONG_LOST = 5.0  # seconds without a position that deserve a warning beside the marks


@mne.verbose
@Options.document
@Tracking.document
def make_moving_realignment(
    inst: mne.io.BaseRaw | mne.BaseEpochs,
    destination: Destination,
    head_pos: HeadPos,
    *,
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
) -> MovingRealignment:
    """Build a realignment that follows the head through a recording.

    Parameters
    ----------
    inst : Raw | Epochs
        The recording.
    destination : "mean" | Info | Raw | Epochs | Evoked | Grad | Transform | path-like
        As in :func:`make_realignment`, or ``"mean"`` for the mean of the positions,
        weighted by good time.
    head_pos : array, shape (n_positions, 10) | path-like | "chpi" | "ctf" | "kit"
        MNE's table of head positions or a ``.pos`` file; or have MNE compute it, from
        the continuous localisation of Neuromag and Artemis, CTF or KIT.
    source : Raw | Epochs | Info | Grad | None
        The run that ``head_pos`` describes, if ``inst`` is its empty room; or the
        sensors, if ``inst.info`` does not describe them in full.
    {Options}
    {Tracking}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    op : MovingRealignment
        The operator.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import mne_realign as mr
    >>> head = mr.SimulatedHead(conductor="sphere", rng=0)
    >>> moments = np.full((1, 400), 1e-8)
    >>> raw = head.make_raw(head.make_info(), *head.random_dipoles(1), moments)
    >>> trans = raw.info["dev_head_t"]["trans"]
    >>> row = [*mne.transforms.rot_to_quat(trans[:3, :3]), *trans[:3, 3], 1, 0, 0]
    >>> head_pos = np.array([[0, *row], [1, *row]])
    >>> head_pos[1, 6] += 0.002  # the head sinks by 2 mm
    >>> op = mr.make_moving_realignment(raw, raw.info, head_pos, verbose=False)
    >>> print(np.round(1e3 * op.distances, 1))
    [0. 2.]
    >>> still = op.apply(raw, verbose=False)
    """
    options = Options.from_arguments(locals())
    tracking = Tracking.from_arguments(locals())
    return build_moving(inst, destination, head_pos, source, options, tracking)


def build_moving(
    inst: Instance,
    destination: Destination,
    head_pos: HeadPos,
    source: Sensors | None,
    options: Options,
    tracking: Tracking,
    conditions: Sequence[Instance] = (),
) -> MovingRealignment:
    """Build the operator that follows a table of head positions.

    ``conditions`` are all the data to screen and learn from, if more than ``inst``.
    """
    source = inst if source is None else source
    is_room = _is_room_of(inst, source)
    run = _run_of_room(inst, source, head_pos, tracking) if is_room else inst
    followed = follow(run, head_pos, tracking)
    trajectory = followed.trajectory
    seconds = followed.good_seconds()
    if not seconds.any():
        raise ValueError("The recording is annotated as bad throughout.")
    center = mean_position(trajectory.positions, seconds)
    if isinstance(destination, str) and destination == "mean":
        destination = center
    pair = match(_placed(source, center), destination, options)

    goal = center if pair.motion is None else pair.motion @ center
    distances = displacements(trajectory.positions, goal)
    far = _too_far(followed, distances, tracking.max_distance)
    seconds = followed.good_seconds(*far)
    motions = trajectory.positions @ np.linalg.inv(center)
    note = f", following {len(motions)} head positions"
    # An empty room must take its run's operator, so it has no say in it.
    data = [source] if isinstance(source, Instance) else [] if is_room else [inst]
    data = [
        data_to_judge(one, trajectory, followed.spans if one is run else None)
        for one in conditions or data
    ]
    mean, solver = build(pair, options, extremes(motions[seconds > 0]), note, data)
    plan, solved = plan_anchors(*followed.origins, exact=options.method == "knosche")

    @lru_cache(KEPT_ANCHORS)
    def anchor(number: int) -> np.ndarray:
        return solver.matrix(solved[number] @ np.linalg.inv(center))

    course = Course(
        trajectory=trajectory,
        spans=followed.spans,
        stamp=Stamp.of(run.info),
        room=Stamp.of(inst.info) if is_room else None,
        center=center,
        distances=distances,
        weights=seconds / seconds.sum(),
        bad=sorted(trajectory.bad + far),
        max_distance=tracking.max_distance,
        keep_chpi=tracking.keep_chpi,
        offsets=tracking.offsets,
        add_positions=tracking.add_positions,
    )
    _report(course)
    return MovingRealignment(mean, course, Matrices(mean, plan, anchor))


def _is_room_of(inst: Instance, source: Sensors) -> bool:
    """Tell whether the data are another recording than the run given as source."""
    if source is inst or isinstance(source, Grad) or not isinstance(inst, Recording):
        return False
    info = source if isinstance(source, mne.Info) else source.info
    if not Stamp.of(inst.info).matches(Stamp.of(info)):
        return True
    if not isinstance(source, mne.io.BaseRaw):
        return False
    ours, theirs = plain_spans(inst), plain_spans(source)
    return bool(ours.min() < theirs.min() - 1e-6 or ours.max() > theirs.max() + 1e-6)


def _run_of_room(
    room: Instance, source: Sensors, head_pos: HeadPos, tracking: Tracking
) -> Recording:
    """Return the run or, for its Info alone, a blank one as long as the table."""
    if isinstance(source, Recording):
        return source
    if isinstance(head_pos, str) and head_pos in LOCALISERS:
        raise ValueError(f"head_pos={head_pos!r} needs the run's Raw as source=.")
    info: mne.Info = source if isinstance(source, mne.Info) else source.info
    times = load_head_pos(head_pos, room, tracking)[:, 0]
    first, last = np.round((times[[0, -1]] + [0, 0.5]) * info["sfreq"]).astype(int)
    blank = np.broadcast_to(0.0, (info["nchan"], last - first))  # takes no memory
    return mne.io.RawArray(blank, info, first, copy="info", verbose=False)


def _placed(source: Sensors, position: np.ndarray) -> mne.Info | Grad:
    """Put an Info's or a Grad's sensors at a device-to-head position."""
    sensors = source.info if isinstance(source, Instance) else source
    if isinstance(sensors, mne.Info):
        return at_position(sensors, position)
    if sensors.info is None:  # FieldTrip's array: the positions move it as it stands
        return sensors.transform(position)
    return place(sensors, sensors.info, position)


def _too_far(followed: Followed, distances: np.ndarray, limit: float) -> list[Stretch]:
    times, spans = followed.trajectory.times, followed.spans
    # A position holds until halfway to the next one or, if there is no fade, until it.
    fades = followed.trajectory.interp != "zero" or followed.trajectory.per_trial
    changes = (times[1:] + times[:-1]) / 2 if fades else times[1:]
    beyond = followed.trajectory.slack * followed.trajectory.per_trial
    edges = np.r_[
        min(times[0], spans.min()), changes, max(times[-1] + beyond, spans.max())
    ]
    return stretches(edges, distances > limit, f"BAD_head_over_{1e3 * limit:g}mm_away")


def _report(course: Course) -> None:
    for description, seconds in course.bad_seconds().items():
        logger.info(f"    {description}: {seconds:.1f} s")
    unknown = [stretch for stretch in course.bad if stretch.description == UNKNOWN]
    lost, whole = course.seconds_of(unknown), course.duration
    if not course.trajectory.per_trial and lost > min(_LONG_LOST, 0.9 * whole):
        start, stop, _ = max(unknown, key=lambda stretch: stretch.stop - stretch.start)
        warn(
            f"The head's position is unknown for {lost:.1f} of {whole:.1f} s, longest "
            f"from {start:.1f} to {stop:.1f} s, and that time is marked as bad. If the "
            "tracking was not lost, see max_gap=, gof_limit= and dist_limit=."
        )
