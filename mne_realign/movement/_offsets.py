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

from .._mne import stored_data
from ..realignment._binding import BlockFunction
from ..realignment._sampling import good_mask
from ._clock import unbroken_stretches
from ._options import Offsets

N_PROBES = 12  # stretches or trials, beside the furthest, that show any offsets
_PROBE_SECONDS = 0.25
_WINDOW_SECONDS = 30  # offsets drift, and the brain adds little to a mean this long


@dataclass(frozen=True, eq=False)
class HeldOffsets:
    """A block function that passes another only what differs from the offsets."""

    function: BlockFunction
    at_mean: np.ndarray
    samples: np.ndarray
    levels: np.ndarray  # channels by those samples, and straight between them

    def __call__(self, block: np.ndarray, first: int, out: np.ndarray) -> None:
        knots = np.arange(len(self.samples))
        place = np.interp(first + np.arange(block.shape[1]), self.samples, knots)
        knots = knots[int(place[0]) : int(place[-1]) + 2]
        shares = np.maximum(1 - np.abs(place - knots[:, np.newaxis]), 0)
        self.function(block - self.levels[:, knots] @ shares, first, out)
        out += self.at_mean @ self.levels[:, knots] @ shares


def hold_raw_offsets(
    raw: mne.io.BaseRaw,
    rows: np.ndarray,
    function: BlockFunction,
    at_mean: np.ndarray,
    furthest: int,
    choice: Offsets,
) -> BlockFunction:
    """Return a block function that holds a Raw's offsets still, if it has any."""
    good = good_mask(raw)
    if choice == "auto":
        length = max(1, min(int(_PROBE_SECONDS * raw.info["sfreq"]), len(good) // 24))
        starts = np.flatnonzero(good if good.any() else ~good)[::length]
        spread = np.linspace(0, len(starts) - 1, N_PROBES).astype(int)
        starts = np.unique(np.r_[starts[spread], furthest]).tolist()
        means = [raw.get_data(rows, i, i + length).mean(axis=1) for i in starts]

        def realign(probe: int, level: np.ndarray, out: np.ndarray) -> None:
            function(level, min(starts[probe] + length // 2, len(good) - 1), out)

        choice = _choose(np.array(means), realign, at_mean)
    if choice == "move":
        return function
    logger.info("    Holding the sensors' offsets still")
    return HeldOffsets(function, at_mean, *_drifting_levels(raw, rows, good))


def hold_trial_offsets(
    epochs: mne.BaseEpochs,
    rows: np.ndarray,
    function_for: Callable[[int], BlockFunction],
    at_mean: np.ndarray,
    choice: Offsets,
) -> Callable[[int], BlockFunction]:
    """Do the same for loaded Epochs, given the function for each event's sample."""
    if choice == "move" or (choice == "auto" and epochs.baseline is not None):
        return function_for
    means = stored_data(epochs).mean(axis=2)[:, rows]

    def realign(trial: int, level: np.ndarray, out: np.ndarray) -> None:
        function_for(epochs.events[trial, 0])(level, len(epochs.times) // 2, out)

    if choice == "auto" and _choose(means, realign, at_mean) == "move":
        return function_for
    logger.info("    Holding the sensors' offsets still")
    levels = _mean(means.T)[:, np.newaxis]
    return lambda event: HeldOffsets(function_for(event), at_mean, np.zeros(1), levels)


def _choose(
    means: np.ndarray,
    realign: Callable[[int, np.ndarray, np.ndarray], None],
    at_mean: np.ndarray,
) -> Offsets:
    """Tell from the levels at several moments whether they stay with the sensors."""
    probes = np.flatnonzero(np.isfinite(means).all(axis=1) & means.any(axis=1))
    if len(probes) < 2:
        return "move"
    level = means[probes].mean(axis=0)
    if np.mean(np.abs(level) > means[probes].std(axis=0)) < 0.5:
        return "move"  # there is no steady level to speak of
    out = np.empty((2, len(probes), len(at_mean), 1), means.dtype)
    for row, probe in enumerate(probes):
        realign(probe, means[probe, :, np.newaxis], out[0, row])
        realign(probe, (means[probe] - level)[:, np.newaxis], out[1, row])
    moved, held = out.var(axis=1)
    return "hold" if np.mean(held < moved) > 0.5 else "move"


def _drifting_levels(
    raw: mne.io.BaseRaw, rows: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return samples, and the channels' levels there: anew after each skip or join."""
    samples, levels = [], []
    zero = np.zeros(len(rows))
    for first, last in unbroken_stretches(raw):
        count = max(1, round((last - first) / raw.info["sfreq"] / _WINDOW_SECONDS))
        windows = list(pairwise(np.linspace(first, last, count + 1).astype(int)))
        means = []
        for start, stop in windows:
            data, keep = raw.get_data(rows, int(start), int(stop)), good[start:stop]
            means.append(_mean(data[:, keep] if keep.any() else data))
        middles = [(start + stop - 1) / 2 for start, stop in windows]
        samples += [first - 0.4, first - 0.2, *middles, last - 0.8, last - 0.6]
        levels += [zero, means[0], *means, means[-1], zero]  # a skip stays empty
    return np.array(samples or [0]), np.array(levels or [zero]).T


def _mean(data: np.ndarray) -> np.ndarray:
    """Average the columns that have no NaN."""
    finite = np.isfinite(data).all(axis=0)
    return (data if finite.all() else data[:, finite]).sum(axis=1) / max(
        finite.sum(), 1
    )
