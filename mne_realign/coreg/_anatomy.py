"""Take the cortex and the conductor as users have them, into the head frame."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._geometry import extent, unit_vectors
from ..forward._convert import as_head_model
from ..forward._models import HeadModel, SingleShell, SingleSphere, conductor_surface
from ..io._files import check_input
from ..sensors._grad import Grad
from ._freesurfer import read_cortex, subject_folder
from .sam._files import (
    HULL_GROWTH,
    SAM_FRAME,
    ctf_to_head,
    read_sam_atlas,
    read_sam_hull,
)

_MIN_VERTICES = 500
_MAX_OUTSIDE = 0.1  # the share of the cortex that may stick out of the skull


class Cortex(NamedTuple):
    """Points and unit normals, in the head frame of the starting transform."""

    rr: np.ndarray
    nn: np.ndarray
    centroid: np.ndarray


def as_cortex(
    src: Any,
    info: mne.Info,
    mri_to_head: np.ndarray | None,
    subjects_dir: Any,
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
    rr, nn = rr[nn.any(axis=1)], nn[nn.any(axis=1)]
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
    matrix = _to_head(src["coord_frame"], info, mri_to_head)
    centroid = np.asarray(src.get("centroid", rr.mean(axis=0)))
    return Cortex(
        apply_trans(matrix, rr), nn @ matrix[:3, :3].T, apply_trans(matrix, centroid)
    )


def as_conductor(
    bem: Any, info: mne.Info, mri_to_head: np.ndarray | None, order: int = 16
) -> HeadModel:
    """Return the head model for all that ``as_head_model`` takes, or for a surface."""
    if isinstance(bem, str | os.PathLike):
        path = check_input(bem)
        if path.suffix == ".shape":
            bem = read_sam_hull(path)
        elif path.suffix == ".surf":
            rr, tris = mne.read_surface(path, verbose=False)
            bem = {"rr": rr / 1000, "tris": tris, "coord_frame": FIFF.FIFFV_COORD_MRI}
    if isinstance(bem, list) and bem and isinstance(bem[-1], Mapping):
        bem = bem[-1]  # a BEM model ends with the inner skull
    if isinstance(bem, Mapping) and "rr" in bem:
        matrix = _to_head(bem["coord_frame"], info, mri_to_head)
        rr = apply_trans(matrix, bem["rr"])
        if bem["coord_frame"] != SAM_FRAME:
            return SingleShell(rr, bem["tris"], order=order)
        nn = bem["nn"] @ matrix[:3, :3].T
        grown = rr + HULL_GROWTH * nn
        return SingleShell(grown, order=order, normals=nn, center=rr.mean(axis=0))
    trans = None if mri_to_head is None else mne.Transform("mri", "head", mri_to_head)
    return as_head_model(bem, trans)


def inside_conductor(cortex: Cortex, model: HeadModel, grad: Grad) -> Cortex:
    """Drop stray vertices, having checked that cortex, skull and helmet agree."""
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
            "that src and bem are of the same subject, and in the same frame."
        )
    gap = KDTree(cortex.rr).query(grad.chanpos)[0]
    if np.median(gap) > 0.08 or np.quantile(gap, 0.05) < 0.004:
        raise ValueError(
            "The cortex does not lie inside the helmet. Check trans and dev_head_t "
            "with mne.viz.plot_alignment."
        )
    return cortex._replace(rr=cortex.rr[~outside], nn=cortex.nn[~outside])


def thin(cortex: Cortex, n_vertices: int) -> Cortex:
    """Merge neighbours that face the same way, until few enough are left."""
    if len(cortex.rr) <= n_vertices:
        return cortex
    axis = np.abs(cortex.nn).argmax(axis=1)
    facing = 2 * axis + (cortex.nn[np.arange(len(axis)), axis] > 0)
    offsets, size = cortex.rr - cortex.rr.min(axis=0), 0.002
    while True:
        keys = (offsets // size).astype(np.int64) @ (6 * 1024 ** np.arange(3)) + facing
        patch, counts = np.unique(keys, return_inverse=True, return_counts=True)[1:]
        if len(counts) <= n_vertices:
            break
        size *= max((len(counts) / n_vertices) ** 0.5, 1.03)
    columns = np.hstack([cortex.rr, cortex.nn]).T
    means = np.column_stack([np.bincount(patch, column) / counts for column in columns])
    return cortex._replace(rr=means[:, :3], nn=unit_vectors(means[:, 3:]))


def _read_source(name: Any, subjects_dir: Any, surface: str) -> Any:
    path = Path(name).expanduser()
    if not path.is_file() and isinstance(name, str) and name == path.stem:
        return read_cortex(subject_folder(name, subjects_dir), surface)
    if check_input(path).is_dir():
        return read_cortex(path, surface)
    if path.name.endswith((".fif", ".fif.gz")):
        return mne.read_source_spaces(path, verbose=False)
    return read_sam_atlas(path)


def _join_spaces(src: mne.SourceSpaces) -> dict[str, Any]:
    """Take whole surfaces, however few vertices are in use; otherwise those in use."""
    parts = [(s["rr"], s["nn"]) for s in src if s["type"] == "surf"] or [
        (s["rr"][s["vertno"]], s["nn"][s["vertno"]]) for s in src
    ]
    rr, nn = map(np.vstack, zip(*parts, strict=True))
    return {"rr": rr, "nn": nn, "coord_frame": src[0]["coord_frame"]}


def _to_head(frame: int, info: mne.Info, mri_to_head: np.ndarray | None) -> np.ndarray:
    if frame == SAM_FRAME:
        return ctf_to_head(info)
    if frame == FIFF.FIFFV_COORD_HEAD:
        return np.eye(4)
    if frame != FIFF.FIFFV_COORD_MRI:
        raise ValueError(f"Give the anatomy in the MRI or head frame, not in {frame}.")
    if mri_to_head is None:
        raise ValueError(
            "The anatomy is in the MRI frame. Give the head-to-MRI transform as trans."
        )
    return mri_to_head
