"""Take what the utilities need from forward solutions and covariances."""

import mne
import numpy as np

from ..._mne import validate_type
from ...io._files import PathLike
from ...io._recording import read_as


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


def covariance_matrix(cov: mne.Covariance, names: list[str]) -> np.ndarray:
    """Return the full matrix of some channels, in their order."""
    rows = [cov.ch_names.index(name) for name in names]
    matrix = np.diag(cov.data[rows]) if cov["diag"] else cov.data[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all():
        raise ValueError("The covariance holds NaN or infinity. Compute it again.")
    return matrix
