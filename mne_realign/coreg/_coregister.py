"""Refine the coregistration of MEG and MRI from the MEG signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from threadpoolctl import threadpool_limits

from .._mne import check_option, warn
from .._typing import Picks, Rng, TransformLike, Verbose
from ..io._files import PathLike
from ..io._recording import mri_to_head
from ..realignment.arrays.heads._frame import MatchHeads
from ..sensors._grad import Grad
from . import _guard
from ._anatomy import (
    ConductorLike,
    CortexLike,
    as_conductor,
    as_cortex,
    check_in_helmet,
    inside_conductor,
)
from ._cortex import Cortex
from ._covariance import Band, measure
from ._fields import Conductor
from ._freesurfer import SURFACES
from ._objective import SourceModel, Term
from ._pose import matrix_pose, mean_distance, pose_matrix
from ._posterior import Posterior, StartError, start_deviations
from ._result import Coregistration
from ._runs import Covariances, Recordings, Run, as_bands, as_runs, in_one_head_frame
from ._search import Estimate, search_evidence
from ._threads import make_mapper
from .sam._files import ctf_to_head
from .sam._score import MIN_VERTICES, SamOptions, SamTrace, search_sam

_N_LANDMARKS = 100  # points of the cortex, over which errors are averaged


@mne.verbose
def coregister(
    inst: Recordings,
    trans: TransformLike | None,
    src: CortexLike,
    bem: ConductorLike,
    *,
    start_error: StartError = "fiducials",
    method: Literal["evidence", "sam"] = "evidence",
    fmin: float | Sequence[float] = 17.0,
    fmax: float | Sequence[float] = 25.0,
    notch: float | None = None,
    data_cov: Covariances = None,
    noise_cov: Covariances = None,
    match_heads: MatchHeads = "auto",
    picks: Picks = None,
    max_distance: float = 0.015,
    subjects_dir: PathLike | None = None,
    surface: Literal["white", "smoothwm", "pial"] = "white",
    method_params: Mapping[str, float | str | None] | None = None,
    trust_position: bool = False,
    rng: Rng = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> Coregistration:
    """Refine the head-to-MRI transform, so that the cortex's normals explain the data.

    .. warning:: This is **experimental**. The gain in accuracy has been shown in
       simulation only, and the one real subject at hand does not confirm it; see
       :doc:`/coregistration`.

    If a correction might do harm, the start is kept and a warning says why.

    Parameters
    ----------
    inst : Raw | Epochs | Info | list
        Some minutes of spontaneous activity. It is not changed, and need not be loaded.
        Bad channels and segments are left out, and all SSP projectors are applied. An
        Info needs ``data_cov``. A list holds one person's runs, each at its own
        ``dev_head_t``; they share the correction.
    trans : Transform | path-like | None
        The starting transform between head and MRI, for the first run. With SAM's files
        it may be None; the MRI frame is then theirs.
    src : SourceSpaces | str | dict | path-like
        The cortex: a source space, the name of a FreeSurfer subject, an atlas from
        :func:`read_sam_atlas`, or a file of either. A surface source space counts with
        all its vertices, whatever its spacing.
    bem : ConductorModel | SingleShell | dict | path-like
        The conductor: a BEM solution, an inner skull, a single shell, a hull from
        :func:`read_sam_hull`, a sphere (seldom enough), or a file. A model, atlas or
        hull in a head frame is taken to be placed as ``trans`` has it.
    start_error : "fiducials" | "headshape" | "headcast" | tuple of float
        How good ``trans`` is: how it was made, or its standard error on each axis as
        ``(metres, degrees)``, or as three of each. The names stand for ``(0.003, 2)``,
        ``(0.0015, 1.2)`` and ``(0.0005, 0.4)``. What the data see less well than this
        stays near the start.
    method : "evidence" | "sam"
        The likelihood of the covariance, or the score of NIH's ``sam_coreg``. The same
        guard judges the result of either. SAM's score takes one run and one band.
    fmin, fmax : float | list of float
        The band, in Hz, or several that do not overlap. A Covariance has its own.
    notch : float | None
        A mains frequency, whose multiples are left out of the band.
    data_cov : Covariance | path-like | list | None
        The covariance of each run, to use in place of its samples. The ``highpass``
        and ``lowpass`` of the Info should be those of its data.
    noise_cov : Covariance | Raw | path-like | list | None
        An empty room, processed like the data, or one for each run. Its patterns
        are modelled as noise.
    match_heads : "auto" | bool | list of Transform
        Runs that were digitised on different days are brought into the head frame of
        the first, by their points on the scalp or by a transform to the MRI for each;
        see :doc:`/sessions`. ``fit.trans_of(run)`` then gives each its own transform.
        False takes all head frames for one.
    picks : str | array-like | slice | None
        The channels to use, by default all MEG. Bad and other channels never count.
    max_distance : float
        The most that the cortex may move on average, in metres.
    subjects_dir : path-like | None
        Where to find a subject, by default ``SUBJECTS_DIR``.
    surface : "white" | "smoothwm" | "pial"
        The surface to read for a subject.
    method_params : dict | None
        The settings of ``method="sam"``, such as ``dict(correlation="spearman")``;
        :doc:`/sam` lists them.
    trust_position : bool
        Whether to accept a ``dev_head_t`` that looks like a reader's placeholder.
    rng : int | numpy.random.Generator | None
        The seed of the guard's shuffles and of SAM's meshes.
    n_jobs : int | None
        The number of threads for independent evaluations; -1 means all cores. The
        linear algebra itself gets one, as its threads stall on a busy machine.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    fit : Coregistration
        ``fit.trans`` is the refined transform, or the start unless ``fit.informative``.

    Examples
    --------
    A start that is 5 mm off is corrected from two minutes of simulated activity.

    >>> import mne
    >>> import numpy as np
    >>> import mne_realign as mr
    >>> head = mr.SimulatedHead(rng=0)
    >>> rr, nn = head.random_dipoles(600)
    >>> moments = 1e-8 * np.random.default_rng(0).standard_normal((600, 12000))
    >>> info = head.make_info("ctf151", sfreq=100)
    >>> raw = head.make_raw(info, rr, nn, moments, noise=1)
    >>> src = mne.setup_volume_source_space(pos={"rr": rr, "nn": nn}, verbose=False)
    >>> start = mne.Transform("head", "mri", mne.transforms.translation(x=0.005))
    >>> fit = mr.coregister(raw, start, src, head.bem, rng=0, verbose=False)
    >>> round(fit.distance_mm)
    5
    """
    check_option("method", method, ("evidence", "sam"))
    check_option("surface", surface, SURFACES)
    if method_params and method != "sam":
        raise ValueError("method_params belongs to method='sam'. Leave it out.")
    options, deviations = SamOptions.of(method_params), start_deviations(start_error)
    if not 0 < max_distance <= 0.03:
        raise ValueError(f"max_distance must be 0 to 0.03 m; got {max_distance:g}.")
    runs = as_runs(inst, data_cov, noise_cov, trust_position)
    bands = as_bands(fmin, fmax, notch, runs)
    if method == "sam" and len(runs) * len(bands) > 1:
        raise ValueError(
            "SAM's score takes one run and one band. Use method='evidence'."
        )
    runs, frames = in_one_head_frame(runs, match_heads)
    rng, run, info = np.random.default_rng(rng), make_mapper(n_jobs), runs[0].info
    to_head = None if trans is None else mri_to_head(trans, "The cortex")

    # BLAS threads wait for each other by spinning, which takes ages on a busy machine.
    with threadpool_limits(1):
        model = as_conductor(bem, info, to_head)
        cortex = as_cortex(src, info, to_head, subjects_dir, surface)
        grads = [Grad.from_info(r.info, accuracy="normal", proj=False) for r in runs]
        cortex = inside_conductor(cortex, model, grads[0].pick(grads[0].meg_label))
        start = _starting_transform(trans, info)
        points = apply_trans(start, cortex.rr)
        fit = Coregistration(
            method, start, info.copy(), points, cortex.centroid, _frames=frames
        )
        logger.info(f"Refining the coregistration of {len(points)} vertices ({method})")
        terms, fit = _gather(fit, runs, grads, bands, picks, cortex)
        if terms:
            conductor, sam = Conductor(model), None
            if method == "sam":  # its settings may be unusable, so it goes first
                sam = search_sam(
                    conductor, terms[0], options, cortex, info, max_distance, rng, run
                )
            coarse, fine = (
                SourceModel(conductor, cortex, fine=f) for f in (False, True)
            )
            estimate = search_evidence(terms, coarse, fine, max_distance, run)
            logger.info("    Comparing the true normals with shuffled ones")
            rough = estimate.objective.with_sources(coarse, estimate.terms)
            margins = _guard.shuffle_margins(estimate, rough, coarse, rng, run)
            errors = np.hypot(
                _guard.conductor_errors(model),
                _guard.matching_error([frame for _, frame in frames]),
            )
            fit = _judge(fit, estimate, margins, errors, sam, deviations, max_distance)
            fit = replace(fit, _score=rough.score if sam is None else sam.score)
    if fit.informative:
        logger.info(fit.summary())
    else:
        warn(fit.summary())
    return fit


def _gather(
    fit: Coregistration,
    runs: Sequence[Run],
    grads: Sequence[Grad],
    bands: Sequence[Band],
    picks: Picks,
    cortex: Cortex,
) -> tuple[list[Term], Coregistration]:
    """Measure each band of each run. Note their length, or why none will do."""
    terms, refusals, seconds = [], [], np.zeros(len(runs))
    for index, (run, grad) in enumerate(zip(runs, grads, strict=True)):
        check_in_helmet(cortex, grad.pick(grad.meg_label))
        for band in bands:
            found = measure(*run, band, picks)
            name = f"Run {index + 1}"
            if not isinstance(run.data, mne.Covariance):
                name += f", {band.fmin:g}-{band.fmax:g} Hz"
            logger.info(
                f"    {name}: {len(found.names)} channels, rank {len(found.data)}, "
                f"{found.n_samples:.0f} independent samples"
            )
            if refusal := _guard.too_little_data(found):
                refusals.append((name, *refusal))
            else:
                terms.append(Term.of(grad, found, cortex))
                seconds[index] = found.seconds
    if not terms:
        _, reason, minutes = refusals[0]
        return [], replace(fit, reason=reason, minutes_needed=minutes)
    for name, reason, _ in refusals:
        warn(f"{name}, is left out, because {reason}.")
    return terms, replace(fit, minutes=seconds.sum() / 60)


def _judge(
    fit: Coregistration,
    estimate: Estimate,
    margins: Sequence[np.ndarray],
    known_errors: np.ndarray,
    sam: SamTrace | None,
    deviations: np.ndarray,
    max_distance: float,
) -> Coregistration:
    """Fill in where the search ended, the correction, and the guard's verdict on it."""
    points = apply_trans(np.linalg.inv(fit.start["trans"]), fit.cortex)
    offsets = points[:: len(points) // _N_LANDMARKS] - fit.pivot
    checks = _guard.check(estimate, margins, fit.minutes, offsets, known_errors)
    posterior = Posterior.of(estimate.pose, checks.covariance, deviations)
    best = pose_matrix(estimate.pose, fit.pivot)
    pose, end, history = posterior.mean, best, estimate.history
    if sam is not None:  # the evidence only serves to judge SAM's result
        end, history = sam.to_matrix(sam.values), sam.history()
        pose = matrix_pose(end, fit.pivot)
    risk = posterior.risk(pose, offsets)
    reason = _guard.objection(checks, risk, max_distance if estimate.bounded else None)
    if sam is not None:
        reason = _objection_to_sam(sam, best, points) or reason
    return replace(
        fit,
        candidate=mne.Transform("head", "head", end),
        reason=reason,
        uncertainty=np.full(6, np.inf) if reason else posterior.uncertainty(pose),
        history=history,
        margins=checks.margins,
        local_margins=checks.local_margins,
        error_mm=math.inf if reason else 1e3 * posterior.error(pose, offsets),
        data_error_mm=1e3 * checks.error,
        risk=risk,
        cortex_confirmed=checks.cortex_confirmed,
        halves=estimate.halves,
        halves_apart_mm=1e3 * checks.halves_apart,
        minutes_needed=checks.minutes_needed,
        sam_trials=None if sam is None else sam.trials,
        sam_scatters=[] if sam is None else list(map(np.column_stack, sam.scatters)),
        _weighed=pose_matrix(pose, fit.pivot),
    )


def _objection_to_sam(
    sam: SamTrace, best: np.ndarray, points: np.ndarray
) -> str | None:
    """Compare SAM's result with the movement that has the best evidence."""
    if np.isnan(sam.trials[:, 7]).all():
        return (
            f"fewer than {MIN_VERTICES} vertices passed min_snr, min_span and "
            "max_angle. Loosen them"
        )
    before = mean_distance(best, points)
    after = mean_distance(np.linalg.solve(sam.to_matrix(sam.values), best), points)
    if after < before:
        return None
    return (
        f"SAM's search ended {1e3 * after:.1f} mm from the pose that best explains "
        f"the data, having begun {1e3 * before:.1f} mm from it. Use method='evidence'"
    )


def _starting_transform(trans: TransformLike | None, info: mne.Info) -> mne.Transform:
    if trans is None:
        return mne.Transform("head", "mri", np.linalg.inv(ctf_to_head(info)))
    if isinstance(trans, mne.Transform) and trans.from_str == "head":
        return trans.copy()
    return mne.Transform("head", "mri", np.linalg.inv(mri_to_head(trans)))
