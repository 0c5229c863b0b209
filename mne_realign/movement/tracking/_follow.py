"""Turn a table of head positions into the trajectory of one recording."""

from dataclasses import dataclass, replace

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ..._typing import Instance
from ...realignment.arrays._mean import surviving_trials
from .._guards import check_first_pass, check_frame, measured_position
from .._options import LOCALISERS, Limit, Tracking
from .._per_trial import per_trial_trajectory
from . import _clock
from ._clock import Recording
from ._displacement import displacements
from ._head_pos import HeadPos, load_head_pos, to_transforms
from ._screening import (
    OUTLIER,
    UNKNOWN,
    Stretch,
    lone_outliers,
    lost,
    pace,
    poorly_fitted,
    stretches,
    too_fast,
    usable_rows,
)
from ._trajectory import Origins, Trajectory

_CTF_UPDATE = 0.1  # seconds between CTF's measurements of the coils


@dataclass(frozen=True, eq=False)
class Followed:
    """A recording, and the head's course through it."""

    inst: Recording  # of Epochs, only the trials that survive rejection
    spans: np.ndarray  # the start and stop of each piece or trial, on the table's clock
    trajectory: Trajectory
    origins: Origins

    def good_seconds(self, *more_bad: Stretch) -> np.ndarray:
        """Return each position's good time, ignoring marks that would leave none."""
        bad = self.trajectory.bad
        for without in ([*bad, *more_bad], bad, []):
            seconds = self.trajectory.seconds(self.inst, self.spans, without)
            if seconds.any():
                break
        return seconds


def follow(inst: Instance, head_pos: HeadPos, tracking: Tracking) -> Followed:
    """Check a table against a Raw or Epochs, and return the course that it gives."""
    if isinstance(inst, mne.BaseEpochs):
        inst = surviving_trials(inst)
    if not isinstance(inst, Recording):
        raise ValueError(
            "head_pos needs a Raw or Epochs. An average has lost its trials' times, so "
            "realign before averaging."
        )
    if isinstance(inst, mne.BaseEpochs) and not len(inst):
        raise ValueError("No trial survives rejection, so there is nothing to realign.")
    check_first_pass(inst.info)
    table = load_head_pos(head_pos, inst, tracking)
    if isinstance(head_pos, str) and head_pos in LOCALISERS:
        tracking = replace(tracking, trust_times=True)
    usable = usable_rows(table, tracking)
    if found := per_trial_trajectory(inst, table, usable, tracking):
        return Followed(inst, _clock.plain_spans(inst), *found)

    # A file rounds its times to the millisecond, so that two may come out the same.
    distinct = np.r_[np.diff(table[:, 0]) > 0, True]
    table, usable = table[distinct], usable[distinct]
    check_frame(inst.info, to_transforms(table[usable]))
    max_gap = tracking.max_gap
    if max_gap == np.inf or (max_gap == "auto" and _is_ctf(inst.info)):
        max_gap = None
    spans = _spans(inst, table[:, 0], tracking.trust_times, sparse=max_gap is None)
    return Followed(
        inst, spans, *_trajectory(inst, spans, table, usable, tracking, max_gap)
    )


def _is_ctf(info: mne.Info) -> bool:
    """CTF's tables gain a row when a coil's place changes, and not at a pace."""
    kinds = {int(ch["coil_type"]) & 0xFFFF for ch in info["chs"]}  # less the grade
    return FIFF.FIFFV_COIL_CTF_GRAD in kinds


def _spans(
    inst: Recording, times: np.ndarray, trust: bool, *, sparse: bool
) -> np.ndarray:
    first, last = times[[0, -1]]
    spans = _clock.plain_spans(inst)
    if not trust:
        if isinstance(inst, mne.BaseEpochs):
            _clock.check_concatenated(inst, first, last)
        spans = _clock.table_spans(inst, first, last)
        if isinstance(inst, mne.io.BaseRaw) and not sparse:
            _clock.check_offset(spans, first, last)
    start, stop = spans.min(), spans.max()
    ended = last < start - _clock.LAST_ROW and not sparse
    # Milliseconds or samples: nothing fits so seldom, and so far past the data.
    too_slow = len(times) > 1 and last > 50 * stop and np.median(np.diff(times)) >= 10
    if first >= stop or ended or too_slow:
        raise ValueError(_clock.describe_clocks(spans, first, last))
    return spans


def _trajectory(
    inst: Recording,
    spans: np.ndarray,
    table: np.ndarray,
    usable: np.ndarray,
    tracking: Tracking,
    max_gap: Limit,
) -> tuple[Trajectory, Origins]:
    start, stop, sample = spans.min(), spans.max(), 1 / inst.info["sfreq"]
    slack = max(1e-3, sample / 2)  # files round to the millisecond
    plain = np.array_equal(spans, _clock.plain_spans(inst))
    breaks = _breaks(inst, spans, plain)
    bad = poorly_fitted(table[:, 0], usable, stop)
    bad += _untracked(inst, (start, stop), table, usable, breaks, max_gap)

    rows = table[usable]
    lone = lone_outliers(rows[:, 0], to_transforms(rows), tracking.outlier_limit)
    if lone.any():
        logger.info(f"    Ignoring {lone.sum()} lone outliers among the head positions")
    bad += stretches(rows[:, 0], lone[1:] | lone[:-1], OUTLIER)
    rows = rows[~lone]
    times, positions, fits = rows[:, 0], to_transforms(rows), rows[:, 7:]
    bad += [
        stretch
        for stretch in too_fast(times, positions, tracking)
        if not ((breaks[:, 0] <= stretch.stop) & (breaks[:, 1] > stretch.start)).any()
    ]

    index, initial = np.arange(len(times)), np.empty((0, 4, 4))
    measured = measured_position(inst.info)
    is_raw = isinstance(inst, mne.io.BaseRaw)
    if is_raw and times[0] > start + slack and measured is not None:
        times, index = np.r_[start, times], np.r_[len(times), index]
        initial, fits = measured[np.newaxis], np.vstack([fits, np.zeros(3)])
    if max_gap is None:
        times, index = _hold_while_still(times, index)
    for before, after in breaks:
        # Between the last sample before the break and the first one after it.
        times, index = _hold(times, index, before - 0.75 * sample, after - sample / 4)

    first = max(np.searchsorted(times, start, "right") - 1, 0)
    needed = slice(first, np.searchsorted(times, stop - sample) + 1)
    trajectory = Trajectory(
        times=times[needed],
        positions=np.concatenate([positions, initial])[index[needed]],
        fits=fits[index[needed]],
        interp=tracking.interp,
        slack=sample / 2,
        per_trial=False,
        joined=tracking.trust_times or (plain and _clock.is_joined(inst)),
        bad=_tidy(bad, min(start, times[first]), max(stop, times[needed][-1])),
    )
    return trajectory, Origins(positions, initial, index[needed])


def _breaks(inst: Recording, spans: np.ndarray, plain: bool) -> np.ndarray:
    """Return the skips, and the joins that the table runs across, on its clock."""
    skips = _clock.annotated(inst, "bad_acq_skip")
    if plain:
        return np.vstack([skips, _clock.annotated(inst, "edge")])
    sfreq = inst.info["sfreq"]
    samples = np.round((skips[:, :1] - inst.first_time) * sfreq).clip(0)
    return _clock.sample_times(spans, sfreq, samples) + skips - skips[:, :1]


def _untracked(
    inst: Recording,
    span: tuple[float, float],
    table: np.ndarray,
    usable: np.ndarray,
    breaks: np.ndarray,
    max_gap: Limit,
) -> list[Stretch]:
    """Return the stretches for which the table has no rows, though it should."""
    times = table[:, 0]
    edges = np.unique(np.r_[span, times, breaks.ravel()])
    # How far the head moves over each step, where it is known at both ends.
    last = np.searchsorted(times, edges, "right") - 1
    known = usable[last] & (times[last] == edges)
    positions = np.tile(np.eye(4), (len(edges), 1, 1))
    positions[known] = to_transforms(table[last[known]])
    moved = displacements(positions[1:], positions[:-1])
    moved[~(known[1:] & known[:-1])] = np.inf
    steps, usual = np.diff(edges), pace(times)
    gone = lost(steps, moved, usual, max_gap)
    if max_gap is None:  # even a sparse table starts with the recording
        gone = lost(steps, moved, 1, "auto") & (edges[1:] <= times[0])
        for index in np.flatnonzero(lost(steps, moved, 1, "auto") & ~gone):
            gone[index] = _ctf_lost_the_coils(inst, *edges[index : index + 2])
    for start, stop in breaks:
        gone &= (edges[:-1] < start) | (edges[1:] > stop)
    return stretches(edges, gone, UNKNOWN)


def _ctf_lost_the_coils(inst: Recording, start: float, stop: float) -> bool:
    """Tell whether CTF's channels of the coils' places belie a still head."""
    picks = mne.pick_channels_regexp(inst.ch_names, "HLC00[123][123]")
    if not picks or not isinstance(inst, mne.io.BaseRaw) or _clock.is_joined(inst):
        return False
    inside = np.array([start + 1e-3, stop - 1e-3]) - inst.first_time
    first, last = np.clip(inside * inst.info["sfreq"] + [1, 0], 0, inst.n_times)
    if last - first < 2:
        return False
    places = inst.get_data(picks, int(first), int(last))
    # The table would have a row for any change, if the fit had succeeded.
    return bool(places.any() and not np.ptp(places, axis=1).max() < 1e-3)


def _hold_while_still(
    times: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each position until just before the next, where a sparse table pauses."""
    steps = np.diff(times)
    if not steps.size:
        return times, index
    pauses = np.flatnonzero(steps > 1.5 * np.clip(np.median(steps), _CTF_UPDATE, 0.5))
    return (
        np.insert(times, pauses + 1, times[pauses + 1] - _CTF_UPDATE),
        np.insert(index, pauses + 1, index[pauses]),
    )


def _hold(
    times: np.ndarray, index: np.ndarray, start: float, stop: float
) -> tuple[np.ndarray, np.ndarray]:
    """Change position within a skip or at a join, so that no side leaks across."""
    before, after = times < start, times > stop
    if before.all() or not before.any():
        return times, index
    # After it holds the last row from within it, or else the first that follows.
    resumed = max(int(np.sum(~after)) - 1, int(np.sum(before)))
    return (
        np.r_[times[before], start, stop, times[after]],
        np.r_[index[before], index[before][-1], index[resumed], index[after]],
    )


def _tidy(found: list[Stretch], start: float, stop: float) -> list[Stretch]:
    """Cut stretches to a span, and join those of a kind that touch."""
    tidy: list[Stretch] = []
    for one in sorted(found, key=lambda s: (s.description, s.start)):
        one = one._replace(start=max(one.start, start), stop=min(one.stop, stop))
        if one.start >= one.stop:
            continue
        if (
            tidy
            and tidy[-1].description == one.description
            and one.start <= tidy[-1].stop
        ):
            tidy[-1] = tidy[-1]._replace(stop=max(one.stop, tidy[-1].stop))
        else:
            tidy.append(one)
    return sorted(tidy)
