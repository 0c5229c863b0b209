"""Read and write lists of points: three columns, or the hpts format."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._mne import warn
from ...io._files import PathLike
from ...io._points import read_points
from ...io._recording import read_as
from ...io.fif._reader import FifFile

_CATEGORIES = {
    FIFF.FIFFV_POINT_CARDINAL: "cardinal",
    FIFF.FIFFV_POINT_HPI: "hpi",
    FIFF.FIFFV_POINT_EEG: "eeg",
}


def read_in_metres(
    fname: PathLike, *, meters: bool
) -> tuple[np.ndarray, list[str] | None]:
    """Return the points of a text file in metres, and any hpts tags."""
    points, tags = read_points(fname)
    largest = np.abs(points).max()
    if meters and largest > 2:
        warn(f"{fname} reaches {largest:g} m. If it is in mm, leave out --meters.")
    if not meters and 0 < largest < 0.3:
        warn(f"{fname} stays within {largest:g} mm. If it is in metres, add --meters.")
    return points if meters else points / 1e3, tags


def read_digitised(fname: PathLike) -> mne.channels.DigMontage:
    """Read the Isotrak points of any FIF file."""
    with FifFile(fname) as fif:
        if not any(block.tags for block in fif.root.find(FIFF.FIFFB_ISOTRAK)):
            raise ValueError(f"{fname} holds no digitised points. Give one that does.")
    return read_as("digitised points", mne.channels.read_dig_fif, fname)


def dig_tags(dig: list[dict]) -> list[str]:
    """Return the hpts category and identifier of each digitised point."""
    return [f"{_CATEGORIES.get(p['kind'], 'extra')} {int(p['ident'])}" for p in dig]


def format_points(points: np.ndarray, tags: list[str] | None, *, meters: bool) -> str:
    """Put each point on a line, after its tag if there are tags."""
    scale, form = (1, "z12.9f") if meters else (1e3, "z12.6f")
    rows = [" ".join(format(x, form) for x in point) for point in scale * points]
    if tags is not None:
        rows = [f"{tag:<12} {row}" for tag, row in zip(tags, rows, strict=True)]
    return "".join(f"{row}\n" for row in rows)
