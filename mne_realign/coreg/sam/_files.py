"""SAM's atlas, hull and transform files, all in metres in the CTF head frame."""

import io
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import mne
import numpy as np
from mne.io.constants import FIFF
from nibabel import gifti
from scipy.spatial.transform import Rotation

from ..._geometry import check_rigid, fiducial_frame, rigid, unit_vectors
from ..._mne import ensure_trans, validate_type
from ...io._files import PathLike, check_input, write_text
from ...io._text import Line, read_lines, split_numbers, to_rows, uses_decimal_comma

SAM_FRAME = FIFF.FIFFV_MNE_COORD_CTF_HEAD
HULL_GROWTH = 0.005  # SAM fits its conductor this far outside the hull
_MAX_COORDINATE = 0.2  # m
_MAX_ATLAS_BYTES = 128 * 2**20  # a whole FreeSurfer cortex takes 20 MB


def read_sam_atlas(fname: PathLike) -> dict[str, Any]:
    """Read SAM's atlas of cortical normals.

    Parameters
    ----------
    fname : path-like
        A GIFTI atlas (``.gii``), or text with ``x y z nx ny nz code`` on each line.

    Returns
    -------
    atlas : dict
        ``rr`` (metres), ``nn`` (unit normals), ``centroid`` and ``coord_frame``, which
        is the CTF head frame. :func:`coregister` takes it as ``src``.
    """
    path, centroid = check_input(fname), None
    if path.suffix.lower() == ".gii":
        table, centroid = _read_gifti(path)
    else:
        lines = read_lines(path, max_bytes=_MAX_ATLAS_BYTES)
        table = np.reshape(to_rows(list(filter(_has_numbers, lines)), 7), (-1, 7))
    atlas = _points_and_normals(table, path)
    return atlas | {"centroid": atlas["rr"].mean(0) if centroid is None else centroid}


def read_sam_hull(fname: PathLike) -> dict[str, Any]:
    """Read SAM's ``hull.shape``, the surface around the brain.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    hull : dict
        ``rr`` (metres), ``nn`` (outward normals), ``tris`` and ``coord_frame``, which
        is the CTF head frame. :func:`coregister` takes it as ``bem``.
    """
    path = check_input(fname)
    vertices, rest = _counted_rows(read_lines(path), 6, "vertices", path)
    hull, tris = _points_and_normals(vertices, path), np.empty((0, 3))
    if rest:
        tris = _counted_rows(rest, 3, "triangles", path)[0]
    if not np.isin(tris, np.arange(len(vertices))).all():
        raise ValueError(f"{path} has triangles whose corners are not its vertices.")
    return hull | {"tris": tris.astype(int)}


def read_sam_transform(fname: PathLike, info: mne.Info) -> mne.Transform:
    """Read SAM's ``Transform.xfm`` as a movement of the sensors in MNE's head frame.

    Parameters
    ----------
    fname : path-like
        The file: ``tx ty tz psi theta phi``, in metres and radians.
    info : mne.Info
        The recording, whose ``ctf_head_t`` or fiducials give the CTF head frame.

    Returns
    -------
    correction : Transform
        From head to head. With :func:`mne.transforms.combine_transforms`, apply it
        after ``dev_head_t`` or before the head-to-MRI transform; never both.
    """
    path = check_input(fname)
    lines = read_lines(path, max_bytes=2**16)
    words = [(line, word) for line in lines for word in split_numbers(line)]
    comma = uses_decimal_comma([word for _, word in words])
    values = np.array(
        [line.to_float(word, decimal_comma=comma) for line, word in words]
    )
    if len(values) != 6:
        raise ValueError(
            f"{path} holds {len(values)} numbers. SAM's transform has six: tx ty tz "
            "psi theta phi."
        )
    if np.abs(values[:3]).max() > _MAX_COORDINATE or np.abs(values[3:]).max() > np.pi:
        raise ValueError(f"{path} moves the head too far. Give metres and radians.")
    return mne.Transform("head", "head", sam_correction(values, ctf_to_head(info)))


def write_sam_transform(
    fname: PathLike,
    correction: mne.Transform,
    info: mne.Info,
    *,
    overwrite: bool = False,
) -> None:
    """Write a movement of the sensors as SAM's ``Transform.xfm``.

    Parameters
    ----------
    fname : path-like
        The file.
    correction : Transform
        From head to head, such as ``Coregistration.correction``.
    info : mne.Info
        The recording, whose ``ctf_head_t`` or fiducials give the CTF head frame.
    overwrite : bool
        Whether to replace an existing file.
    """
    validate_type(correction, mne.Transform, "correction")
    if {correction["from"], correction["to"]} != {FIFF.FIFFV_COORD_HEAD}:
        raise ValueError(
            "correction must be head to head. Give fit.correction, not fit.trans."
        )
    values = sam_values(
        check_rigid(correction["trans"], "correction"), ctf_to_head(info)
    )
    text = " ".join(f"{value:.9f}" for value in values.round(9) + 0.0)
    write_text(
        fname, text + "\n", overwrite=overwrite, is_edit=_is_transform(fname, info)
    )


def ctf_to_head(info: mne.Info) -> np.ndarray:
    """Return the transform from the CTF head frame to MNE's."""
    validate_type(info, mne.Info, "info")
    if info["ctf_head_t"] is not None:
        return ensure_trans(info["ctf_head_t"], "ctf_head", "head")["trans"]
    cardinal = {
        point["ident"]: np.asarray(point["r"], float)
        for point in info["dig"] or ()
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL
        and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    }
    order = (FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_RPA)
    if not set(order) <= set(cardinal):
        raise ValueError(
            "SAM's files lie in the CTF head frame, and the recording has neither "
            "ctf_head_t nor three fiducials to define it. Add the fiducials."
        )
    frame = fiducial_frame(*(cardinal[ident] for ident in order))
    return np.linalg.inv(check_rigid(frame, "The frame of the fiducials"))


def sam_correction(values: np.ndarray, to_head: np.ndarray) -> np.ndarray:
    """Turn SAM's six numbers into a 4 x 4 movement in MNE's head frame."""
    rotation = Rotation.from_euler("ZYX", -values[3:]).as_matrix()
    return to_head @ rigid(rotation, values[:3]) @ np.linalg.inv(to_head)


def sam_values(correction: np.ndarray, to_head: np.ndarray) -> np.ndarray:
    """Undo :func:`sam_correction`."""
    matrix = np.linalg.solve(to_head, correction @ to_head)
    return np.r_[matrix[:3, 3], -Rotation.from_matrix(matrix[:3, :3]).as_euler("ZYX")]


def format_table(rows: np.ndarray, layout: str, header: str = "") -> str:
    """Return rows of numbers as text, under comment lines if there is a header."""
    text = io.StringIO()
    np.savetxt(text, rows, layout, header=header)
    return text.getvalue()


def _is_transform(fname: PathLike, info: mne.Info) -> bool:
    """Recognise an earlier transform, which on two lines looks like two points."""
    try:
        read_sam_transform(fname, info)
    except (OSError, ValueError):
        return False
    return True


def _has_numbers(line: Line) -> bool:
    """Tell a vertex, even a broken one, from a heading."""
    text = line.text.lstrip('"').lower()
    return not text[:1].isalpha() or text.startswith(("nan ", "inf "))


def _counted_rows(
    lines: list[Line], n_columns: int, what: str, path: Path
) -> tuple[np.ndarray, list[Line]]:
    """Read a count and that many rows, and return the lines that follow too."""
    if not lines:
        raise ValueError(f"{path} is empty.")
    count = to_rows(lines[:1], 1)[0][0]
    if count != int(count) or not 0 <= count < len(lines):
        raise lines[0].error(
            f"{count:g} {what} are announced, but {len(lines) - 1} lines follow. Is "
            "the file cut short?"
        )
    stop = 1 + int(count)
    return np.reshape(to_rows(lines[1:stop], n_columns), (-1, n_columns)), lines[stop:]


def _points_and_normals(table: np.ndarray, path: Path) -> dict[str, Any]:
    if not len(table):
        raise ValueError(f"{path} holds no vertices. Is it the right file?")
    if not np.abs(table[:, :3]).max() <= _MAX_COORDINATE:
        raise ValueError(
            f"{path} has coordinates beyond {_MAX_COORDINATE} m. Give them in metres."
        )
    normals = unit_vectors(table[:, 3:6])
    return {"rr": table[:, :3], "nn": normals, "coord_frame": SAM_FRAME}


def _read_gifti(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    if path.stat().st_size > _MAX_ATLAS_BYTES:
        raise ValueError(f"{path} exceeds the limit of {_MAX_ATLAS_BYTES:,} bytes.")
    try:
        image = gifti.GiftiImage.from_filename(path)
        columns = [
            np.vstack([array.data for array in image.get_arrays_from_intent(intent)])
            for intent in ("pointset", "vector")
        ]
        centroid = image.meta.get("centroid")
        if centroid is not None:
            words = centroid.strip("[]() ").replace(",", " ").split()
            centroid = np.array(words, float).reshape(3)
        return np.hstack(columns, dtype=float).reshape(len(columns[0]), 6), centroid
    except (ExpatError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is not a SAM atlas: that has points, normals and a centroid. Make "
            "one with 'mne_realign make_sam_atlas'."
        ) from error
