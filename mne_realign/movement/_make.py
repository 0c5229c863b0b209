"""Build the operator that follows a moving head."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.utils import logger

from .._blas import one_blas_thread
from .._doubts import doubt, keeps_doubts
from .._geometry import HEAD_CENTER
from .._typing import CovarianceLike, Instance, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..realignment._make import build
from ..realignment._options import Method, Options, Reg
from ..realignment.arrays._arrays import Sensors, place
from ..realignment.arrays._destination import Destination
from ..realignment.arrays._mean import good_seconds, mean_position
from ..realignment.arrays._pair import match
from ..realignment.arrays.heads._frame import MatchHeads
from ..realignment.solvers._regularized import RegularizedSolver
from ..sensors._grad import Grad
from ..sensors._info import at_position
from ._course import Course
from ._matrices import TOLERANCE, Matrices
from ._operator import MovingRealignment
from ._options import LOCALISERS, Interp, Limit, Offsets, Tracking
from .tracking._clock import Recording, plain_spans
from .tracking._coil_signals import data_to_judge
from .tracking._follow import as_recording, follow
from .tracking._guards import Stamp
from .tracking._head_pos import HeadPos, load_head_pos
from .tracking._screening import UNKNOWN
from .tracking._trajectory import BRAIN, Trajectory, displacements

_LONG_LOST = 5.0  # seconds without a position that deserve a warning beside the marks


@keeps_doubts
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
    is_room = _is_empty_room(inst, source)
    given = _run_of_empty_room(inst, source, head_pos, tracking) if is_room else inst
    run = as_recording(given)
    if not good_seconds(run):
        raise ValueError("The recording is annotated as bad throughout.")
    trajectory = follow(run, head_pos, tracking)
    center = mean_position(trajectory.positions, trajectory.weights(run))
    if isinstance(destination, str) and destination == "mean":
        destination = center
    pair = match(_placed(source, center), destination, options)

    # An empty room must take its run's operator, so it has no say in it.
    data = [source] if isinstance(source, Instance) else [] if is_room else [inst]
    data = [
        data_to_judge(one, trajectory, trajectory.spans if one is given else None)
        for one in conditions or data
    ]
    # The table stays in the run's own head frame, and the pair is in the common one.
    change = pair.head_frame.change
    goal = center
    if pair.motion is not None:
        goal = np.linalg.inv(change) @ pair.motion @ change @ center
    distances, limit = displacements(trajectory.positions, goal), tracking.max_distance
    too_far = f"BAD_head_over_{1e3 * limit:g}mm_away"
    trajectory = trajectory.marked(distances > limit, too_far)
    weights, from_center = trajectory.weights(run), np.linalg.inv(change @ center)
    motions = _nearest_to_helmet(
        change @ trajectory.positions[weights > 0] @ from_center
    )
    note = f", following {len(weights)} head positions"
    mean, solver = build(pair, options, motions, note, data)
    # Interpolation can overshoot a limit on the noise, which the user's own must not.
    tolerance = TOLERANCE / (1 if options.max_noise_gain is None else 8)

    @one_blas_thread()
    def solve(position: np.ndarray) -> np.ndarray:
        return solver.matrix(change @ position @ from_center)

    matrices = Matrices.along(trajectory, mean, solve, tolerance)
    if isinstance(solver, RegularizedSolver):  # interpolation errs more than rounding
        solver.quick = matrices.precision is np.float32
    stamps = Stamp.of(run.info), Stamp.of(inst.info) if is_room else None
    course = Course(trajectory, *stamps, center, distances, weights, tracking)
    _report(trajectory)
    return MovingRealignment(mean, course, matrices)


def _is_empty_room(inst: Instance, source: Sensors) -> bool:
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


def _run_of_empty_room(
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


def _nearest_to_helmet(motions: np.ndarray) -> np.ndarray:
    """Select the movements that bring the helmet nearest, on each side of the head."""
    moved = motions[:, :3, :3] @ BRAIN.T + motions[:, :3, 3:]
    return motions[np.unique(np.sum(moved * (BRAIN - HEAD_CENTER).T, 1).argmin(axis=0))]


def _report(trajectory: Trajectory) -> None:
    for description, seconds in trajectory.seconds_by_mark().items():
        logger.info(f"    {description}: {seconds:.1f} s")
    lost, whole = trajectory.bad_seconds(UNKNOWN), trajectory.duration
    if not trajectory.per_trial and lost > min(_LONG_LOST, 0.9 * whole):
        unknown = [(a, b) for a, b, kind in trajectory.bad if kind == UNKNOWN]
        start, stop = max(unknown, key=np.ptp)
        doubt(
            "Marked as bad",
            f"The head's position is unknown for {lost:.1f} of {whole:.1f} s, longest "
            f"from {start:.1f} to {stop:.1f} s, and that time is marked as bad. If the "
            "tracking was not lost, see max_gap=, gof_limit= and dist_limit=.",
        )
