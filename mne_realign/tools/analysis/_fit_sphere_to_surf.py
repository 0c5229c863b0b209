"""Fit a sphere to a BEM or FreeSurfer surface."""

import os

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from ..._typing import TransformLike, Verbose
from ...forward._sphere_fit import fit_sphere
from ...io._files import PathLike, check_input
from ...io._kinds import inspect_file
from ...io._recording import mri_to_head, read_as


@mne.verbose
def fit_sphere_to_surf(
    surf: PathLike | mne.bem.ConductorModel | list[dict] | dict | ArrayLike,
    *,
    scalp: bool = False,
    trans: TransformLike | None = None,
    verbose: Verbose = None,
) -> tuple[np.ndarray, float]:
    """Find the sphere that fits a surface best.

    Parameters
    ----------
    surf : path-like | mne.bem.ConductorModel | list of dict | dict | array
        A BEM (a FIF file, a solution or its surfaces), a FreeSurfer surface file, one
        surface, or N x 3 points. In memory, they are in metres and MRI coordinates.
    scalp : bool
        Take the scalp of a BEM, and not its inner skull.
    trans : mne.transforms.Transform | path-like | None
        The transform between head and MRI, in either direction.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    origin : array, shape (3,)
        The centre in metres: in head coordinates with ``trans``, else in the MRI's.
    radius : float
        The radius in metres.
    """
    if isinstance(surf, str | os.PathLike):
        is_fif = inspect_file(check_input(surf)).is_fif
        surf = read_bem(surf) if is_fif else read_freesurfer(surf)
    if isinstance(surf, mne.bem.ConductorModel):
        if surf["is_sphere"]:
            raise ValueError("A sphere model has no surface to fit. Give a BEM.")
        surf = surf["surfs"]
    if isinstance(surf, list) and surf and isinstance(surf[0], dict):
        surf = _choose(surf, scalp)
    if isinstance(surf, dict):
        if surf.get("coord_frame") == FIFF.FIFFV_COORD_HEAD and trans is not None:
            raise ValueError("The surface is in head coordinates. Leave out trans.")
        surf = surf["rr"]
    origin, radius = fit_sphere(np.asarray(surf, float))
    if radius > 1:
        raise ValueError(f"The radius would be {radius:.0f} m. Give points in metres.")
    if trans is not None:
        origin = mne.transforms.apply_trans(mri_to_head(trans), origin)
    return origin, radius


def read_bem(fname: PathLike) -> list[dict]:
    """Read the surfaces of a BEM model or solution."""
    return read_as("BEM surfaces", mne.read_bem_surfaces, fname)


def read_freesurfer(fname: PathLike) -> np.ndarray:
    """Read the vertices of a FreeSurfer surface, in metres."""
    return read_as("a FreeSurfer surface", mne.read_surface, fname)[0] / 1e3


def _choose(surfaces: list[dict], scalp: bool) -> dict:
    wanted = FIFF.FIFFV_BEM_SURF_ID_HEAD if scalp else FIFF.FIFFV_BEM_SURF_ID_BRAIN
    for surface in surfaces:
        if surface["id"] == wanted:
            return surface
    raise ValueError(
        "The BEM has no scalp. Give one with three layers, or a -head.fif file."
        if scalp
        else "The BEM has no inner skull. To fit its scalp, use scalp=True."
    )
