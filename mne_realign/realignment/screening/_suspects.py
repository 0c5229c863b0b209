"""Find noisy and flat channels, by what the other channels predict of each.

With G the inverse of the fields' expected covariance, ``(G x)_i / G_ii`` is what the
others fail to predict of channel i, and ``G_ii^-1/2`` is its expected size.

A source just under a sensor is as hard to predict as noise. But it shows a little in
the neighbours too, in step with that sensor, and a sensor's own noise does not. So
before a channel is called noisy, both explanations are fitted to that pattern.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ._sampling import DataCovariance

# Sensor noise over brain power. The first suits noisy data; the second follows sharp
# and strong fields. A channel is noisy only if both fail to predict it.
_NOISE_POWERS = (1e-2, 1e-4)
_FREE_POWER = 1e3  # of interference and of SSP vectors, which may hold anything
_MAX_RATIO = 4.0  # to the median channel of the type; sound sensors reach about 3
_CHANCE = 2.0  # that limit grows by this over the root of the number of samples
_MIN_SHARE = 0.4  # of a channel's amplitude; a strong source leaves less unexplained
MIN_SAMPLES = 3  # independent ones; a single map cannot tell noise from a field
_FLAT = 0.02  # of what the others predict, and of the median channel's amplitude
_MOST_SUSPECTS = 0.2  # of the channels; more means that the model is what is wrong
_NEIGHBOURS = 24  # channels, in which a shallow source's pattern is sought
# The best dipole's squared misfit over that of a fault. Sources reach about 1, and
# between the last two limits the channel is named but left in use.
_PLAINLY_SOURCE, _LIKELY_SOURCE, _SURELY_FAULT = 0.3, 0.9, 2.5


class Surroundings(NamedTuple):
    """What lies around one sensor."""

    by_distance: np.ndarray  # all channels, the nearest first
    dipoles: np.ndarray  # (n_channels, n_places, 2): the fields of dipoles under it


def find_suspects(
    data: DataCovariance,
    prior: np.ndarray,
    free: np.ndarray,
    types: np.ndarray,
    around: Callable[[int], Surroundings],
) -> dict[int, bool]:
    """Return the noisy and flat channels, the worst first, and if each is surely so.

    ``prior`` is the fields' expected covariance, ``free`` holds patterns of any
    strength, and ``types`` labels the channels that are comparable. All are in units
    of nominal noise.
    """
    covariance, size = data.matrix, len(data.matrix)
    amplitudes = np.sqrt(np.maximum(np.diag(covariance), 0))
    lengths = np.linalg.norm(free, axis=0)
    visible = lengths > 1e-3 * lengths.max()
    free = free[:, visible] / lengths[visible]
    prior = prior + _FREE_POWER * free @ free.T
    tests = [_Prediction(prior, power, covariance) for power in _NOISE_POWERS]
    # A channel's own signal is judged without interference, which can dwarf all else.
    basis, sizes, _ = np.linalg.svd(free, full_matrices=False)
    basis = basis[:, sizes > 1e-3 * sizes[0]]
    quiet = covariance - basis @ (basis.T @ covariance)
    own = np.diag(quiet) - np.sum((quiet @ basis) * basis, axis=1)
    own = np.sqrt(np.maximum(own, 0))
    quiet_for_type = amplitudes < _FLAT * type_medians(amplitudes, types)
    limit = _MAX_RATIO * (1 + _CHANCE / np.sqrt(data.n_samples))
    least_error = _MIN_SHARE * np.maximum(own, type_medians(own, types) / 2)

    faulty: list[int] = []
    sources: list[int] = []
    spared: dict[
        int, float
    ] = {}  # since the last faulty channel, which may have misled
    left, around = np.ones(size, bool), cache(around)
    while len(faulty) + len(sources) + len(spared) < _MOST_SUSPECTS * size:
        errors, scores = np.zeros((2, len(tests), size))
        for error, score, test in zip(errors, scores, tests, strict=True):
            error[left], score[left] = test.errors(left)
            score[left] /= type_medians(score[left], types[left]) + 1e-300
        error, score = errors.min(axis=0), scores.min(axis=0)
        open_ = left & ~np.isin(np.arange(size), [*sources, *spared])
        flat = open_ & quiet_for_type & (amplitudes < _FLAT * error)
        noisy = open_ & (score > limit) & (error > least_error)
        if not (flat | noisy).any():
            break
        # A bad channel drags its neighbours up, so the worst is taken first.
        row = int(np.argmax(flat if flat.any() else noisy * scores[0]))
        ratio = np.inf if flat[row] else tests[0].misfit_ratio(row, around(row), left)
        if ratio < _PLAINLY_SOURCE:  # it must not hide a fault nearby, nor feign one
            pattern, sources = tests[0].pattern(row), [*sources, row]
            for test in tests:
                test.allow(pattern)
            continue
        if ratio < _SURELY_FAULT:
            spared[row] = ratio
            continue
        faulty.append(row)
        left[row], spared = False, {}
        for test in tests:
            test.allow(np.arange(size) == row)
    unsure = {row: False for row, ratio in spared.items() if ratio > _LIKELY_SOURCE}
    return dict.fromkeys(faulty, True) | unsure


class _Prediction:
    """Each channel's prediction from all others, but for patterns that are free."""

    def __init__(
        self, prior: np.ndarray, noise_power: float, covariance: np.ndarray
    ) -> None:
        self._inverse = np.linalg.inv(prior + noise_power * np.eye(len(prior)))
        self._product = self._inverse @ covariance

    def errors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the RMS errors of prediction: plain, and over their expected size."""
        powers = np.einsum("ij,ij->i", self._product, self._inverse)[rows]
        sizes, precision = np.sqrt(np.maximum(powers, 0)), np.diag(self._inverse)[rows]
        return sizes / precision, sizes / np.sqrt(precision)

    def misfit_ratio(self, row: int, around: Surroundings, left: np.ndarray) -> float:
        """Tell how much worse the best dipole explains a channel than its own noise.

        The channel's ``pattern`` is compared among its neighbours, whitened by G.
        """
        near = around.by_distance[left[around.by_distance]][:_NEIGHBOURS]
        powers, vectors = np.linalg.eigh(self._inverse[np.ix_(near, near)])
        held = powers > 1e-9 * powers[-1]
        whitener = (vectors[:, held] / np.sqrt(powers[held])).T @ self._inverse[near]
        pattern = whitener @ self.pattern(row)
        pattern /= np.linalg.norm(pattern)
        fault = whitener[:, row] / np.linalg.norm(whitener[:, row])
        fields = np.tensordot(whitener, around.dipoles, 1).transpose(1, 0, 2)
        explained = np.sum((pattern @ np.linalg.qr(fields)[0]) ** 2, axis=1)
        misfits = np.maximum([1 - explained.max(), 1 - (pattern @ fault) ** 2], 1e-12)
        return float(misfits[0] / misfits[1])

    def pattern(self, row: int) -> np.ndarray:
        """Return every channel's covariance with the error of this one's prediction."""
        return self._product[row].copy()

    def allow(self, pattern: np.ndarray) -> None:
        """Let a pattern p have any strength: G <- G - G p p' G / (p' G p).

        If it is one channel alone, that channel is no longer used.
        """
        seen = self._inverse @ pattern
        column = seen / (pattern @ seen)
        self._product -= np.outer(column, pattern @ self._product)
        self._inverse -= np.outer(column, seen)


def type_medians(values: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Return for each channel the median value of its type."""
    medians = np.empty_like(values)
    for kind in np.unique(types):
        medians[types == kind] = np.median(values[types == kind])
    return medians
