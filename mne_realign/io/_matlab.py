"""Read and write MAT files."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._files import PathLike, atomic_write, check_input
from ._kinds import MAT_HEADER
from ._seal import BLANK_SEAL

_HEADER_BYTES = 116


def read_mat(fname: PathLike) -> dict[str, Any]:
    """Read the variables of a v7 or v7.3 file as nested dictionaries."""
    from pymatreader import read_mat

    path = check_input(fname)
    try:
        with warnings.catch_warnings():
            # Objects such as function handles, common in `cfg`, draw a warning.
            warnings.simplefilter("ignore", UserWarning)
            variables = read_mat(path)
    except Exception as error:  # the readers raise a dozen types on damaged files
        raise ValueError(
            f"{path} is not a readable MAT file ({error}). Save it with -v7 or -v7.3."
        ) from error
    return {name: value for name, value in variables.items() if name[:2] != "__"}


def find_struct(
    variables: Mapping[str, Any], name: str, marks: Sequence[str], fname: PathLike
) -> tuple[str, dict[str, Any]]:
    """Find the structure called ``name``, or else the only one with a marking field."""
    structs = {key: v for key, v in variables.items() if isinstance(v, dict)}
    found = {key: v for key, v in structs.items() if any(mark in v for mark in marks)}
    found = found or {
        f"{key}.{name}": v[name]
        for key, v in structs.items()
        if isinstance(v.get(name), dict)
    }
    if name in found:
        return name, found[name]
    if not found:
        raise ValueError(f"{fname} holds no FieldTrip {name} structure.")
    if len(found) > 1:
        raise ValueError(
            f"{fname} holds several {name} structures: {', '.join(found)}. Save the "
            "one that you want by itself."
        )
    return found.popitem()


def read_struct(fname: PathLike, name: str, marks: Sequence[str]) -> dict[str, Any]:
    """Read one structure, be it a variable or a field of one."""
    return find_struct(read_mat(fname), name, marks, fname)[1]


def write_mat(
    fname: PathLike, variables: Mapping[str, Any], *, overwrite: bool
) -> None:
    """Write a v7 file atomically."""
    from scipy.io import savemat

    with (
        atomic_write(fname, overwrite=overwrite, sealed=True) as scratch,
        scratch.open("wb") as file,
    ):
        savemat(file, _to_matlab(variables), long_field_names=True)
        # The free text at the start tells this file from an original recording.
        file.seek(0)
        file.write((MAT_HEADER + f", {BLANK_SEAL}".encode()).ljust(_HEADER_BYTES))


def cell(items: Sequence[Any], *, column: bool = True) -> np.ndarray:
    """Make a cell array, which NumPy would otherwise try to stack."""
    out = np.empty(len(items), object)
    for index, item in enumerate(items):
        out[index] = item
    return out[:, np.newaxis] if column else out[np.newaxis]


def _to_matlab(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _to_matlab(item) for key, item in value.items()}
    if isinstance(value, list):
        return cell([_to_matlab(item) for item in value])
    return np.empty((0, 0)) if value is None else value
