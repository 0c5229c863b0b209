"""Closed, roughly convex surfaces, and sets of points on them."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .._geometry import unit_vectors


class Mesh(NamedTuple):
    """Vertices in metres, and triangles of zero-based indices."""

    rr: np.ndarray
    tris: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray) -> Self:
        """Triangulate points as they are seen from their middle."""
        directions = unit_vectors(
            points - (points.min(axis=0) + points.max(axis=0)) / 2
        )
        try:
            hull = ConvexHull(directions)
        except QhullError:
            raise ValueError(
                "The points do not enclose a volume. Give points all round the head."
            ) from None
        tris = hull.simplices
        inward = (
            np.sum(cls(directions, tris).face_vectors() * hull.equations[:, :3], 1) < 0
        )
        tris[inward] = tris[inward, ::-1]
        return cls(points, tris)

    @classmethod
    def unit_sphere(cls, n_vertices: int) -> Self:
        """Split an icosahedron until it has at least this many vertices."""
        azimuths = np.radians(np.r_[72 * np.arange(5), 72 * np.arange(5) - 36])
        rings = [2 * np.cos(azimuths), 2 * np.sin(azimuths), np.repeat([1, -1], 5)]
        corners = np.vstack([np.column_stack(rings) / 5**0.5, [0, 0, 1], [0, 0, -1]])
        mesh = cls.around(corners).refine(n_vertices)
        return cls(unit_vectors(mesh.rr), mesh.tris)

    def face_vectors(self) -> np.ndarray:
        """Return each triangle's normal, as long as twice its area."""
        first, second, third = self.rr[self.tris.T]
        return np.cross(second - first, third - first)

    def vertex_areas(self) -> np.ndarray:
        """Return each vertex's outward normal, as long as its share of the area."""
        faces = self.face_vectors()
        total = np.zeros_like(self.rr)
        np.add.at(total, self.tris, faces[:, np.newaxis] / 6)
        volume = np.sum(total * (self.rr - self.rr.mean(axis=0)))
        return total if volume > 0 else -total

    def normals(self) -> np.ndarray:
        """Return the outward unit normals of the vertices."""
        return unit_vectors(self.vertex_areas())

    def shrink(self, distance: float) -> Self:
        """Move each vertex inward along its normal."""
        return self._replace(rr=self.rr - distance * self.normals())

    def refine(self, n_vertices: int) -> Self:
        """Split every triangle in four until there are at least this many vertices."""
        rr, tris = self
        while len(rr) < n_vertices:
            sides = np.sort(tris[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
            edges, index = np.unique(sides, axis=0, return_inverse=True)
            corners = np.hstack([tris, len(rr) + index.reshape(-1, 3)])
            tris = corners[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(
                -1, 3
            )
            rr = np.vstack([rr, rr[edges].mean(axis=1)])
        return type(self)(rr, tris)

    def sample(self, n_points: int) -> np.ndarray:
        """Spread exactly this many points over the surface."""
        if n_points == len(self.rr):
            return self.rr
        return farthest_points(self.refine(3 * n_points).rr, n_points)


def farthest_points(points: np.ndarray, count: int) -> np.ndarray:
    """Choose points one by one, each as far as can be from those before it."""
    chosen = [int(points[:, 2].argmax())]
    squares = np.sum(points**2, axis=1)
    nearest = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        last = chosen[-1]
        np.minimum(
            nearest, squares - points @ (2 * points[last]) + squares[last], out=nearest
        )
        # Rounding breaks ties by order, which rounding errors cannot change.
        chosen.append(int(nearest.round(10).argmax()))
    return points[chosen]
