"""Tables that give each trial one head position."""

import mne
import numpy as np
from mne.utils import logger

from .._mne import raw_sfreq, warn
from ._options import Tracking
from .tracking._clock import Recording, trial_onsets
from .tracking._displacement import displacements
from .tracking._head_pos import to_transforms
from .tracking._screening import UNKNOWN, Stretch
from .tracking._trajectory import Origins, Trajectory

_MATTERS = 0.001  # metres between rows, past which holding and fading differ


def per_trial_trajectory(
    inst: Recording, table: np.ndarray, usable: np.ndarray, tracking: Tracking
) -> tuple[Trajectory, Origins] | None:
    """Return each trial's position, if the user or the times say that it has one."""
    if tracking.per_trial and not isinstance(inst, mne.BaseEpochs):
        raise ValueError("per_trial=True needs Epochs, but these data are continuous.")
    if tracking.per_trial is False or not isinstance(inst, mne.BaseEpochs):
        return None
    slack = max(1e-3, 0.5 / raw_sfreq(inst))  # files round to the millisecond
    rows = _rows_at_trials(inst, table[:, 0], slack)
    if tracking.per_trial:
        rows = _rows_in_order(inst, len(table)) if rows is None else rows
    elif rows is None or _could_be_continuous(inst, table[usable]):
        return None
    logger.info("    Holding one head position for each trial")
    onsets = trial_onsets(inst)
    order = np.argsort(onsets)
    onsets, rows = onsets[order], rows[order]
    fitted = usable[rows]
    # A trial with a poor fit is dropped, so any position serves for it.
    positions = to_transforms(table[usable])
    chosen = np.maximum(np.cumsum(usable) - 1, 0)[rows]
    half = 0.5 / raw_sfreq(inst)
    trajectory = Trajectory(
        times=onsets,
        positions=positions[chosen],
        fits=table[rows, 7:],
        interp=tracking.interp,
        slack=half,
        per_trial=True,
        joined=True,
        bad=[Stretch(time - half, time + half, UNKNOWN) for time in onsets[~fitted]],
    )
    return trajectory, Origins(positions, positions[:0], chosen)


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


def _could_be_continuous(epochs: mne.BaseEpochs, table: np.ndarray) -> bool:
    """Tell whether trials from a recording just happen to meet a fit each second."""
    steps = np.diff(table[:, 0])
    paced = len(steps) and np.allclose(steps, 1, atol=2e-3)
    if isinstance(epochs, mne.EpochsArray) or not paced:
        return False
    positions = to_transforms(table)
    if displacements(positions[1:], positions[:-1]).max() > _MATTERS:
        warn(
            "head_pos has a row each second, as MNE and MaxFilter write them, and so "
            "is followed within trials. If it has one row for each trial instead, pass "
            "per_trial=True."
        )
    return True
