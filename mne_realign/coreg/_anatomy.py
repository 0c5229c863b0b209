"""Take the cortex and the conductor as users have them, into the head frame."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._geometry import extent, unit_vectors
from ..forward._convert import HeadModelLike, as_head_model
from ..forward._models import HeadModel, SingleShell, SingleSphere, conductor_surface
from ..io._files import PathLike, check_input
from ..io._kinds import Kind
from ..io._recording import read_as
from ..sensors._grad import Grad
from ._cortex import Cortex, links_of_triangles
from ._freesurfer import join_surfaces, read_cortex, subject_folder
from .sam._files import (
    HULL_GROWTH,
    SAM_FRAME,
    ctf_to_head,
    read_sam_atlas,
    read_sam_hull,
)

CortexLike: TypeAlias = mne.SourceSpaces | Mapping[str, Any] | PathLike
"""A source space, a surface or SAM atlas, a file of those, or a subject's name."""

ConductorLike: TypeAlias = HeadModelLike | Sequence[Mapping[str, Any]]
"""A head model, an inner skull or SAM hull, the surfaces of a BEM, or a file."""

_MIN_VERTICES = 500
_MAX_OUTSIDE = 0.1  # the share of the cortex that may stick out of the skull


def as_cortex(
    src: CortexLike,
    info: mne.Info,
    mri_to_head: np.ndarray | None,
    subjects_dir: PathLike | None,
    surface: str,
) -> Cortex:
    """Return the cortex for a source space, a subject's name, an atlas or a file."""
    if isinstance(src, str | os.PathLike):
        src = _read_source(src, subjects_dir, surface)
    if isinstance(src, mne.SourceSpaces):
        src = _join_spaces(src)
    if not isinstance(src, Mapping) or not {"rr", "nn", "coord_frame"} <= set(src):
        raise TypeError(
            "src must be a source space, a FreeSurfer subject's name, a SAM atlas or a "
            f"file; got {type(src).__name__}."
        )
    rr, nn = np.asarray(src["rr"], float), unit_vectors(np.asarray(src["nn"], float))
    if not np.isfinite([rr, nn]).all():
        raise ValueError("The cortex has NaN among its points or normals. Remake it.")
    has_normal = np.flatnonzero(nn.any(axis=1))
    _check_points(rr[has_normal], nn[has_normal])
    links = None
    if src.get("tris") is not None and len(src["tris"]):
        tris = np.asarray(src["tris"], int)
        if tris.shape[1:] != (3,) or tris.min() < 0 or tris.max() >= len(rr):
            raise ValueError(
                "The cortex has triangles whose corners are not its vertices. Count "
                "them from zero, or leave the triangles out."
            )
        links = links_of_triangles(tris, len(rr))
    matrix = _to_head(src["coord_frame"], info, mri_to_head)
    centroid = np.asarray(src.get("centroid", rr[has_normal].mean(axis=0)))
    return Cortex(
        apply_trans(matrix, rr),
        apply_trans(matrix, nn, move=False),
        apply_trans(matrix, centroid),
        links,
    ).pick(has_normal)


def as_conductor(
    bem: ConductorLike, info: mne.Info, mri_to_head: np.ndarray | None
) -> HeadModel:
    """Return the head model for all that ``as_head_model`` takes, or for a surface."""
    if isinstance(bem, str | os.PathLike):
        path = check_input(bem)
        if path.suffix == ".shape":
            bem = read_sam_hull(path)
        elif path.suffix == ".surf":
            rr, tris = read_as("a FreeSurfer surface", mne.read_surface, path)
            bem = {"rr": rr / 1000, "tris": tris, "coord_frame": FIFF.FIFFV_COORD_MRI}
    if isinstance(bem, list) and bem and isinstance(bem[-1], Mapping):
        bem = bem[-1]  # a BEM model ends with the inner skull
    if isinstance(bem, Mapping) and "rr" in bem:
        matrix = _to_head(bem["coord_frame"], info, mri_to_head)
        rr = apply_trans(matrix, bem["rr"])
        if bem["coord_frame"] != SAM_FRAME:
            return SingleShell(rr, bem["tris"])
        nn = apply_trans(matrix, bem["nn"], move=False)
        return SingleShell(rr + HULL_GROWTH * nn, normals=nn)
    trans = None if mri_to_head is None else mne.Transform("mri", "head", mri_to_head)
    return as_head_model(bem, trans)


def inside_conductor(cortex: Cortex, model: HeadModel, grad: Grad) -> Cortex:
    """Drop stray vertices, having checked that cortex and skull agree."""
    if isinstance(model, SingleSphere):
        # A sphere's field holds wherever the sources are nearer than the sensors.
        reach = np.median(np.linalg.norm(grad.chanpos - model.center, axis=1))
        outside = np.linalg.norm(cortex.rr - model.center, axis=1) > reach
    else:
        skull = conductor_surface(model, grad).rr
        skull, points = skull - skull.mean(axis=0), cortex.rr - skull.mean(axis=0)
        above = KDTree(unit_vectors(skull)).query(unit_vectors(points), 3)[1]
        reach = np.linalg.norm(skull, axis=1)[above].max(axis=1)
        outside = np.linalg.norm(points, axis=1) > reach
    if outside.mean() > _MAX_OUTSIDE:
        raise ValueError(
            f"{outside.mean():.0%} of the cortex lies outside the head model. Check "
            "that src= and bem= are of the same subject, and in the same frame."
        )
    return cortex.pick(~outside)


def check_in_helmet(cortex: Cortex, grad: Grad) -> None:
    """Refuse sensors that lie far from the cortex, or within it."""
    gap = KDTree(cortex.rr).query(grad.chanpos)[0]
    if np.median(gap) > 0.08 or np.quantile(gap, 0.05) < 0.004:
        raise ValueError(
            "The cortex does not lie inside the helmet. Check trans= and dev_head_t "
            "with mne.viz.plot_alignment."
        )


def _check_points(rr: np.ndarray, nn: np.ndarray) -> None:
    if len(rr) < _MIN_VERTICES:
        raise ValueError(
            f"The cortex has {len(rr)} vertices with normals. Give at least "
            f"{_MIN_VERTICES}, and 20,000 if you can."
        )
    if np.allclose(nn, nn[0]):
        raise ValueError(
            "The source space has no normals, as a volume grid has none. Give a "
            "cortical surface."
        )
    if not 0.02 < extent(rr) < 0.4:
        raise ValueError(f"The cortex is {extent(rr):.3g} m across. Give it in metres.")


def _read_source(
    name: PathLike, subjects_dir: PathLike | None, surface: str
) -> mne.SourceSpaces | dict[str, Any]:
    path = Path(name).expanduser()
    if not path.is_file() and isinstance(name, str) and name == path.stem:
        return read_cortex(subject_folder(name, subjects_dir), surface)
    if check_input(path).is_dir():
        return read_cortex(path, surface)
    if path.name.endswith((".fif", ".fif.gz")):
        return read_as(Kind.SOURCE_SPACES, mne.read_source_spaces, path)
    return read_sam_atlas(path)


def _join_spaces(src: mne.SourceSpaces) -> dict[str, Any]:
    """Take whole surfaces, however few vertices are in use; otherwise those in use."""
    parts = [space for space in src if space["type"] == "surf"] or [
        {key: space[key][space["vertno"]] for key in ("rr", "nn")} for space in src
    ]
    return join_surfaces(parts) | {"coord_frame": src[0]["coord_frame"]}


def _to_head(frame: int, info: mne.Info, mri_to_head: np.ndarray | None) -> np.ndarray:
    if frame == SAM_FRAME:
        return ctf_to_head(info)
    if frame == FIFF.FIFFV_COORD_HEAD:
        return np.eye(4)
    if frame != FIFF.FIFFV_COORD_MRI:
        raise ValueError(f"Give the anatomy in the MRI or head frame, not in {frame}.")
    if mri_to_head is None:
        raise ValueError(
            "The anatomy is in the MRI frame. Give the head-to-MRI transform as trans=."
        )
    return mri_to_head
