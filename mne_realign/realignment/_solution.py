"""What a method hands to the operator, and the scale on which channels compare."""

from typing import NamedTuple

import numpy as np

from ..sensors._grad import Grad
from ._pair import ArrayPair

# MNE's nominal noise of planar gradiometers (T/m) and of other sensors (T).
PLANAR_NOISE, FIELD_NOISE = 5e-13, 20e-15


class Solution(NamedTuple):
    """Matrices over the fitted input channels and the output channels."""

    matrix: np.ndarray  # input to output
    fit: np.ndarray  # input to the part of it that the model explains
    back: np.ndarray  # output back to input
    prior: (
        np.ndarray
    )  # the model's covariance, in noise levels, with a mean diagonal of 1
    expected_error: float
    reg: float


def noise_levels(pair: ArrayPair) -> tuple[np.ndarray, np.ndarray]:
    """Return the nominal noise of the fitted inputs and of the outputs."""
    return channel_noise(pair.source)[pair.rows_in], channel_noise(pair.destination)[
        pair.rows_out
    ]


def channel_noise(grad: Grad) -> np.ndarray:
    """Return the nominal noise of each channel."""
    return np.where(np.array(grad.chantype) == "megplanar", PLANAR_NOISE, FIELD_NOISE)
