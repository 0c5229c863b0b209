"""Learn the powers of independent sources from a covariance C, on plain arrays.

The model is ``S = sum_k w_k a_k a_k'`` for known patterns a_k. MacKay's rule raises the
Gaussian likelihood, and leaves power only where the data call for it:

    w_k <- w_k (a_k' S^-1 C S^-1 a_k) / (a_k' S^-1 a_k)
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_BLOCK_SIZE = 1024  # sources at a time, so that the work stays in the cache


class Family(NamedTuple):
    """Sources of one kind, such as the brain's dipoles or the sensors' own noise."""

    patterns: np.ndarray  # (n_sources, n_sharing_a_power, n_dimensions)
    powers: np.ndarray  # (n_sources,), to start from
    steps: float | Sequence[float] = 1.0  # the rule's exponent, or one for each update
    constrain: Callable[[np.ndarray], np.ndarray] | None = None  # after each update
    least_share: float = 0.0  # w a' S^-1 a, below which a fading source is dropped


class Model(NamedTuple):
    """The powers of each family, and the covariance that they give."""

    powers: list[np.ndarray]
    covariances: list[np.ndarray]


def learn_powers(
    data: np.ndarray, families: Sequence[Family], n_updates: int, floor: float = 0.0
) -> Model:
    """Fit the covariance ``data``. ``floor`` is white noise that is not learnt.

    Patterns in single precision halve the time, and are accurate enough: their
    products are taken after whitening.
    """
    powers = [family.powers.astype(float) for family in families]
    parts = [
        _gram(family.patterns, start)
        for family, start in zip(families, powers, strict=True)
    ]
    for update in range(n_updates):
        model = sum(parts) + floor * np.eye(len(data))
        whitener, ratios = whiten(model, data)
        colorer = model @ whitener.T  # the inverse of the whitener
        for index, family in enumerate(families):
            step = np.broadcast_to(family.steps, n_updates)[update]
            white = _update(family, powers[index], whitener, ratios, step)
            if family.constrain is None:
                parts[index] = colorer @ white @ colorer.T
            else:
                powers[index] = family.constrain(powers[index])
                parts[index] = _gram(family.patterns, powers[index])
    return Model(powers, parts)


def whiten(model: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows that whiten ``model`` and diagonalise ``data``, and the diagonal."""
    root = np.linalg.inv(np.linalg.cholesky(model))
    ratios, vectors = np.linalg.eigh(root @ data @ root.T)
    return vectors.T @ root, ratios


def excess(white: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rule's factor for each whitened pattern, and its denominator."""
    weights = np.array([ratios, np.ones_like(ratios)], white.dtype)
    sums = np.square(white).reshape(-1, len(ratios)) @ weights.T
    seen, expected = sums.reshape(len(white), -1, 2).sum(axis=1, dtype=float).T
    factors = np.divide(seen, expected, out=np.ones_like(seen), where=expected > 0)
    return np.maximum(factors, 0), expected


def _update(
    family: Family,
    powers: np.ndarray,
    whitener: np.ndarray,
    ratios: np.ndarray,
    step: float,
) -> np.ndarray:
    """Update the powers in place, and return their covariance after whitening."""
    total, whitener = np.zeros_like(whitener), whitener.T.astype(family.patterns.dtype)
    active = np.flatnonzero(powers)
    for start in range(0, len(active), _BLOCK_SIZE):
        block = active[start : start + _BLOCK_SIZE]
        patterns = family.patterns[block]
        white = (patterns.reshape(-1, len(whitener)) @ whitener).reshape(patterns.shape)
        factors, lengths = excess(white, ratios)
        has_faded = (factors < 1) & (powers[block] * lengths < family.least_share)
        powers[block] *= np.where(has_faded, 0, factors**step)
        total += _gram(white, powers[block])
    return total


def _gram(patterns: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return ``sum_k w_k a_k a_k'``."""
    scaled = (
        patterns * np.sqrt(powers).astype(patterns.dtype)[:, np.newaxis, np.newaxis]
    )
    scaled = scaled.reshape(-1, patterns.shape[-1])
    return (scaled.T @ scaled).astype(float)
