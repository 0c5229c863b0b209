"""Decide whether the data have found this cortex, or would fit any."""

from collections.abc import Callable

import numpy as np

from ._covariance import Measurement
from ._search import Landscape

N_SHUFFLES = 5
MIN_MARGIN = 0.02  # over every shuffle
MIN_DEVIATIONS = 3.0  # of the mean margin
_SAMPLES_PER_SIGNAL = 3


def too_little_data(measurement: Measurement) -> str | None:
    """Say why the covariance is too rough to use, if it is."""
    needed = _SAMPLES_PER_SIGNAL * len(measurement.names)
    if measurement.n_samples >= needed:
        return None
    return (
        f"there is too little data: {measurement.n_samples:.0f} independent samples "
        f"(2 x bandwidth x good seconds), where {len(measurement.names)} channels need "
        f"{needed}. Record for longer, or widen the band"
    )


def shuffle_margins(
    landscape: Landscape, matrix: np.ndarray, rng: np.random.Generator, run: Callable
) -> np.ndarray:
    """Return by how much the true normals beat normals shuffled among the vertices."""
    sensors, (rr, nn, _) = landscape.sensors, landscape.cortex
    axes = sensors.audible_axes(rr)
    free = sensors.lead_field(matrix, sensors.dipoles(rr, axes))

    def along(normals: np.ndarray) -> np.ndarray:
        parts = np.einsum("avk,vk->av", axes, normals).astype(np.float32)
        return np.einsum("acv,av->cv", free, parts)

    # Gains that were fitted beside the true normals would favour them.
    evidence = landscape.evidence.calibrated(along(rng.permutation(nn)))

    def score(normals: np.ndarray) -> float:
        return evidence.explain(evidence.project(along(normals))).score

    true, *shuffled = run(
        score, [nn] + [rng.permutation(nn) for _ in range(N_SHUFFLES)]
    )
    return np.array(shuffled) - true


def normals_lose(margins: np.ndarray) -> str | None:
    """Say why the margins do not convince, if they do not."""
    spread = margins.std(ddof=1)
    if margins.min() >= MIN_MARGIN and margins.mean() >= MIN_DEVIATIONS * spread:
        return None
    return (
        "the cortex's normals explain the data no better than shuffled ones (margin "
        f"{margins.mean():.3f} +/- {spread:.3f}). The data may hold too little brain "
        "signal, or the cortex may be another person's. Check both, and give an empty "
        "room as noise_cov"
    )
