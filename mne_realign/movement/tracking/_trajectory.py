"""Where the head is at each moment of a recording."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np

from ...realignment.screening._sampling import good_mask
from .._options import Interp
from ._clock import Recording, first_samples, sample_times, trial_onsets
from ._screening import Stretch

_GRID_RATE = 100  # Hz, at which good time is counted


class Origins(NamedTuple):
    """Where a trajectory's positions come from."""

    table: np.ndarray  # every usable position, whether or not the data reach it
    initial: np.ndarray  # dev_head_t, if the data begin before the table; else empty
    rows: np.ndarray  # for each of the trajectory's, its index in the two together


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Device-to-head transforms at rising times, on the table's clock."""

    times: np.ndarray
    positions: np.ndarray
    fits: np.ndarray  # the table's goodness, error and speed for each
    interp: Interp
    slack: float  # a row applies from the sample nearest to it, this much earlier
    per_trial: bool  # then the times are those of the trials' events
    joined: bool  # whether the table counts time as the joined data do
    bad: list[Stretch]

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's last position, and the weight of the one after it."""
        if self.interp == "zero" or self.per_trial:
            return self.last_before(times), np.zeros(np.shape(times))
        place = np.interp(times, self.times, np.arange(len(self.times)))
        index = place.astype(int)
        weight = place - index
        hann = self.interp == "hann"
        return index, np.sin(np.pi / 2 * weight) ** 2 if hann else weight

    def last_before(self, times: np.ndarray) -> np.ndarray:
        """Return the index of the last position at or before each time."""
        return np.maximum(np.searchsorted(self.times, times + self.slack) - 1, 0)

    def interpolate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Fade between rows of values, one for each position, as the operator does."""
        index, weight = self.locate(times)
        after = values[np.minimum(index + 1, len(values) - 1)]
        return values[index] + weight[..., np.newaxis] * (after - values[index])

    def trial_times(self, epochs: mne.BaseEpochs, step: int = 1) -> np.ndarray:
        """Return the time at which each sample of each trial takes its position."""
        within = epochs.times[::step] * (not self.per_trial)
        return trial_onsets(epochs)[:, np.newaxis] + within

    def touches(self, epochs: mne.BaseEpochs, stretch: Stretch) -> np.ndarray:
        """Mark the trials that reach into a stretch."""
        onsets, within = trial_onsets(epochs), not self.per_trial
        return (onsets + within * epochs.tmax >= stretch.start) & (
            onsets + within * epochs.tmin < stretch.stop
        )

    def seconds(
        self, inst: Recording, spans: np.ndarray, without: Iterable[Stretch]
    ) -> np.ndarray:
        """Return how much of the data's good time each position accounts for."""
        sfreq = inst.info["sfreq"]
        step = max(1, int(sfreq / _GRID_RATE))
        if isinstance(inst, mne.io.BaseRaw):
            samples = step * np.flatnonzero(good_mask(inst)[::step])
            times = np.sort(sample_times(spans, sfreq, samples))
            good = np.ones(len(times), bool)
            for stretch in without:
                good[slice(*np.searchsorted(times, stretch[:2]))] = False
        else:
            times = self.trial_times(inst, step)
            good = np.ones(len(times), bool)
            for stretch in without:
                good &= ~self.touches(inst, stretch)
        index, weight = self.locate(times[good].ravel())
        size = len(self.times) + 1
        counts = np.bincount(index, 1 - weight, size)
        return (counts + np.bincount(index + 1, weight, size))[:-1] * step / sfreq


def annotate(raw: mne.io.BaseRaw, spans: np.ndarray, bad: list[Stretch]) -> None:
    """Mark the stretches, in each of the pieces that they reach into."""
    sfreq = raw.info["sfreq"]
    shifts = raw.first_time + first_samples(spans, sfreq) / sfreq - spans[:, 0]
    marks = [
        (max(start, first) + shift, min(stop, last) - max(start, first), description)
        for (first, last), shift in zip(spans, shifts, strict=True)
        for start, stop, description in bad
        if start < last and stop > first
    ]
    if marks:
        raw.annotations.append(*zip(*marks, strict=True))
