"""A skull for heads without an MRI: fsaverage's, fitted to whatever is known."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from .._geometry import unit_vectors
from .._mne import get_trans
from ._harmonics import solid_harmonics
from ._mesh import Mesh

_CENTER = np.array([0.0, 0.015, 0.045])  # of the template's brain, in the head frame
_SMOOTHNESS = 10  # the degree of the harmonics that describe its surfaces
_MIN_POINTS = 10  # on the vault of the skull, to count as a head shape
_MAX_POINTS = 400
# Standard deviations, in metres or as a factor: what the fit expects to be off by.
_SCALP_ERROR, _FIDUCIAL_ERROR, _SHIFT, _SIZE, _STRETCH = 0.004, 0.006, 0.006, 0.2, 0.05
_TYPICAL_SIZE = 0.95  # fsaverage is larger than most heads
# From an adult's nasion to the middles of the eyes and of the heart.
_ORGANS = np.array([[-32, -27, -8], [32, -27, -8], [-20, -70, -280]]) / 1000


class Head(NamedTuple):
    """Two surfaces with the same triangles, and the middles of three organs."""

    scalp: Mesh
    skull: Mesh
    organs: np.ndarray  # the left eye, the right eye and the heart


class _Template(NamedTuple):
    scalp: np.ndarray  # harmonic coefficients of the distance from _CENTER
    skull: np.ndarray
    fiducials: np.ndarray  # left, nasion, right


@mne.verbose
def fit_template(
    points: np.ndarray,
    fiducials: np.ndarray | None,
    sensors: np.ndarray,
    *,
    verbose: bool | None = None,
) -> Head:
    """Stretch and shift the template to digitised points, inside the sensors."""
    template = _read_template()
    reach = np.linalg.norm(
        points if fiducials is None else np.vstack([points, fiducials]), axis=1
    )
    if reach.size and not 0.02 < np.median(reach) < 0.25:
        raise ValueError(
            f"The digitised points lie {np.median(reach):.3g} m from the head's "
            "origin. Give them in metres, in the head frame."
        )
    size = _TYPICAL_SIZE
    if fiducials is not None:
        size = float(np.linalg.norm(fiducials) / np.linalg.norm(template.fiducials))
    points = points[_on_vault(points / size)]
    points = points[:: len(points) // _MAX_POINTS + 1]
    if covers_head(points):
        logger.info(f"    Head: fsaverage, fitted to {len(points)} head-shape points")
    else:
        logger.info(
            "Head: too few head-shape points beyond the face, so fsaverage is sized "
            f"by the {'sensors' if fiducials is None else 'fiducials'}"
        )

    both = np.vstack([sensors, points])

    def residuals(values: np.ndarray) -> np.ndarray:
        scale, shift = _unpack(values)
        heights = _height_above(template.scalp, (both - shift) / scale) / _SCALP_ERROR
        inside, height = np.split(heights, [len(sensors)])
        # Stray points count for little, and many points for no more than fifty.
        height *= (1 + height**2 / 4) ** -0.25 * min(
            1, (50 / max(len(points), 1)) ** 0.5
        )
        terms = [values, height, np.minimum(inside, 0)]
        if fiducials is not None:
            offsets = template.fiducials * scale + shift - fiducials
            terms.append(offsets.ravel() / _FIDUCIAL_ERROR)
        return np.concatenate(terms)

    start = np.r_[np.log(size / _TYPICAL_SIZE) / _SIZE, np.zeros(6)]
    scale, shift = _unpack(least_squares(residuals, start, method="lm", ftol=1e-4).x)
    directions, tris = Mesh.unit_sphere(642)
    basis = solid_harmonics(directions, _SMOOTHNESS)
    scalp, skull = (
        Mesh((_CENTER + directions * (radii @ basis)[:, None]) * scale + shift, tris)
        for radii in (template.scalp, template.skull)
    )
    nasion = (
        template.fiducials[1] * scale + shift if fiducials is None else fiducials[1]
    )
    return Head(scalp, skull, nasion + _ORGANS * scale / _TYPICAL_SIZE)


def covers_head(points: np.ndarray) -> bool:
    """Tell whether points describe the skull's vault, not just a face or side."""
    x, y, _ = points[_on_vault(points)].T
    return len(x) >= _MIN_POINTS and bool(
        y.min() < 0 and x.min() < -0.02 < 0.02 < x.max()
    )


def _unpack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = _TYPICAL_SIZE * np.exp(_SIZE * values[0] + _STRETCH * values[1:4])
    return scale, _SHIFT * values[4:]


def _on_vault(points: np.ndarray) -> np.ndarray:
    """Leave out the nose, cheeks and neck, which say little about the skull."""
    return points[:, 2] > np.interp(points[:, 1], [-0.05, 0.05], [-0.02, 0.01])


def _height_above(radii: np.ndarray, points: np.ndarray) -> np.ndarray:
    offsets = points - _CENTER
    basis = solid_harmonics(unit_vectors(offsets), _SMOOTHNESS)
    return np.linalg.norm(offsets, axis=1) - radii @ basis


@cache
def _read_template() -> _Template:
    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    to_head = get_trans(folder / "fsaverage-trans.fif", "mri", "head")[0]["trans"]
    directions = Mesh.unit_sphere(642).rr
    basis = solid_harmonics(directions, _SMOOTHNESS)
    lengths = np.linalg.norm(basis, axis=1)
    coefficients = []
    for name in ("head", "inner_skull-bem"):
        surface = mne.read_bem_surfaces(folder / f"fsaverage-{name}.fif", verbose=False)
        offsets = apply_trans(to_head, surface[0]["rr"]) - _CENTER
        nearest = KDTree(unit_vectors(offsets)).query(directions, 3)[1]
        radii = np.linalg.norm(offsets, axis=1)[nearest].mean(axis=1)
        coefficients.append(
            np.linalg.lstsq(basis.T / lengths, radii, rcond=None)[0] / lengths
        )
    fiducials = mne.io.read_fiducials(
        folder / "fsaverage-fiducials.fif", verbose=False
    )[0]
    scalp, skull = coefficients
    return _Template(
        scalp, skull, apply_trans(to_head, np.array([f["r"] for f in fiducials]))
    )
