"""Read the cortex and find the skull of a FreeSurfer subject."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from nibabel import freesurfer

from ..forward._mesh import Mesh
from ..io._files import PathLike, check_input
from ._fields import MAX_SKULL_VERTICES

SURFACES = ("white", "smoothwm", "pial")


def subject_folder(subject: str, subjects_dir: PathLike | None) -> Path:
    """Return the folder of a subject."""
    parent = mne.utils.get_subjects_dir(subjects_dir)
    if parent is None:
        raise ValueError(
            f"To find the subject {subject!r}, give subjects_dir= or set  SUBJECTS_DIR."
        )
    return check_input(Path(parent) / subject)


def read_hemisphere(folder: Path, hemi: str, surface: str) -> dict[str, np.ndarray]:
    """Return the cortex label's vertex numbers, points (m), normals and triangles."""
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
    kept = np.searchsorted(vertno, tris[np.isin(tris, vertno).all(axis=1)])
    return {
        "vertno": vertno,
        "rr": mesh.rr[vertno],
        "nn": mesh.normals()[vertno],
        "tris": kept,
    }


def read_cortex(folder: Path, surface: str) -> dict[str, Any]:
    """Return the surface of both hemispheres, in the MRI frame."""
    halves = [read_hemisphere(folder, hemi, surface) for hemi in ("lh", "rh")]
    return join_surfaces(halves) | {"coord_frame": FIFF.FIFFV_COORD_MRI}


def join_surfaces(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Stack points and normals, and the triangles too if every part has some."""
    joined = {key: np.vstack([part[key] for part in parts]) for key in ("rr", "nn")}
    if all(part.get("tris") is not None for part in parts):
        firsts = np.cumsum([0] + [len(part["rr"]) for part in parts])
        pairs = zip(parts, firsts[:-1], strict=True)
        joined["tris"] = np.vstack([part["tris"] + first for part, first in pairs])
    return joined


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


def find_conductor(folder: Path) -> Path | dict[str, Any]:
    """Return the subject's finest BEM solution, or else the inner skull."""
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
    return skull


def _fineness(path: Path) -> tuple[int, int]:
    surfaces = mne.read_bem_surfaces(path, verbose=False)
    return min(surfaces[-1]["np"], MAX_SKULL_VERTICES), -len(surfaces)
