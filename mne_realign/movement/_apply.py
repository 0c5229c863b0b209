"""Make realigned copies of MNE's objects, for a head that moves."""

from dataclasses import replace

import mne
import numpy as np
from mne.utils import logger

from .._doubts import doubt
from .._mne import warn
from .._typing import OnMismatch
from ..realignment._records import Operator
from ..realignment.output import _apply as still
from ..realignment.output._binding import Binding, BlockFunction
from ._course import Course, check_same_array
from ._matrices import Matrices
from ._offsets import OffsetHolder
from ._regressors import add_position_metadata, with_position_channels
from .tracking._clock import Recording, sample_times
from .tracking._coil_signals import without_coil_signals
from .tracking._follow import as_recording
from .tracking._guards import doubt_compensation
from .tracking._trajectory import WITHIN_TRIAL, Trajectory, annotate, displacements

_MOST_TERMS = 200  # in a covariance, which then has each share to half a percent


def move_recording(
    mean: Operator,
    course: Course,
    matrices: Matrices,
    inst: Recording,
    on_mismatch: OnMismatch,
) -> Recording:
    """Return a still Raw, which is loaded only if the input is, or still Epochs."""
    inst = as_recording(inst)
    spans = course.spans_of(inst, on_mismatch)
    if spans is None:
        check_same_array(mean, inst.info, on_mismatch)
        course, rows = course.for_empty_room(inst)
        matrices = replace(matrices, blend_of=matrices.blend_of[rows])
    else:
        doubt_compensation(inst.info, mean.outputs.info)
        course = replace(course, trajectory=replace(course.trajectory, spans=spans))
    binding, info = Binding.to_info(mean, inst.info, on_mismatch)
    matrices = matrices.adapted(binding.adapt)
    holder = OffsetHolder(course.options.offsets, mean, binding, matrices.at_mean)
    if not isinstance(inst, mne.io.BaseRaw):
        return _move_epochs(inst, info, course, matrices, holder)
    out = _move_raw(inst, info, course, matrices, holder)
    if course.options.add_positions:
        return with_position_channels(out, course.trajectory, mean.head_frame.change)
    return out


def move_covariance(
    mean: Operator,
    course: Course,
    matrices: Matrices,
    cov: mne.Covariance,
    on_mismatch: OnMismatch,
) -> mne.Covariance:
    """Realign a covariance: average M C M' over the positions, by their good time."""
    shares: np.ndarray = np.bincount(matrices.blend_of, course.weights)
    if np.count_nonzero(shares) > _MOST_TERMS:
        quantiles = (np.arange(_MOST_TERMS) + 0.5) / _MOST_TERMS
        shares = np.bincount(np.searchsorted(shares.cumsum(), quantiles)) / _MOST_TERMS
    weighted = ((shares[i], matrices.blend(i)) for i in np.flatnonzero(shares).tolist())
    return still.realign_covariance(cov, mean, weighted, on_mismatch)


def _move_raw(
    raw: mne.io.BaseRaw,
    info: mne.Info,
    course: Course,
    matrices: Matrices,
    holder: OffsetHolder,
) -> mne.io.BaseRaw:
    trajectory, sfreq = course.trajectory, raw.info["sfreq"]

    def clock(samples: np.ndarray) -> np.ndarray:
        return sample_times(trajectory.spans, sfreq, samples)

    # Offsets show most where the head is furthest from its mean position.
    samples = np.arange(0, raw.n_times, max(1, int(sfreq / 10)))
    away = displacements(trajectory.positions, course.center)
    furthest = samples[away[trajectory.last_before(clock(samples))].argmax()]
    function = holder.for_raw(raw, matrices.following(trajectory, clock), furthest)
    clean = raw if course.options.keep_chpi else without_coil_signals(raw)
    if clean is not raw:
        logger.info("    Removing the signals of the head's coils")
    out = still.realign_raw(clean, holder.binding, info, function)
    if raw.preload and not out.preload:
        out.load_data(verbose=False)
    annotate(out, trajectory.spans, trajectory.bad)
    return out


def _move_epochs(
    epochs: mne.BaseEpochs,
    info: mne.Info,
    course: Course,
    matrices: Matrices,
    holder: OffsetHolder,
) -> mne.BaseEpochs:
    trajectory = course.trajectory
    onsets = trajectory.spans[:, 0] - epochs.tmin
    onset_of = dict(zip(epochs.events[:, 0].tolist(), onsets, strict=True))
    # A trial that holds one position takes the last one before its event.
    held = trajectory.per_trial or holder.mean.summary.method == "knosche"
    held_at = 0 if trajectory.per_trial else np.clip(0, epochs.tmin, epochs.tmax)
    if held and not trajectory.per_trial:
        _check_still_trials(trajectory, onsets + held_at)

    def function_for(event: int) -> BlockFunction:
        onset = onset_of[event]
        if not held:
            return matrices.following(trajectory, lambda at: onset + epochs.times[at])
        index = trajectory.last_before(onset + held_at)
        return still.Product(matrices.blend(matrices.blend_of[index]))

    # Dropping copies the trials that are loaded, so it comes first if they are not.
    kept = epochs if epochs.preload else _drop_marked(epochs.copy(), trajectory)
    functions = holder.for_trials(epochs, function_for)
    out = still.realign_epochs(kept, holder.binding, info, functions)
    _drop_marked(out, trajectory)
    if course.options.add_positions:
        add_position_metadata(out, course, [onset_of[i] for i in out.events[:, 0]])
    if len(out) < len(epochs):
        warn(
            f"{len(epochs) - len(out)} of {len(epochs)} trials were dropped for their "
            "head position; see drop_log."
        )
    return out


def _drop_marked(epochs: mne.BaseEpochs, trajectory: Trajectory) -> mne.BaseEpochs:
    for stretch in trajectory.bad:
        if (hit := trajectory.touches(epochs, stretch)).any():
            epochs.drop(hit, reason=stretch.description, verbose=False)
    return epochs


def _check_still_trials(trajectory: Trajectory, times: np.ndarray) -> None:
    """Warn if the head moves within a trial that is realigned from one position."""
    positions = trajectory.positions
    spans = trajectory.spans - [0, 2 * trajectory.slack]  # to the last sample
    if any(
        displacements(positions[first : last + 1], positions[own]).max() > WITHIN_TRIAL
        for own, first, last in trajectory.last_before(np.column_stack([times, spans]))
    ):
        doubt(
            "Within trials",
            f"The head moves over {1e3 * WITHIN_TRIAL:.0f} mm within some trials, "
            "which method='knosche' ignores. The default method follows it.",
        )
