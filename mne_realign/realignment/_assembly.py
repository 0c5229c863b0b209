"""Put an operator together from its matrix and what is known of it."""

import numpy as np
from mne.transforms import apply_trans

from .._geometry import HEAD_CENTER, angle_degrees
from .._mne import sss_rank
from ..forward._layer import SourceLayer
from ..sensors._grad import Grad, helmet
from ._history import SHARED
from ._operator import Realignment
from ._options import Options
from ._projectors import proj_vectors, ssp_basis
from ._records import Geometry, Inputs, Outputs, Summary
from .arrays._pair import ArrayPair
from .output._output_info import operator_info
from .output._rank import matrix_rank
from .solvers._shared_filter import SharedFilter
from .solvers._solver import Solution, noise_levels

# At these distances, in metres, a lower limit on the noise gain displaces sources.
_SAFE_GAINS = (0.005, 0.01, 0.02), (0.9, 1.15, 1.7)


def assemble(
    pair: ArrayPair,
    layer: SourceLayer,
    solution: Solution,
    options: Options,
    suspects: list[str] | None,
    note: str,
) -> Realignment:
    """Return the operator with its records. ``note`` goes into its history."""
    method = options.method + ", denoised" * options.denoise
    method += f" {SHARED}" * isinstance(options.data_cov, SharedFilter)
    matrix = np.zeros((len(pair.names_out), len(pair.names_in)))
    matrix[:, pair.good] = solution.matrix
    distance = angle = np.nan
    summary = f"{method}, to another array"
    if pair.motion is not None:
        distance = float(
            np.linalg.norm(apply_trans(pair.motion, HEAD_CENTER) - HEAD_CENTER)
        )
        angle = float(np.radians(angle_degrees(pair.motion)))
        summary = (
            f"{method}, by {1e3 * distance:.1f} mm and {np.degrees(angle):.1f} deg"
        )
    if (frame := pair.head_frame).moves:
        summary += f", head frame moved by {1e3 * frame.distance:.1f} mm"
    # What describes the input goes back into the frame in which it was recorded.
    back = np.linalg.inv(frame.change)
    source = pair.source.transform(back) if frame.moves else pair.source
    rank, info = _rank(pair, solution.matrix), source.info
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
            locations=np.hstack([source.chanpos[rows], source.chanori[rows]]),
        ),
        Outputs(
            names=pair.names_out,
            info=operator_info(pair, f"{summary}{note}, rank {rank}", solution.sss),
            noise=level_out,
            same_sensor=pair.same_sensor,
            same_device=pair.motion is not None,
            described=destination.info is not None or not _is_balanced(destination),
        ),
        solution.model,
        Geometry(
            coordsys=pair.source.coordsys or "neuromag",
            dipoles=apply_trans(back, layer.pos),
            sensors_in=helmet(source),
            sensors_out=apply_trans(back, helmet(destination)),
            scalp_rr=apply_trans(back, layer.scalp.rr),
            scalp_tris=layer.scalp.tris,
        ),
        Summary(
            method=options.method,
            reg=solution.reg,
            rank=rank,
            expected_error=solution.expected_error,
            distance=distance,
            angle=angle,
            denoised=options.denoise,
            shrinks=_shrinks(options, distance),
            screened=suspects is not None,
            suspects=tuple(suspects or ()),
        ),
        frame,
    )


def _shrinks(options: Options, distance: float) -> bool:
    """Tell whether the user's choices make MNE's own forward model unsafe."""
    needed = np.interp(np.nan_to_num(distance, nan=np.inf), *_SAFE_GAINS)
    low_gain = options.max_noise_gain is not None and options.max_noise_gain < needed
    return bool(options.denoise or options.method == "knosche" or low_gain)


def _is_balanced(grad: Grad) -> bool:
    tra = grad.pick(grad.meg_label).tra
    return bool((np.count_nonzero(tra, axis=0) > 1).any())


def _rank(pair: ArrayPair, matrix: np.ndarray) -> int:
    applied = proj_vectors([p for p in pair.projs if p["active"]], pair.names_fitted)
    if applied.size:
        basis = ssp_basis(applied)
        matrix = matrix - matrix @ basis @ basis.T
    level_in, level_out = noise_levels(pair)
    meg = slice(len(pair.destination.meg_label))
    whitened = (matrix * level_in / level_out[:, np.newaxis])[meg]
    rank = matrix_rank(whitened)
    after_sss = None if pair.source.info is None else sss_rank(pair.source.info)
    return rank if after_sss is None else min(rank, after_sss - applied.shape[1])
