"""The project's one sphere fit."""

import numpy as np


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the centre and radius of Taubin's algebraic fit to N x 3 points."""
    points = np.asarray(points, float)
    if points.ndim != 2 or points.shape[1] != 3 or len(points) < 4:
        raise ValueError(f"A sphere needs N x 3 points, N >= 4; got {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError("Cannot fit a sphere to points that hold NaN. Remove them.")
    mean = points.mean(axis=0)
    centred = points - mean
    squares = np.sum(centred**2, axis=1)
    # About the centroid, and with this scale, the fit is a plain null-vector problem.
    scale = 2 * np.sqrt(squares.mean()) or 1.0
    design = np.column_stack([(squares - squares.mean()) / scale, centred])
    solution = np.linalg.svd(design, full_matrices=False)[2][-1]
    if abs(solution[0]) < 1e-9 or np.linalg.matrix_rank(centred) < 3:
        raise ValueError("Cannot fit a sphere to points that lie in a plane.")
    centre = -solution[1:] * scale / (2 * solution[0])
    return mean + centre, float(np.sqrt(centre @ centre + squares.mean()))
