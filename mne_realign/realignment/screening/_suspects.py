"""Find noisy and flat channels, by what the other channels predict of each.

With G the inverse of the fields' expected covariance, ``(G x)_i / G_ii`` is what the
others fail to predict of channel i, and ``G_ii^-1/2`` is its expected size.

A source just under a sensor is as hard to predict as noise. But it shows a little in
the neighbours too, in step with that sensor, and a sensor's own noise does not. So
before a channel is called noisy, both explanations are fitted to that pattern.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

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
# The best dipole's squared misfit over that of a fault. Between the two, none can tell.
_SURELY_SOURCE, _SURELY_FAULT = 0.9, 2.5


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

    found: dict[int, bool] = {}
    left, judged = np.ones(size, bool), np.zeros(size, bool)
    while judged.sum() < _MOST_SUSPECTS * size:
        errors, scores = np.zeros((2, len(tests), size))
        for error, score, test in zip(errors, scores, tests, strict=True):
            error[left], score[left] = test.errors(left)
            score[left] /= type_medians(score[left], types[left]) + 1e-300
        error, score = errors.min(axis=0), scores.min(axis=0)
        flat = ~judged & quiet_for_type & (amplitudes < _FLAT * error)
        noisy = ~judged & (score > limit) & (error > least_error)
        if not (flat | noisy).any():
            break
        # A bad channel drags its neighbours up, so the worst is taken first.
        row = int(np.argmax(flat if flat.any() else noisy * scores[0]))
        ratio = np.inf if flat[row] else tests[0].misfit_ratio(row, around(row), left)
        judged[row] = True
        if ratio > _SURELY_SOURCE:
            found[row] = ratio > _SURELY_FAULT
        if ratio > 1:
            left[row] = False
            for test in tests:
                test.remove(row)
    return found


class _Prediction:
    """Each channel's prediction from all others, from which channels can be removed."""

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

        The pattern to explain is every channel's covariance with the error of this
        one's prediction. It is compared among the neighbours, whitened by G.
        """
        near = around.by_distance[left[around.by_distance]][:_NEIGHBOURS]
        root = np.linalg.cholesky(self._inverse[np.ix_(near, near)])
        whitener = solve_triangular(root, self._inverse[near], lower=True)
        pattern = whitener @ self._product[row]
        pattern /= np.linalg.norm(pattern)
        fault = whitener[:, row] / np.linalg.norm(whitener[:, row])
        fields = np.tensordot(whitener, around.dipoles, 1).transpose(1, 0, 2)
        explained = np.sum((pattern @ np.linalg.qr(fields)[0]) ** 2, axis=1)
        misfits = np.maximum([1 - explained.max(), 1 - (pattern @ fault) ** 2], 1e-12)
        return float(misfits[0] / misfits[1])

    def remove(self, row: int) -> None:
        """Stop using a channel: G <- G - g g' / g_i, with g its column of G."""
        column = self._inverse[:, row] / self._inverse[row, row]
        self._inverse -= np.outer(column, self._inverse[row])
        self._product -= np.outer(column, self._product[row])


def type_medians(values: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Return for each channel the median value of its type."""
    medians = np.empty_like(values)
    for kind in np.unique(types):
        medians[types == kind] = np.median(values[types == kind])
    return medians
