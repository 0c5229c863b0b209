"""Reduce stretches of a recording to the part in which the brain shows best."""

import mne
import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter
from scipy.signal import detrend
from scipy.signal.windows import tukey

from ..realignment._projectors import ssp_basis
from ..realignment.solvers._expected import channel_noise, interference
from ..sensors._grad import Grad
from ..sensors._info import unplaced_names

# In Hz. Drifts and most of the eyes lie below; the mains and most of the muscles above.
BRAIN_BAND = (3.0, 40.0)
_JUMP = 100  # times the power of the steps around it; no field changes so suddenly


def taper(length: int) -> np.ndarray:
    """Return a window that keeps the head coils' huge signals out of the band."""
    return tukey(length, 0.5)


def band_coefficients(data: np.ndarray, seconds: float) -> np.ndarray:
    """Return the cosine transform of channels by times, within ``BRAIN_BAND``.

    Coefficient k has the frequency k / (2 seconds), whatever the sampling rate. The
    transform is orthogonal, so products of these are those of the filtered samples.
    """
    low, high = (round(2 * seconds * edge) for edge in BRAIN_BAND)
    return dct(detrend(data) * taper(data.shape[1]), norm="forward")[
        :, max(low, 1) : high + 1
    ]


def without_jumps(data: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Close the steps that joined trials and resets leave, starting from zero."""
    steps = np.diff(data, prepend=data[:, :1])
    power = noise**-2.0 @ steps**2
    steps[:, power > _JUMP * median_filter(power, 9, mode="mirror")] = 0
    return np.cumsum(steps, axis=1)


def good_meg(info: mne.Info) -> np.ndarray:
    """Return the indices of the MEG channels that are good and have a position."""
    exclude = info["bads"] + unplaced_names(info)
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=exclude)
    if not len(picks):
        raise ValueError("The data have no good MEG channels.")
    return picks


def interference_basis(
    grad: Grad, ssp: np.ndarray, levels: np.ndarray, order: int
) -> np.ndarray:
    """Return a basis of interference and SSP vectors, in units of ``levels``."""
    outer = interference(grad, order) * channel_noise(grad)[:, np.newaxis]
    return ssp_basis(np.hstack([outer, ssp]) / levels[:, np.newaxis])
