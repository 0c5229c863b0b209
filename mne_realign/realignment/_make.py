"""Build a realignment operator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger

from .._blas import one_blas_thread
from .._doubts import doubt, keeps_doubts
from .._names import list_names
from .._typing import CovarianceLike, Instance, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..forward._layer import make_source_layer
from ..forward._models import LocalSpheres
from ..forward._prior import DipoleFields, MonopoleFields
from ..sensors._grad import helmet
from ._assembly import assemble
from ._operator import Realignment
from ._options import Method, Options, Reg
from .arrays._arrays import Sensors
from .arrays._destination import Destination
from .arrays._pair import ArrayPair, match
from .arrays._pieces import check_one_position
from .arrays.heads._ends import with_moved_head
from .arrays.heads._frame import MatchHeads
from .screening._channels import screen_source
from .solvers._choice import regularized_solver
from .solvers._expected import ExpectedFields
from .solvers._knosche import KnoscheSolver
from .solvers._solver import Solver

# Past these, a result draws a warning.
LARGE_DISTANCE, LARGE_DEGREES, LARGE_ERROR, LARGE_GAIN = 0.025, 20.0, 0.2, 2.1
LARGE_LOSS = 0.5  # of the brain's field, to denoising; single trials lose a fifth


@keeps_doubts
@mne.verbose
@Options.document
def make_realignment(
    source: Sensors,
    destination: Destination,
    *,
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
    verbose: Verbose = None,
) -> Realignment:
    """Build the operator that takes MEG data to another head position or array.

    Without ``denoise`` and ``auto_bads`` it depends on geometry alone, so one operator
    serves all conditions of a run.

    Parameters
    ----------
    source : Info | Raw | Epochs | Evoked | Grad
        The sensors as they recorded. Data are searched for noisy and flat channels.
    destination : Info | Raw | Epochs | Evoked | Grad | Transform | path-like | list
        The sensors wanted: those of a recording, a FieldTrip array or a file; the
        source's own at a device-to-head position (a Transform, a 4 x 4 array or a
        translation); ``"neuromag"``, ``"ctf151"`` or ``"ctf275"`` at a standard
        position; or the mean of a list, weighted by good recording time. ``"planar"``
        is two planar gradiometers at each of the source's sites, and
        ``["planar", other]`` the same at the sites and position of ``other``.
    {Options}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    op : Realignment
        The operator.

    See Also
    --------
    realign, make_moving_realignment

    Examples
    --------
    >>> import mne_realign as mr
    >>> info = mr.SimulatedHead(rng=0).make_info(shift=(0, 0, 0.008))
    >>> op = mr.make_realignment(info, "neuromag")
    >>> print(f"{1000 * op.distance:.0f} mm, noise gain {op.noise_gain:.1f}")
    8 mm, noise gain 1.1
    """
    options = Options.from_arguments(locals())
    data = [source] if isinstance(source, Instance) else []
    return build(match(source, destination, options), options, data=data)[0]


@one_blas_thread()
def build(
    pair: ArrayPair,
    options: Options,
    motions: np.ndarray | None = None,
    note: str = "",
    data: Sequence[Instance] = (),
) -> tuple[Realignment, Solver]:
    """Build the operator, and a solver for the source array's further ``motions``.

    ``data`` are from the source. They are screened, and ``denoise`` learns from them.
    ``note`` goes into the processing record.
    """
    if options.auto_bads and not data:
        raise ValueError(
            "auto_bads=True looks at data, and the source has none. Give a recording."
        )
    for one in data if motions is None and not options.trust_position else ():
        check_one_position(one)
    logger.info(f"Realigning {pair.good.sum()} MEG channels to {len(pair.names_out)}")
    sensors = [helmet(pair.source), helmet(pair.destination)]
    if motions is not None:
        sensors += [apply_trans(motion, sensors[0]) for motion in motions]
    options = with_moved_head(options, pair.source, pair.head_frame.model_change)
    layer = make_source_layer(
        pair.source,
        np.vstack(sensors),
        bem=options.bem,
        trans=options.trans,
        headshape=options.headshape,
        inward_shift=options.inward_shift,
        n_dipoles=options.n_dipoles,
        like_fieldtrip=options.method == "knosche",
    )
    suspects = None
    if data or options.method != "knosche":
        brain: DipoleFields | MonopoleFields = DipoleFields(layer)
        # Local spheres give each coil a field of its own, which no monopoles can match.
        if motions is not None and not isinstance(layer.model, LocalSpheres):
            brain = MonopoleFields(layer, compress=not options.denoise)
        expected_at = cache(
            partial(ExpectedFields, pair.source, layer=layer, brain=brain)
        )
    if data:
        suspects, faulty = screen_source(
            pair,
            expected_at(pair.destination).source,
            layer.scalp.rr,
            data,
            options.auto_bads,
        )
        pair = _leave_out(pair, faulty) if options.auto_bads else pair
    solver: Solver
    if options.method == "knosche":
        solver = KnoscheSolver(pair, layer, options.prune_ratio)
    else:
        solver = regularized_solver(
            pair, expected_at, options, data, motions is not None
        )
    op = assemble(pair, layer, solver.solve(), options, suspects, note)
    _report(pair, op, options)
    return op, solver


def _leave_out(pair: ArrayPair, names: list[str]) -> ArrayPair:
    """Treat more channels as bad."""
    stays = ~np.isin(pair.names_fitted, names)
    places = np.r_[np.where(stays, np.cumsum(stays) - 1, -1), -1]
    good = pair.good & ~np.isin(pair.names_in, names)
    return replace(pair, good=good, same_sensor=places[pair.same_sensor])


def _report(pair: ArrayPair, op: Realignment, options: Options) -> None:
    bads = [
        name for name, good in zip(pair.names_in, pair.good, strict=True) if not good
    ]
    if pair.head_frame.summary:
        logger.info(f"    Head frame: {pair.head_frame.summary}")
    if pair.head_frame.doubt:
        doubt("Head frame", pair.head_frame.doubt)
    if bads:
        logger.info(f"    Left out of the fit as bad: {list_names(bads)}")
    if dropped := len(pair.projs) - len(pair.kept_projs):
        logger.info(f"    MEG projectors removed, as they do not hold there: {dropped}")
    if op.info.compensation_grade or op.info["comps"]:
        logger.info(
            f"    The output has compensation grade {op.info.compensation_grade}"
        )
    logger.info(f"    {op}")
    if op.distance > LARGE_DISTANCE or np.degrees(op.angle) > LARGE_DEGREES:
        doubt(
            "Movement",
            f"Large movement: {1e3 * op.distance:.0f} mm and "
            f"{np.degrees(op.angle):.0f} degrees. Accuracy falls with distance, so "
            "prefer a nearer destination.",
        )
    if options.denoise and op.expected_error > LARGE_LOSS:
        doubt(
            "Expected error",
            "Weak signal: along with the noise, denoise=True will remove about "
            f"{op.expected_error:.0%} of the brain's field. Average more data first.",
        )
    if not options.denoise and op.expected_error > LARGE_ERROR:
        doubt(
            "Expected error",
            "Poor coverage: the source's sensors see too little of what the "
            f"destination's do, so expect an error of {op.expected_error:.0%}.",
        )
    # Denoising amplifies only where it has found the noise to be weak.
    chosen = options.denoise or options.max_noise_gain is not None
    if op.noise_gain > LARGE_GAIN and not chosen:
        remedy = "prune_ratio" if op.method == "knosche" else "reg"
        doubt(
            "Noise gain",
            f"High noise gain: sensor noise grows {op.noise_gain:.1f} times. Raise "
            f"{remedy}=.",
        )
