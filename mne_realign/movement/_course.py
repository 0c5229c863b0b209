"""What a moving operator knows of its run, and which data it may take for that run."""

from dataclasses import dataclass, replace
from typing import TypeVar

import mne
import numpy as np

from .._mne import raw_pieces
from .._typing import OnMismatch
from ..realignment._records import Operator
from ..realignment._verify import piecewise
from ..realignment.output._guards import mismatch
from ._guards import Stamp
from ._options import Offsets
from .tracking._clock import (
    Recording,
    check_concatenated,
    plain_spans,
    sample_times,
    table_spans,
    trial_onsets,
)
from .tracking._coil_signals import data_to_judge
from .tracking._screening import Stretch
from .tracking._trajectory import Trajectory

_Data = TypeVar("_Data")
_MOST_FILTERED = 40  # stretches, each of which costs a call to filter_chpi


@dataclass(frozen=True, eq=False)
class Course:
    """The head's course through a run, beside a destination."""

    trajectory: Trajectory
    spans: np.ndarray  # the start and stop of each piece or trial, on the table's clock
    stamp: Stamp  # the run's
    room: Stamp | None  # of the empty room, if the operator was made for one
    center: np.ndarray  # the mean position
    distances: np.ndarray  # of each position, from the destination
    weights: np.ndarray  # each position's share of the good time
    bad: list[Stretch]
    max_distance: float
    keep_chpi: bool
    offsets: Offsets
    add_positions: bool

    @property
    def duration(self) -> float:
        """The seconds of data."""
        return float(np.sum(self.spans[:, 1] - self.spans[:, 0]))

    def bad_seconds(self) -> dict[str, float]:
        """Return how many of those each kind of mark covers."""
        found = {
            kind: self.seconds_of([one for one in self.bad if one.description == kind])
            for kind in sorted({one.description for one in self.bad})
        }
        return {kind: seconds for kind, seconds in found.items() if seconds}

    def seconds_of(self, stretches: list[Stretch]) -> float:
        """Return how much of the data some stretches cover, counting overlaps once."""
        total, reached = 0.0, -np.inf
        for start, stop, _ in sorted(stretches):
            start, reached = max(start, reached), max(stop, reached)
            if self.trajectory.per_trial:
                times = self.trajectory.times
                total += self.duration * np.mean((times >= start) & (times < reached))
            else:
                total += np.ptp(self.spans.clip(start, reached), axis=1).sum()
        return float(total)

    def to_judge(self, data: _Data) -> _Data:
        """Return data as checks should see them: a Raw without the head's coils."""
        if not isinstance(data, mne.io.BaseRaw):
            return data
        return data_to_judge(data, self.trajectory, self.spans_of(data, "ignore"))

    def spans_of(self, inst: Recording, on_mismatch: OnMismatch) -> np.ndarray | None:
        """Return when in the run some data lie, or None for an empty room."""
        stamp = Stamp.of(inst.info)
        same_run = stamp.matches(self.stamp)
        if not same_run and self._is_room(inst, stamp):
            return None
        if not stamp.same_position(self.stamp):
            mismatch("These data are of another run than the operator's", on_mismatch)
            return None
        spans, problem = self._place(inst)
        if problem and self.room is not None and stamp.matches(self.room):
            return None
        if not same_run:
            problem = "These data have another date than the operator's run"
        if problem:
            mismatch(problem, on_mismatch)
            overlap = spans.min() < self.spans.max() and spans.max() > self.spans.min()
            is_raw = isinstance(inst, mne.io.BaseRaw)
            return (
                spans
                if overlap and not (is_raw and self.trajectory.per_trial)
                else None
            )
        return spans

    def through_room(self, start: float, stop: float) -> tuple[Trajectory, np.ndarray]:
        """Fit the good time's positions into a span, each for its share of it.

        Returns that trajectory, and which of the run's positions it has.
        """
        rows = np.flatnonzero(self.weights)
        shares = self.weights[rows]
        ends = np.cumsum(shares)
        # A fade that reaches equally far to both sides leaves the shares as they are.
        fades = np.r_[0, np.minimum(shares[1:], shares[:-1]) / 4, 0]
        held = np.column_stack([ends - shares + fades[:-1], ends - fades[1:]]).ravel()
        rows = np.repeat(rows, 2)
        trajectory = replace(
            self.trajectory,
            times=start + (stop - start) * held,
            positions=self.trajectory.positions[rows],
            fits=self.trajectory.fits[rows],
            slack=0.0,
            per_trial=False,
            bad=[],
        )
        return trajectory, rows

    def _is_room(self, inst: Recording, stamp: Stamp) -> bool:
        if self.room is not None and stamp.matches(self.room):
            return True
        if stamp.position is None:
            return self.stamp.position is not None
        # maxwell_filter_prepare_emptyroom lends a room the run's position and start.
        return (
            isinstance(inst, mne.io.BaseRaw)
            and stamp.same_position(self.stamp)
            and raw_pieces(inst)[0, 0] != inst.first_samp
        )

    def _place(self, inst: Recording) -> tuple[np.ndarray, str]:
        """Return the data's spans, and what keeps them from being part of the run."""
        trajectory, spans = self.trajectory, plain_spans(inst)
        if trajectory.per_trial:
            known = isinstance(inst, mne.BaseEpochs) and np.allclose(
                trajectory.times[trajectory.last_before(trial_onsets(inst))],
                trial_onsets(inst),
                rtol=0,
                atol=trajectory.slack,
            )
            return spans, "" if known else "The operator has positions for other trials"
        start = min(self.spans.min(), trajectory.times[0])
        stop = max(self.spans.max(), trajectory.times[-1])
        if not trajectory.joined:
            # Building the operator has judged its own trials.
            if isinstance(inst, mne.BaseEpochs) and not self._has_trials(spans):
                check_concatenated(inst, start, stop)
            spans = table_spans(inst, start, stop, own_first=True)
        margin = 2 / inst.info["sfreq"] + 0.01  # resampling shifts the ends
        if spans.min() >= start - margin and spans.max() <= stop + margin:
            return spans, ""
        return spans, (
            f"These data run from {spans.min():.1f} to {spans.max():.1f} s, but the "
            f"operator follows the head from {start:.1f} to {stop:.1f} s"
        )

    def _has_trials(self, spans: np.ndarray) -> bool:
        return bool(np.isin(spans[:, 0], self.spans[:, 0]).all())


def misfit_over_time(
    course: Course, mean: Operator, inst: Recording, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return times on the table's clock, and the misfit of the data there."""
    clean = course.to_judge(inst)
    count = count if clean is inst else min(count, _MOST_FILTERED)
    times, residuals = map(np.array, zip(*piecewise(mean, clean, count), strict=True))
    if isinstance(inst, mne.io.BaseRaw):
        spans, sfreq = course.spans_of(inst, "ignore"), inst.info["sfreq"]
        if spans is not None:
            samples = np.round((times - inst.first_time) * sfreq)
            times = sample_times(spans, sfreq, samples)
    return times, residuals[:, 1]
