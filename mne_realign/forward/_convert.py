"""Take head models and head shapes in the forms that users have them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, get_ras_to_neuromag_trans
from mne.utils import logger
from numpy.typing import ArrayLike

from .._geometry import (
    axes_transform,
    extent,
    guess_unit,
    metres_per_unit,
)
from .._typing import TransformLike
from ..io._files import PathLike, check_input
from ..io._kinds import VENDOR_RECORDINGS, Kind, file_kind, inspect_file
from ..io._matlab import read_struct
from ..io._points import DIGITISERS, read_digitiser, read_points
from ..io._recording import get_info, mri_to_head, read_as
from ..sensors import _struct
from ..sensors._grad import Grad
from ._mesh import Mesh
from ._models import (
    BoundaryElements,
    HeadModel,
    LocalSpheres,
    SingleShell,
    SingleSphere,
)


class _PolyData(Protocol):
    """pyvista's mesh, named without loading VTK."""

    points: np.ndarray
    regular_faces: np.ndarray


HeadModelLike: TypeAlias = (
    HeadModel | mne.bem.ConductorModel | Mapping[str, Any] | PathLike
)
"""One of our head models, MNE's sphere or BEM, FieldTrip's structure, or a file."""

HeadShapeLike: TypeAlias = (
    PathLike | Mapping[str, Any] | ArrayLike | tuple[ArrayLike, ArrayLike] | _PolyData
)
"""A file, MNE's or FieldTrip's surface, points, points and triangles, or a mesh."""

_MESH_SUFFIXES = (".obj", ".ply", ".stl", ".vtk", ".vtp")
_TEXT_KINDS = (Kind.POINTS, Kind.TEXT, Kind.EMPTY)


def read_head_model(fname: PathLike) -> HeadModel:
    """Read a FieldTrip head model: one sphere, local spheres or a single shell.

    Parameters
    ----------
    fname : path-like
        A MAT file, v7 or v7.3.

    Returns
    -------
    model : SingleSphere | LocalSpheres | SingleShell
        The model, in metres and with the axes that it came in.
    """
    return _model_from_struct(read_struct(fname, "headmodel", ("bnd", "o")))


def as_head_model(bem: HeadModelLike, trans: TransformLike | None = None) -> HeadModel:
    """Return the model for a HeadModel, an MNE conductor, a structure or a file."""
    if isinstance(bem, HeadModel):
        return bem
    if isinstance(bem, str | os.PathLike):
        path = check_input(bem)
        if file_kind(path) is Kind.MAT:
            return read_head_model(path)
        bem = read_as("a BEM solution", mne.read_bem_solution, path)
    if isinstance(bem, mne.bem.ConductorModel):
        if bem["is_sphere"]:
            return SingleSphere(bem["r0"], bem.radius)
        return BoundaryElements(bem, mri_to_head(trans, "A BEM"))
    if isinstance(bem, Mapping):
        return _model_from_struct(bem)
    raise TypeError(
        "bem must be an MNE sphere or BEM solution, one of our head models, or a file; "
        f"got {type(bem).__name__}."
    )


def as_head_shape(
    headshape: HeadShapeLike,
    trans: TransformLike | None = None,
    grad: Grad | None = None,
) -> Mesh:
    """Return a surface in metres for a file, a mesh or N x 3 points.

    Bare points stay as they are. What has a frame of its own is brought into that of
    ``grad``, or without it into MNE's head frame.
    """
    shape: Any = headshape
    if isinstance(headshape, str | os.PathLike):
        shape = _read_shape(check_input(headshape), grad)
    unit, tris, frame = None, None, None
    if isinstance(shape, Mapping) and "rr" in shape:  # MNE's surface
        points, tris, frame = shape["rr"], shape.get("tris"), shape.get("coord_frame")
    elif isinstance(shape, Mapping):  # FieldTrip's
        points, unit = _struct.field(shape, "pos", "pnt"), _struct.text(shape, "unit")
        if np.size(shape.get("tri", ())):
            tris = _struct.matrix(shape["tri"]) - 1
    elif hasattr(shape, "regular_faces"):  # pyvista's
        points = shape.points
        tris = shape.triangulate().regular_faces if shape.n_faces else None
    elif isinstance(shape, tuple) and len(shape) == 2:
        points, tris = shape
    else:
        points = shape
    points = np.array(points, float)
    if points.shape[1:] != (3,) or len(points) < 4 or not np.isfinite(points).all():
        raise ValueError(
            f"A head shape needs at least 4 x 3 finite coordinates; got {points.shape}."
        )
    points *= metres_per_unit(unit or guess_unit(extent(points)))
    if frame == FIFF.FIFFV_COORD_MRI:
        points = apply_trans(mri_to_head(trans, "This head shape"), points)
    elif frame == FIFF.FIFFV_COORD_HEAD and grad is not None:
        axes = axes_transform("neuromag", grad.coordsys or "neuromag")
        points = apply_trans(axes, points)
    if tris is None:
        return Mesh.around(np.unique(points, axis=0))
    return Mesh(points, np.array(tris, int))


def digitised_head(info: mne.Info) -> np.ndarray:
    """Return the points that were digitised on the scalp, in the head frame."""
    points = [
        point["r"]
        for point in info["dig"] or ()
        if point["kind"] != FIFF.FIFFV_POINT_CARDINAL
        and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        and np.isfinite(point["r"]).all()
    ]
    return np.array(points, float).reshape(-1, 3)


def _read_shape(path: Path, grad: Grad | None) -> HeadShapeLike:
    content = inspect_file(path)
    kind = content.kind
    if path.suffix.lower() in _MESH_SUFFIXES and not content.is_fif:
        import pyvista

        return pyvista.read(path)
    if kind is Kind.MAT:
        return read_struct(path, "headshape", ("pos", "pnt"))
    if kind is Kind.SURFACES:  # the scalp comes first
        return read_as(kind, mne.read_bem_surfaces, path)[0]
    if kind in _TEXT_KINDS:
        return read_points(path)[0]
    if kind in DIGITISERS:
        points = _digitised_points(path, kind, grad and grad.info)
    elif content.is_fif:
        montage = read_as("digitised points", mne.channels.read_dig_fif, path)
        points = digitised_head({"dig": montage.dig})
    elif kind in VENDOR_RECORDINGS:
        points = digitised_head(get_info(path))
    else:
        return _read_surface(path, kind)
    if len(points) < 4:
        raise ValueError(f"{path} holds too few points on the scalp for a head shape.")
    return {"rr": points, "coord_frame": FIFF.FIFFV_COORD_HEAD}


def _read_surface(path: Path, kind: Kind) -> Mapping[str, Any]:
    try:
        rr, tris = mne.read_surface(path, verbose=False)
    except (ValueError, IndexError, IsADirectoryError) as error:
        raise ValueError(
            f"Cannot read a head shape from {path}, which holds {kind}. Give a "
            "digitiser's file, a list of points, a FIF, MAT or FreeSurfer surface, or "
            f"a mesh ({', '.join(_MESH_SUFFIXES)})."
        ) from error
    return {"rr": rr / 1000, "tris": tris, "coord_frame": FIFF.FIFFV_COORD_MRI}


def _digitised_points(path: Path, kind: Kind, info: mne.Info | None) -> np.ndarray:
    """Bring a digitiser's points into the head frame, which the fiducials define."""
    dig = read_digitiser(path)
    from_ctf = None if info is None else info["ctf_head_t"]
    if from_ctf is not None and dig.ctf_coils is not None:
        fiducials = dig.ctf_coils  # CTF's head frame rests on the coils
    elif dig.fiducials is not None:
        fiducials = dig.fiducials
    elif kind is Kind.FASTSCAN:
        fiducials = _stylus_fiducials(path)
    elif from_ctf is not None:  # as MNE reads the .pos file in a dataset
        return apply_trans(from_ctf, dig.points)
    else:
        raise ValueError(
            f"{path} has no fiducials, so its frame is unknown. Add lines named "
            "nasion, left and right."
        )
    return apply_trans(get_ras_to_neuromag_trans(*fiducials), dig.points)


def _stylus_fiducials(path: Path) -> np.ndarray:
    """Find the fiducials of a FastSCAN surface, which are saved in a second file."""
    stylus = path.with_name(path.name.replace("hsp", "elp").replace("HSP", "ELP"))
    if stylus != path and stylus.is_file() and file_kind(stylus) is Kind.FASTSCAN:
        points = read_digitiser(stylus).points
        if len(points) >= 3:
            logger.info("    Taking the head shape's fiducials from %s", stylus)
            return points[:3]
    raise ValueError(
        f"{path} is in FastSCAN's own frame, and has no fiducials. Put the stylus "
        "points beside it, named alike, as in x_hsp.txt and x_elp.txt. A KIT "
        "recording that was read with hsp= has this shape already, and needs no other."
    )


def _model_from_struct(struct: Mapping[str, Any]) -> HeadModel:
    kind = _struct.text(struct, "type")
    if kind in ("singleshell", "nolte") or (kind is None and "bnd" in struct):
        shell = _struct.field(struct, "bnd")
        rr = _struct.matrix(_struct.field(shell, "pos", "pnt"))
        return SingleShell(
            rr * _struct.length_scale(struct, extent(rr)),
            _struct.matrix(shell["tri"]) - 1 if "tri" in shell else None,
            order=int(struct.get("order", 10)),
            normals=shell.get("nrm"),
        )
    if kind not in (None, "singlesphere", "localspheres", "multisphere"):
        raise ValueError(
            f"FieldTrip's {kind!r} head model is not supported. Use singlesphere, "
            "localspheres or singleshell."
        )
    radii = np.ravel(_struct.field(struct, "r"))
    scale = _struct.length_scale(struct, float(np.median(radii)))
    centers = _struct.matrix(_struct.field(struct, "o")) * scale
    if len(centers) == 1:
        return SingleSphere(centers[0], float(radii.max() * scale))
    label = _struct.strings(_struct.field(struct, "label"))
    return LocalSpheres(label, centers, radii * scale)
