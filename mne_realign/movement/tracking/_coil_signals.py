"""Find the signals of the head's coils (cHPI) in a Raw, and have MNE remove them."""

from collections.abc import Callable
from typing import Self, TypeVar

import mne
import numpy as np

from ..._mne import StreamedRaw, adopt_annotations
from ._clock import unbroken_stretches
from ._trajectory import Trajectory, annotate, stretches

_Data = TypeVar("_Data")

_PEAK = 10  # over the power beside it; a driven coil stands a thousand times above
_BESIDE_HZ = 15
_N_PROBES = 12
_STEADY = 5e-4  # metres a second or a row; below it the filter leaves next to none
_BLOCK_SECONDS = 20
_FIT_STEP = 0.01  # seconds; MNE's default


def coil_frequencies(info: mne.Info) -> np.ndarray:
    """Return the frequencies of the head's coils that the recording can hold."""
    frequencies = mne.chpi.get_chpi_info(info, on_missing="ignore", verbose=False)[0]
    highest = min(info["lowpass"], info["sfreq"] / 2)
    return frequencies[(frequencies > 0) & (frequencies <= highest)]


def coils_are_on(raw: mne.io.BaseRaw, starts: np.ndarray) -> np.ndarray:
    """Tell for the second after each sample whether the coils stand out in it."""
    frequencies, sfreq = coil_frequencies(raw.info), raw.info["sfreq"]
    on = np.zeros(len(starts), bool)
    if not frequencies.size:
        return on
    kind = "grad" if "grad" in raw else "mag"  # of one unit, and least disturbed
    picks = mne.pick_types(raw.info, meg=kind, ref_meg=False)
    for index, start in enumerate(starts):
        data = np.nan_to_num(raw.get_data(picks, int(start), int(start + sfreq)))
        data = (data - data.mean(axis=1, keepdims=True)) * np.hanning(data.shape[1])
        power = np.sum(np.abs(np.fft.rfft(data)) ** 2, axis=0)
        away = np.abs(np.fft.rfftfreq(data.shape[1], 1 / sfreq) - frequencies[:, None])
        peaks = sum(
            power[hz.argmin()] > _PEAK * np.median(power[hz <= hz.min() + _BESIDE_HZ])
            for hz in away
        )
        on[index] = peaks >= min(2, len(frequencies))  # one peak may be the mains'
    return on


def data_to_judge(
    data: _Data, trajectory: Trajectory, spans: np.ndarray | None
) -> _Data:
    """Remove the coils' signals from a Raw, for checks. Other data pass unchanged.

    Some of their signal stays wherever it changes quickly. It would pass for noisy
    channels, so those moments are marked as bad, if the Raw's ``spans`` are known.
    """
    if not isinstance(data, mne.io.BaseRaw):
        return data
    clean = without_coil_signals(data)
    if clean is not data and spans is not None:
        times = trajectory.times
        moving = trajectory.steps > _STEADY * np.maximum(np.diff(times), 1)
        if np.diff(times) @ moving > np.ptp(times) / 2:  # too little would be left
            moving[:] = False
        annotate(clean, spans, trajectory.bad + stretches(times, moving, "BAD_moving"))
    return clean


def without_coil_signals(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Return a streamed copy without the coils' signals, or the Raw if it has none."""
    last = max(0, raw.n_times - raw.info["sfreq"])
    if not coils_are_on(raw, np.linspace(0, last, _N_PROBES).astype(int)).any():
        return raw
    clean = StreamedRaw(
        raw.info.copy(), raw, _CoilFilter(raw if raw.preload else raw.copy())
    )
    adopt_annotations(clean, raw.annotations.copy())
    return clean


class _CoilFilter:
    """Run ``filter_chpi`` a block at a time, so that it needs no loaded Raw."""

    def __init__(self, raw: mne.io.BaseRaw) -> None:
        self._raw, self._stretches = raw, unbroken_stretches(raw)
        self.on_read: Callable[[int], object] | None = None
        sfreq, self._window = raw.info["sfreq"], _window(raw.info)
        self._step = int(np.ceil(_FIT_STEP * sfreq))
        self._margin = int(self._window * sfreq) + 2 * self._step
        self._length = int(_BLOCK_SECONDS * sfreq)
        self._held_from, self._held = 0, np.empty((raw.info["nchan"], 0))

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self._raw.info["nchan"], stop - start))
        done = start
        while done < stop:
            held_to = self._held_from + self._held.shape[1]
            if not self._held_from <= done < held_to:
                # Filter ahead only if the samples are read in order, as in saving.
                end = done + self._length
                end = min(end, self._raw.n_times if done == held_to > 0 else stop)
                self._held_from, self._held = done, self._filtered(done, end)
            part = self._held[:, done - self._held_from : stop - self._held_from]
            out[:, done - start :][:, : part.shape[1]] = part
            done += part.shape[1]
        if self.on_read is not None:
            self.on_read(stop - start)
        return out

    def _filtered(self, start: int, stop: int) -> np.ndarray:
        out = self._raw.get_data(start=start, stop=stop)
        for first, last in self._stretches:
            begin, end = max(start, first), min(stop, last)
            if begin >= end:
                continue
            # Start on a sample at which MNE would fit the stretch as a whole.
            low = (
                first + max(0, begin - self._margin - first) // self._step * self._step
            )
            data = self._raw.get_data(start=low, stop=min(last, end + self._margin))
            piece = mne.io.RawArray(data, self._raw.info, verbose="error")
            mne.chpi.filter_chpi(piece, False, _FIT_STEP, self._window, verbose="error")
            out[:, begin - start : end - start] = piece[:, begin - low : end - low][0]
        return out

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # copies of the Raw can share their source


def _window(info: mne.Info) -> float:
    """Return the seconds that MNE needs to tell the coils' frequencies apart."""
    frequencies, mains = coil_frequencies(info), info["line_freq"]
    if mains:
        frequencies = np.r_[frequencies, np.arange(mains, info["sfreq"] / 3, mains)]
    beat = np.diff(np.unique(frequencies)).min(initial=np.inf)
    return float(max(5 / frequencies.min(), 1 / beat))
