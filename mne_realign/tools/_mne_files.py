"""Call MNE's readers so that a wrong file gives a clear error."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._mne import ensure_trans, get_trans, validate_type
from ..io._files import PathLike, check_input


@contextmanager
def any_file_name() -> Iterator[None]:
    """Let a file have a name outside MNE-Python's conventions, as MNE-C does."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This filename .* does not conform")
        yield


def read_as(what: str, reader: Callable, fname: PathLike, **options: Any) -> Any:
    """Read a file that should hold ``what``."""
    path = check_input(fname)
    try:
        with any_file_name():
            return reader(path, **options)
    except PermissionError:
        raise
    except Exception as error:  # a foreign file can fail in any way
        raise ValueError(
            f"Cannot read {what} from {path} ({error}). Is it the right file?"
        ) from error


def get_forward(fwd: mne.Forward | PathLike) -> mne.Forward:
    """Return a forward solution, reading it if need be."""
    validate_type(fwd, (mne.Forward, "path-like"), "fwd")
    if isinstance(fwd, mne.Forward):
        return fwd
    return read_as("a forward solution", mne.read_forward_solution, fwd)


def lacks_normals(src: mne.SourceSpaces) -> bool:
    """Tell whether there is a volume. With no MRI, MNE calls that type discrete."""
    grids = [s for s in src if s["type"] == "discrete" and s["np"] > 1]
    return any(s["type"] == "vol" for s in src) or any(
        np.all(s["nn"] == s["nn"][0]) for s in grids
    )


def get_covariance(cov: mne.Covariance | PathLike) -> mne.Covariance:
    """Return a covariance, reading it if need be."""
    validate_type(cov, (mne.Covariance, "path-like"), "The covariance")
    if isinstance(cov, mne.Covariance):
        return cov
    return read_as("a covariance", mne.read_cov, cov)


def covariance_matrix(cov: mne.Covariance, names: list[str]) -> np.ndarray:
    """Return the full matrix of some channels, in their order."""
    rows = [cov.ch_names.index(name) for name in names]
    matrix = np.diag(cov.data[rows]) if cov["diag"] else cov.data[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all():
        raise ValueError("The covariance holds NaN or infinity. Compute it again.")
    return matrix


def get_info(inst: Any) -> mne.Info:
    """Return the Info of an object or of a FIF file."""
    info = getattr(inst, "info", inst)
    validate_type(info, (mne.Info, "path-like"), "info")
    if isinstance(info, mne.Info):
        return info
    return read_as("channel information", mne.io.read_info, info)


def mri_to_head(trans: mne.Transform | PathLike | None) -> np.ndarray:
    """Return the 4 x 4 matrix from MRI to head, whichever way it was stored."""
    if trans is None or isinstance(trans, mne.Transform) or trans == "fsaverage":
        return get_trans(trans, "mri", "head")[0]["trans"]
    frames = {FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_COORD_HEAD}
    for stored in read_as("a transform", mne.read_trans, trans, return_all=True):
        if {stored["from"], stored["to"]} == frames:
            return ensure_trans(stored, "mri", "head")["trans"]
    raise ValueError(
        f"{trans} has no transform between head and MRI. Give the -trans.fif file of "
        "a coregistration."
    )
