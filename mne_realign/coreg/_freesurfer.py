"""Read the cortex and find the skull of a FreeSurfer subject."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from nibabel import freesurfer

from ..forward._mesh import Mesh, farthest_points
from ..io._files import check_input

SURFACES = ("white", "smoothwm", "pial")
_MAX_SKULL_VERTICES = 2562


def subject_folder(subject: str, subjects_dir: Any) -> Path:
    """Return the folder of a subject."""
    parent = mne.utils.get_subjects_dir(subjects_dir)
    if parent is None:
        raise ValueError(
            f"To find the subject {subject!r}, give subjects_dir (--subjects-dir) or "
            "set SUBJECTS_DIR."
        )
    return check_input(Path(parent) / subject)


def read_hemisphere(folder: Path, hemi: str, surface: str) -> dict[str, np.ndarray]:
    """Return the numbers, positions (m) and normals of the cortex label's vertices."""
    path = check_input(folder / "surf" / f"{hemi}.{surface}")
    try:
        rr, tris = freesurfer.read_geometry(path)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is not a whole FreeSurfer surface.") from error
    mesh, label = Mesh(rr / 1000, tris), folder / "label" / f"{hemi}.cortex.label"
    vertno = (
        np.sort(freesurfer.read_label(label)) if label.exists() else np.arange(len(rr))
    )
    if vertno.max() >= len(rr):
        raise ValueError(f"{label} does not belong to {path}: it has more vertices.")
    return {"vertno": vertno, "rr": mesh.rr[vertno], "nn": mesh.normals()[vertno]}


def read_cortex(folder: Path, surface: str) -> dict[str, Any]:
    """Return the points and normals of both hemispheres, in the MRI frame."""
    halves = [read_hemisphere(folder, hemi, surface) for hemi in ("lh", "rh")]
    joined = {key: np.vstack([half[key] for half in halves]) for key in ("rr", "nn")}
    return {**joined, "coord_frame": FIFF.FIFFV_COORD_MRI}


def read_inner_skull(folder: Path) -> dict[str, Any] | None:
    """Return the inner skull from the subject's bem folder, if there is one."""
    path = folder / "bem" / "inner_skull.surf"
    if path.exists():
        rr, tris = freesurfer.read_geometry(path)
        return {"rr": rr / 1000, "tris": tris, "coord_frame": FIFF.FIFFV_COORD_MRI}
    skulls = [
        surface
        for path in sorted(folder.glob("bem/*-bem.fif"))
        for surface in mne.read_bem_surfaces(path, verbose=False)
        if surface["id"] == FIFF.FIFFV_BEM_SURF_ID_BRAIN
    ]
    return max(skulls, key=lambda surface: surface["np"], default=None)


def find_conductor(folder: Path) -> Path | mne.bem.ConductorModel:
    """Return the subject's finest BEM solution, or else solve for the inner skull."""
    solutions = sorted(folder.glob("bem/*-bem-sol.fif"))
    if solutions:
        # MEG needs only the inner skull, and one layer is quicker to read than three.
        return max(solutions, key=_fineness)
    skull = read_inner_skull(folder)
    if skull is None:
        raise FileNotFoundError(
            f"{folder / 'bem'} holds no BEM and no inner_skull.surf. Make one with "
            "'mne watershed_bem', or give --bem."
        )
    return solve_skull(skull["rr"], skull["tris"])


def solve_skull(rr: np.ndarray, tris: np.ndarray) -> mne.bem.ConductorModel:
    """Return the one-layer BEM of a closed surface, resampled if it is dense."""
    mesh = Mesh(rr, tris)
    if len(rr) > _MAX_SKULL_VERTICES:
        mesh = Mesh.around(farthest_points(rr, _MAX_SKULL_VERTICES))
    surface = {
        "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "sigma": 0.3,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "rr": mesh.rr,
        "tris": mesh.tris,
        "np": len(mesh.rr),
        "ntri": len(mesh.tris),
    }
    return mne.make_bem_solution([surface], verbose=False)


def _fineness(path: Path) -> tuple[int, int]:
    surfaces = mne.read_bem_surfaces(path, verbose=False)
    return min(surfaces[-1]["np"], _MAX_SKULL_VERTICES), -len(surfaces)
