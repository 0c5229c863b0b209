"""Tables that give each trial one head position."""

import mne
import numpy as np
from mne.utils import logger

from ..._doubts import doubt
from ..._mne import raw_sfreq
from .._options import Tracking
from ._clock import Recording, plain_spans, trial_onsets
from ._screening import UNKNOWN
from ._trajectory import Stretch, Trajectory, displacements

_MATTERS = 0.001  # metres between rows, past which holding and fading differ


def per_trial_trajectory(
    inst: Recording,
    table: np.ndarray,
    usable: np.ndarray,
    positions: np.ndarray,
    tracking: Tracking,
) -> Trajectory | None:
    """Return each trial's position, if the user or the times say that it has one.

    ``positions`` are those of the table's ``usable`` rows.
    """
    if tracking.per_trial and not isinstance(inst, mne.BaseEpochs):
        raise ValueError("per_trial=True needs Epochs, but these data are continuous.")
    if tracking.per_trial is False or not isinstance(inst, mne.BaseEpochs):
        return None
    slack = max(1e-3, 0.5 / raw_sfreq(inst))  # files round to the millisecond
    rows = _rows_at_trials(inst, table[:, 0], slack)
    if tracking.per_trial:
        rows = _rows_in_order(inst, len(table)) if rows is None else rows
    elif rows is None or _could_be_continuous(inst, table[usable, 0], positions):
        return None
    logger.info("    Holding one head position for each trial")
    order = np.argsort(trial_onsets(inst))
    onsets, rows, half = trial_onsets(inst)[order], rows[order], 0.5 / raw_sfreq(inst)
    return Trajectory(
        times=onsets,
        # A trial with a poor fit is dropped, so any position serves for it.
        rows=np.maximum(np.cumsum(usable) - 1, 0)[rows],
        visited=positions,
        fits=table[usable, 7:],
        spans=plain_spans(inst),
        bad=[Stretch(t - half, t + half, UNKNOWN) for t in onsets[~usable[rows]]],
        interp=tracking.interp,
        slack=half,
        per_trial=True,
        joined=True,
    )


def _rows_at_trials(
    epochs: mne.BaseEpochs, times: np.ndarray, slack: float
) -> np.ndarray | None:
    """Return each trial's row, if the table has rows only at events or at starts."""
    onsets = trial_onsets(epochs)
    for wanted in (onsets, onsets + epochs.tmin):
        rows = np.searchsorted(times, wanted - slack).clip(max=len(times) - 1)
        if (np.abs(times[rows] - wanted) > slack).any():
            continue
        # Other rows may be those of dropped trials, but none is within a trial.
        others = np.delete(times, rows)
        before, until = (
            np.searchsorted(others, onsets + edge)
            for edge in (epochs.tmin, epochs.tmax + slack)
        )
        few = np.ptp(rows) < len(epochs.drop_log)
        if few and (len(times) == len(epochs.drop_log) or (before == until).all()):
            return rows
    return None


def _rows_in_order(epochs: mne.BaseEpochs, count: int) -> np.ndarray:
    if count == len(epochs):
        return np.arange(count)
    if count == len(epochs.drop_log):
        return np.asarray(epochs.selection)
    raise ValueError(
        f"per_trial=True needs a row for each of the {len(epochs)} trials, or of the "
        f"{len(epochs.drop_log)} events, but head_pos has {count}."
    )


def _could_be_continuous(
    epochs: mne.BaseEpochs, times: np.ndarray, positions: np.ndarray
) -> bool:
    """Tell whether trials from a recording just happen to meet a fit each second."""
    # A second is a whole number of samples or of MNE's steps, and so up to 10 ms off.
    paced = len(times) > 1 and np.allclose(np.diff(times), 1, atol=0.011)
    if isinstance(epochs, mne.EpochsArray) or not paced:
        return False
    if displacements(positions[1:], positions[:-1]).max() > _MATTERS:
        doubt(
            "Clock",
            "head_pos has a row each second, as MNE and MaxFilter write them, and so "
            "is followed within trials. If it has one row for each trial instead, pass "
            "per_trial=True.",
        )
    return True
