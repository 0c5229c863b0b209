"""Move points between the head and MRI coordinate frames."""

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from ..._mne import check_option, warn
from ..._typing import Instance, TransformLike, Verbose
from ...io._files import PathLike
from ...io._points import read_points
from ...io._recording import mri_to_head, read_as
from ...io.fif._reader import FifFile

_CATEGORIES = {
    FIFF.FIFFV_POINT_CARDINAL: "cardinal",
    FIFF.FIFFV_POINT_HPI: "hpi",
    FIFF.FIFFV_POINT_EEG: "eeg",
}

_FRAMES = {"head": FIFF.FIFFV_COORD_HEAD, "mri": FIFF.FIFFV_COORD_MRI}


@mne.verbose
def transform_points(
    points: ArrayLike | Instance | mne.Info | mne.channels.DigMontage,
    trans: TransformLike | None = None,
    *,
    to: str = "head",
    verbose: Verbose = None,
) -> np.ndarray:
    """Transform points from MRI to head coordinates, or back.

    Parameters
    ----------
    points : array, shape (..., 3) | mne.Info | mne.channels.DigMontage
        Locations in metres, or anything with digitised points, a Raw, Epochs or Evoked
        included. Digitised points know their frame: if it is ``to``, they stay put.
    trans : mne.transforms.Transform | path-like | None
        The transform between head and MRI, in either direction. None is the identity.
    to : "head" | "mri"
        The frame of the result.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    points : array, shape (..., 3)
        The new locations, in metres and in the same order.

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> trans = mne.Transform("head", "mri", mne.transforms.translation(0, 0, -0.04))
    >>> mr.transform_points([[0, 0, 0]], trans, to="head").tolist()
    [[0.0, 0.0, 0.04]]
    """
    check_option("to", to, tuple(_FRAMES))
    matrix = np.eye(4) if trans is None else mri_to_head(trans)
    if to == "mri":
        matrix = np.linalg.inv(matrix)
    points = getattr(points, "info", points)
    if isinstance(points, mne.Info | mne.channels.DigMontage):
        dig = points["dig"] if isinstance(points, mne.Info) else points.dig
        if not dig:
            raise ValueError("There are no digitised points to transform.")
        points = np.array([point["r"] for point in dig], float)
        if trans is not None and _frame(dig) == _FRAMES[to]:
            warn(
                f"The digitised points are in {to} coordinates already, and stay as "
                "they are. Choose the other direction (to, --tomri) to move them."
            )
            return points
    points = np.asarray(points, float)
    if points.shape[-1:] != (3,):
        raise ValueError(f"points must have shape (..., 3), not {points.shape}.")
    return mne.transforms.apply_trans(matrix, points.reshape(-1, 3)).reshape(
        points.shape
    )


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


def _frame(dig: list[dict]) -> int:
    frames = {point["coord_frame"] for point in dig}
    if len(frames) > 1 or not frames <= set(_FRAMES.values()):
        raise ValueError(
            "The digitised points must all be in head, or all in MRI, coordinates. "
            "Set the montage on a recording first, which moves them to the head frame."
        )
    return frames.pop()
