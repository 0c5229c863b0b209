"""What Maxwell filtering (SSS) does to a field, rebuilt from its record."""

import re

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.linalg import orth

from .._mne import unlocked
from ..io._kinds import PROGRAM
from ..sensors._grad import Grad
from ._harmonics import harmonic_gradients, harmonic_indices, multipole_gradients

_MAG_SCALE = 100  # the weight that MaxFilter and MNE give to magnetometers
_MIN_SHARE = 0.9  # of the channels that SSS saw, to rebuild what it did
_HELMET_RADIUS = 0.1  # m; it only keeps high powers of the distance near 1
_MNE_VERSION = re.compile(r"mne-python v(\d+)\.(\d+)")


def sss_record(info: mne.Info | None) -> dict | None:
    """Return the processing record of the Maxwell filter, if the data went through."""
    for record in () if info is None else info["proc_history"]:
        if "in_order" in record.get("max_info", {}).get("sss_info", {}):
            return record
    return None


def sss_inner_basis(grad: Grad, record: dict) -> np.ndarray:
    """Return the fields of the multipoles that the filter kept, as columns."""
    order = record["max_info"]["sss_info"]["in_order"]
    return _basis(grad, record, inner=True)[:, _kept(record, order, 0)]


def sss_moments(
    grad: Grad, record: dict, inner: np.ndarray, projector: np.ndarray | None = None
) -> np.ndarray:
    """Return the matrix from a field to its coefficients on the basis ``inner``.

    SSS fits ``field = inner x + outer y`` by weighted least squares, and keeps x. So
    its own matrix is ``inner @ sss_moments(...)``. ``projector`` is SSP's, if any.
    """
    sss = record["max_info"]["sss_info"]
    weights = _weights(grad)
    weighted = np.diag(weights) if projector is None else weights[:, None] * projector
    if sss["out_order"]:
        kept = _kept(record, sss["out_order"], _count(sss["in_order"]))
        outer = weighted @ _basis(grad, record, inner=False)[:, kept]
        outer = orth(outer / (np.linalg.norm(outer, axis=0) + 1e-300), 1e-6)
        weighted -= outer @ (outer.T @ weighted)
    design = weighted @ inner
    lengths = np.linalg.norm(design, axis=0)
    return np.linalg.pinv(design / lengths) / lengths[:, np.newaxis] @ weighted


def sss_matrix(grad: Grad, record: dict) -> np.ndarray | None:
    """Return the matrix S by which a filter has multiplied an array's fields.

    It is None if S no longer describes the data: after a realignment, or when many of
    the channels that it mixed have been dropped.
    """
    meg = np.char.startswith(grad.chantype, "meg")
    n_channels = record["max_info"]["sss_info"].get("nchan", 0)
    realigned = record.get("creator", "").startswith(PROGRAM)
    if realigned or meg.sum() < _MIN_SHARE * n_channels:
        return None
    sensors, matrix = grad.pick(grad.meg_label), np.eye(len(grad.label))
    inner = sss_inner_basis(sensors, record)
    matrix[np.ix_(meg, meg)] = inner @ sss_moments(sensors, record, inner)
    return matrix


def sss_components(record: dict) -> np.ndarray:
    """Return which inner and outer terms the filter kept, in MaxFilter's order."""
    sss = record["max_info"]["sss_info"]
    components = np.zeros(_count(sss["in_order"]) + _count(sss["out_order"]), np.int32)
    for order, offset in (
        (sss["in_order"], 0),
        (sss["out_order"], _count(sss["in_order"])),
    ):
        components[offset + _places(order)] = _kept(record, order, offset)
    return components


def regularised_components(info: mne.Info, sss: dict) -> np.ndarray:
    """Return the terms that MNE's filter would keep for an array, in the same order."""
    n_inner = _count(sss["in_order"])
    components = np.ones(n_inner + _count(sss["out_order"]), np.int32)
    info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=()))
    with unlocked(info):
        info.update(proc_history=[], projs=[], bads=[])
    kept = mne.preprocessing.compute_maxwell_basis(
        info,
        origin=np.array(sss["origin"], float),
        int_order=sss["in_order"],
        ext_order=sss["out_order"],
        coord_frame="head" if sss["frame"] == FIFF.FIFFV_COORD_HEAD else "meg",
        ignore_ref=True,
        bad_condition="ignore",
        verbose="error",
    )[2]
    order = sss["in_order"]
    components[_places(order)] = np.isin(_places(order, ascending=True), kept)
    return components


def resized_components(grad: Grad, record: dict, count: int) -> np.ndarray:
    """Return a record's components, with so many inner ones.

    Those of the highest degree are the first to go and the last to be added, and among
    them the ones that the array can least tell from the others. Fewer components are
    thus always a subset of more.
    """
    order = record["max_info"]["sss_info"]["in_order"]
    components, kept = sss_components(record), _kept(record, order, 0)
    if kept.sum() != count:
        basis = _weights(grad)[:, np.newaxis] * _basis(grad, record, inner=True)
        filters = np.linalg.pinv(basis / np.linalg.norm(basis, axis=0))
        keys = [np.sum(filters**2, axis=1), harmonic_indices(order)[0], ~kept]
        components[_places(order)[np.lexsort(keys)]] = np.arange(len(kept)) < count
    return components


def _weights(grad: Grad) -> np.ndarray:
    return np.where(np.array(grad.chantype) == "megplanar", 1.0, _MAG_SCALE)


def _count(order: int) -> int:
    return order * (order + 2)


def _places(order: int, *, ascending: bool = False) -> np.ndarray:
    """Return where each of our terms stands in a record's list of components.

    MaxFilter counts m = 0, 1, -1, 2 and so on. MNE computes from -l to l, and before
    1.13 wrote its record so too.
    """
    degree, m = harmonic_indices(order)
    return degree**2 - 1 + (degree + m if ascending else 2 * np.abs(m) - (m > 0))


def _basis(grad: Grad, record: dict, *, inner: bool) -> np.ndarray:
    """Return what the channels read of one expansion, about the filter's origin."""
    sss = record["max_info"]["sss_info"]
    points, normals = grad.coilpos, grad.coilori
    if sss["frame"] != FIFF.FIFFV_COORD_HEAD and grad.coordsys != "device":
        assert grad.info is not None  # the record came from it
        to_device = np.linalg.inv(grad.info["dev_head_t"]["trans"])
        points, normals = apply_trans(to_device, points), normals @ to_device[:3, :3].T
    points = (points - sss["origin"]) / _HELMET_RADIUS
    fields = (
        multipole_gradients(points, sss["in_order"])
        if inner
        else harmonic_gradients(points, sss["out_order"])
    )
    return grad.tra @ np.einsum("jck,ck->cj", fields, normals)


def _kept(record: dict, order: int, offset: int) -> np.ndarray:
    """Tell which terms of an expansion survived the filter's regularisation."""
    components = record["max_info"]["sss_info"].get("components")
    if components is None or len(components) < offset + _count(order):
        return np.ones(_count(order), bool)
    version = _MNE_VERSION.match(record.get("creator", ""))
    ascending = bool(version and tuple(map(int, version.groups())) < (1, 13))
    return np.asarray(components)[offset + _places(order, ascending=ascending)] != 0
