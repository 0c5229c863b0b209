"""The patterns of noise: from the sensors, the room, and the rest of the body."""

import numpy as np

from .._geometry import unit_vectors
from ..forward._fields import vacuum_field
from ..forward._prior import room_fields
from ..sensors._grad import Grad
from ._covariance import Measurement

_INTERFERENCE_ORDER = 3
_ADULT_RADIUS = 0.06  # m, the mean distance of a cortex from its middle
# Where an adult's eyes and heart lie, in the head frame.
_EYES, _HEART = [[-0.03, 0.075, 0], [0.03, 0.075, 0]], [-0.03, 0.03, -0.3]


def noise_model(
    measurement: Measurement, grad: Grad, cortex: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the patterns, as columns, and the powers that they start with."""
    basis, mixing = measurement.basis, measurement.basis / measurement.scale
    size = np.linalg.norm(cortex - cortex.mean(axis=0), axis=1).mean() / _ADULT_RADIUS
    body = vacuum_field(grad.coilpos, grad.coilori, grad.tra, size * _body_sources())
    groups = [
        (mixing @ np.hstack(room_fields(grad, _INTERFERENCE_ORDER)), 0.3),
        (mixing @ body.reshape(len(body), -1), 0.02),
    ]
    if measurement.noise is not None:
        groups.append((np.linalg.eigh(measurement.noise)[1], 0.3))
    patterns, levels = [basis], [np.full(basis.shape[1], 0.7)]
    for columns, share in groups:
        rows = unit_vectors(columns.T[columns.any(axis=0)])
        patterns.append(rows.T)
        # No pattern can hold more power than a beamformer finds along it.
        levels.append(share / np.sum(rows**2 / np.diag(measurement.data), axis=1))
    return np.hstack(patterns), np.concatenate(levels)


def _body_sources() -> np.ndarray:
    """Return points around the eyes and heart, and in the muscles of jaw and neck."""
    around = np.vstack([np.eye(3), -np.eye(3)])
    angle, height = (
        grid.ravel()
        for grid in np.meshgrid(
            np.radians(np.arange(0, 360, 15)), [-0.06, -0.025, 0.01]
        )
    )
    muscles = np.column_stack([0.07 * np.cos(angle), 0.085 * np.sin(angle), height])
    eyes = [eye + 0.01 * around for eye in _EYES]
    return np.vstack([*eyes, _HEART + 0.06 * around, muscles])
