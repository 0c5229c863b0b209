"""The public way to a lead field."""

import numpy as np

from .._typing import TransformLike
from ..sensors._grad import Grad
from ._convert import HeadModelLike, as_head_model


def compute_lead_field(
    grad: Grad,
    pos: np.ndarray,
    bem: HeadModelLike,
    *,
    trans: TransformLike | None = None,
) -> np.ndarray:
    """Compute ``tra`` times the coils' fields, for unit dipoles along x, y and z.

    Parameters
    ----------
    grad : Grad
        The sensors.
    pos : array, shape (n_dipoles, 3)
        The dipoles' positions in metres, in the sensors' frame and inside the
        conductor.
    bem : ConductorModel | SingleSphere | LocalSpheres | SingleShell | path-like
        The head model.
    trans : Transform | path-like | None
        Between head and MRI, for a BEM.

    Returns
    -------
    lead_field : array, shape (n_channels, 3 * n_dipoles)
        In T or T/m per A m, laid out like the gain matrix of an MNE forward solution.
    """
    pos = np.atleast_2d(np.asarray(pos, float))
    if pos.shape[1:] != (3,) or not np.abs(pos).max() < 0.5:
        raise ValueError("pos must be N x 3 finite positions in the head, in metres.")
    return as_head_model(bem, trans).lead_field(grad, pos).reshape(len(grad.label), -1)
