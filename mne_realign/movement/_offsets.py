"""Keep the sensors' offsets from turning into signals as the operator changes.

An offset b stays with its sensor while the head moves, so M(t) b would follow the
movement. With M the operator at the mean position, the output is M(t) (x - b) + M b.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import mne
import numpy as np
from mne.utils import logger

from .._mne import sss_rank
from ..realignment._records import Operator
from ..realignment.output._binding import Binding, BlockFunction
from ..realignment.screening._sampling import good_blocks, good_mask
from ._options import Offsets
from .tracking._clock import unbroken_stretches

_N_PROBES = 12  # stretches of a Raw, beside the furthest, that show any offsets
_PROBE_SECONDS = 0.25
_WINDOW_SECONDS = 30  # offsets drift, and the brain adds little to a mean this long
_CACHED_SAMPLES = 2**12  # at a time, so that the passes over them stay in the cache
_MODEL_NOISE = 1e-3  # weaker patterns than this count as outside the head's model
_HEAD_LIKE = 0.1  # of what the model leaves of independent offsets

# Looks up, by a probe's number, its block function and its middle sample.
_Probes = Callable[[int], tuple[BlockFunction, int]]


@dataclass(frozen=True, eq=False)
class _Held:
    """A block function that realigns the offsets apart from the rest."""

    function: BlockFunction
    at_mean: np.ndarray
    samples: np.ndarray
    levels: np.ndarray  # channels by those samples, and straight between them

    def __call__(self, block: np.ndarray, first: int, out: np.ndarray) -> None:
        for start in range(0, block.shape[1], _CACHED_SAMPLES):
            part, result = (x[:, start : start + _CACHED_SAMPLES] for x in (block, out))
            samples = first + start + np.arange(part.shape[1])
            place = np.interp(samples, self.samples, np.arange(len(self.samples)))
            knots = np.arange(int(place[0]), np.ceil(place[-1]) + 1, dtype=int)
            shares = np.maximum(1 - np.abs(place - knots[:, np.newaxis]), 0)
            self.function(part - self.levels[:, knots] @ shares, first + start, result)
            result += self.at_mean @ self.levels[:, knots] @ shares


@dataclass(frozen=True, eq=False)
class OffsetHolder:
    """Finds whether data have offsets, and wraps block functions to hold them."""

    choice: Offsets
    mean: Operator
    binding: Binding
    at_mean: np.ndarray  # the mean's matrix, for the binding's rows

    def for_raw(
        self, raw: mne.io.BaseRaw, function: BlockFunction, furthest: int
    ) -> BlockFunction:
        """Hold a Raw's offsets. ``furthest`` is the sample of the largest movement."""
        good, rows = good_mask(raw), self.binding.rows_in
        length = min(_PROBE_SECONDS * raw.info["sfreq"], len(good) / (2 * _N_PROBES))
        length = max(1, int(length))
        starts = np.flatnonzero(good if good.any() else ~good)[::length]
        spread = np.linspace(0, len(starts) - 1, _N_PROBES).astype(int)
        starts = np.unique(np.r_[starts[spread], furthest]).tolist()
        means = [raw.get_data(rows, i, i + length).mean(axis=1) for i in starts]
        middles = np.minimum(np.add(starts, length // 2), len(good) - 1)
        if not self._holds(raw.info, np.array(means), lambda i: (function, middles[i])):
            return function
        return _Held(function, self.at_mean, *_drifting_levels(raw, rows, good))

    def for_trials(
        self, epochs: mne.BaseEpochs, function_for: Callable[[int], BlockFunction]
    ) -> Callable[[int], BlockFunction]:
        """Hold the offsets of Epochs, whose functions are looked up by event."""
        if self.choice == "move" or (self.choice == "auto" and epochs.baseline):
            return function_for
        means = np.array([x.mean(1)[self.binding.rows_in] for x in good_blocks(epochs)])
        events, half = epochs.events[:, 0], len(epochs.times) // 2
        if not self._holds(
            epochs.info, means, lambda i: (function_for(events[i]), half)
        ):
            return function_for
        levels = _mean(means.T)[:, np.newaxis]
        return lambda event: _Held(
            function_for(event), self.at_mean, np.zeros(1), levels
        )

    def _holds(self, info: mne.Info, means: np.ndarray, probes: _Probes) -> bool:
        auto = self.choice == "auto"
        hold = self._are_offsets(info, means, probes) if auto else self.choice == "hold"
        if hold:
            logger.info("    Holding the sensors' offsets still")
        return hold

    def _are_offsets(self, info: mne.Info, means: np.ndarray, at: _Probes) -> bool:
        """Tell whether the mean levels stay with the sensors as the head moves."""
        probes = np.flatnonzero(np.isfinite(means).all(axis=1) & means.any(axis=1))
        if len(probes) < 2:
            return False
        level = means[probes].mean(axis=0)
        if np.mean(np.abs(level) > means[probes].std(axis=0)) < 0.5:
            return False  # there is no steady level to speak of
        # SSS makes offsets, too, look like a head's field.
        if sss_rank(info) is None and self._is_head_like(level):
            return False
        out = np.empty((2, len(probes), len(self.at_mean), 1), means.dtype)
        for row, probe in enumerate(probes.tolist()):
            function, sample = at(probe)
            function(means[probe, :, np.newaxis], sample, out[0, row])
            function((means[probe] - level)[:, np.newaxis], sample, out[1, row])
        if_moved, if_held = out.var(axis=1)
        return bool(np.mean(if_held < if_moved) > 0.5)

    def _is_head_like(self, level: np.ndarray) -> bool:
        """Tell whether the head's model explains the levels far better than noise."""
        channels = np.zeros((len(self.binding.names), 1), level.dtype)
        channels[self.binding.rows_in, 0] = level
        field = self.binding.fitted(channels)[:, 0] / self.mean.inputs.noise
        covariance = self.mean.model.covariance
        left = np.linalg.inv(covariance / _MODEL_NOISE + np.eye(len(covariance)))
        share = np.linalg.norm(left @ field) ** 2 / np.linalg.norm(field) ** 2
        return bool(share < _HEAD_LIKE * np.sum(left**2) / len(left))


def _drifting_levels(
    raw: mne.io.BaseRaw, rows: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return samples and each channel's slow mean there, restarting at each gap."""
    samples, levels = [], []
    zero = np.zeros(len(rows))
    for first, last in unbroken_stretches(raw):
        count = max(1, round((last - first) / raw.info["sfreq"] / _WINDOW_SECONDS))
        windows = list(pairwise(np.linspace(first, last, count + 1).astype(int)))
        means = []
        for start, stop in windows:
            data, keep = raw.get_data(rows, int(start), int(stop)), good[start:stop]
            means.append(_mean(data if keep.all() or not keep.any() else data[:, keep]))
        middles = [(start + stop - 1) / 2 for start, stop in windows]
        samples += [first - 0.4, first - 0.2, *middles, last - 0.8, last - 0.6]
        levels += [zero, means[0], *means, means[-1], zero]  # a skip stays empty
    return np.array(samples or [0]), np.array(levels or [zero]).T


def _mean(data: np.ndarray) -> np.ndarray:
    """Average the columns that have no NaN."""
    finite = np.isfinite(data).all(axis=0)
    data = data if finite.all() else data[:, finite]
    return data.sum(axis=1) / max(finite.sum(), 1)
