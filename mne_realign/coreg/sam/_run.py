"""Do what sam_coreg does with a dataset and its parameters."""

import os
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._geometry import rigid
from ..._mne import warn
from ..._typing import Rng
from ...forward._models import HeadModel, SingleSphere
from ...io._files import PathLike, check_input, check_output, together, write_text
from ...realignment.arrays._placeholders import check_measured
from .._anatomy import as_conductor
from .._coregister import coregister
from .._pose import pose_matrix
from .._posterior import StartError
from .._result import Coregistration
from ._files import (
    ctf_to_head,
    format_table,
    read_sam_atlas,
    read_sam_hull,
    sam_values,
    write_sam_transform,
)
from ._parameters import Parameters
from ._score import MAX_LINE_STEPS, MIN_VERTICES, SamOptions

# Keyword: our option, the keyword's unit in SI, and its range in that unit.
_OPTIONS = {
    "NumVerts": ("num_verts", 1, MIN_VERTICES, 10**6),
    "LineSteps": ("line_steps", 1, 2, MAX_LINE_STEPS),
    "Pinv": ("pinv", 1, 0, 1000),
    "MinZ": ("min_z", 0.01, -20, 20),
    "MaxDot": ("max_dot", 1.0, 0, 1),
    "MinSpan": ("min_span", 1.0, 0, 1),
    "MinSNR": ("min_snr", 1.0, 0, 1),
    "MaxAngle": ("max_angle", 1.0, 0, np.pi),
    "InitDisplacement": ("init_displacement", 0.001, 0.001, 20),
    "EndDisplacement": ("end_displacement", 0.001, 0.001, 20),
    "Damping": ("damping", 1.0, 0.001, 1),
}


def run_sam_coreg(
    parameters: Parameters,
    *,
    method: Literal["evidence", "sam"],
    correlation: str,
    guard: bool,
    overwrite: bool,
    start_error: StartError,
    noise_cov: PathLike | None,
    trust_position: bool,
    rng: Rng,
    n_jobs: int | None,
    verbose: bool,
) -> tuple[Coregistration, Path]:
    """Fit, and write the dataset's SAM folder. Return the fit and its .xfm file."""
    _warn_of_unused(parameters)
    if "AtlasName" not in parameters:
        raise ValueError(
            "No atlas is named. Put Atlas in the parameter file (-m), or give -A."
        )
    dataset = check_input(parameters.dataset())
    band = parameters.numbers("CovBand", 2) if "CovBand" in parameters else [17.0, 25.0]
    settings = _search_settings(parameters, band)
    settings["correlation"] = correlation
    n_meshes = len(SamOptions(**settings).steps())
    if method != "sam" or "ShowPasses" not in parameters:
        n_meshes = 0
    paths = _outputs(dataset / "SAM", parameters, n_meshes, overwrite)
    atlas = read_sam_atlas(parameters.mri_file(parameters.text("AtlasName")))
    raw = mne.io.read_raw_ctf(dataset)
    if not trust_position:
        check_measured(raw.info)
    to_head = ctf_to_head(raw.info)
    model, offset = _conductor(parameters, raw.info), _offset(parameters, to_head)
    raw.info["dev_head_t"] = mne.Transform(
        "meg", "head", offset @ raw.info["dev_head_t"]["trans"]
    )
    mains = parameters.number("Hz", 1, 1000) if "Hz" in parameters else 60
    fit = coregister(
        raw,
        None,
        atlas,
        model,
        method=method,
        fmin=band[0],
        fmax=band[1],
        notch=mains if "Notch" in parameters else None,
        method_params=settings if method == "sam" else None,
        start_error=start_error,
        noise_cov=noise_cov,
        trust_position=True,  # checked before the Offset hid it
        rng=rng,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    # The file moves the sensors from where the dataset has them, without any Offset.
    found = (fit.correction if fit.informative else fit.candidate)["trans"] @ offset
    trusted = fit.informative or (not guard and len(fit.history) > 0)
    correction = mne.Transform("head", "head", found if trusted else np.eye(4))
    paths[0].parent.mkdir(exist_ok=True)
    with together():
        for path, scatter in zip(paths[2:], fit.sam_scatters, strict=False):
            table = format_table(scatter, "%.6f %.6g", "angle(rad) z^2")
            write_text(path, table, overwrite=overwrite)
        write_text(paths[1], _trials(fit, to_head, trusted), overwrite=overwrite)
        write_sam_transform(paths[0], correction, raw.info, overwrite=overwrite)
    return fit, paths[0]


def _warn_of_unused(parameters: Parameters) -> None:
    for note in parameters.notes:
        warn(note)
    for keyword in ("DeltaTranslate", "DeltaRotate"):
        if keyword in parameters:
            warn(f"{keyword} has no effect: InitDisplacement sets the steps.")
    if parameters.text("FilterType", "FFT").upper() != "FFT":
        warn("FilterType has no effect: the band is always cut out by FFT.")


def _search_settings(parameters: Parameters, band: list[float]) -> dict[str, Any]:
    settings = {
        name: unit * parameters.number(keyword, low, high, isinstance(unit, int))
        for keyword, (name, unit, low, high) in _OPTIONS.items()
        if keyword in parameters
    }
    if "Mu" in parameters:
        text = "".join(parameters.settings["Mu"].words)
        (value,) = parameters.numbers("Mu", 1, [text.removeprefix("*")])
        if text.startswith("*"):
            settings["mu_factor"] = value
        else:
            settings["mu"] = 1e-15 * value * abs(band[1] - band[0]) ** 0.5
    return settings


def _outputs(
    folder: Path, parameters: Parameters, n_meshes: int, overwrite: bool
) -> list[Path]:
    stem = parameters.text("XformName", "Transform").removesuffix(".xfm")
    if Path(stem).name != stem:
        raise parameters.settings["XformName"].error("must be a name, not a path.")
    names = [f"{stem}.xfm", f"{stem}.txt"]
    names += [f"Mesh{number:02d}.txt" for number in range(1, n_meshes + 1)]
    if not os.access(folder if folder.exists() else folder.parent, os.W_OK):
        raise PermissionError(
            f"Cannot write to {folder}. Work on a copy of the dataset."
        )
    if not folder.exists():
        return [folder / name for name in names]
    return [check_output(folder / name, overwrite) for name in names]


def _conductor(parameters: Parameters, info: mne.Info) -> HeadModel:
    kind, *words = (
        parameters.settings["Model"].words if "Model" in parameters else ["n"]
    )
    if "singlesphere".startswith(kind.lower()):
        center = np.array(parameters.numbers("Model", 3, words)) / 100
        return SingleSphere(apply_trans(ctf_to_head(info), center))
    if not "nolte".startswith(kind.lower()):
        raise parameters.settings["Model"].error(
            f"must be Nolte (or SingleSphere x y z); got {kind}. Local spheres belong "
            "to one head position."
        )
    hull = read_sam_hull(parameters.mri_file(parameters.text("HullName", "hull.shape")))
    return as_conductor(hull, info, None)


def _offset(parameters: Parameters, to_head: np.ndarray) -> np.ndarray:
    """Return the deliberate shift of the sensors, in MNE's head frame."""
    shift = parameters.numbers("Offset", 3) if "Offset" in parameters else np.zeros(3)
    return rigid(np.eye(3), to_head[:3, :3] @ shift / 1000)


def _trials(fit: Coregistration, to_head: np.ndarray, used: bool) -> str:
    """Tabulate each transform that was tried, with its score."""
    if fit.sam_trials is None:
        rows = [
            [step, *sam_values(pose_matrix(row[:6], fit.pivot), to_head), row[6]]
            for step, row in enumerate(fit.history, 1)
        ]
        table, first, last = np.reshape(rows, (-1, 8)), "step", "misfit"
    else:
        table, first, last = fit.sam_trials, "pass", "-correlation"
    outcome = fit.summary()
    if used and not fit.informative:
        outcome = f"The result was written unguarded, although {fit.reason}."
    header = f"{outcome}\n{first} tx ty tz (m) psi theta phi (rad) {last}"
    return format_table(table, "%d" + 7 * " %.7f", header)
