"""The layer of dipoles that stands in for the brain, and the conductor around it."""

from dataclasses import dataclass

import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger

from .._doubts import doubt
from .._geometry import axes_transform, unit_vectors
from .._typing import TransformLike
from ..sensors._grad import Grad, helmet
from ..sensors._info import coil_types
from ._convert import (
    HeadModelLike,
    HeadShapeLike,
    as_head_model,
    as_head_shape,
    digitised_head,
)
from ._mesh import Mesh
from ._models import (
    BoundaryElements,
    HeadModel,
    SingleShell,
    SingleSphere,
    conductor_surface,
)
from ._sphere_fit import fit_sphere
from ._template import Head, covers_head, fit_template

DEFAULT_DIPOLES = 642
MIN_DIPOLES, MAX_DIPOLES = 12, 50_000
_BELOW_SCALP, _BELOW_SKULL = 0.025, 0.01  # default depths of the layer
_MARGIN = 0.004  # the least room between sources, skull and sensors
_MIN_SHRINKAGE = 0.5  # an infant's head is larger than half an adult's
_MAX_OFFSET = 0.02  # m between a head model and the head shape; honest errors are less
_ADULT_RADIUS = 0.085
_OPM_COILS = range(8000, 9000)  # FIF's numbers for them
_OPM_HEIGHT, _MIN_OPM_SITES = 0.01, 20  # m above the scalp; and enough for a shape
_SCALP_CENTER = np.array([0, 0.01, 0.04])  # of a sphere that is fitted to a scalp


@dataclass(frozen=True)
class SourceLayer:
    """Dipoles in a conductor, in the frame of the sensors."""

    model: HeadModel
    pos: np.ndarray
    scalp: Mesh
    boundary: Mesh  # encloses the dipoles: the inner skull, where that is known
    eyes: np.ndarray
    heart: np.ndarray


def make_source_layer(
    grad: Grad,
    sensors: np.ndarray,
    *,
    bem: HeadModelLike | None,
    trans: TransformLike | None,
    headshape: HeadShapeLike | None,
    inward_shift: float | None,
    n_dipoles: int,
    like_fieldtrip: bool,
) -> SourceLayer:
    """Place dipoles under the best surface at hand, and inside all of ``sensors``."""
    _check_options(inward_shift, n_dipoles)
    to_mne = axes_transform(grad.coordsys or "neuromag", "neuromag")
    shape = None if headshape is None else as_head_shape(headshape, trans, grad)
    points = np.empty((0, 3)) if grad.info is None else digitised_head(grad.info)
    points = apply_trans(to_mne, points if shape is None else shape.rr)
    if shape is not None and not like_fieldtrip and not covers_head(points):
        logger.info("    The head shape covers too little of the head to place sources")
        shape = None
    head = _fit_head(grad, points, to_mne, sensors, quiet=bem is not None)

    model = _conductor(bem, trans, head, like_fieldtrip)
    skull = None
    if isinstance(model, SingleShell | BoundaryElements):
        skull = conductor_surface(model, grad)
        checkable = bem is not None and covers_head(points)
        _check_skull(skull, sensors, head.skull if checkable else None)
    if inward_shift is None and skull is not None and shape is None:
        inward_shift = _BELOW_SKULL
    elif inward_shift is None:  # a small head has a thin skull
        size = 1 if like_fieldtrip else min(1, _radius(head.scalp) / _ADULT_RADIUS)
        inward_shift = size * _BELOW_SCALP
    layer = _sink(shape or _surface(model, grad, n_dipoles), inward_shift)
    # FieldTrip takes a coarse surface as it is.
    as_it_is = like_fieldtrip and len(layer.rr) < n_dipoles == DEFAULT_DIPOLES
    pos = layer.rr if as_it_is else layer.sample(n_dipoles)

    if skull is not None and shape is not None:  # a scalp reaches the face and neck
        room = _headroom(pos, skull.rr, layer, _MARGIN)
    else:
        room = _headroom(pos, sensors, layer, _MARGIN)
        _check_room(room.min())
    if (room < 1).any():
        logger.info(f"    {np.sum(room < 1)} dipoles were moved inward to fit")
        pos = _scale_about(pos, layer.rr.mean(axis=0), np.minimum(room, 1)[:, None])
    boundary = skull or _inside(_coarse(layer).shrink(-_BELOW_SKULL), sensors)
    return SourceLayer(
        model,
        pos,
        shape or head.scalp,
        _coarse(boundary),
        eyes=head.organs[:2],
        heart=head.organs[2],
    )


def _conductor(
    bem: HeadModelLike | None,
    trans: TransformLike | None,
    head: Head,
    like_fieldtrip: bool,
) -> HeadModel:
    scalp = head.scalp.rr
    if bem is None and like_fieldtrip:
        return SingleSphere(*fit_sphere(scalp[scalp[:, 2] > 0]))
    model = SingleShell(*head.skull) if bem is None else as_head_model(bem, trans)
    if isinstance(model, SingleSphere) and model.radius is None:
        radius = np.median(np.linalg.norm(scalp - model.center, axis=1))
        return SingleSphere(model.center, float(radius))
    return model


def _surface(model: HeadModel, grad: Grad, n_dipoles: int) -> Mesh:
    """Return the model's boundary; a sphere's is made as fine as the layer."""
    if isinstance(model, SingleSphere) and model.radius:
        rr, tris = Mesh.unit_sphere(n_dipoles)
        return Mesh(model.center + model.radius * rr, tris)
    return conductor_surface(model, grad)


def _sink(surface: Mesh, depth: float) -> Mesh:
    if depth >= 0.9 * _radius(surface):
        raise ValueError(
            f"inward_shift={depth} m reaches the middle of the head. Give it in "
            "metres, such as 0.025 from the scalp or 0.01 from the inner skull."
        )
    return surface.shrink(depth)


def _check_options(inward_shift: float | None, n_dipoles: int) -> None:
    if (
        not isinstance(n_dipoles, int | np.integer)
        or not MIN_DIPOLES <= n_dipoles <= MAX_DIPOLES
    ):
        raise ValueError(
            f"n_dipoles must be a whole number from {MIN_DIPOLES} to {MAX_DIPOLES}, "
            f"got {n_dipoles!r}."
        )
    if inward_shift is not None and not inward_shift >= 0:
        raise ValueError(f"inward_shift must be a depth in metres, got {inward_shift}.")


def _check_skull(skull: Mesh, sensors: np.ndarray, expected: Mesh | None) -> None:
    if _headroom(skull.rr, sensors, skull, 0).min() < 1:
        raise ValueError(
            "Some sensors lie inside the head model. Check that it is this head's "
            "inner skull, in the sensors' frame (is trans right?), and that the "
            "destination is a place where the head fits."
        )
    if expected is None:
        return
    # Segmentations differ at the base, so only the sides and the top are compared.
    marks = [
        np.r_[(rr.min(axis=0) + rr.max(axis=0))[:2] / 2, rr[:, 2].max()]
        for rr in (skull.rr, expected.rr)
    ]
    if (offset := np.linalg.norm(marks[0] - marks[1])) > _MAX_OFFSET:
        doubt(
            "Head model",
            f"The head model lies {1e3 * offset:.0f} mm from where the head shape "
            "puts the skull. Check trans, and that both are this subject's.",
        )


def _fit_head(
    grad: Grad, points: np.ndarray, to_mne: np.ndarray, sensors: np.ndarray, quiet: bool
) -> Head:
    """Fit the template in MNE's axes, and shrink it if a destination is too tight."""
    marks = {
        point["ident"]: point["r"]
        for point in (grad.info or {}).get("dig") or ()
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL
        and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    }
    fiducials = np.array([marks.get(ident, np.full(3, np.nan)) for ident in (1, 2, 3)])
    sites, offset = apply_trans(to_mne, helmet(grad)), np.zeros(3)
    marked = bool(np.isfinite(fiducials).all())
    if (
        not marked
        and not covers_head(points)
        and (center := _worn_center(grad, sites)) is not None
    ):
        # Worn sensors are a head shape themselves, in a frame that may start anywhere.
        offset = center - _SCALP_CENTER
        points = sites - _OPM_HEIGHT * unit_vectors(sites - center) - offset
    scalp, skull, organs = fit_template(
        points,
        fiducials.astype(float) if marked else None,
        sites - offset,
        verbose=False if quiet else None,
    )

    def place(rr: np.ndarray) -> np.ndarray:
        return apply_trans(to_mne.T, rr + offset)

    scalp, skull = (mesh._replace(rr=place(mesh.rr)) for mesh in (scalp, skull))
    return Head(scalp, skull if quiet else _inside(skull, sensors), place(organs))


def _worn_center(grad: Grad, sites: np.ndarray) -> np.ndarray | None:
    """Return the centre of an array of OPMs, if they lie all round a head."""
    kinds = set() if grad.info is None else coil_types(grad.info)
    if len(sites) < _MIN_OPM_SITES or not kinds or not kinds <= set(_OPM_COILS):
        return None
    try:
        center, radius = fit_sphere(sites)
    except ValueError:  # a flat patch
        return None
    return center if 0.05 < radius < 0.13 else None


def _coarse(mesh: Mesh) -> Mesh:
    if len(mesh.rr) == DEFAULT_DIPOLES:
        return mesh
    return Mesh.around(mesh.sample(DEFAULT_DIPOLES))


def _inside(mesh: Mesh, sensors: np.ndarray) -> Mesh:
    """Shrink a surface, whole, until it clears the sensors."""
    room = _headroom(mesh.rr, sensors, mesh, _MARGIN).min()
    _check_room(room)
    if room >= 1:
        return mesh
    return mesh._replace(rr=_scale_about(mesh.rr, mesh.rr.mean(axis=0), room))


def _headroom(
    points: np.ndarray, barrier: np.ndarray, head: Mesh, margin: float
) -> np.ndarray:
    """Return by what factor each point may move outward and stay under a barrier."""
    center = head.rr.mean(axis=0)
    points, barrier = points - center, barrier - center
    overhead = unit_vectors(points) @ unit_vectors(barrier).T > np.cos(np.radians(10))
    ceiling = np.where(overhead, np.linalg.norm(barrier, axis=1), np.inf).min(axis=1)
    return (ceiling - margin) / np.linalg.norm(points, axis=1)


def _check_room(factor: float) -> None:
    if factor < _MIN_SHRINKAGE:
        raise ValueError(
            "Some sensors lie deep inside the head. Check that the source, the "
            "destination and the head shape share one head frame, in metres, and that "
            "transforms go from device to head. On Neuromag, a wrong first fit of the "
            "head coils does this too: see mne.chpi.refit_hpi."
        )


def _scale_about(
    points: np.ndarray, center: np.ndarray, factor: float | np.ndarray
) -> np.ndarray:
    return center + (points - center) * factor


def _radius(mesh: Mesh) -> float:
    return float(np.median(np.linalg.norm(mesh.rr - mesh.rr.mean(axis=0), axis=1)))
