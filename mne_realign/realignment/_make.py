"""Build a realignment operator."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy.linalg import orth

from .._geometry import HEAD_CENTER, angle_degrees, move
from .._mne import check_option, sss_rank, warn
from .._names import list_names
from ..forward._layer import SourceLayer, make_source_layer
from ..forward._models import LocalSpheres
from ..forward._prior import DipolePrior, MonopolePrior
from ..sensors._grad import Grad, helmet
from ._arrays import as_array
from ._destination import resolve_destination
from ._knosche import KnoscheSolver
from ._operator import Realignment
from ._output_info import operator_info
from ._pair import ArrayPair
from ._projectors import proj_vectors
from ._regularized import RegularizedSolver
from ._solution import Solution, noise_levels

# Past these, a result draws a warning.
LARGE_DISTANCE, LARGE_DEGREES, LARGE_ERROR, LARGE_GAIN = 0.025, 20.0, 0.2, 2.0

Solver = KnoscheSolver | RegularizedSolver


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of :func:`make_realignment`."""

    method: str = "regularized"
    bem: Any = None
    trans: Any = None
    headshape: Any = None
    inward_shift: float | None = None
    n_dipoles: int = 642
    prune_ratio: float = 1e-3
    reg: float | str = "auto"
    noise_cov: Any = None
    picks: Any = None

    def __post_init__(self) -> None:
        check_option("method", self.method, ("regularized", "knosche"))
        if self.method == "knosche" and (
            self.reg != "auto" or self.noise_cov is not None
        ):
            raise ValueError(
                "method='knosche' takes prune_ratio, not reg or noise_cov."
            )
        if self.method == "regularized" and self.prune_ratio != Options.prune_ratio:
            raise ValueError(
                "prune_ratio needs method='knosche'; the default takes reg."
            )


@mne.verbose
def make_realignment(
    source: Any,
    destination: Any,
    *,
    method: str = "regularized",
    bem: Any = None,
    trans: Any = None,
    headshape: Any = None,
    inward_shift: float | None = None,
    n_dipoles: int = 642,
    prune_ratio: float = 1e-3,
    reg: float | str = "auto",
    noise_cov: Any = None,
    picks: Any = None,
    verbose: Any = None,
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
    method : "regularized" | "knosche"
        The second gives the numbers of FieldTrip's ``ft_megrealign``. See
        :doc:`/method`.
    bem : ConductorModel | SingleSphere | LocalSpheres | SingleShell | path-like | None
        The head model. By default a template skull, or for ``"knosche"`` a sphere, is
        fitted to the head shape.
    trans : Transform | path-like | None
        Between head and MRI, for a BEM or a head shape in the MRI frame.
    headshape : path-like | mesh | array, shape (n_points, 3) | None
        A surface to put the sources under, in place of the head model's: a FIF,
        FreeSurfer, MAT, text or mesh file; an MNE or FieldTrip surface; pyvista's
        PolyData; ``(points, triangles)``; or points. An unstated unit is inferred.
    inward_shift : float | None
        The depth of the sources, in metres: by default 0.01 under a shell or BEM, and
        0.025 under a sphere or head shape.
    n_dipoles : int
        The number of source positions, from 12 to 50,000. ``"knosche"`` with the
        default takes a coarser surface as it is, as FieldTrip does.
    prune_ratio : float
        For ``"knosche"``: the smallest singular value kept, relative to the largest.
    reg : float | "auto"
        For ``"regularized"``: noise power over brain power. ``"auto"`` takes the least
        that holds the noise gain to 1.45, and to 3 at any one channel.
    noise_cov : Covariance | path-like | None
        For ``"regularized"``: an empty room's covariance, to weight the channels by.
    picks : str | array-like | slice | None
        The channels to fit, by default all MEG channels. Bad and reference channels are
        never fitted. The output has all the destination's channels regardless.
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
    options = Options(
        method=method,
        bem=bem,
        trans=trans,
        headshape=headshape,
        inward_shift=inward_shift,
        n_dipoles=n_dipoles,
        prune_ratio=prune_ratio,
        reg=reg,
        noise_cov=noise_cov,
        picks=picks,
    )
    return build(match(source, destination, options), options)[0]


def match(
    source: Any, destination: Any, options: Options, available: list[str] | None = None
) -> ArrayPair:
    """Resolve both ends and match their channels, fitting only those ``available``."""
    grad = as_array(source)
    target = resolve_destination(destination, grad, anchors=options.method == "knosche")
    return ArrayPair.match(grad, target, options.picks, available)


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
    return Realignment(
        matrix=matrix,
        ch_names_in=pair.names_in,
        ch_names_out=pair.names_out,
        info=operator_info(pair, f"{summary}{note}, rank {rank}"),
        method=method,
        reg=solution.reg,
        rank=rank,
        expected_error=solution.expected_error,
        distance=distance,
        angle=angle,
        source_pos=layer.pos,
        _source_names=pair.source.label,
        _source_position=None if info is None else info["dev_head_t"]["trans"].copy(),
        _source_grade=None if info is None else int(info.compensation_grade),
        _same_device=pair.motion is not None,
        _described=destination.info is not None or not _is_balanced(destination),
        _good=pair.good,
        _carried=pair.carried_fitted,
        _nuisance=proj_vectors(pair.projs, pair.names_fitted),
        _level_in=level_in,
        _level_out=level_out,
        _fit=solution.fit,
        _back=solution.back,
        _prior=solution.prior,
        _coordsys=pair.source.coordsys or "neuromag",
        _sensors_in=helmet(pair.source),
        _sensors_out=helmet(destination),
        _scalp_rr=layer.scalp.rr,
        _scalp_tris=layer.scalp.tris,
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
