"""Read the same stretches of a run before and after realignment, one at a time."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import mne
import numpy as np

from ..realignment.arrays._mean import surviving_trials
from ..realignment.screening._sampling import good_mask

Run: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

RESPONSE = (-0.05, 0.45)  # around an event, in seconds
MIN_TRIALS = 10  # of one kind in a run; fewer leave its halves no response


class RawTrials:
    """Continuous data, in which a trial is known by its first sample."""

    def __init__(self, before: mne.io.BaseRaw, after: mne.io.BaseRaw) -> None:
        if before.n_times != after.n_times:
            raise ValueError(
                f"A run has {before.n_times} samples before and {after.n_times} after. "
                "Give the same runs in the same order, and crop or resample neither."
            )
        self.before, self.after, self.window = before, after, RESPONSE
        self._length = round((RESPONSE[1] - RESPONSE[0]) * before.info["sfreq"])
        self._good = good_mask(before) & good_mask(after)

    def by_event(self) -> dict[str, np.ndarray]:
        """Return the good trials of each kind of annotation, or else of trigger."""
        raw = self.before
        lead = round(RESPONSE[0] * raw.info["sfreq"]) - raw.first_samp
        for find in (_annotated_events, _triggered_events):
            found = {name: self._usable(at + lead) for name, at in find(raw).items()}
            if any(len(trials) >= MIN_TRIALS for trials in found.values()):
                return found
        return {}

    def throughout(self) -> np.ndarray:
        """Return good trials that follow one another, whatever the events."""
        return self._usable(np.arange(0, len(self._good), self._length))

    def read(self, trial: int) -> Iterator[np.ndarray]:
        """Yield all channels by times, before and then after."""
        for raw in (self.before, self.after):
            yield raw.get_data(start=trial, stop=trial + self._length, verbose=False)

    def _usable(self, starts: np.ndarray) -> np.ndarray:
        starts = starts[(starts >= 0) & (starts + self._length <= len(self._good))]
        return starts[[self._good[at : at + self._length].all() for at in starts]]


class EpochsTrials:
    """Epochs, in which a trial is known by its index before realignment."""

    def __init__(
        self,
        before: mne.BaseEpochs,
        after: mne.BaseEpochs,
        window: tuple[float, float],
    ) -> None:
        self.before, self.after = surviving_trials(before), surviving_trials(after)
        self.window = window
        # Following a moving head drops some trials.
        _, kept, places = np.intersect1d(
            self.before.events[:, 0], self.after.events[:, 0], return_indices=True
        )
        if not np.array_equal(before.times, after.times) or not kept.size:
            raise ValueError(
                "A run has other trials or times after than before. Give the same runs "
                "in the same order, and crop or resample neither."
            )
        self._index_after = dict(zip(kept.tolist(), places.tolist(), strict=True))
        self._times = slice(*before.time_as_index(window, use_rounding=True))

    def by_event(self) -> dict[str, np.ndarray]:
        """Return the trials of each condition."""
        kept = self.throughout()
        codes = self.before.events[kept, 2]
        return {name: kept[codes == k] for name, k in self.before.event_id.items()}

    def throughout(self) -> np.ndarray:
        """Return all trials."""
        return np.array(list(self._index_after))

    def read(self, trial: int) -> Iterator[np.ndarray]:
        """Yield all channels by times, before and then after."""
        for epochs, at in (
            (self.before, trial),
            (self.after, self._index_after[trial]),
        ):
            yield epochs.get_data(item=at, verbose=False)[0, :, self._times]


Trials: TypeAlias = RawTrials | EpochsTrials


def pair_runs(before: Sequence[Run], after: Sequence[Run]) -> list[Trials]:
    """Pair each run with its realigned self, for windows that all runs have."""
    runs, pairs = [*before, *after], list(zip(before, after, strict=True))
    if all(isinstance(run, mne.io.BaseRaw) for run in runs):
        return [RawTrials(*pair) for pair in pairs]
    if not all(isinstance(run, mne.BaseEpochs) for run in runs):
        raise ValueError(
            "The runs must be all Raw or all Epochs. Averages lack the single trials "
            "that tell better agreement from mere smoothing."
        )
    start, stop = max(run.tmin for run in runs), min(run.tmax for run in runs)
    if stop - start < 0.1:
        raise ValueError("The runs' epochs must have at least 0.1 s in common.")
    if stop - RESPONSE[0] > 0.1:
        start = max(start, RESPONSE[0])
    window = start, min(stop, start + 1)  # a second holds nearly any response
    return [EpochsTrials(*pair, window) for pair in pairs]


def _annotated_events(raw: mne.io.BaseRaw) -> dict[str, np.ndarray]:
    try:
        events, codes = mne.events_from_annotations(raw, None, verbose="error")
    except ValueError:  # all annotations mark bad stretches
        return {}
    return {str(name): events[events[:, 2] == k, 0] for name, k in codes.items()}


def _triggered_events(raw: mne.io.BaseRaw) -> dict[str, np.ndarray]:
    try:
        events = mne.find_events(raw, shortest_event=1, verbose="error")
    except ValueError:  # there is no trigger channel
        return {}
    return {str(k): events[events[:, 2] == k, 0] for k in np.unique(events[:, 2])}
