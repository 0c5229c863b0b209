"""Put the samples of a Raw, and the trials of Epochs, on the table's clock.

The table's times include ``first_samp``. Joining pieces renumbers their samples.
"""

from typing import TypeAlias

import mne
import numpy as np

from ..._doubts import doubt
from ..._mne import annotation_samples, raw_pieces, raw_sfreq
from .._options import Tracking

Recording: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs
"""Data that still know when they were recorded."""

_LAST_ROW = 2.0  # seconds: MNE and MaxFilter fit once a second, so a table ends within
_JOIN_PAUSE = 10  # seconds that mne.concatenate_epochs puts between its parts
_TRUST = "If its times do count as these data's, pass trust_times=True."


def plain_spans(inst: Recording) -> np.ndarray:
    """Return the start and stop of a Raw, or of each trial, as MNE counts time."""
    step = 1 / inst.info["sfreq"]
    if isinstance(inst, mne.io.BaseRaw):
        return np.array([[inst.first_time, inst.first_time + inst.n_times * step]])
    return trial_onsets(inst)[:, np.newaxis] + [inst.tmin, inst.tmax + step]


def trial_onsets(epochs: mne.BaseEpochs) -> np.ndarray:
    """Return the time of each trial's event."""
    return epochs.events[:, 0] / raw_sfreq(epochs)


def sample_times(spans: np.ndarray, sfreq: float, samples: np.ndarray) -> np.ndarray:
    """Return the times of a Raw's samples, given the span of each of its pieces."""
    firsts = first_samples(spans, sfreq)
    piece = np.searchsorted(firsts, samples, "right") - 1
    return spans[piece, 0] + (samples - firsts[piece]) / sfreq


def first_samples(spans: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the index in a Raw at which each piece begins."""
    lengths = np.round(sfreq * (spans[:, 1] - spans[:, 0])).astype(int)
    return np.cumsum(lengths) - lengths


def unbroken_stretches(raw: mne.io.BaseRaw) -> list[tuple[int, int]]:
    """Return the samples from and up to which a Raw has no skip or join."""
    starts, stops = annotation_samples(raw, ("bad_acq_skip", "edge"))
    bounds = zip(
        np.maximum.accumulate(np.r_[0, stops]),
        np.minimum(np.r_[starts, raw.n_times], raw.n_times),
        strict=True,
    )
    return [(int(first), int(last)) for first, last in bounds if first < last]


def annotated(inst: Recording, prefix: str) -> np.ndarray:
    """Return the start and stop of the annotations of a kind, as MNE counts time."""
    found = [
        (note["onset"], note["onset"] + note["duration"])
        for note in inst.annotations or ()
        if note["description"].lower().startswith(prefix)
    ]
    return np.reshape(found, (-1, 2))


def is_joined(inst: Recording) -> bool:
    """Tell whether the data's own times may differ from those of the recording."""
    spans = plain_spans(inst)
    if isinstance(inst, mne.io.BaseRaw) and _own_spans(inst) is not None:
        return True
    joins = annotated(inst, "edge")[:, 0]
    if isinstance(inst, mne.io.BaseRaw):
        # Where the pieces are known, they have been found to follow on.
        known = raw_pieces(inst)[:, 0]
        return not np.isin(np.round(joins * inst.info["sfreq"]), known).all()
    return bool((joins < spans.max()).any())


def table_spans(
    inst: Recording, first: float, last: float, *, own_first: bool = False
) -> np.ndarray:
    """Return when each piece or trial lies in a table from ``first`` to ``last``.

    ``own_first`` says that the table is known not to count as the joined data do.
    """
    spans = plain_spans(inst)
    if not is_joined(inst):
        return spans
    # A table that was fitted to the joined Raw ends where that does.
    joined_fits = (
        isinstance(inst, mne.io.BaseRaw)
        and not own_first
        and (-1e-3 <= spans[0, 1] - last <= _LAST_ROW and first >= spans[0, 0] - 1e-3)
    )
    own = _own_spans(inst) if isinstance(inst, mne.io.BaseRaw) else None
    if own is not None and joined_fits != _covers(own, first, last):
        return spans if joined_fits else own
    if own is None and joined_fits:
        return spans
    raise ValueError(
        "These data were joined from pieces, and head_pos does not show when each was "
        "recorded. Realign the pieces as a list, each with its positions, and then "
        f"join them. {_TRUST}"
    )


def checked_spans(inst: Recording, times: np.ndarray, tracking: Tracking) -> np.ndarray:
    """Return the data's spans in a table with these times, or refuse its clock."""
    (first, last), spans = times[[0, -1]], plain_spans(inst)
    if not tracking.trust_times:
        check_concatenated(inst, first, last)
        spans = table_spans(inst, first, last)
    start, stop, paced = spans.min(), spans.max(), tracking.max_gap is not None
    message = (
        f"head_pos runs from {first:.1f} to {last:.1f} s, but the data from "
        f"{start:.1f} to {stop:.1f} s. Its times must be in seconds and include "
        "first_samp, as MaxFilter's do."
    )
    if (  # the table is as long as the Raw, but only one of them starts at 0
        isinstance(inst, mne.io.BaseRaw)
        and (paced and len(spans) == 1 and not tracking.trust_times)
        and min(start, first) <= 1 < abs(start - first) / _LAST_ROW
        and -1e-3 <= (stop - start) - (last - first) <= _LAST_ROW
    ):
        raise ValueError(f"{message} {_TRUST}")
    # Milliseconds or samples: nothing fits so seldom, and so far past the data.
    too_slow = len(times) > 1 and last > 50 * stop and np.median(np.diff(times)) >= 10
    if first >= stop or (paced and last < start - _LAST_ROW) or too_slow:
        raise ValueError(message)
    return spans


def check_concatenated(epochs: Recording, first: float, last: float) -> None:
    """Refuse Epochs whose events ``mne.concatenate_epochs`` seems to have shifted.

    It drops the annotations, and adds to each part's events the last event before them
    and a pause. So a part seems to follow after that pause and its own first time.
    """
    if epochs.annotations or isinstance(epochs, mne.Epochs | mne.io.BaseRaw):
        return
    onsets = trial_onsets(epochs)
    pause = (_JOIN_PAUSE + epochs.tmax) * epochs.info["sfreq"] / raw_sfreq(epochs)
    if not (np.diff(onsets) >= pause + max(first - _LAST_ROW, 0)).any():
        return
    message = (
        "These trials seem to come from mne.concatenate_epochs, which shifts their "
        "times away from those of head_pos. Realign the parts as a list, each with its "
        f"positions, and then join them. {_TRUST}"
    )
    # In a file, nothing else tells such a pause from a break in the experiment.
    if isinstance(epochs, mne.EpochsArray) or onsets.max() > last + _LAST_ROW:
        raise ValueError(message)
    doubt("Clock", message)


def _own_spans(raw: mne.io.BaseRaw) -> np.ndarray | None:
    """Return when each piece was recorded, or None if MNE's times say the same."""
    pieces = raw_pieces(raw) + np.array([0, 1])
    if np.array_equal(pieces[:, 0], np.r_[raw.first_samp, pieces[:-1, 1]]):
        return None
    return pieces / raw.info["sfreq"]


def _covers(spans: np.ndarray, first: float, last: float) -> bool:
    """Tell whether these can be pieces of the one run that a table describes."""
    ordered = spans[spans[:, 0].argsort()]
    apart = (ordered[1:, 0] >= ordered[:-1, 1] - 1e-9).all()
    return bool(apart and first < ordered[0, 1] and last >= ordered[-1, 1] - _LAST_ROW)
