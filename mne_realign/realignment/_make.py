"""Build a realignment operator."""

import mne
import numpy as np
from mne.utils import logger
from scipy.linalg import orth

from .._geometry import HEAD_CENTER, angle_degrees, move
from .._mne import sss_rank, warn
from .._names import list_names
from .._typing import CovarianceLike, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..forward._layer import SourceLayer, make_source_layer
from ..forward._models import LocalSpheres
from ..forward._prior import DipolePrior, MonopolePrior
from ..sensors._grad import Grad, helmet
from ._arrays import Sensors
from ._destination import Destination
from ._knosche import KnoscheSolver
from ._operator import Realignment
from ._options import Method, Options, Reg
from ._output_info import operator_info
from ._pair import ArrayPair, match
from ._projectors import proj_vectors
from ._records import FieldModel, Geometry, Inputs, Outputs, Summary
from ._regularized import RegularizedSolver
from ._solution import Solution, noise_levels

# Past these, a result draws a warning.
LARGE_DISTANCE, LARGE_DEGREES, LARGE_ERROR, LARGE_GAIN = 0.025, 20.0, 0.2, 2.0

Solver = KnoscheSolver | RegularizedSolver


@mne.verbose
@Options.document
def make_realignment(
    source: Sensors,
    destination: Destination,
    *,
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
    verbose: Verbose = None,
) -> Realignment:
    """Build the operator that takes MEG data to another head position or array.

    It depends on geometry alone, so one operator serves all conditions of a run.

    Parameters
    ----------
    source : Info | Raw | Epochs | Evoked | Grad
        The sensors as they recorded.
    destination : Info | Raw | Epochs | Evoked | Grad | Transform | path-like | list
        The sensors wanted: those of a recording, a FieldTrip array or a file; the
        source's own at a device-to-head position (a Transform, a 4 x 4 array or a
        translation); ``"neuromag"``, ``"ctf151"`` or ``"ctf275"`` at a standard
        position; or the mean of a list, weighted by good recording time.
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
    """
    options = Options.from_arguments(locals())
    return build(match(source, destination, options), options)[0]


def build(
    pair: ArrayPair, options: Options, motions: np.ndarray | None = None, note: str = ""
) -> tuple[Realignment, Solver]:
    """Build the operator, and a solver for the source array's further ``motions``."""
    logger.info(f"Realigning {pair.good.sum()} MEG channels to {len(pair.names_out)}")
    sensors = [helmet(pair.source), helmet(pair.destination)]
    if motions is not None:
        sensors += [move(motion, sensors[0]) for motion in motions]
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
    solver: Solver
    if options.method == "knosche":
        solver = KnoscheSolver(pair, layer, options.prune_ratio)
    else:
        # Local spheres give each coil a field of its own, which no monopoles can match.
        quick = motions is not None and not isinstance(layer.model, LocalSpheres)
        prior = MonopolePrior(layer) if quick else DipolePrior(layer)
        solver = RegularizedSolver(pair, prior, options.reg, options.noise_cov)
    op = _assemble(pair, layer, solver.solve(), options.method, note)
    _report(pair, op)
    return op, solver


def _assemble(
    pair: ArrayPair, layer: SourceLayer, solution: Solution, method: str, note: str
) -> Realignment:
    matrix = np.zeros((len(pair.names_out), len(pair.names_in)))
    matrix[:, pair.good] = solution.matrix
    distance = angle = np.nan
    summary = f"{method}, to another array"
    if pair.motion is not None:
        distance = float(np.linalg.norm(move(pair.motion, HEAD_CENTER) - HEAD_CENTER))
        angle = float(np.radians(angle_degrees(pair.motion)))
        summary = (
            f"{method}, by {1e3 * distance:.1f} mm and {np.degrees(angle):.1f} deg"
        )
    rank, info = _rank(pair, solution.matrix), pair.source.info
    level_in, level_out = noise_levels(pair)
    destination = pair.destination
    rows = pair.rows_in
    return Realignment(
        matrix,
        Inputs(
            names=pair.names_in,
            fitted=pair.good,
            noise=level_in,
            ssp=proj_vectors(pair.projs, pair.names_fitted),
            all_names=pair.source.label,
            position=None if info is None else info["dev_head_t"]["trans"].copy(),
            grade=None if info is None else int(info.compensation_grade),
            locations=np.hstack([pair.source.chanpos[rows], pair.source.chanori[rows]]),
        ),
        Outputs(
            names=pair.names_out,
            info=operator_info(pair, f"{summary}{note}, rank {rank}"),
            noise=level_out,
            same_sensor=pair.same_sensor,
            same_device=pair.motion is not None,
            described=destination.info is not None or not _is_balanced(destination),
        ),
        FieldModel(solution.prior, solution.fit, solution.back),
        Geometry(
            coordsys=pair.source.coordsys or "neuromag",
            dipoles=layer.pos,
            sensors_in=helmet(pair.source),
            sensors_out=helmet(destination),
            scalp_rr=layer.scalp.rr,
            scalp_tris=layer.scalp.tris,
        ),
        Summary(method, solution.reg, rank, solution.expected_error, distance, angle),
    )


def _is_balanced(grad: Grad) -> bool:
    tra = grad.pick(grad.meg_label).tra
    return bool((np.count_nonzero(tra, axis=0) > 1).any())


def _rank(pair: ArrayPair, matrix: np.ndarray) -> int:
    applied = proj_vectors([p for p in pair.projs if p["active"]], pair.names_fitted)
    if applied.size:
        basis = orth(applied, 1e-2)
        matrix = matrix - matrix @ basis @ basis.T
    level_in, level_out = noise_levels(pair)
    meg = slice(len(pair.destination.meg_label))
    whitened = (matrix * level_in / level_out[:, np.newaxis])[meg]
    rank = int(np.sum(np.linalg.eigvalsh(whitened @ whitened.T) > 1e-10))
    after_sss = None if pair.source.info is None else sss_rank(pair.source.info)
    return rank if after_sss is None else min(rank, after_sss - applied.shape[1])


def _report(pair: ArrayPair, op: Realignment) -> None:
    bads = [
        name for name, good in zip(pair.names_in, pair.good, strict=True) if not good
    ]
    if bads:
        logger.info(f"    Left out of the fit as bad: {list_names(bads)}")
    if dropped := len(pair.projs) - len(pair.kept_projs):
        logger.info(
            f"{dropped} MEG projector(s) do not hold at the destination, and are "
            "removed"
        )
    if op.info.compensation_grade or op.info["comps"]:
        logger.info(
            f"    The output has compensation grade {op.info.compensation_grade}"
        )
    logger.info(f"    {op}")
    if op.distance > LARGE_DISTANCE or np.degrees(op.angle) > LARGE_DEGREES:
        warn(
            f"Large movement: {1e3 * op.distance:.0f} mm and "
            f"{np.degrees(op.angle):.0f} degrees. Accuracy falls with distance, so "
            "prefer a nearer destination."
        )
    if op.expected_error > LARGE_ERROR:
        warn(
            "Poor coverage: the source's sensors see too little of what the "
            f"destination's do, so expect an error of {op.expected_error:.0%}."
        )
    if op.noise_gain > LARGE_GAIN:
        remedy = "prune_ratio" if op.method == "knosche" else "reg"
        warn(
            f"High noise gain: sensor noise grows {op.noise_gain:.1f} times. Raise "
            f"{remedy}."
        )
