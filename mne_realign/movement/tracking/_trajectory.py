"""Where the head is at each moment of a recording."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import mne
import numpy as np

from ..._geometry import HEAD_CENTER
from ...realignment.screening._sampling import good_mask, runs
from .._options import Interp
from ._clock import Recording, first_samples, sample_times, trial_onsets

BRAIN = HEAD_CENTER + 0.07 * np.vstack([np.eye(3), -np.eye(3)])
"""Movements are measured at these points, so that a turn counts as well as a shift."""

WITHIN_TRIAL = 0.002  # metres of movement that one position for a trial may ignore
_GRID_RATE = 100  # Hz, at which good time is counted


class Stretch(NamedTuple):
    """A time to be marked as bad, on the table's clock."""

    start: float
    stop: float
    description: str


def stretches(edges: np.ndarray, mask: np.ndarray, description: str) -> list[Stretch]:
    """Join the marked intervals, of which the i-th lies between edges i and i + 1."""
    return [Stretch(a, b, description) for a, b in edges[runs(mask)].tolist()]


def merged(found: list[Stretch], description: str | None = None) -> np.ndarray:
    """Return the starts and stops of stretches, of one kind or all, less overlaps."""
    ends = sorted((a, b) for a, b, kind in found if description in (None, kind))
    starts, stops = np.reshape(ends, (-1, 2)).T
    stops = np.maximum.accumulate(stops)
    first = starts > np.r_[-np.inf, stops[:-1]]
    return np.column_stack([starts[first], stops[np.roll(first, -1)]])


def coordinates(positions: np.ndarray) -> np.ndarray:
    """Return points of 18 coordinates, as far apart as the head positions are."""
    to_device = np.linalg.inv(positions)[..., :3, :]
    points = to_device[..., :3] @ BRAIN.T + to_device[..., 3:]
    return points.reshape(*positions.shape[:-2], 18) / np.sqrt(len(BRAIN))


def displacements(positions: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the RMS distance by which the brain's surface is from a position."""
    return np.linalg.norm(coordinates(positions) - coordinates(reference), axis=-1)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A recording's device-to-head transforms at rising times, on the table's clock."""

    times: np.ndarray
    rows: np.ndarray  # which of the visited positions the head has at each
    visited: np.ndarray  # all usable positions, even those before and after the data
    fits: np.ndarray  # the table's goodness, error and speed for each of them
    spans: np.ndarray  # the start and stop of each piece of a Raw, or of each trial
    bad: list[Stretch]
    interp: Interp
    slack: float  # a row applies from the sample nearest to it, this much earlier
    per_trial: bool  # then the times are those of the trials' events
    joined: bool  # whether the table counts time as the joined data do

    @cached_property
    def positions(self) -> np.ndarray:
        """The position at each of the times."""
        return self.visited[self.rows]

    @cached_property
    def steps(self) -> np.ndarray:
        """How far the head moves from each position to the next."""
        return np.linalg.norm(np.diff(coordinates(self.positions), axis=0), axis=1)

    @property
    def duration(self) -> float:
        """The seconds of data."""
        return float(np.ptp(self.spans, axis=1).sum())

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's last position, and the weight of the one after it."""
        if self.interp == "zero" or self.per_trial:
            return self.last_before(times), np.zeros(np.shape(times))
        place = np.interp(times, self.times, np.arange(len(self.times)))
        index, weight = np.divmod(place, 1)
        if self.interp == "hann":
            weight = np.sin(np.pi / 2 * weight) ** 2
        return index.astype(int), weight

    def last_before(self, times: np.ndarray) -> np.ndarray:
        """Return the index of the last position at or before each time."""
        return np.maximum(np.searchsorted(self.times, times + self.slack) - 1, 0)

    def interpolate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Fade between rows of values, one for each position."""
        index, weight = self.locate(times)
        after = values[np.minimum(index + 1, len(values) - 1)]
        return values[index] + weight[..., np.newaxis] * (after - values[index])

    def touches(self, epochs: mne.BaseEpochs, stretch: Stretch) -> np.ndarray:
        """Mark the trials that reach into a stretch."""
        reach = epochs.times[[0, -1], np.newaxis] * (not self.per_trial)
        starts, stops = trial_onsets(epochs) + reach
        return (stops >= stretch.start) & (starts < stretch.stop)

    def good_seconds(self, inst: Recording) -> np.ndarray:
        """Return how long the head is at each position, in time not marked as bad."""
        sfreq = inst.info["sfreq"]
        step = max(1, int(sfreq / _GRID_RATE))
        if isinstance(inst, mne.io.BaseRaw):
            samples = step * np.flatnonzero(good_mask(inst)[::step])
            times = np.sort(sample_times(self.spans, sfreq, samples))
            good = np.ones(len(times), bool)
            for stretch in self.bad:
                good[slice(*np.searchsorted(times, stretch[:2]))] = False
        else:
            within = inst.times[::step] * (not self.per_trial)
            times = trial_onsets(inst)[:, np.newaxis] + within
            good = np.ones(len(times), bool)
            for stretch in self.bad:
                good &= ~self.touches(inst, stretch)
        index, weight = self.locate(times[good].ravel())
        size = len(self.times) + 1
        counts = np.bincount(index, 1 - weight, size)
        return (counts + np.bincount(index + 1, weight, size))[:-1] * step / sfreq

    def weights(self, inst: Recording) -> np.ndarray:
        """Return each position's share of the good time, or of all if none is good."""
        seconds = self.good_seconds(inst)
        if not seconds.any() and self.bad:
            return replace(self, bad=[]).weights(inst)
        seconds += not seconds.any()
        return seconds / seconds.sum()

    def bad_seconds(self, description: str | None = None) -> float:
        """Return how much of the data is marked, in one way or in any."""
        marks = merged(self.bad, description)
        if self.per_trial:
            inside = np.diff(np.searchsorted(self.times, marks)).sum()
            return float(self.duration * inside / len(self.times))
        return float(sum(np.ptp(self.spans.clip(*x), axis=1).sum() for x in marks))

    def seconds_by_mark(self) -> dict[str, float]:
        """Return the same for each description that marks any of the data."""
        kinds = sorted({stretch.description for stretch in self.bad})
        return {kind: found for kind in kinds if (found := self.bad_seconds(kind))}

    def marked(self, positions: np.ndarray, description: str) -> Self:
        """Mark as bad the time during which some positions hold."""
        times = self.times
        # A position holds until halfway to the next or, if there is no fade, until it.
        fades = self.interp != "zero" or self.per_trial
        edges = np.r_[
            min(times[0], self.spans.min()),
            (times[1:] + times[:-1]) / 2 if fades else times[1:],
            max(times[-1] + self.slack * self.per_trial, self.spans.max()),
        ]
        found = stretches(edges, positions, description)
        return replace(self, bad=sorted(self.bad + found))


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
