"""Reduce stretches of a recording to the part in which the brain shows best."""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter
from scipy.signal import detrend

from .._geometry import HEAD_CENTER
from ..forward._harmonics import harmonic_gradients
from ..sensors._grad import Grad

# In Hz. Drifts and most of the eyes lie below; the mains and most of the muscles above.
BRAIN_BAND = (3.0, 40.0)
_JUMP = 100  # times the power of the steps around it; no field changes so suddenly


def band_coefficients(data: np.ndarray, seconds: float) -> np.ndarray:
    """Return the cosine transform of channels by times, within ``BRAIN_BAND``.

    Coefficient k has the frequency k / (2 seconds), whatever the sampling rate. The
    transform is orthogonal, so products of these are those of the filtered samples.
    """
    low, high = (round(2 * seconds * edge) for edge in BRAIN_BAND)
    return dct(detrend(data), norm="forward")[:, max(low, 1) : high + 1]


def without_jumps(data: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Close the steps that joined trials and resets leave, starting from zero."""
    steps = np.diff(data, prepend=data[:, :1])
    power = noise**-2.0 @ steps**2
    steps[:, power > _JUMP * median_filter(power, 9, mode="mirror")] = 0
    return np.cumsum(steps, axis=1)


def distant_fields(grad: Grad, order: int) -> np.ndarray:
    """Return, as columns, what an array reads of the room and the heart.

    Far from its source, a field is a sum of the gradients of harmonics of low order.
    """
    gradients = harmonic_gradients((grad.coilpos - HEAD_CENTER) / 0.1, order)
    return grad.tra @ np.einsum("jck,ck->cj", gradients, grad.coilori)
