"""Decide whether the data have found this cortex, or would fit any."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.spatial import KDTree

from ._covariance import Measurement
from ._evidence import FEW_UPDATES
from ._objective import Objective

_N_SHUFFLES, _N_LOCAL_SHUFFLES = 5, 4
_MIN_MARGIN = 0.02  # over every shuffle
_MIN_DEVIATIONS = 3.0  # of the mean margin
_LOCAL_REACH = 0.006  # m, the standard deviation of a local shuffle
_LOCAL_UPDATES = 30  # detail tells only once the powers have left their flat start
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
    objective: Objective, matrix: np.ndarray, rng: np.random.Generator, run: Callable
) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much the true normals beat those shuffled widely, and locally.

    Any brain resembles any other enough to beat the first now and then. The second
    keeps what brains share and scrambles the detail, which only the right one has.
    """
    sensors, (rr, nn, _) = objective.sensors, objective.cortex
    axes = sensors.non_silent_axes(rr)
    free = sensors.lead_field(matrix, sensors.dipoles(rr, axes))

    def along(normals: np.ndarray, field: np.ndarray) -> np.ndarray:
        parts = np.einsum("avk,vk->av", axes, normals).astype(np.float32)
        return np.einsum("acv,av->cv", field, parts)

    # Gains that were fitted beside the true normals would favour them.
    evidence = objective.evidence.calibrated(along(rng.permutation(nn), free))
    mixed = evidence.mixing @ free

    def margins(shuffles: Iterable[np.ndarray], n_updates: int) -> np.ndarray:
        true, *others = run(
            lambda normals: evidence.explain(along(normals, mixed), n_updates).score,
            [nn, *shuffles],
        )
        return np.array(others) - true

    wide = [rng.permutation(nn) for _ in range(_N_SHUFFLES)]
    nearby = rr + _LOCAL_REACH * rng.standard_normal((_N_LOCAL_SHUFFLES, *rr.shape))
    local = nn[KDTree(rr).query(nearby)[1]]
    return margins(wide, FEW_UPDATES), margins(local, _LOCAL_UPDATES)


def normals_lose(margins: np.ndarray, local_margins: np.ndarray) -> str | None:
    """Say why the margins do not convince, if they do not."""
    spread = margins.std(ddof=1)
    if not (
        margins.min() >= _MIN_MARGIN and margins.mean() >= _MIN_DEVIATIONS * spread
    ):
        return (
            "the cortex's normals do not explain the data clearly better than shuffled "
            f"ones (margin {margins.mean():.3f} +/- {spread:.3f}). The data may hold "
            "too little brain signal, or the cortex may be another person's. Check "
            "both, and give an empty room as the noise"
        )
    if not local_margins.mean() > 0:
        return (
            "the cortex's normals explain the data no better than ones shuffled among "
            f"neighbours (margin {local_margins.mean():.3f}). Check that the cortex is "
            "this person's own, and is not flipped"
        )
    return None
