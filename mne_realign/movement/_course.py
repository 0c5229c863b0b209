"""The run that a moving operator was made for, and whether data belong to it."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import mne
import numpy as np

from .._mne import raw_pieces
from .._typing import OnMismatch
from ..realignment._records import Operator
from ..realignment.output._guards import check_position, mismatch
from ..sensors._info import at_position
from ._options import Tracking
from .tracking import _clock
from .tracking._clock import Recording, plain_spans, trial_onsets
from .tracking._coil_signals import data_to_judge
from .tracking._guards import Stamp
from .tracking._trajectory import Trajectory

_Data = TypeVar("_Data")


@dataclass(frozen=True, eq=False)
class Course:
    """The run that an operator was made for, and how far its head is from the goal."""

    trajectory: Trajectory
    run: Stamp
    empty_room: Stamp | None  # if the operator was made for one
    center: np.ndarray  # the mean position
    distances: np.ndarray  # of each position, from the destination
    weights: np.ndarray  # each position's share of the good time
    options: Tracking

    def to_judge(self, data: _Data) -> _Data:
        """Remove the head coils' signals from a Raw, for the quality checks."""
        if not isinstance(data, mne.io.BaseRaw):
            return data
        return data_to_judge(data, self.trajectory, self.spans_of(data, "ignore"))

    def spans_of(self, inst: Recording, on_mismatch: OnMismatch) -> np.ndarray | None:
        """Return when in the run some data lie, or None for an empty room."""
        stamp = Stamp.of(inst.info)
        same_run = stamp.matches(self.run)
        if not same_run and self._is_empty_room(inst, stamp):
            return None
        if not stamp.same_position(self.run):
            mismatch("These data are of another run than the operator's", on_mismatch)
            return None
        spans, problem = self._place(inst)
        if problem and self.empty_room is not None and stamp.matches(self.empty_room):
            return None
        if not same_run:
            problem = "These data have another date than the operator's run"
        if not problem:
            return spans
        mismatch(problem, on_mismatch)
        own, per_trial = self.trajectory.spans, self.trajectory.per_trial
        if per_trial and isinstance(inst, mne.io.BaseRaw):
            return None
        return spans if spans.min() < own.max() and spans.max() > own.min() else None

    def for_empty_room(self, inst: Recording) -> tuple[Self, np.ndarray]:
        """Take an empty room through the run's positions, each for its share of time.

        Returns that course, and which of the run's positions it has.
        """
        spans = plain_spans(inst)
        if isinstance(inst, mne.BaseEpochs):  # the trials, laid end to end
            spans = np.ptp(spans[0]) * (np.arange(len(spans))[:, np.newaxis] + [0, 1])
        rows = np.flatnonzero(self.weights)
        shares = self.weights[rows]
        ends = np.cumsum(shares)
        # A fade that reaches equally far to both sides leaves the shares as they are.
        fades = np.r_[0, np.minimum(shares[1:], shares[:-1]) / 4, 0]
        held = np.column_stack([ends - shares + fades[:-1], ends - fades[1:]]).ravel()
        rows = np.repeat(rows, 2)
        trajectory = replace(
            self.trajectory,
            times=spans.min() + np.ptp(spans) * held,
            rows=self.trajectory.rows[rows],
            spans=spans,
            slack=0.0,
            per_trial=False,
            bad=[],
        )
        distances = self.distances[rows]
        return replace(self, trajectory=trajectory, distances=distances), rows

    def _is_empty_room(self, inst: Recording, stamp: Stamp) -> bool:
        if self.empty_room is not None and stamp.matches(self.empty_room):
            return True
        if stamp.position is None:
            return self.run.position is not None
        # maxwell_filter_prepare_emptyroom lends it the run's position and start.
        return (
            isinstance(inst, mne.io.BaseRaw)
            and stamp.same_position(self.run)
            and raw_pieces(inst)[0, 0] != inst.first_samp
        )

    def _place(self, inst: Recording) -> tuple[np.ndarray, str]:
        """Return the data's times in the run, and the reason if they do not fit it."""
        trajectory, spans = self.trajectory, plain_spans(inst)
        if trajectory.per_trial:
            known = isinstance(inst, mne.BaseEpochs) and np.allclose(
                trajectory.times[trajectory.last_before(trial_onsets(inst))],
                trial_onsets(inst),
                rtol=0,
                atol=trajectory.slack,
            )
            return spans, "" if known else "The operator has positions for other trials"
        start = min(trajectory.spans.min(), trajectory.times[0])
        stop = max(trajectory.spans.max(), trajectory.times[-1])
        if not trajectory.joined:
            # Building the operator has judged its own trials.
            if not np.isin(spans[:, 0], trajectory.spans[:, 0]).all():
                _clock.check_concatenated(inst, start, stop)
            spans = _clock.table_spans(inst, start, stop, own_first=True)
        margin = 2 / inst.info["sfreq"] + 0.01  # resampling shifts the ends
        if spans.min() >= start - margin and spans.max() <= stop + margin:
            return spans, ""
        return spans, (
            f"These data run from {spans.min():.1f} to {spans.max():.1f} s, but the "
            f"operator follows the head from {start:.1f} to {stop:.1f} s"
        )


def check_same_array(mean: Operator, info: mne.Info, on_mismatch: OnMismatch) -> None:
    """Refuse another sensor array than the operator's, whatever the head position."""
    if mean.inputs.position is not None:
        check_position(mean, at_position(info, mean.inputs.position), on_mismatch)
