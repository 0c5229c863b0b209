"""Make realigned copies of MNE's objects, for a head that moves."""

from collections.abc import Callable
from functools import partial

import mne
import numpy as np
from mne.utils import logger

from .._mne import warn
from .._typing import OnMismatch
from ..realignment.output._apply import (
    Product,
    realign_covariance,
    realign_epochs,
    realign_raw,
)
from ..realignment.output._binding import Binding, BlockFunction
from ._anchors import Matrices, blended
from ._blend import Blend
from ._course import Course
from ._guards import check_first_pass, check_room
from ._offsets import OffsetHolder
from ._regressors import add_position_metadata, with_position_channels
from .tracking._clock import plain_spans, sample_times, trial_onsets
from .tracking._coil_signals import without_coil_signals
from .tracking._displacement import displacements
from .tracking._trajectory import Trajectory, annotate

WITHIN_TRIAL = 0.002  # metres of movement that one position for a trial may ignore
_MOST_TERMS = 200  # in a covariance, which then has each share to half a percent


def move_raw(
    course: Course, matrices: Matrices, raw: mne.io.BaseRaw, on_mismatch: OnMismatch
) -> mne.io.BaseRaw:
    """Return a still Raw, which is loaded only if the input is."""
    check_first_pass(raw.info)
    spans = course.spans_of(raw, on_mismatch)
    trajectory, bad = course.trajectory, course.bad
    rows = np.arange(len(trajectory.times))
    if spans is None:
        check_room(matrices.mean, raw.info, on_mismatch)
        spans, bad = plain_spans(raw), []
        trajectory, rows = course.through_room(*spans[0])
    binding, info = Binding.to_info(matrices.mean, raw.info, on_mismatch)
    blend = Blend(matrices, binding, trajectory, matrices.plan.blend_of[rows])
    clock = partial(sample_times, spans, raw.info["sfreq"])
    # Offsets show most where the head is furthest from its mean position.
    samples = np.arange(0, raw.n_times, max(1, int(raw.info["sfreq"] / 10)))
    away = displacements(trajectory.positions, course.center)
    furthest = samples[away[trajectory.last_before(clock(samples))].argmax()]
    holder = OffsetHolder(course.offsets, matrices.mean, binding, blend.at_mean)
    function = holder.for_raw(raw, partial(blend.multiply, clock), furthest)
    clean = raw if course.keep_chpi else without_coil_signals(raw)
    if clean is not raw:
        logger.info("    Removing the signals of the head's coils")
    out = realign_raw(clean, binding, info, function)
    if raw.preload and not out.preload:
        out.load_data(verbose=False)
    annotate(out, spans, bad)
    if course.add_positions:
        return with_position_channels(out, trajectory, clock)
    return out


def move_epochs(
    course: Course, matrices: Matrices, epochs: mne.BaseEpochs, on_mismatch: OnMismatch
) -> mne.BaseEpochs:
    """Return still Epochs, without the trials in bad stretches."""
    check_first_pass(epochs.info)
    epochs = epochs if epochs.preload else epochs.copy().load_data()
    if not len(epochs):
        raise ValueError("No trial survives rejection, so there is nothing to realign.")
    trajectory, bad = course.trajectory, course.bad
    rows, onsets = np.arange(len(trajectory.times)), trial_onsets(epochs)
    if course.spans_of(epochs, on_mismatch) is None:  # the trials, laid end to end
        check_room(matrices.mean, epochs.info, on_mismatch)
        length = len(epochs.times) / epochs.info["sfreq"]
        onsets, bad = length * np.arange(len(epochs)) - epochs.tmin, []
        trajectory, rows = course.through_room(0, length * len(epochs))
    binding, info = Binding.to_info(matrices.mean, epochs.info, on_mismatch)
    blend = Blend(matrices, binding, trajectory, matrices.plan.blend_of[rows])
    held = trajectory.per_trial or matrices.mean.summary.method == "knosche"
    holder = OffsetHolder(course.offsets, matrices.mean, binding, blend.at_mean)
    function_for = holder.for_trials(
        epochs, _trial_functions(epochs, onsets, trajectory, blend, held)
    )
    out = realign_epochs(epochs, binding, info, function_for)
    if course.add_positions:
        times = onsets[:, np.newaxis] + epochs.times * (not trajectory.per_trial)
        add_position_metadata(
            out, trajectory, times, course.center, course.distances[rows]
        )
    for stretch in bad:
        if (hit := trajectory.touches(out, stretch)).any():
            out.drop(hit, reason=stretch.description, verbose=False)
    if len(out) < len(epochs):
        warn(
            f"{len(epochs) - len(out)} of {len(epochs)} trials were dropped for their "
            "head position; see drop_log."
        )
    return out


def move_covariance(
    course: Course, matrices: Matrices, cov: mne.Covariance, on_mismatch: OnMismatch
) -> mne.Covariance:
    """Return the mean, over the good time, of what each position makes of noise."""
    shares: np.ndarray = np.bincount(matrices.plan.blend_of, course.weights)
    if np.count_nonzero(shares) > _MOST_TERMS:
        quantiles = (np.arange(_MOST_TERMS) + 0.5) / _MOST_TERMS
        shares = np.bincount(np.searchsorted(shares.cumsum(), quantiles)) / _MOST_TERMS
    weighted = (
        (shares[blend], blended(matrices.plan, blend, matrices.anchor))
        for blend in np.flatnonzero(shares).tolist()
    )
    return realign_covariance(cov, matrices.mean, weighted, on_mismatch)


def _trial_functions(
    epochs: mne.BaseEpochs,
    onsets: np.ndarray,
    trajectory: Trajectory,
    blend: Blend,
    held: bool,
) -> Callable[[int], BlockFunction]:
    """Return what gives the block function for a trial's event."""
    onset_of = dict(zip(epochs.events[:, 0].tolist(), onsets, strict=True))
    if not held:
        return lambda event: partial(
            blend.multiply, lambda samples: onset_of[event] + epochs.times[samples]
        )
    # One position for the trial: the last one before its event.
    at = 0 if trajectory.per_trial else np.clip(0, epochs.tmin, epochs.tmax)
    if not trajectory.per_trial:
        positions, times = trajectory.positions, [at, epochs.tmin, epochs.tmax]
        if any(
            displacements(positions[first : last + 1], positions[own]).max()
            > WITHIN_TRIAL
            for own, first, last in trajectory.last_before(onsets[:, None] + times)
        ):
            warn(
                f"The head moves over {1e3 * WITHIN_TRIAL:.0f} mm within some trials, "
                "which method='knosche' ignores. The default method follows it."
            )
    return lambda event: Product(
        blend.at(int(trajectory.last_before(onset_of[event] + at)))
    )
