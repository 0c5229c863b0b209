"""Take short stretches of good data from all over a recording."""

from collections.abc import Iterator

import mne
import numpy as np

from .._mne import annotation_samples, raw_sfreq, stored_data
from .._typing import Instance

_MAX_SAMPLES = 500  # in one stretch of a Raw


def good_mask(raw: mne.io.BaseRaw) -> np.ndarray:
    """Mark the samples that are not annotated as bad."""
    good = np.ones(raw.n_times, bool)
    for start, stop in zip(*annotation_samples(raw, "bad"), strict=True):
        good[max(start, 0) : max(stop, 0)] = False
    return good


def pieces(
    inst: Instance, count: int, *, demean: bool
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield times, on the recording's clock, and data: trials or good stretches."""
    if isinstance(inst, mne.Evoked):
        yield inst.times[0], inst.data
    elif isinstance(inst, mne.BaseEpochs):
        if not inst.preload:
            inst = inst.copy().load_data()
        for index in _evenly_spaced(len(inst), count):
            yield inst.events[index, 0] / raw_sfreq(inst), stored_data(inst)[index]
    else:
        good = good_mask(inst)
        length = int(np.clip(inst.info["sfreq"] / 2, 2, _MAX_SAMPLES))
        starts = np.arange(0, inst.n_times, length)
        usable = starts[np.logical_and.reduceat(good, starts)]
        starts = usable if usable.size else starts
        for start in starts[_evenly_spaced(len(starts), count)]:
            data = inst.get_data(start=start, stop=start + length)
            if demean and data.shape[1] > 1:  # sensors' offsets are not fields
                data = data - data.mean(axis=1, keepdims=True)
            yield inst.first_time + start / inst.info["sfreq"], data


def _evenly_spaced(length: int, count: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, count)).round().astype(int)
