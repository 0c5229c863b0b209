"""Move points between the head and MRI coordinate frames."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._geometry import move
from ..._mne import check_option, warn
from ...io._files import PathLike
from ...io._recording import mri_to_head

_FRAMES = {"head": FIFF.FIFFV_COORD_HEAD, "mri": FIFF.FIFFV_COORD_MRI}


@mne.verbose
def transform_points(
    points: Any,
    trans: mne.Transform | PathLike | None = None,
    *,
    to: str = "head",
    verbose: bool | str | int | None = None,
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
    return move(matrix, points)


def _frame(dig: list[dict]) -> int:
    frames = {point["coord_frame"] for point in dig}
    if len(frames) > 1 or not frames <= set(_FRAMES.values()):
        raise ValueError(
            "The digitised points must all be in head, or all in MRI, coordinates. "
            "Set the montage on a recording first, which moves them to the head frame."
        )
    return frames.pop()
