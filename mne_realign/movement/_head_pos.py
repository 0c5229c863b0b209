"""Head positions over time: read them, clean them, and blend between them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, Self, TypeAlias

import mne
import numpy as np
from mne.transforms import quat_to_rot
from mne.utils import logger

from .._mne import annotation_samples, raw_sfreq, warn
from ..io._files import PathLike, atomic_write
from ..io._text import read_lines, split_numbers, to_rows
from ..realignment._sampling import good_mask
from ._options import Tracking

HeadPos: TypeAlias = np.ndarray | Sequence[Sequence[float]] | PathLike
"""MNE's table of head positions, its file, or the name of a kind of localisation."""

MIN_GOF, MAX_FIT_ERROR = 0.98, 0.005  # as in mne.chpi.compute_head_pos
_LONG_GAP = 1.0  # seconds without a usable position that are worth annotating
_LONG_SILENCE = 30.0  # seconds at either end without any position


@dataclass(frozen=True)
class Trajectory:
    """Device-to-head transforms at rising times, on the recording's clock."""

    times: np.ndarray
    positions: np.ndarray
    unknown: list[tuple[float, float]]  # stretches in which every fit was poor

    @classmethod
    def of(cls, inst: Any, head_pos: Any) -> Self:
        """Return the trajectory that covers a Raw or Epochs."""
        table = _check_table(load_head_pos(head_pos, inst))
        start, stop = _time_span(inst)
        _check_overlap(table[:, 0], start, stop)
        usable = _usable(table)
        times, unknown = table[usable, 0], _gaps(table[:, 0], usable, stop)
        positions = np.tile(np.eye(4), (len(times), 1, 1))
        positions[:, :3, :3] = quat_to_rot(table[usable, 1:4])
        positions[:, :3, 3] = table[usable, 4:7]
        if isinstance(inst, mne.io.BaseRaw):
            initial = inst.info["dev_head_t"]
            # .pos files round to the millisecond.
            if (
                times[0] > start + max(1e-3, 0.5 / inst.info["sfreq"])
                and initial is not None
            ):
                times = np.r_[start, times]
                positions = np.concatenate([[initial["trans"]], positions])
            times, positions = _hold_at_breaks(inst, times, positions)
        first = max(np.searchsorted(times, start, "right") - 1, 0)
        needed = slice(first, np.searchsorted(times, stop) + 1)
        return cls(times[needed], positions[needed], unknown)

    def locate(self, times: np.ndarray, interp: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's last position, and the weight of the one after it."""
        place = np.interp(times, self.times, np.arange(len(self.times)))
        index = place.astype(int)
        weight = place - index
        return index, np.sin(np.pi / 2 * weight) ** 2 if interp == "hann" else weight

    def good_seconds(self, inst: Any, interp: str) -> np.ndarray:
        """Return how much good recording time each position accounts for."""
        step = max(1, int(inst.info["sfreq"] / 100))
        if isinstance(inst, mne.io.BaseRaw):
            times = (
                inst.first_time
                + step * np.flatnonzero(good_mask(inst)[::step]) / inst.info["sfreq"]
            )
        else:
            times = np.ravel(inst.events[:, :1] / raw_sfreq(inst) + inst.times[::step])
        for start, stop in self.unknown:
            times = times[(times < start) | (times >= stop)]
        index, weight = self.locate(times, interp)
        size = len(self.times) + 1
        counts = np.bincount(index, 1 - weight, size) + np.bincount(
            index + 1, weight, size
        )
        return counts[:-1] * step / inst.info["sfreq"]


def write_head_pos(fname: PathLike, table: np.ndarray, *, overwrite: bool) -> None:
    """Save a table as a ``.pos`` file, atomically."""
    with atomic_write(fname, overwrite=overwrite) as scratch:
        mne.chpi.write_head_pos(scratch, table)


def load_head_pos(head_pos: Any, inst: Any, tracking: Tracking | None = None) -> Any:
    """Return MNE's table for a file, a kind of localisation, or a table."""
    if head_pos is None:
        return None
    if isinstance(head_pos, str) and head_pos in ("chpi", "ctf"):
        return _localise(inst, head_pos)
    if not isinstance(head_pos, str | os.PathLike):
        return np.array(head_pos, float)
    lines = read_lines(head_pos)
    while lines and lines[0].text.lstrip('"')[:1].isalpha():  # the column names
        del lines[0]
    # MaxFilter can append a column for each coil.
    width = max(10, len(split_numbers(lines[0]))) if lines else 10
    return np.reshape(to_rows(lines, width), (-1, width))[:, :10]


def _localise(raw: Any, kind: str) -> np.ndarray:
    if not isinstance(raw, mne.io.BaseRaw):
        raise ValueError(
            f"head_pos={kind!r} needs a Raw. For Epochs, give the positions."
        )
    try:
        if kind == "ctf":
            coils = mne.chpi.extract_chpi_locs_ctf(raw)
        else:
            coils = mne.chpi.compute_chpi_locs(
                raw.info, mne.chpi.compute_chpi_amplitudes(raw)
            )
        # Where MNE can weight the coils by their fit, it asks for an explicit choice.
        can_weight = "weighted" in signature(mne.chpi.compute_head_pos).parameters
        options = {"weighted": False} if can_weight else {}
        return mne.chpi.compute_head_pos(raw.info, coils, **options)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"Cannot follow the head with head_pos={kind!r}: {error}. Was continuous "
            "localisation on?"
        ) from error


def _check_table(table: np.ndarray) -> np.ndarray:
    if table.ndim != 2 or table.shape[1] != 10 or not len(table):
        raise ValueError(
            "head_pos must have rows of 10 numbers, as mne.chpi.read_head_pos gives; "
            f"got shape {table.shape}."
        )
    if not (np.diff(table[:, 0]) > 0).all() or not np.isfinite(table[:, 0]).all():
        raise ValueError("The times in head_pos must rise from row to row. Sort them.")
    return table


def _time_span(inst: Any) -> tuple[float, float]:
    if isinstance(inst, mne.io.BaseRaw):
        return inst.first_time, inst.last_samp / inst.info["sfreq"]
    if not isinstance(inst, mne.BaseEpochs) or not len(inst.events):
        raise ValueError(
            "head_pos needs a Raw or Epochs with data. An average has lost its trials' "
            "times, so realign before averaging."
        )
    onsets = inst.events[:, 0] / raw_sfreq(inst)
    return onsets.min() + inst.tmin, onsets.max() + inst.tmax


def _check_overlap(times: np.ndarray, start: float, stop: float) -> None:
    message = (
        f"head_pos runs from {times[0]:.1f} to {times[-1]:.1f} s, but the data from "
        f"{start:.1f} to {stop:.1f} s. Its times must include first_samp, as "
        "MaxFilter's do."
    )
    if times[0] > stop or times[-1] < start - _LONG_GAP:
        raise ValueError(message)
    if len(times) > 1 and max(times[0] - start, stop - times[-1]) > _LONG_SILENCE:
        warn(message)


def _usable(table: np.ndarray) -> np.ndarray:
    usable = np.isfinite(table[:, 1:7]).all(axis=1)
    usable &= np.sum(table[:, 1:4] ** 2, axis=1) <= 1
    if usable.any() and np.median(np.linalg.norm(table[usable, 4:7], axis=1)) > 0.5:
        raise ValueError(
            "head_pos puts the head over 0.5 m from the device. Give it in metres."
        )
    if np.nan_to_num(table[:, 7]).any():  # a column of zeros reports nothing
        usable &= (table[:, 7] >= MIN_GOF) & ~(table[:, 8] > MAX_FIT_ERROR)
    if not usable.any():
        raise ValueError(
            "No position in head_pos is usable: each needs a goodness of fit of "
            f"{MIN_GOF} and an error within {1e3 * MAX_FIT_ERROR:.0f} mm. Check the "
            "localisation."
        )
    if not usable.all():
        logger.info(f"    Ignoring {np.sum(~usable)} poorly fitted head positions")
    return usable


def _gaps(
    times: np.ndarray, usable: np.ndarray, stop: float
) -> list[tuple[float, float]]:
    spans = np.r_[times, max(stop, times[-1])][runs(~usable)]
    return [(first, last) for first, last in spans if last - first > _LONG_GAP]


def runs(mask: np.ndarray) -> np.ndarray:
    """Return the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)


def _hold_at_breaks(
    raw: mne.io.BaseRaw, times: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Change position within skips and at joins, so that neither side leaks across."""
    half_sample = 0.5 / raw.info["sfreq"]
    for first, last in zip(
        *annotation_samples(raw, ("bad_acq_skip", "edge")), strict=True
    ):
        start = raw.first_time + first / raw.info["sfreq"] - 1.5 * half_sample
        stop = raw.first_time + last / raw.info["sfreq"] - 0.5 * half_sample
        before, after = np.flatnonzero(times < start), np.flatnonzero(times > stop)
        if before.size and after.size:
            positions = positions[np.r_[before, before[-1], after[0], after]]
            times = np.r_[times[before], start, stop, times[after]]
    return times, positions
