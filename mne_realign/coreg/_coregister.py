"""Refine the coregistration of MEG and MRI from the MEG signal."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import joblib
import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from threadpoolctl import threadpool_limits

from .._geometry import axes_transform
from .._mne import check_option, get_trans, validate_type, warn
from ..forward._convert import _mri_to_head
from ..sensors._grad import Grad
from . import _guard
from ._anatomy import Cortex, as_conductor, as_cortex, inside_conductor
from ._covariance import Band, measure
from ._evidence import Evidence
from ._fields import MovingSensors
from ._freesurfer import SURFACES
from ._objective import Objective, make_objectives
from ._pose import matrix_pose, mean_distance, pose_matrix
from ._result import Coregistration
from ._search import search_evidence
from .sam._files import ctf_to_head
from .sam._score import MIN_VERTICES, SamOptions, SamScore, SamTrace, search_sam


@mne.verbose
def coregister(
    inst: Any,
    trans: Any,
    src: Any,
    bem: Any,
    *,
    method: str = "evidence",
    fmin: float = 17.0,
    fmax: float = 25.0,
    notch: float | None = None,
    data_cov: Any = None,
    noise_cov: Any = None,
    picks: Any = None,
    max_distance: float = 0.015,
    subjects_dir: Any = None,
    surface: str = "white",
    method_params: Mapping[str, Any] | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> Coregistration:
    """Refine the head-to-MRI transform, so that the cortex's normals explain the data.

    If the data cannot locate this cortex, the start is kept and a warning says why. The
    gain in accuracy has been shown in simulation only; see :doc:`/coregistration`.

    Parameters
    ----------
    inst : Raw | Epochs | Info
        Some minutes of spontaneous activity. It is not changed, and need not be loaded.
        Bad channels and segments are left out, and all SSP projectors are applied. An
        Info needs ``data_cov``.
    trans : Transform | path-like | None
        The starting transform between head and MRI. With SAM's files it may be None;
        the MRI frame is then theirs.
    src : SourceSpaces | str | dict | path-like
        The cortex: a source space, the name of a FreeSurfer subject, an atlas from
        :func:`read_sam_atlas`, or a file of either. A surface source space counts with
        all its vertices, whatever its spacing.
    bem : ConductorModel | SingleShell | dict | path-like
        The conductor: a BEM solution (best), a Nolte model, a sphere, an inner skull,
        a hull from :func:`read_sam_hull`, or a file. A model, atlas or hull in a head
        frame is taken to be placed as ``trans`` has it.
    method : "evidence" | "sam"
        The likelihood of the covariance, or the score of NIH's ``sam_coreg``. The same
        guard judges the result of either.
    fmin, fmax : float
        The band, in Hz. It does not apply to a Covariance.
    notch : float | None
        A mains frequency, whose multiples are left out of the band.
    data_cov : Covariance | path-like | None
        The covariance to use in place of the samples. The ``highpass`` and ``lowpass``
        of the Info should be those of its data.
    noise_cov : Covariance | Raw | path-like | None
        An empty room, processed like the data. Its patterns are modelled as noise.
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
    rng : int | numpy.random.Generator | None
        The seed of the guard's shuffles and of SAM's meshes.
    n_jobs : int | None
        The number of threads for independent evaluations; -1 means all cores.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    fit : Coregistration
        ``fit.trans`` is the refined transform, or the start unless ``fit.informative``.
    """
    check_option("method", method, ("evidence", "sam"))
    check_option("surface", surface, SURFACES)
    options = _sam_options(method, method_params)
    info = getattr(inst, "info", inst)
    validate_type(info, mne.Info, "inst", "Raw, Epochs or Info")
    if info["dev_head_t"] is None:
        raise ValueError(
            "The recording has no head position (dev_head_t), so there is nothing to "
            "refine. An empty room belongs in noise_cov."
        )
    if not 0 < max_distance <= 0.03:
        raise ValueError(f"max_distance must be 0 to 0.03 m; got {max_distance:g}.")
    rng, run = np.random.default_rng(rng), partial(_map, n_jobs)
    to_head = None if trans is None else _mri_to_head(trans, "The cortex")
    grad = Grad.from_info(info, accuracy="normal", proj=False)
    model = as_conductor(bem, info, to_head)
    cortex = as_cortex(src, info, to_head, subjects_dir, surface)
    cortex = inside_conductor(cortex, model, grad.pick(grad.meg_label))
    start = _starting_transform(trans, info)
    fit = Coregistration(
        method,
        start,
        info.copy(),
        apply_trans(start["trans"], cortex.rr),
        cortex.centroid,
    )

    logger.info(f"Refining the coregistration of {len(cortex.rr)} vertices ({method})")
    measurement = measure(inst, data_cov, noise_cov, Band(fmin, fmax, notch), picks)
    logger.info(
        f"    {len(measurement.names)} channels, rank {len(measurement.data)}, "
        f"{measurement.n_samples:.0f} independent samples"
    )
    fit.reason = _guard.too_little_data(measurement)
    if fit.informative:
        sensors = MovingSensors(grad.pick(measurement.names), model)
        evidence = Evidence.uncalibrated(measurement, sensors.grad, cortex.rr)
        coarse, fine = make_objectives(sensors, evidence, cortex)
        # SAM's settings may be unusable, so its search goes first.
        if method == "sam":
            fit._sam = _search_sam(info, cortex, fine, options, max_distance, rng, run)
        _fit_evidence(fit, coarse, fine, max_distance, rng, run)
        if method == "sam":
            _adopt_sam(fit, cortex)
    if fit.informative:
        logger.info(fit.summary())
    else:
        fit.uncertainty = np.full(6, np.inf)
        warn(fit.summary())
    return fit


def _fit_evidence(
    fit: Coregistration,
    coarse: Objective,
    fine: Objective,
    max_distance: float,
    rng: np.random.Generator,
    run: Callable,
) -> None:
    """Fill in the pose with the best evidence, and the guard's verdict on it."""
    descent = search_evidence(coarse, fine, max_distance, run)
    matrix = pose_matrix(descent.pose, fit.pivot)
    fit.candidate = mne.Transform("head", "head", matrix)
    fit.history, fit._score = np.array(descent.history), coarse.score
    fit.uncertainty = descent.uncertainty
    logger.info("    Comparing the true normals with shuffled ones")
    fit.margins, fit.local_margins = _guard.shuffle_margins(fine, matrix, rng, run)
    fit.reason = _guard.normals_lose(fit.margins, fit.local_margins)
    if fit.informative and descent.bounded:
        fit.reason = (
            f"the search ran into its limit of {1e3 * max_distance:g} mm. Check the "
            "start, or raise the maximum distance"
        )


def _search_sam(
    info: mne.Info,
    cortex: Cortex,
    fine: Objective,
    options: SamOptions,
    max_distance: float,
    rng: np.random.Generator,
    run: Callable,
) -> SamTrace:
    try:
        to_head = ctf_to_head(info)
    except ValueError:  # no file is at stake, so CTF's axes will do
        to_head = axes_transform("ctf", "neuromag")
    scorer = SamScore(fine.evidence.measurement, options)
    return search_sam(fine.sensors, scorer, cortex, to_head, max_distance, rng, run)


def _adopt_sam(fit: Coregistration, cortex: Cortex) -> None:
    """Put SAM's result in place of the evidence's, which serves to judge it."""
    trace, best = fit._sam, fit.candidate["trans"]
    matrix = trace.to_matrix(trace.values)
    fit.candidate = mne.Transform("head", "head", matrix)
    poses = [matrix_pose(trace.to_matrix(row[1:7]), fit.pivot) for row in trace.trials]
    fit.history = np.column_stack([poses, trace.trials[:, 7]])
    fit._score = trace.last_mesh.score
    # The passes agree with each other far better than with the truth.
    bias = matrix_pose(matrix, fit.pivot) - matrix_pose(best, fit.pivot)
    fit.uncertainty = np.hypot(fit.uncertainty, bias)
    before = mean_distance(best, cortex.rr)
    after = mean_distance(np.linalg.solve(matrix, best), cortex.rr)
    if np.isnan(trace.trials[:, 7]).all():
        fit.reason = (
            f"fewer than {MIN_VERTICES} vertices passed min_snr, min_span and "
            "max_angle. Loosen them"
        )
    elif fit.informative and after >= before:
        fit.reason = (
            f"SAM's search ended {1e3 * after:.1f} mm from the pose that best explains "
            f"the data, having begun {1e3 * before:.1f} mm from it. Use the method "
            "'evidence'"
        )


def _sam_options(method: str, params: Mapping[str, Any] | None) -> SamOptions:
    if params and method != "sam":
        raise ValueError("method_params belongs to method='sam'. Leave it out.")
    for name in params or ():
        check_option("method_params", name, [item.name for item in fields(SamOptions)])
    return SamOptions(**(params or {}))


def _starting_transform(trans: Any, info: mne.Info) -> mne.Transform:
    if trans is None:
        return mne.Transform("head", "mri", np.linalg.inv(ctf_to_head(info)))
    return get_trans(trans, "head", "mri")[0].copy()


def _map(n_jobs: int | None, function: Callable, items: Iterable) -> list:
    """Apply a function to each item, in threads if asked."""
    if joblib.effective_n_jobs(n_jobs) == 1:
        return list(map(function, items))
    with threadpool_limits(1):
        parallel = joblib.Parallel(joblib.effective_n_jobs(n_jobs), require="sharedmem")
        return parallel(map(joblib.delayed(function), items))
