"""Go through a recording's good data, or a sample of them, in flat memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import mne
import numpy as np

from ..._mne import annotation_samples, raw_sfreq, stored_data
from ..._names import find_names, require_names
from ..._typing import Instance

_MAX_SAMPLES = 500  # in one stretch of a sample
_BLOCK_SAMPLES = 2**13  # at a time, when all data are read: seconds, in 20 MB
_BLOCK_TRIALS = 32
_ENOUGH_SAMPLES, _MAX_STEP = 100_000, 6  # 300 for each channel; a spike lasts longer
_COIL_MARGIN, _MIN_BINS = (
    0.7,
    5,
)  # of the lowest coil's frequency; and enough to judge by


class DataCovariance(NamedTuple):
    """The covariance of some channels, and the number of independent samples in it."""

    matrix: np.ndarray
    n_samples: float

    def pick(self, rows: np.ndarray) -> "DataCovariance":
        """Return the covariance of fewer channels."""
        return self._replace(matrix=self.matrix[np.ix_(rows, rows)])


def good_mask(raw: mne.io.BaseRaw) -> np.ndarray:
    """Mark the samples that are not annotated as bad."""
    good = np.ones(raw.n_times, bool)
    for start, stop in zip(*annotation_samples(raw, "bad"), strict=True):
        good[max(start, 0) : max(stop, 0)] = False
    return good


def runs(mask: np.ndarray) -> np.ndarray:
    """Return the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)


def pieces(
    inst: Instance, count: int, *, demean: bool
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield times, on the recording's clock, and data: trials or good stretches."""
    if isinstance(inst, mne.Evoked):
        yield inst.times[0], inst.data
    elif isinstance(inst, mne.BaseEpochs):
        chosen = thin_out(np.arange(len(inst.events)), count)
        if not inst.preload:
            inst = inst[chosen].load_data()
            chosen = np.arange(len(inst))
        for index in chosen:
            yield inst.events[index, 0] / raw_sfreq(inst), stored_data(inst)[index]
    else:
        good = good_mask(inst)
        length = int(np.clip(inst.info["sfreq"] / 2, 2, _MAX_SAMPLES))
        starts = np.arange(0, inst.n_times, length)
        usable = starts[np.logical_and.reduceat(good, starts)]
        starts = usable if usable.size else starts
        for start in thin_out(starts, count):
            data = _samples(inst, start, start + length)
            if demean and data.shape[1] > 1:  # sensors' offsets are not fields
                data = data - data.mean(axis=1, keepdims=True)
            yield inst.first_time + start / inst.info["sfreq"], data


def good_blocks(inst: Instance) -> Iterator[np.ndarray]:
    """Yield all trials, or all data outside bad annotations, as channels by times."""
    if isinstance(inst, mne.Evoked):
        yield inst.data
    elif isinstance(inst, mne.BaseEpochs) and inst.preload:
        yield from stored_data(inst)
    elif isinstance(inst, mne.BaseEpochs):
        for first in range(0, len(inst.events), _BLOCK_TRIALS):
            yield from stored_data(inst[first : first + _BLOCK_TRIALS].load_data())
    else:
        for first, last in runs(good_mask(inst)):
            for start in range(first, last, _BLOCK_SAMPLES):
                yield _samples(inst, start, min(start + _BLOCK_SAMPLES, last))


def measure_covariance(
    insts: Sequence[Instance],
    names: Sequence[str],
    *,
    count: int | None = None,
    screening: bool = False,
) -> DataCovariance:
    """Pool the covariance of recordings: of all good data, or ``count`` pieces of each.

    Each stretch or trial loses its mean, which is mostly the sensors' offsets; but
    what has been baseline-corrected keeps it. For ``screening``, the change from one
    mean to the next counts too, which shows a sensor's jumps wherever they are, and the
    head coils' signals do not. A channel with NaN of its own gets NaN.
    """
    total, length, n_samples = np.zeros((len(names),) * 2), 0, 0.0
    for inst in insts:
        rows = require_names(names, inst.ch_names, "the data")
        has_offsets = isinstance(inst, mne.io.BaseRaw) or inst.baseline is None
        blocks = good_blocks(inst)
        if count is not None:
            blocks = (data for _, data in pieces(inst, count, demean=False))
        # Skipping a long Raw's samples evenly misses no event, and adds no bias.
        step = 1
        if isinstance(inst, mne.io.BaseRaw) and not screening:
            step = int(np.clip(inst.n_times // _ENOUGH_SAMPLES, 1, _MAX_STEP))
        means: list[np.ndarray] = []
        jumps: list[np.ndarray] = []
        for block in blocks:
            block = _without_gaps(block[rows, ::step])
            if not (size := block.shape[1]):
                continue
            with np.errstate(invalid="ignore"):
                if has_offsets and size > 1:
                    means = [*means[-1:], _remove_mean(block)]
                if screening:
                    block = _below_head_coils(block, inst.info)
                    if len(means) == 2:
                        jumps.append(np.sqrt(size / 2) * (means[1] - means[0]))
                total += _gram(block)
            length += size
            n_samples += size * min(step * independent_share(inst.info), 1)
        if jumps:
            with np.errstate(invalid="ignore"):
                total += _gram(np.hstack(jumps))
    return DataCovariance(total / max(length, 1), max(n_samples, 1))


def usable_names(
    names: list[str], given: Sequence[Instance | mne.Covariance]
) -> list[str]:
    """Keep the names that are present and good in all that is given."""
    for item in given:
        bads = item["bads"] if isinstance(item, mne.Covariance) else item.info["bads"]
        rows = find_names(names, [name for name in item.ch_names if name not in bads])
        names = [name for name, row in zip(names, rows, strict=True) if row >= 0]
    return names


def independent_share(info: mne.Info) -> float:
    """Return the share of samples that are independent, given the filters."""
    width = (info["lowpass"] or np.inf) - (info["highpass"] or 0)
    return float(np.clip(2 * width / info["sfreq"], 1e-3, 1))


def _taper(length: int) -> np.ndarray:
    """Return Tukey's window, which keeps a strong rhythm from leaking at the edges."""
    ramp = np.minimum(np.bartlett(length + 2)[1:-1] * max(length / _MAX_SAMPLES, 1), 1)
    return np.sin(np.pi / 2 * ramp) ** 2


def _remove_mean(block: np.ndarray) -> np.ndarray:
    """Subtract each channel's tapered mean in place, and return it as a column."""
    first, taper = block[:, :1].copy(), _taper(block.shape[1])
    block -= first  # so that a constant becomes exactly zero
    rest = (block @ (taper / taper.sum()))[:, np.newaxis]
    block -= rest
    return first + rest


def _below_head_coils(block: np.ndarray, info: mne.Info) -> np.ndarray:
    """Return as much of a block's power as lies below the head coils' frequencies."""
    coils = info["hpi_meas"][0].get("hpi_coils", ()) if info["hpi_meas"] else ()
    lowest = min(
        (float(coil.get("coil_freq", np.inf)) for coil in coils), default=np.inf
    )
    length = block.shape[1]
    n_bins = _COIL_MARGIN * lowest * length / info["sfreq"]
    if not _MIN_BINS <= n_bins < length / 2 or np.iscomplexobj(block):
        return block
    spectrum = np.fft.rfft(block * _taper(length), norm="ortho")[:, : int(n_bins)]
    return np.sqrt(2) * np.hstack([spectrum.real, spectrum.imag])


def _gram(block: np.ndarray) -> np.ndarray:
    return (block @ block.conj().T).real if np.iscomplexobj(block) else block @ block.T


def _without_gaps(block: np.ndarray) -> np.ndarray:
    """Drop the samples at which every channel is NaN."""
    if np.isfinite(block[0]).all():
        return block
    return block[:, np.isfinite(block).any(axis=0)]


def _samples(raw: mne.io.BaseRaw, start: int, stop: int) -> np.ndarray:
    if raw.preload:
        return stored_data(raw)[:, start:stop]
    return raw.get_data(start=start, stop=stop)


def thin_out(items: np.ndarray, most: int) -> np.ndarray:
    """Keep at most so many items, evenly from first to last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return items[places.round().astype(int)]
