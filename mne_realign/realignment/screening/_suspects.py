"""Find noisy and flat channels, by what the other channels predict of each.

With G the inverse of the fields' expected covariance, ``(G x)_i / G_ii`` is what the
others fail to predict of channel i, and ``G_ii^-1/2`` is its expected size.
"""

import numpy as np

from ._sampling import DataCovariance

# Sensor noise over brain power. The first suits noisy data; the second follows sharp
# and strong fields. A channel is noisy only if both fail to predict it.
_NOISE_POWERS = (1e-2, 1e-4)
_FREE_POWER = 1e3  # of the room and of SSP vectors, which may hold anything
_MAX_RATIO = 4.0  # to the median channel of the type; sound sensors reach about 3
_CHANCE = 2.0  # that limit grows by this over the root of the number of samples
_SPARSENESS = 3.0  # and by this times the share of a channel that no others can predict
_MIN_SHARE = 0.4  # of a channel's amplitude; a strong source leaves less unexplained
_MIN_SAMPLES = 3  # independent ones; a single map cannot tell noise from a field
_FLAT = 0.02  # of what the others predict, and of the median channel's amplitude
_MOST_SUSPECTS = 0.2  # of the channels; more means that the model is what is wrong


def find_suspects(
    data: DataCovariance, fields: np.ndarray, free: np.ndarray, types: np.ndarray
) -> np.ndarray:
    """Return the indices of channels that are noisy or flat, the worst first.

    ``fields`` are the expected ones, ``free`` patterns of any strength, and ``types``
    labels the channels that are comparable. All are in units of nominal noise.
    """
    covariance, size = data.matrix, len(data.matrix)
    amplitudes = np.sqrt(np.maximum(np.diag(covariance), 0))
    if data.n_samples < _MIN_SAMPLES or not np.median(amplitudes) > 0:
        return np.empty(0, int)
    lengths = np.linalg.norm(free, axis=0)
    visible = lengths > 1e-3 * lengths.max()
    free = free[:, visible] / lengths[visible]
    prior = fields @ fields.T + _FREE_POWER * free @ free.T
    tests = [_Prediction(prior, power, covariance) for power in _NOISE_POWERS]
    # A channel's own signal is judged without the room, which can dwarf all else.
    room = free @ np.linalg.pinv(free, 1e-3)
    quiet = covariance - room @ covariance
    own = np.sqrt(np.maximum(np.diag(quiet) - np.sum(quiet * room, axis=1), 0))
    quiet_for_type = amplitudes < _FLAT * _type_medians(amplitudes, types)
    limit = _MAX_RATIO * (1 + _CHANCE / np.sqrt(data.n_samples))
    # Where sensors are sparse, a focal source may show in one alone.
    unpredictable = tests[1].expected_errors() / np.linalg.norm(fields, axis=1)
    limit *= 1 + _SPARSENESS * np.minimum(unpredictable, 1)
    least_error = _MIN_SHARE * np.maximum(own, _type_medians(own, types) / 2)

    found: list[int] = []
    while len(found) < _MOST_SUSPECTS * size:
        left = ~np.isin(np.arange(size), found)
        errors, scores = np.zeros((2, len(tests), size))
        for error, score, test in zip(errors, scores, tests, strict=True):
            error[left], score[left] = test.errors(left)
            score[left] /= _type_medians(score[left], types[left]) + 1e-300
        error, score = errors.min(axis=0), scores.min(axis=0)
        flat = left & quiet_for_type & (amplitudes < _FLAT * error)
        noisy = (score > limit) & (error > least_error)
        if not (flat | noisy).any():
            break
        # A bad channel drags its neighbours up, so the worst is taken first.
        found.append(int(np.argmax(flat if flat.any() else noisy * scores[0])))
        for test in tests:
            test.remove(found[-1])
    return np.array(found, int)


class _Prediction:
    """Each channel's prediction from all others, from which channels can be removed."""

    def __init__(
        self, prior: np.ndarray, noise_power: float, covariance: np.ndarray
    ) -> None:
        self._inverse = np.linalg.inv(prior + noise_power * np.eye(len(prior)))
        self._product = self._inverse @ covariance

    def errors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the RMS errors of prediction: plain, and over their expected size."""
        powers = np.einsum("ij,ij->i", self._product[rows], self._inverse[rows])
        sizes, precision = np.sqrt(np.maximum(powers, 0)), np.diag(self._inverse)[rows]
        return sizes / precision, sizes / np.sqrt(precision)

    def expected_errors(self) -> np.ndarray:
        """Return the RMS errors that the model expects."""
        return np.diag(self._inverse) ** -0.5

    def remove(self, row: int) -> None:
        """Stop using a channel: G <- G - g g' / g_i, with g its column of G."""
        column = self._inverse[:, row] / self._inverse[row, row]
        self._inverse -= np.outer(column, self._inverse[row])
        self._product -= np.outer(column, self._product[row])


def _type_medians(values: np.ndarray, types: np.ndarray) -> np.ndarray:
    medians = np.empty_like(values)
    for kind in np.unique(types):
        medians[types == kind] = np.median(values[types == kind])
    return medians
