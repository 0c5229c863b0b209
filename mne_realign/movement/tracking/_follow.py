"""Turn a table of head positions into the trajectory of one recording."""

from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ..._mne import raw_sfreq
from ..._typing import Instance
from ...realignment.arrays._mean import surviving_trials
from ...realignment.arrays._pieces import check_one_position
from ...sensors._info import coil_types
from .._options import LOCALISERS, Limit, Tracking
from . import _clock, _guards, _screening
from ._clock import Recording
from ._head_pos import HeadPos, load_head_pos, to_transforms
from ._per_trial import per_trial_trajectory
from ._screening import OUTLIER, UNKNOWN, lost
from ._trajectory import Stretch, Trajectory, displacements, merged, stretches

_CTF_UPDATE = 0.1  # seconds between CTF's measurements of the coils


def as_recording(inst: Instance) -> Recording:
    """Return a Raw, or the trials that survive rejection. Refuse all else."""
    if not isinstance(inst, Recording):
        raise ValueError(
            "head_pos needs a Raw or Epochs. An average has lost its trials' times, so "
            "realign before averaging."
        )
    if isinstance(inst, mne.BaseEpochs) and not len(inst := surviving_trials(inst)):
        raise ValueError("No trial survives rejection, so there is nothing to realign.")
    _guards.check_first_pass(inst.info)
    return inst


def follow(inst: Recording, head_pos: HeadPos, tracking: Tracking) -> Trajectory:
    """Check a table against a recording, screen its rows and return the trajectory."""
    table = load_head_pos(head_pos, inst, tracking)
    if isinstance(head_pos, str) and head_pos in LOCALISERS:
        tracking = replace(tracking, trust_times=True)
    # CTF's tables gain a row only when a coil moves.
    is_ctf = FIFF.FIFFV_COIL_CTF_GRAD in coil_types(inst.info)
    if tracking.max_gap == np.inf or (tracking.max_gap == "auto" and is_ctf):
        tracking = replace(tracking, max_gap=None)
    usable = _screening.usable_rows(table, tracking)
    positions = np.full((len(table), 4, 4), np.nan)
    positions[usable] = to_transforms(table[usable])
    trajectory = per_trial_trajectory(inst, table, usable, positions[usable], tracking)
    if trajectory is None:
        _guards.check_frame(inst.info, positions[usable])
        # A file rounds its times to the millisecond, so that two may come out the same.
        rows = np.r_[np.diff(table[:, 0]) > 0, True]
        trajectory = _continuous(inst, table[rows], positions[rows], tracking)
    if not trajectory.joined and len(set(getattr(inst, "filenames", ()))) > 1:
        check_one_position(inst)  # a table on a run's own clock cannot describe two
    _guards.doubt_compensation(inst.info)
    return trajectory


def _continuous(
    inst: Recording, table: np.ndarray, positions: np.ndarray, tracking: Tracking
) -> Trajectory:
    """Follow a table through time. The ``positions`` of its poor fits are NaN."""
    times, usable = table[:, 0], np.isfinite(positions[:, 0, 0])
    spans = _clock.checked_spans(inst, times, tracking)
    start, stop, is_raw = spans.min(), spans.max(), isinstance(inst, mne.io.BaseRaw)
    sample = 1 / (inst.info["sfreq"] if is_raw else raw_sfreq(inst))
    plain = np.array_equal(spans, _clock.plain_spans(inst))
    breaks = _breaks(inst, spans, plain)
    bad = _screening.poorly_fitted(times, usable, stop)
    bad += _untracked(inst, (start, stop), times, positions, breaks, tracking.max_gap)

    own, limit = _guards.measured_position(inst.info), tracking.outlier_limit or np.inf
    times, positions, fits = times[usable], positions[usable], table[usable, 7:]
    stray = _screening.stray_rows(times, positions, limit, own)
    if stray.any():
        logger.info(f"    Ignoring {stray.sum()} outliers among the head positions")
    bad += stretches(np.r_[start, times], stray | np.r_[False, stray[:-1]], OUTLIER)
    times, positions, fits = times[~stray], positions[~stray], fits[~stray]
    bad += [
        stretch
        for stretch in _screening.too_fast(times, positions, tracking)
        if not ((breaks[:, 0] <= stretch.stop) & (breaks[:, 1] > stretch.start)).any()
    ]

    rows = np.arange(len(times))
    if own is not None:  # where the head is until the first row, to the millisecond
        positions, fits = np.r_[[own], positions], np.r_[[[0, 0, 0]], fits]
        rows += 1
        if is_raw and times[0] > start + max(1e-3, sample / 2):
            times, rows = np.r_[start, times], np.r_[0, rows]
    if tracking.max_gap is None:
        times, rows = _hold_while_still(times, rows)
    for before, after in breaks:
        # Between the last sample before the break and the first one after it.
        times, rows = _hold(times, rows, before - 0.75 * sample, after - sample / 4)
    first = max(np.searchsorted(times, start, "right") - 1, 0)
    needed = slice(first, np.searchsorted(times, stop - sample) + 1)
    times, rows = times[needed], rows[needed]
    reach = min(start, times[0]), max(stop, times[-1])
    return Trajectory(
        times=times,
        rows=rows,
        visited=positions,
        fits=fits,
        spans=spans,
        bad=sorted(
            Stretch(a, b, kind)
            for kind in {stretch.description for stretch in bad}
            for a, b in merged(bad, kind).clip(*reach).tolist()
            if a < b
        ),
        interp=tracking.interp,
        slack=sample / 2,
        per_trial=False,
        joined=tracking.trust_times or (plain and _clock.is_joined(inst)),
    )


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
    times: np.ndarray,
    positions: np.ndarray,
    breaks: np.ndarray,
    max_gap: Limit,
) -> list[Stretch]:
    """Return the stretches for which the table has no rows, though it should."""
    edges = np.unique(np.r_[span, times, breaks.ravel()])
    # How far the head moves over each step, or NaN unless it is known at both ends.
    last = np.searchsorted(times, edges, "right") - 1
    known = np.where((times[last] == edges)[:, None, None], positions[last], np.nan)
    steps, moved = np.diff(edges), displacements(known[1:], known[:-1])
    gone = lost(steps, moved, _screening.pace(times), max_gap)
    if max_gap is None:  # even a sparse table starts with the recording
        gone = lost(steps, moved, 1, "auto") & (edges[1:] <= times[0])
        for index in np.flatnonzero(lost(steps, moved, 1, "auto") & ~gone):
            gone[index] = _ctf_lost_the_coils(inst, *edges[index : index + 2])
    for start, stop in breaks:
        gone &= (edges[:-1] < start) | (edges[1:] > stop)
    return stretches(edges, gone, UNKNOWN)


def _ctf_lost_the_coils(inst: Recording, start: float, stop: float) -> bool:
    """Tell whether CTF's HLC channels show lost coils during a gap in the table."""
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
    times: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each position until just before the next, where a sparse table pauses."""
    steps = np.diff(times)
    if not steps.size:
        return times, rows
    pauses = np.flatnonzero(steps > 1.5 * np.clip(np.median(steps), _CTF_UPDATE, 0.5))
    return (
        np.insert(times, pauses + 1, times[pauses + 1] - _CTF_UPDATE),
        np.insert(rows, pauses + 1, rows[pauses]),
    )


def _hold(
    times: np.ndarray, rows: np.ndarray, start: float, stop: float
) -> tuple[np.ndarray, np.ndarray]:
    """Change position within a skip or at a join, so that no side leaks across."""
    before, after = times < start, times > stop
    if before.all() or not before.any():
        return times, rows
    # After it holds the last row from within it, or else the first that follows.
    resumed = max(int(np.sum(~after)) - 1, int(np.sum(before)))
    return (
        np.r_[times[before], start, stop, times[after]],
        np.r_[rows[before], rows[before][-1], rows[resumed], rows[after]],
    )
