"""Lead fields of fixed dipoles for sensors that move, in single precision.

In any conductor but a sphere, a channel reads from a dipole q at x

    b(x) . q + sum_jk (b(v_j) . m_j) T_jk phi_k(x, q),

where b is its lead field in a vacuum, v_j and m_j are points and moments on the skull,
and phi_k is the dipole's potential at a point outside the skull. Neither T nor phi
depends on where the sensors are, so they are computed once.
"""

from collections.abc import Callable
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.linalg import solve

from .._geometry import unit_vectors
from ..forward._fields import MU0_OVER_4PI, coil_summer, inverse_cubes, sphere_field
from ..forward._mesh import Mesh, farthest_points
from ..forward._models import BoundaryElements, HeadModel, SingleShell, SingleSphere
from ..sensors._grad import Grad

MAX_SKULL_VERTICES = 2562  # a finer BEM is slower, and no better here

_BLOCK_SIZE = 2**16  # pairs of points at a time, so that the work stays in the cache
# With these, the median dipole's field is within 1 % of MNE's BEM.
_N_CHARGES, _CHARGE_HEIGHT = 600, 0.016
_N_SKULL_POINTS, _PROBE_DEPTH = 2000, 0.009


class Dipoles(NamedTuple):
    """Dipoles, with what the volume currents need to know about them."""

    pos: np.ndarray  # (n_dipoles, 3)
    ori: np.ndarray  # (n_orientations, n_dipoles, 3)
    potentials: np.ndarray  # (n_orientations, n_charges, n_dipoles)


class Conductor:
    """A head model, prepared for many positions of the sensors."""

    def __init__(self, model: HeadModel) -> None:
        self._center = None
        if isinstance(model, SingleShell):
            model = _as_bem(model)
        if isinstance(model, BoundaryElements):
            self._skull = model.vertices, model.moments[np.newaxis]
            self._charges, self._transfer = _charges_for_bem(model)
        elif isinstance(model, SingleSphere):
            self._center = model.center
        else:
            raise ValueError(
                "Local spheres belong to one head position, so they cannot serve a "
                "search for it. Give a BEM, an inner skull or a hull."
            )

    def non_silent_axes(self, pos: np.ndarray) -> np.ndarray:
        """Return orthonormal directions that make a field, shape (2 or 3, n, 3)."""
        if self._center is None:
            return np.repeat(np.eye(3)[:, np.newaxis], len(pos), axis=1)
        radial = (pos - self._center)[:, np.newaxis]
        return np.linalg.svd(radial)[2][:, 1:].transpose(1, 0, 2)

    def dipoles(self, pos: np.ndarray, ori: np.ndarray) -> Dipoles:
        """Prepare dipoles with one orientation each, or with a stack of them."""
        ori = ori.reshape(-1, len(pos), 3)
        if self._center is not None:
            return Dipoles(pos, ori, np.empty((len(ori), 0, len(pos))))
        return Dipoles(pos, ori, _potentials(self._charges, pos, ori))

    def lead_field(
        self,
        grad: Grad,
        matrix: np.ndarray,
        dipoles: Dipoles,
        mixing: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return shape (n_orientations, n_rows, n_dipoles), for sensors after a move.

        The rows are the channels, or the mixtures of them that ``mixing`` gives.
        """
        pos, ori = apply_trans(matrix, grad.coilpos), grad.coilori @ matrix[:3, :3].T
        tra = _single(grad.tra)
        if self._center is not None:
            free = sphere_field(
                _single(pos - self._center),
                _single(ori),
                tra,
                _single(dipoles.pos - self._center),
            )
            field = _single(np.einsum("cvk,ovk->ocv", free, dipoles.ori, optimize=True))
            return field if mixing is None else mixing @ field
        on_skull = _primary_field(pos, ori, tra, *self._skull)[0]
        field = _primary_field(pos, ori, tra, dipoles.pos, dipoles.ori)
        if mixing is not None:
            on_skull, field = mixing @ on_skull, mixing @ field
        field += on_skull @ self._transfer @ dipoles.potentials
        return field


def _primary_field(
    coilpos: np.ndarray,
    coilori: np.ndarray,
    tra: np.ndarray,
    pos: np.ndarray,
    ori: np.ndarray,
) -> np.ndarray:
    """Return the vacuum field along given orientations, which saves two thirds."""
    # (q x (r - x)) . n is the product of six numbers per coil and six per dipole.
    of_coils = np.hstack([np.cross(coilpos, coilori), coilori])
    of_dipoles = MU0_OVER_4PI * np.dstack([ori, np.cross(pos, ori)])
    add_up = coil_summer(tra, np.ones((len(coilpos), 1), np.float32))
    return _over_cubes(coilpos, pos, of_coils, of_dipoles, lambda s: add_up(s)[..., 0])


def _potentials(points: np.ndarray, pos: np.ndarray, ori: np.ndarray) -> np.ndarray:
    """Return q . (v - x) / |v - x|^3, shape (n_orientations, n_points, n_dipoles)."""
    of_points = np.column_stack([points, np.ones(len(points))])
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
    points, pos, of_points = _single(points), _single(pos), _single(of_points)
    of_dipoles = _single(of_dipoles.transpose(0, 2, 1))
    out = np.empty((len(of_dipoles), len(reduce(points)), len(pos)), np.float32)
    step = max(_BLOCK_SIZE // len(points), 64)
    for start in range(0, len(pos), step):
        block = slice(start, start + step)
        falloff = inverse_cubes(points, pos[block])
        for rows, features in zip(out, of_dipoles, strict=True):
            values = of_points @ features[:, block]
            values *= falloff
            rows[:, block] = reduce(values)
    return out


def _charges_for_bem(model: BoundaryElements) -> tuple[np.ndarray, np.ndarray]:
    """Replace a BEM's vertices by fewer points outside it, which act alike inside."""
    skull = model.inner_skull.refine(_N_SKULL_POINTS).rr
    charges = _beside(skull, _CHARGE_HEIGHT, _N_CHARGES)
    # Nearer than this, a BEM shows its own triangles.
    spacing = np.sqrt(np.linalg.norm(model.inner_skull.face_vectors(), axis=1).mean())
    probes = _beside(skull, -max(_PROBE_DEPTH, spacing), _N_SKULL_POINTS)
    radial = unit_vectors(probes - probes.mean(axis=0))
    inverse = _fit_charges(charges, probes, radial)
    weights = _potentials(model.vertices, probes, radial[np.newaxis])[0] @ inverse
    weights *= model.source_scale[:, np.newaxis]
    return charges, _single(model.solution @ weights)


def _as_bem(shell: SingleShell) -> BoundaryElements:
    """Solve the one-layer BEM of a shell's surface, resampled if it is dense or open.

    Nolte's harmonics converge slowly at the skull's base: at order 16 they leave some
    percent of the field, which biases the height.
    """
    rr, tris = shell.rr, shell.tris
    if len(rr) > MAX_SKULL_VERTICES or len(tris) != 2 * len(rr) - 4:
        rr, tris = Mesh.around(farthest_points(rr, MAX_SKULL_VERTICES))
    if np.sum(Mesh(rr, tris).face_vectors() * (rr - rr.mean(axis=0))[tris[:, 0]]) < 0:
        tris = tris[:, ::-1]  # they faced inward
    surface = {
        "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "sigma": 0.3,  # the field does not depend on it
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "rr": rr,
        "tris": tris,
        "np": len(rr),
        "ntri": len(tris),
    }
    return BoundaryElements(mne.make_bem_solution([surface], verbose=False), np.eye(4))


def _beside(surface: np.ndarray, height: float, count: int) -> np.ndarray:
    """Spread points at this height above a closed surface."""
    outward = unit_vectors(surface - surface.mean(axis=0))
    return farthest_points(surface + height * outward, count)


def _fit_charges(charges: np.ndarray, pos: np.ndarray, ori: np.ndarray) -> np.ndarray:
    """Return the matrix from values at some dipoles to the charges that give them."""
    basis = _potentials(charges, pos, ori[np.newaxis])[0].astype(float)
    gram = basis @ basis.T
    gram += 1e-7 * np.trace(gram) / len(gram) * np.eye(len(gram))  # single precision
    return _single(solve(gram, basis, assume_a="pos").T)


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)
