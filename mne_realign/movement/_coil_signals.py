"""Find the signals of the head's coils (cHPI) in a Raw, and have MNE remove them."""

from collections.abc import Callable
from typing import Self

import mne
import numpy as np
from mne.utils import logger

from .._mne import StreamedRaw, adopt_annotations
from ._clock import unbroken_stretches

_PEAK = 10  # over the power beside it; a driven coil stands a thousand times above
_BESIDE_HZ = 15
_N_PROBES = 12
_BLOCK_SECONDS = 20
_MARGIN_SECONDS = 1  # over half of the window that MNE fits the coils' amplitudes in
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


def without_coil_signals(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Return a streamed copy without the coils' signals, or the Raw if it has none."""
    last = max(0, raw.n_times - raw.info["sfreq"])
    if not coils_are_on(raw, np.linspace(0, last, _N_PROBES).astype(int)).any():
        return raw
    logger.info("    Removing the signals of the head's coils")
    clean = StreamedRaw(
        raw.info.copy(), raw, _CoilFilter(raw if raw.preload else raw.copy())
    )
    adopt_annotations(clean, raw.annotations.copy())
    return clean


class _CoilFilter:
    """Run ``filter_chpi`` on fixed blocks, so that it needs no loaded Raw."""

    def __init__(self, raw: mne.io.BaseRaw) -> None:
        self._raw = raw
        self.on_read: Callable[[int], object] | None = None
        # Blocks start on the samples where MNE would fit the whole recording.
        step = int(np.ceil(_FIT_STEP * raw.info["sfreq"]))
        length, self._margin = (
            step * int(seconds / _FIT_STEP)
            for seconds in (_BLOCK_SECONDS, _MARGIN_SECONDS)
        )
        self._blocks = [
            (start, min(start + length, last), first, last)
            for first, last in unbroken_stretches(raw)
            for start in range(first, last, length)
        ]
        self._latest: tuple[int, np.ndarray] = (-1, np.empty(0))

    def read(self, start: int, stop: int) -> np.ndarray:
        out = self._raw.get_data(start=start, stop=stop)
        for begin, end, first, last in self._blocks:
            low, high = max(start, begin), min(stop, end)
            if low < high:
                if self._latest[0] != begin:
                    self._latest = begin, self._filtered(begin, end, first, last)
                block = self._latest[1]
                out[:, low - start : high - start] = block[
                    :, low - begin : high - begin
                ]
        if self.on_read is not None:
            self.on_read(stop - start)
        return out

    def _filtered(self, begin: int, end: int, first: int, last: int) -> np.ndarray:
        low, high = max(first, begin - self._margin), min(last, end + self._margin)
        data = self._raw.get_data(start=low, stop=high)
        piece = mne.io.RawArray(data, self._raw.info, verbose="error")
        mne.chpi.filter_chpi(piece, False, _FIT_STEP, verbose="error")
        return piece.get_data(start=begin - low, stop=end - low)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # copies of the Raw can share their source
