"""What the fields of a head may look like, as columns that sources weight at random."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve

from .._geometry import HEAD_CENTER, move
from ..sensors._grad import Grad
from ._fields import coil_summer, inverse_cubes, vacuum_field
from ._harmonics import harmonic_gradients
from ._layer import SourceLayer
from ._mesh import Mesh, farthest_points

# Gives the parts of the prior at an array's channels, for a movement of that array.
FieldsAt = Callable[[np.ndarray], list[np.ndarray]]

_N_MONOPOLES = 320
_PROBE_HEIGHT = 0.025


class DipolePrior:
    """The fields of the source layer, and of errors in its volume currents."""

    amplitudes: tuple[float, ...] = (1.0, 0.005)

    def __init__(self, layer: SourceLayer) -> None:
        self._layer = layer

    def bind(self, grad: Grad) -> FieldsAt:
        """Return the fields at this array, as a function of its movement."""
        layer, normals = self._layer, self._layer.boundary.normals()

        def fields_at(motion: np.ndarray) -> list[np.ndarray]:
            moved = replace(grad, info=None).transform(motion)
            brain = layer.model.lead_field(moved, layer.pos).reshape(
                len(grad.label), -1
            )
            # Volume currents act as dipoles that stand upright on the boundary.
            errors = vacuum_field(
                moved.coilpos, moved.coilori, grad.tra, layer.boundary.rr
            )
            return [brain, np.einsum("cvk,vk->cv", errors, normals)]

        return fields_at


class MonopolePrior:
    """The source layer's fields, quick to evaluate at many head positions.

    Outside the head, any magnetic field is that of monopoles on the skull. Their
    strengths are found once; each position then costs one inverse-square kernel.
    """

    amplitudes: tuple[float, ...] = (1.0,)

    def __init__(self, layer: SourceLayer) -> None:
        skull = Mesh.around(
            farthest_points(layer.boundary.refine(1000).rr, _N_MONOPOLES)
        )
        self._points, normals = skull.rr, skull.normals()
        above, count = skull.rr + _PROBE_HEIGHT * normals, len(skull.rr)
        names, kinds = list(map(str, range(count))), ["megmag"] * count
        probes = Grad(names, above, normals, np.eye(count), above, normals, kinds)
        fields = layer.model.lead_field(probes, layer.pos).reshape(count, -1)
        # Only the covariance matters, so a square root of it replaces the dipoles.
        covariance = fields @ fields.T
        root = cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)), lower=True)
        self._strengths = solve(self._kernel(above, normals), root)

    def bind(self, grad: Grad) -> FieldsAt:
        """Return the fields at this array, as a function of its movement."""
        add_up = coil_summer(grad.tra, np.ones((len(grad.coilpos), 1)))

        def fields_at(motion: np.ndarray) -> list[np.ndarray]:
            kernel = self._kernel(
                move(motion, grad.coilpos), grad.coilori @ motion[:3, :3].T
            )
            return [add_up(kernel)[..., 0] @ self._strengths]

        return fields_at

    def _kernel(self, coilpos: np.ndarray, coilori: np.ndarray) -> np.ndarray:
        """Return the monopoles' fields, for which single precision is ample."""
        points, coilpos, coilori = (
            array.astype(np.float32) for array in (self._points, coilpos, coilori)
        )
        left = np.column_stack([coilori, np.sum(coilpos * coilori, axis=1)])
        kernel = inverse_cubes(coilpos, points)
        kernel *= left @ np.column_stack([-points, np.ones_like(points[:, 0])]).T
        return kernel


def room_fields(grad: Grad) -> tuple[np.ndarray, np.ndarray]:
    """Return the readings of three uniform fields, and of five first gradients."""
    fields = harmonic_gradients((grad.coilpos - HEAD_CENTER) / 0.1, 2)
    uniform = ~np.ptp(fields, axis=1).any(axis=1)
    readings = grad.tra @ np.einsum("jck,ck->cj", fields, grad.coilori)
    return readings[:, uniform], readings[:, ~uniform]
