"""Lead fields of fixed dipoles for sensors that move, in single precision.

Every conductor here has the same form: a closed-form field of the dipoles, plus the
same field of dipoles on the skull, times a matrix that no pose changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import solve

from .._geometry import unit_vectors
from ..forward._fields import MU0_OVER_4PI, coil_summer, inverse_cubes, sphere_field
from ..forward._harmonics import harmonic_gradients
from ..forward._mesh import Mesh, farthest_points
from ..forward._models import BoundaryElements, HeadModel, SingleShell, SingleSphere
from ..sensors._grad import Grad

_BLOCK_SIZE = 2**16  # pairs of points at a time, so that the work stays in the cache
_HELMET_RADIUS = 0.1  # m
# The charges that stand in for a BEM's vertices, and the places where the two agree.
_N_CHARGES, _CHARGE_HEIGHT = 600, 0.016
_N_PROBES, _PROBE_DEPTH = 2000, 0.009


class Dipoles(NamedTuple):
    """Dipoles, with what the volume currents need to know about them."""

    pos: np.ndarray  # (n_dipoles, 3)
    ori: np.ndarray  # (n_orientations, n_dipoles, 3)
    coupling: np.ndarray  # (n_orientations, n_terms, n_dipoles)


class MovingSensors:
    """An array that can be moved around a conductor."""

    def __init__(self, grad: Grad, model: HeadModel) -> None:
        self.grad = grad
        self._tra = _single(grad.tra)
        self._sphere: SingleSphere | SingleShell | None = None
        if isinstance(model, BoundaryElements):
            self._charges, transfer = _equivalent_charges(model)
            self._skull = model._vertices, model._moments[np.newaxis]
        elif isinstance(model, SingleShell):
            # The harmonics differ in size by more than single precision can span.
            self._sizes = np.abs(model._leak_to_weights).max(axis=0)
            self._sphere, transfer = model, -model._leak_to_weights / self._sizes
            self._skull = model.rr, model.normals[np.newaxis]
        elif isinstance(model, SingleSphere):
            self._sphere, transfer = model, np.empty((0, 0))
            self._skull = np.empty((0, 3)), np.empty((1, 0, 3))
        else:
            raise ValueError(
                "Local spheres belong to one head position, so they cannot serve a "
                "search for it. Give a BEM, a SingleShell or a hull."
            )
        self._transfer = _single(transfer)

    def non_silent_axes(self, pos: np.ndarray) -> np.ndarray:
        """Return orthonormal directions that make a field, shape (2 or 3, n, 3)."""
        if not isinstance(self._sphere, SingleSphere):
            return np.repeat(np.eye(3)[:, np.newaxis], len(pos), axis=1)
        radial = (pos - self._sphere.center)[:, np.newaxis]
        return np.linalg.svd(radial)[2][:, 1:].transpose(1, 0, 2)

    def dipoles(self, pos: np.ndarray, ori: np.ndarray) -> Dipoles:
        """Prepare dipoles with one orientation each, or with a stack of them."""
        ori = ori.reshape(-1, len(pos), 3)
        parts = [
            self._couple(pos[part], ori[:, part]) for part in _blocks(len(pos), 1024)
        ]
        return Dipoles(pos, ori, np.concatenate(parts, axis=2, dtype=np.float32))

    def _couple(self, pos: np.ndarray, ori: np.ndarray) -> np.ndarray:
        if self._sphere is None:
            return _potentials(self._charges, pos, ori)
        if isinstance(self._sphere, SingleSphere):
            return np.empty((len(ori), 0, len(pos)))
        gradients = self._sphere._gradients(pos)
        return self._sizes[:, np.newaxis] * np.einsum("jvk,ovk->ojv", gradients, ori)

    def lead_field(
        self, matrix: np.ndarray, dipoles: Dipoles, mixing: np.ndarray | None = None
    ) -> np.ndarray:
        """Return shape (n_orientations, n_rows, n_dipoles), for moved sensors.

        The rows are the channels, or the mixtures of them that ``mixing`` gives.
        """
        coilpos = apply_trans(matrix, self.grad.coilpos)
        coilori = self.grad.coilori @ matrix[:3, :3].T
        on_skull = self._direct(coilpos, coilori, *self._skull)[0]
        field = self._direct(coilpos, coilori, dipoles.pos, dipoles.ori)
        if mixing is not None:
            on_skull, field = mixing @ on_skull, mixing @ field
        field += on_skull @ self._transfer @ dipoles.coupling
        return field

    def _direct(
        self, coilpos: np.ndarray, coilori: np.ndarray, pos: np.ndarray, ori: np.ndarray
    ) -> np.ndarray:
        if self._sphere is not None:
            field = sphere_field(
                _single(coilpos - self._sphere.center),
                _single(coilori),
                self._tra,
                _single(pos - self._sphere.center),
            )
            return _single(np.einsum("cvk,ovk->ocv", field, ori, optimize=True))
        # (q x (r - x)) . n is the product of six numbers per coil and six per dipole.
        of_coils = _single(np.hstack([np.cross(coilpos, coilori), coilori]))
        of_dipoles = MU0_OVER_4PI * np.dstack([ori, np.cross(pos, ori)])
        add_up = coil_summer(self._tra, np.ones((len(coilpos), 1), np.float32))
        return _over_cubes(
            coilpos, pos, of_coils, of_dipoles, lambda s: add_up(s)[..., 0]
        )


def distant_fields(grad: Grad, order: int) -> np.ndarray:
    """Return what the channels read of uniform fields and their low gradients."""
    offsets = grad.coilpos - grad.chanpos.mean(axis=0)
    fields = harmonic_gradients(offsets / _HELMET_RADIUS, order)
    return grad.tra @ np.einsum("jck,ck->cj", fields, grad.coilori)


def _potentials(points: np.ndarray, pos: np.ndarray, ori: np.ndarray) -> np.ndarray:
    """Return q . (v - x) / |v - x|^3, shape (n_orientations, n_points, n_dipoles)."""
    of_points = _single(np.column_stack([points, np.ones(len(points))]))
    of_dipoles = np.dstack([ori, -np.sum(ori * pos, axis=2)])
    return _over_cubes(points, pos, of_points, of_dipoles, lambda values: values)


def _over_cubes(
    points: np.ndarray,
    pos: np.ndarray,
    of_points: np.ndarray,
    of_dipoles: np.ndarray,
    reduce: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Divide products of features by cubed distances, and reduce over the points."""
    points, pos = _single(points), _single(pos)
    of_dipoles = _single(of_dipoles.transpose(0, 2, 1))
    out = np.empty((len(of_dipoles), len(reduce(points)), len(pos)), np.float32)
    for block in _blocks(len(pos), max(_BLOCK_SIZE // len(points), 32)):
        falloff = inverse_cubes(points, pos[block])
        for rows, features in zip(out, of_dipoles, strict=True):
            values = of_points @ features[:, block]
            values *= falloff
            rows[:, block] = reduce(values)
    return out


def _equivalent_charges(model: BoundaryElements) -> tuple[np.ndarray, np.ndarray]:
    """Replace a BEM's vertices by fewer points outside it, which act alike inside.

    Returns the points, and the matrix from the vertices' fields to their weights.
    """
    skull = Mesh(*model._inner_skull).refine(_N_PROBES)
    outward = unit_vectors(skull.rr - skull.rr.mean(axis=0))
    charges = farthest_points(skull.rr + _CHARGE_HEIGHT * outward, _N_CHARGES)
    # Nearer than this, a BEM shows its own triangles.
    spacing = np.sqrt(np.linalg.norm(model._inner_skull.face_vectors(), axis=1).mean())
    probes = farthest_points(skull.rr - max(_PROBE_DEPTH, spacing) * outward, _N_PROBES)
    radial = unit_vectors(probes - probes.mean(axis=0))[np.newaxis]
    basis = _potentials(charges, probes, radial)[0].astype(float)
    gram = basis @ basis.T
    gram += 1e-7 * np.trace(gram) / len(gram) * np.eye(len(gram))
    inverse = _single(solve(gram, basis, assume_a="pos").T)
    weights = _potentials(model._vertices, probes, radial)[0] @ inverse
    return charges, model._solution @ (model._source_scale[:, np.newaxis] * weights)


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def _blocks(count: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]
