"""Volume conductors: one sphere, local spheres, a single shell, and MNE's BEM."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from .._geometry import unit_vectors
from .._names import require_names
from ..sensors._grad import Grad
from ._fields import inverse_cubes, sphere_field, vacuum_field
from ._harmonics import harmonic_gradients
from ._mesh import Mesh
from ._sphere_fit import fit_sphere

MAX_ORDER = 30
_HARMONIC_SCALE = 0.08  # m: a skull's radius, which keeps high powers near 1


class HeadModel(ABC):
    """A volume conductor, in metres and in the frame of the sensors."""

    @abstractmethod
    def lead_field(self, grad: Grad, pos: np.ndarray) -> np.ndarray:
        """Compute what each channel reads from unit dipoles along x, y and z.

        Parameters
        ----------
        grad : Grad
            The sensors.
        pos : array, shape (n_dipoles, 3)
            The dipoles' positions.

        Returns
        -------
        lead_field : array, shape (n_channels, n_dipoles, 3)
            In T or T/m per A m.
        """

    @abstractmethod
    def _surface(self, grad: Grad) -> Mesh:
        """Return the boundary of the conductor."""


class SingleSphere(HeadModel):
    """A spherical conductor.

    Parameters
    ----------
    center : array, shape (3,)
        The centre, in metres.
    radius : float | None
        The scalp's radius. It places the sources, and does not affect the field.
    """

    def __init__(self, center: ArrayLike, radius: float | None = None) -> None:
        self.center = np.array(center, float).reshape(3)
        self.radius = radius
        if radius is not None:
            _check_size(radius, "The sphere")

    def lead_field(self, grad: Grad, pos: np.ndarray) -> np.ndarray:
        center = self.center
        return sphere_field(grad.coilpos - center, grad.coilori, grad.tra, pos - center)

    def _surface(self, grad: Grad) -> Mesh:
        if self.radius is None:
            raise ValueError("This sphere has no radius. Give it one.")
        rr, tris = Mesh.unit_sphere(642)
        return Mesh(self.center + self.radius * rr, tris)


class LocalSpheres(HeadModel):
    """A sphere for each channel (Huang, Mosher and Leahy, 1999).

    Parameters
    ----------
    label : list of str
        The channels, references included.
    centers : array, shape (n_channels, 3)
        The centres, in metres.
    radii : array, shape (n_channels,)
        The radii, in metres.
    """

    def __init__(
        self, label: Sequence[str], centers: np.ndarray, radii: np.ndarray
    ) -> None:
        self.label = list(label)
        self.centers = np.array(centers, float).reshape(len(self.label), 3)
        self.radii = np.array(radii, float).reshape(len(self.label))
        _check_size(float(np.median(self.radii)), "The median sphere")

    @classmethod
    def fit(
        cls,
        grad: Grad,
        points: np.ndarray,
        *,
        radius: float = 0.085,
        max_radius: float = 0.2,
    ) -> Self:
        """Fit a sphere to the scalp under each channel.

        Parameters
        ----------
        grad : Grad
            The sensors.
        points : array, shape (n_points, 3)
            Points on the scalp.
        radius : float
            How near to a channel its points lie, in metres.
        max_radius : float
            A channel with a larger sphere than this, or with ten points or fewer,
            takes the sphere of the whole head.

        Returns
        -------
        model : LocalSpheres
            The fitted model.
        """
        points = np.asarray(points, float)
        whole, spheres = fit_sphere(points), []
        for position in grad.chanpos:
            near = points[np.linalg.norm(points - position, axis=1) < radius]
            local = fit_sphere(near) if len(near) > 10 else whole
            spheres.append(local if local[1] <= max_radius else whole)
        centers, radii = map(np.array, zip(*spheres, strict=True))
        return cls(grad.label, centers, radii)

    def lead_field(self, grad: Grad, pos: np.ndarray) -> np.ndarray:
        field = np.zeros((len(grad.label), len(pos), 3))
        spheres = self._coil_spheres(grad)
        for sphere in np.unique(spheres):
            coils, center = spheres == sphere, self.centers[sphere]
            rows = np.flatnonzero(grad.tra[:, coils].any(axis=1))
            if rows.size:
                field[rows] += sphere_field(
                    grad.coilpos[coils] - center,
                    grad.coilori[coils],
                    grad.tra[np.ix_(rows, coils)],
                    pos - center,
                )
        return field

    def _coil_spheres(self, grad: Grad) -> np.ndarray:
        """Give each coil the sphere of the channel in which it weighs most."""
        where = "the local spheres, which serve only the array they were fitted to"
        return require_names(grad.label, self.label, where)[np.abs(grad.tra).argmax(0)]

    def _surface(self, grad: Grad) -> Mesh:
        used = grad.tra[require_names(grad.meg_label, grad.label, "the array")].any(0)
        spheres = self._coil_spheres(grad)[used]
        centers, radii = self.centers[spheres], self.radii[spheres, np.newaxis]
        points = centers + radii * unit_vectors(grad.coilpos[used] - centers)
        points = np.unique(points, axis=0)
        # The helmet stops short of the brain's base, so its rim is pulled down.
        polar = np.arccos(unit_vectors(points)[:, 2:])
        rim = ConvexHull(polar * unit_vectors(points[:, :2])).vertices
        points[rim, 2] -= np.linalg.norm(points - points.mean(0), axis=1).mean() / 4
        return Mesh.around(points)


class SingleShell(HeadModel):
    """A conductor of any smooth shape, as a corrected sphere (Nolte, 2003).

    Parameters
    ----------
    rr : array, shape (n_vertices, 3)
        The vertices of the inner skull, in metres.
    tris : array, shape (n_triangles, 3) | None
        Its triangles, counted from zero. By default the vertices are triangulated.
    order : int
        The highest degree of the harmonics in the correction.
    normals : array, shape (n_vertices, 3) | None
        Outward normals, by default those of the mesh.
    center : array, shape (3,) | None
        The centre of the expansion, by default that of a fitted sphere.
    """

    def __init__(
        self,
        rr: np.ndarray,
        tris: np.ndarray | None = None,
        *,
        order: int = 10,
        normals: np.ndarray | None = None,
        center: np.ndarray | None = None,
    ) -> None:
        self.rr = np.array(rr, float)
        fitted, radius = fit_sphere(self.rr)
        _check_size(radius, "The shell")
        if not 1 <= order <= MAX_ORDER or len(self.rr) < order * (order + 2):
            raise ValueError(
                f"order must be 1 to {MAX_ORDER}, with at least order * (order + 2) "
                f"vertices; got order {order} and {len(self.rr)} vertices."
            )
        self.tris = Mesh.around(self.rr).tris if tris is None else np.array(tris, int)
        self.order = int(order)
        self.center = fitted if center is None else np.array(center, float)
        if normals is None:
            normals = Mesh(self.rr, self.tris).normals()
        self.normals = unit_vectors(np.array(normals, float))

    def lead_field(self, grad: Grad, pos: np.ndarray) -> np.ndarray:
        both = SingleSphere(self.center).lead_field(grad, np.vstack([self.rr, pos]))
        on_shell, field = np.split(both, [len(self.rr)], axis=1)
        # No current may cross the shell; harmonics cancel what the sphere lets through.
        leaks = np.einsum("cvk,vk->cv", on_shell, self.normals)
        weights = leaks @ self._leak_to_weights
        return field - np.tensordot(weights, self._gradients(pos), 1)

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        return harmonic_gradients((points - self.center) / _HARMONIC_SCALE, self.order)

    @cached_property
    def _leak_to_weights(self) -> np.ndarray:
        leaks = np.einsum("jvk,vk->jv", self._gradients(self.rr), self.normals)
        lengths = np.linalg.norm(leaks, axis=1)
        return np.linalg.pinv(leaks / lengths[:, np.newaxis]) / lengths

    def _surface(self, grad: Grad) -> Mesh:
        return Mesh(self.rr, self.tris)


class BoundaryElements(HeadModel):
    """MNE's BEM solution, with each vertex acting as one more dipole in a vacuum."""

    def __init__(self, bem: mne.bem.ConductorModel, mri_to_head: np.ndarray) -> None:
        if bem.get("solver", "mne") != "mne":
            raise ValueError("Make the BEM solution with solver='mne', not OpenMEEG.")
        meshes = [
            Mesh(apply_trans(mri_to_head, s["rr"]), s["tris"]) for s in bem["surfs"]
        ]
        sizes = [len(mesh.rr) for mesh in meshes]
        inside = np.array([surface["sigma"] for surface in bem["surfs"]])
        outside = np.r_[0.0, inside[:-1]]
        self.inner_skull = meshes[-1]
        self.solution = bem["solution"]
        self.vertices = np.vstack([mesh.rr for mesh in meshes])
        self.moments = np.vstack([mesh.vertex_areas() for mesh in meshes])
        self.moments *= np.repeat(outside - inside, sizes)[:, np.newaxis]
        self.source_scale = np.repeat(1 / (2 * np.pi * (inside + outside)), sizes)

    def lead_field(self, grad: Grad, pos: np.ndarray) -> np.ndarray:
        vertices = self.vertices
        both = vacuum_field(
            grad.coilpos, grad.coilori, grad.tra, np.vstack([vertices, pos])
        )
        of_vertices, field = np.split(both, [len(vertices)], axis=1)
        readings = np.einsum("cvk,vk->cv", of_vertices, self.moments)
        readings = readings @ self.solution * self.source_scale
        # A dipole's potential in an infinite medium is q . (v - x) / |v - x|^3.
        falloff = inverse_cubes(vertices, pos)
        for axis in range(3):
            field[..., axis] += readings @ (
                falloff * (vertices[:, [axis]] - pos[:, axis])
            )
        return field

    def _surface(self, grad: Grad) -> Mesh:
        return self.inner_skull


def conductor_surface(model: HeadModel, grad: Grad) -> Mesh:
    """Return the boundary of a conductor. Local spheres need the sensors for that."""
    # The method is private only to keep meshes out of the public API.
    return model._surface(grad)  # noqa: SLF001


def _check_size(radius: float, name: str) -> None:
    if not 0.02 <= radius <= 0.25:
        raise ValueError(
            f"{name} has a radius of {radius:.3g} m, which is no head. Give it in "
            "metres."
        )
