"""Read the fields of FieldTrip's sensor structures."""

import math
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from mne.utils import logger
from numpy.typing import ArrayLike
from scipy import sparse

from .._geometry import extent, guess_unit, metres_per_unit, unit_vectors
from .._names import list_names
from ._axes import infer_coordsys

_Value = TypeVar("_Value")

# The frame in which each vendor's files are read, by the start of `grad.type`.
_VENDOR_FRAMES = {"ctf": "ctf", "bti": "4d", "yokogawa": "ctf", "neuromag": "neuromag"}
_CHANTYPES = ("megmag", "meggrad", "megplanar", "refmag", "refgrad")
# How CTF, 4D and KIT name their references.
_REFERENCE_NAME = re.compile(
    r"(B[GPQR][1-3]|[GPQR][1-3]{2})(-\d+)?|(M[LCR]?[xyz]a?|G[xyz]{2})A|RM\d+"
)


def field(struct: Mapping[str, _Value], *names: str) -> _Value:
    """Return the first of these fields that the structure has."""
    for name in names:
        if name in struct:
            return struct[name]
    raise ValueError(
        f"The FieldTrip structure has no field {' or '.join(names)}; it has "
        f"{list_names(list(struct), 12) or 'none'}."
    )


def strings(value: object) -> list[str]:
    """Read a cell array of strings, which arrives bare if it has only one."""
    return [str(item) for item in np.ravel(np.array(value, object))]


def text(struct: Mapping[str, Any], name: str) -> str | None:
    """Read an optional string."""
    value = struct.get(name)
    return (
        str(value) if isinstance(value, str) and value not in ("", "unknown") else None
    )


def matrix(value: ArrayLike | sparse.spmatrix, n_columns: int = 3) -> np.ndarray:
    """Read a matrix, which may arrive sparse or squeezed."""
    array = np.array(
        sparse.csr_array(value).toarray() if sparse.issparse(value) else value, float
    )
    return array if array.ndim == 2 else array.reshape(-1, n_columns)


def length_scale(struct: Mapping[str, Any], size: float) -> float:
    """Return metres per unit, guessing an unstated unit from a typical size."""
    return metres_per_unit(text(struct, "unit") or guess_unit(size))


def grad_fields(struct: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a Grad, in SI units."""
    label = strings(field(struct, "label"))
    coilpos = matrix(field(struct, "coilpos", "pnt"))
    coilori = matrix(field(struct, "coilori", "ori"))
    tra = matrix(struct.get("tra", np.eye(len(coilpos))), len(coilpos))
    if tra.shape != (len(label), len(coilpos)) or coilori.shape != coilpos.shape:
        raise ValueError(
            f"The grad's sizes disagree: {len(label)} labels, {len(coilpos)} coil "
            f"positions, {len(coilori)} orientations and a tra of shape {tra.shape}."
        )
    chanpos = matrix(struct.get("chanpos", coilpos))
    scale = length_scale(struct, extent(chanpos))
    coilpos = coilpos * scale
    chanpos_guess, chanori, chantype = _describe_channels(label, tra, coilpos, coilori)
    if "chantype" in struct:
        stated = strings(struct["chantype"])
        if len(stated) == len(label):
            chantype = list(map(_chantype, stated, chantype))
    for row, kind in enumerate(chantype):
        if kind == "megplanar":
            # Whatever unit the weights were in, a unit gradient must now read 1 T/m.
            tra[row] *= _planar_rescaling(tra[row], coilpos, coilori, chanori[row])
    system = text(struct, "type") or ""
    frames = (frame for key, frame in _VENDOR_FRAMES.items() if system.startswith(key))
    chanpos = chanpos * scale if "chanpos" in struct else chanpos_guess
    coordsys = text(struct, "coordsys") or next(frames, None)
    if coordsys is None and len(chanpos) == len(label):
        meg = np.char.startswith(chantype, "meg")
        if coordsys := infer_coordsys(list(np.array(label)[meg]), chanpos[meg]):
            logger.info(f"The grad states no frame; its helmet has {coordsys!r} axes")
    return {
        "label": label,
        "coilpos": coilpos,
        "coilori": coilori,
        "tra": tra,
        "chanpos": chanpos,
        "chanori": matrix(struct.get("chanori", chanori)),
        "chantype": chantype,
        "coordsys": coordsys,
    }


def _chantype(stated: str, guess: str) -> str:
    if stated in _CHANTYPES:
        return stated
    return "refmag" if "ref" in stated else guess


def _planar_rescaling(
    weights: np.ndarray, coilpos: np.ndarray, coilori: np.ndarray, normal: np.ndarray
) -> float:
    """Return the factor that brings a planar gradiometer's weights to 1/m."""
    reading = float(np.linalg.norm(weights * (coilori @ normal) @ coilpos))
    if not reading:
        return 1.0
    factor = 10.0 ** -round(math.log10(reading))
    bare_difference = (
        np.count_nonzero(weights) == 2 and abs(factor * reading - 1) > 0.05
    )
    return 1 / reading if bare_difference else factor


def _describe_channels(
    label: list[str], tra: np.ndarray, coilpos: np.ndarray, coilori: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Infer the positions, orientations and types that old structures lack."""
    positions, normals, kinds = [], [], []
    center = np.median(coilpos, axis=0)
    for name, weights in zip(label, tra, strict=True):
        # A channel's own coils share one weight, and balancing adds others.
        size = np.abs(weights)
        own = size == 1 if (size == 1).any() else size >= 0.9 * size.max()
        points, signs = coilpos[own], np.sign(weights[own])
        nearest = np.linalg.norm(points - center, axis=1).argmin()
        normal = unit_vectors(coilori[own][nearest])
        height = (points - points[nearest]) @ normal
        positions.append(points[np.abs(height) < 0.005].mean(axis=0))
        normals.append(normal)
        if np.ptp(height) > 0.02:
            kinds.append("meggrad")
        else:
            opposed = np.ptp(np.sign(signs * (coilori[own] @ normal))) > 0
            kinds.append("megplanar" if opposed else "megmag")
        if _REFERENCE_NAME.fullmatch(name):
            kinds[-1] = "refmag" if kinds[-1] == "megmag" else "refgrad"
    return np.array(positions), np.array(normals), kinds
