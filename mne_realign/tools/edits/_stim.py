"""What the two utilities that edit trigger channels share."""

from collections.abc import Sequence

import mne
import numpy as np

from ..._mne import stored_data
from ..._names import find_names
from ...io.fif._channels import Channel


def find_stim(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the indices of those wanted channels that are present."""
    return [int(index) for index in find_names(wanted, names) if index >= 0]


def loaded_samples(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return the samples of a Raw themselves, loading them if need be."""
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(
            "Triggers are edited in continuous data: give a Raw or the path of a raw "
            "file."
        )
    if np.iscomplexobj(samples := stored_data(raw.load_data())):
        raise ValueError("The data are complex. Edit the triggers before that step.")
    return samples


def gain(ch: Channel) -> float:
    """Return the factor from stored to physical values, as exactly 1 if it is close."""
    factor = float(ch["range"]) * float(ch["cal"])
    if factor == 0 or not np.isfinite(factor):
        raise ValueError(f"{ch['ch_name']} has the impossible calibration {factor}.")
    return 1.0 if abs(factor - 1) < 1e-6 else factor


def are_whole(values: np.ndarray) -> bool:
    """Tell whether values are whole numbers, but for the rounding of a calibration."""
    if not np.isfinite(values).all():
        return False
    error = np.abs(values - np.rint(values))
    return bool((error <= np.minimum(1e-6 * np.abs(values), 0.05)).all())


def largest_code(dtype: np.dtype) -> int:
    """Return the number up to which a type holds every whole number."""
    if dtype.kind == "i":
        return int(np.iinfo(dtype).max)
    return 2 ** (np.finfo(dtype).nmant + 1)
