"""The fields that MEG sensors can be expected to see: of brain, body and room.

Each kind comes as columns, which sources weight at random.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import cholesky, solve

from .._geometry import HEAD_CENTER
from ..sensors._grad import Grad
from ._fields import (
    MU0_OVER_4PI,
    SplitTra,
    inverse_cubes,
    magnetic_dipole_field,
    sphere_field,
)
from ._harmonics import harmonic_gradients, harmonic_indices
from ._layer import SourceLayer
from ._mesh import Mesh, farthest_points

FieldsAt = Callable[[np.ndarray], np.ndarray]
"""Gives channels by columns, for a 4 x 4 movement of the sensor array."""

_N_MONOPOLES = 320  # 15 mm apart, nearer than any sensor comes to the skull
_PROBE_HEIGHT = 0.025  # m above the skull: where a helmet's sensors are
# The layer is closed, but its underside lies over the skull's base, with little cortex
# near. Dipoles fade to this strength between two depths under its top, in its radii.
_BASE_STRENGTH, _BASE_DEPTHS = 0.3, (1.15, 1.9)
_AROUND = np.vstack([np.eye(3), -np.eye(3)])
# How far the points of an organ lie from its middle, in m: its size, and our doubt.
_EYE_RADIUS, _HEART_RADIUS = 0.012, 0.05


class DipoleFields:
    """The fields of the layer's dipoles in their conductor."""

    def __init__(self, layer: SourceLayer) -> None:
        self._layer = layer

    def bind(self, grad: Grad, mixing: np.ndarray | None = None) -> FieldsAt:
        """Return the fields at this array, of the dipoles or of mixtures of them."""
        layer, bare = self._layer, replace(grad, info=None)

        def fields_at(motion: np.ndarray) -> np.ndarray:
            fields = _layer_fields(layer, bare.transform(motion))
            return fields if mixing is None else fields @ mixing

        return fields_at


class MonopoleFields:
    """The same fields, quick to evaluate at many head positions.

    Outside the head, any magnetic field is that of monopoles on the skull. Their
    strengths are found once; each position then costs one inverse-square kernel.
    With ``compress``, fewer columns stand for the dipoles, with the same covariance.
    """

    def __init__(self, layer: SourceLayer, *, compress: bool) -> None:
        points = farthest_points(layer.boundary.refine(1000).rr, _N_MONOPOLES)
        self._points, normals = points, Mesh.around(points).normals()
        above, count = points + _PROBE_HEIGHT * normals, len(points)
        names, kinds = list(map(str, range(count))), ["megmag"] * count
        probes = Grad(names, above, normals, np.eye(count), above, normals, kinds)
        fields = _layer_fields(layer, probes)
        if compress:
            covariance = fields @ fields.T
            covariance += 1e-12 * np.diag(np.diag(covariance))  # against rounding
            fields = cholesky(covariance, lower=True)
        self._strengths = solve(self._kernel(above, normals), fields)

    def bind(self, grad: Grad, mixing: np.ndarray | None = None) -> FieldsAt:
        """Return the fields at this array, of the columns or of mixtures of them."""
        tra = SplitTra(grad.tra.astype(np.float32))
        strengths = self._strengths if mixing is None else self._strengths @ mixing
        strengths = strengths.astype(np.float32)

        def fields_at(motion: np.ndarray) -> np.ndarray:
            readings = tra @ self._kernel(*_coils_at(grad, motion))
            return (readings @ strengths).astype(float)

        return fields_at

    def _kernel(self, coilpos: np.ndarray, coilori: np.ndarray) -> np.ndarray:
        """Return n . (r - p) / |r - p|^3, for which single precision is ample."""
        points, coilpos, coilori = (
            array.astype(np.float32) for array in (self._points, coilpos, coilori)
        )
        left = np.column_stack([coilori, np.sum(coilpos * coilori, axis=1)])
        kernel = inverse_cubes(coilpos, points)
        kernel *= left @ np.column_stack([-points, np.ones_like(points[:, 0])]).T
        return kernel


def body_fields(
    grad: Grad, tra: SplitTra, layer: SourceLayer, motion: np.ndarray
) -> list[np.ndarray]:
    """Return the fields of currents in the eyes, of loops near them, and the heart.

    An eye is a current dipole, but the face conducts like no sphere: the loops, which
    are magnetic dipoles, take up the difference. They stand for the far heart too.
    """
    coilpos, coilori = _coils_at(grad, motion)
    eyes, center = layer.eyes[:, np.newaxis], layer.pos.mean(axis=0)
    inside = np.vstack(eyes + _EYE_RADIUS / 2 * _AROUND)
    around = np.vstack(eyes + _EYE_RADIUS * _AROUND)
    heart = layer.heart + _HEART_RADIUS * _AROUND
    parts = [
        sphere_field(coilpos - center, coilori, tra, inside - center),
        magnetic_dipole_field(coilpos, coilori, tra, around),
        magnetic_dipole_field(coilpos, coilori, tra, heart),
    ]
    return [part.reshape(len(part), -1) for part in parts]


def heart_power(points: np.ndarray, layer: SourceLayer) -> np.ndarray:
    """Return the summed squares of the heart's columns at typical magnetometers."""
    distances = np.linalg.norm(points - layer.heart, axis=1)
    # Over three moments, |3 (n . u) u - n|^2 is 2 for the average direction n.
    return 2 * len(_AROUND) * (MU0_OVER_4PI / distances**3) ** 2


def room_fields(grad: Grad, order: int) -> list[np.ndarray]:
    """Return the readings of uniform fields, their gradients, and so on to ``order``.

    Each is of about 1 T within 10 cm of the head's centre.
    """
    fields = harmonic_gradients((grad.coilpos - HEAD_CENTER) / 0.1, order)
    readings = grad.tra @ np.einsum("jck,ck->cj", fields, grad.coilori)
    degrees = harmonic_indices(order)[0]
    return [readings[:, degrees == degree] for degree in range(1, order + 1)]


def _layer_fields(layer: SourceLayer, grad: Grad) -> np.ndarray:
    """Return three columns for each position, weaker on the layer's underside."""
    radius = np.median(np.linalg.norm(layer.pos - layer.pos.mean(axis=0), axis=1))
    below_top = (layer.pos[:, 2].max() - layer.pos[:, 2]) / radius
    strength = np.interp(below_top, _BASE_DEPTHS, [1, _BASE_STRENGTH])
    fields = layer.model.lead_field(grad, layer.pos) * strength[:, np.newaxis]
    return fields.reshape(len(fields), -1)


def _coils_at(grad: Grad, motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return apply_trans(motion, grad.coilpos), grad.coilori @ motion[:3, :3].T
