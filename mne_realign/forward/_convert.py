"""Take head models and head shapes in the forms that users have them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from .._geometry import check_rigid, extent, guess_unit, metres_per_unit, move
from .._mne import get_trans
from ..io._files import PathLike, check_input
from ..io._matlab import read_struct
from ..io._text import read_lines, split_numbers, to_rows
from ..sensors import _struct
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
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".xyz", ".shape", ".hsp")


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


def as_head_model(bem: Any, trans: Any = None) -> HeadModel:
    """Return the model for a HeadModel, an MNE conductor, a structure or a file."""
    if isinstance(bem, HeadModel):
        return bem
    if isinstance(bem, str | os.PathLike):
        path = check_input(bem)
        if path.suffix == ".mat":
            return read_head_model(path)
        bem = mne.read_bem_solution(path, verbose=False)
    if isinstance(bem, mne.bem.ConductorModel):
        if bem["is_sphere"]:
            return SingleSphere(bem["r0"], bem.radius)
        return BoundaryElements(bem, _mri_to_head(trans, "A BEM"))
    if isinstance(bem, Mapping):
        return _model_from_struct(bem)
    raise TypeError(
        "bem must be an MNE sphere or BEM solution, one of our head models, or a file; "
        f"got {type(bem).__name__}."
    )


def as_head_shape(headshape: Any, trans: Any = None) -> Mesh:
    """Return a surface in metres for a file, a mesh or N x 3 points."""
    if isinstance(headshape, str | os.PathLike):
        headshape = _read_shape(headshape)
    unit, tris, in_mri = None, None, False
    if isinstance(headshape, Mapping) and "rr" in headshape:  # MNE's surface
        points, tris = headshape["rr"], headshape.get("tris")
        in_mri = headshape.get("coord_frame") == FIFF.FIFFV_COORD_MRI
    elif isinstance(headshape, Mapping):  # FieldTrip's
        points, unit = (
            _struct.field(headshape, "pos", "pnt"),
            _struct.text(headshape, "unit"),
        )
        if np.size(headshape.get("tri", ())):
            tris = _struct.matrix(headshape["tri"]) - 1
    elif hasattr(headshape, "regular_faces"):  # pyvista's
        points = headshape.points
        tris = headshape.triangulate().regular_faces if headshape.n_faces else None
    elif isinstance(headshape, tuple) and len(headshape) == 2:
        points, tris = headshape
    else:
        points = headshape
    points = np.array(points, float)
    if points.shape[1:] != (3,) or len(points) < 4 or not np.isfinite(points).all():
        raise ValueError(
            f"A head shape needs at least 4 x 3 finite coordinates; got {points.shape}."
        )
    points *= metres_per_unit(unit or guess_unit(extent(points)))
    if in_mri:
        points = move(_mri_to_head(trans, "This head shape"), points)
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


def _read_shape(fname: PathLike) -> Any:
    path = check_input(fname)
    if path.suffix == ".mat":
        return read_struct(path, "headshape", ("pos", "pnt"))
    if path.name.endswith((".fif", ".fif.gz")):
        try:
            return mne.read_bem_surfaces(path, verbose=False)[0]
        except ValueError:  # no surface, so a recording or a montage
            dig = mne.channels.read_dig_fif(path, verbose=False).dig
            return digitised_head({"dig": dig})
    if path.suffix.lower() in _MESH_SUFFIXES:
        import pyvista

        return pyvista.read(path)
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return _read_points(path)
    try:
        rr, tris = mne.read_surface(path, verbose=False)
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"Cannot read a head shape from {path}. Give a FreeSurfer surface, or a "
            "file ending in "
            f"{', '.join(('.fif', '.mat', *_MESH_SUFFIXES, *_TEXT_SUFFIXES))}."
        ) from error
    return {"rr": rr / 1000, "tris": tris, "coord_frame": FIFF.FIFFV_COORD_MRI}


def _read_points(path: Path) -> np.ndarray:
    """Read rows of three numbers, or the columns that a header calls x, y and z."""
    lines, columns, width = read_lines(path), [0, 1, 2], 3
    # Titles, column names and a count may stand above the points.
    while lines and sum(w[-1:].isdigit() for w in split_numbers(lines[0])) < 2:
        names = [word.lower() for word in split_numbers(lines.pop(0))]
        if {"x", "y", "z"} <= set(names):
            columns, width = [names.index(axis) for axis in "xyz"], len(names)
    for index, line in enumerate(lines):
        words = split_numbers(line)
        if len(words) != width:
            raise line.error(f"expected {width} values, found {len(words)}.")
        lines[index] = replace(line, text=" ".join(words[c] for c in columns))
    return np.reshape(to_rows(lines, 3), (-1, 3))


def _mri_to_head(trans: Any, subject: str) -> np.ndarray:
    if trans is None:
        raise ValueError(
            f"{subject} lies in the MRI frame. Give the head-to-MRI transform as trans."
        )
    matrix = check_rigid(get_trans(trans, "mri", "head")[0]["trans"], "trans")
    if np.linalg.norm(matrix[:3, 3]) > 0.5:
        raise ValueError("trans moves the head by over 0.5 m. Give it in metres.")
    return matrix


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
