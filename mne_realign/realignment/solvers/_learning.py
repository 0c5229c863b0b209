"""Split a covariance into the brain's part and noise, on plain arrays.

The data's covariance C is modelled as ``S = A W A' + P V P'``. A holds the fields of
dipoles and P the patterns of noise; their powers W and V are learnt by raising the
likelihood, with MacKay's updates.
"""

from typing import NamedTuple

import numpy as np

from ..._mackay import Family, learn_powers

# More updates make the dipoles sparse, and then weak activity is lost.
_N_UPDATES, _N_CORRELATION_UPDATES = 14, 3
_PRIOR_SAMPLES = 100  # the start counts as much as this many independent samples
_FIRST_SENSOR_SHARE = 0.03  # of the power at a typical channel
_LEAST_SENSOR_SHARE = 1e-6  # keeps S invertible on data without any noise
_FLOOR = 0.02  # of the flat start stays everywhere, for sources too rare to be learnt
_UNSEEN = 1e-6  # a pattern with this ratio of brain to noise carries nothing


class Learnt(NamedTuple):
    """The brain's covariance ``A mixing mixing' A'``, and the noise's."""

    mixing: np.ndarray
    noise: np.ndarray


def learn(
    covariance: np.ndarray,
    n_samples: float,
    fields: np.ndarray,
    sensors: np.ndarray,
    patterns: np.ndarray,
    pattern_powers: np.ndarray,
) -> Learnt:
    """Learn the powers of dipoles, of each sensor's noise and of other patterns.

    ``fields`` has three columns for each dipole position, and ``sensors`` one for each
    sensor's own noise. ``pattern_powers`` are where those of ``patterns`` start.
    """
    level, n_dimensions = np.median(np.diag(covariance)), len(covariance)
    flat = level * n_dimensions / np.sum(fields**2)
    trust = n_samples / (n_samples + _PRIOR_SAMPLES)

    def toward_median(own: np.ndarray) -> np.ndarray:
        """Even out the sensors' noise, as few samples cannot tell them apart."""
        own = np.maximum(own, _LEAST_SENSOR_SHARE * level)
        return own**trust * np.median(own) ** (1 - trust)

    dipoles = np.ascontiguousarray(fields.T).reshape(-1, 3, n_dimensions)
    own = np.full(sensors.shape[1], _FIRST_SENSOR_SHARE * level)
    # Half of MacKay's step surely raises the likelihood. The dipoles have further to go
    # from their flat start, so with enough samples they take all of it.
    families = [
        Family(dipoles, np.full(len(dipoles), flat), 0.5 + trust / 2),
        Family(sensors.T[:, np.newaxis], own, 0.5, toward_median),
        Family(patterns.T[:, np.newaxis], pattern_powers, 0.5),
    ]
    model = learn_powers(covariance, families, _N_UPDATES)
    noise = model.covariances[1] + model.covariances[2]
    roots = np.sqrt(np.repeat(model.powers[0], 3) + _FLOOR * flat)
    mixing = _correlate(covariance, trust, fields * roots, noise)
    return Learnt(roots[:, np.newaxis] * mixing, noise)


def _correlate(
    covariance: np.ndarray, trust: float, fields: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return mixtures of the dipoles, whose covariance follows the data's.

    A deep or oriented source is many of the layer's dipoles acting together. In the
    basis where noise is I and the brain diag(p), EM updates the brain's covariance as
    ``Z <- K C K' + K`` with ``K = Z (Z + I)^-1``; few samples keep it near diag(p).
    """
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    powers, axes = np.linalg.eigh(whitener @ (fields @ fields.T) @ whitener.T)
    visible = powers > _UNSEEN * min(1, powers[-1])
    powers, filters = powers[visible], axes[:, visible].T @ whitener
    data, brain = filters @ covariance @ filters.T, np.diag(powers)
    for _ in range(_N_CORRELATION_UPDATES):
        gain = np.linalg.solve(brain + np.eye(len(brain)), brain)
        brain = trust * (gain @ data @ gain.T + gain) + (1 - trust) * np.diag(powers)
    values, vectors = np.linalg.eigh((brain + brain.T) / 2)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return fields.T @ (filters.T / powers @ root)
