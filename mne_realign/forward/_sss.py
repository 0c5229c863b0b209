"""What Maxwell filtering (SSS) does to a field, rebuilt from its record."""

import re

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.linalg import orth

from ..sensors._grad import Grad
from ._harmonics import harmonic_gradients, harmonic_indices, multipole_gradients

_MAG_SCALE = 100  # the weight that MaxFilter and MNE give to magnetometers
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
    weights = np.where(np.array(grad.chantype) == "megplanar", 1.0, _MAG_SCALE)
    weighted = np.diag(weights) if projector is None else weights[:, None] * projector
    if sss["out_order"]:
        kept = _kept(record, sss["out_order"], sss["in_order"] * (sss["in_order"] + 2))
        outer = weighted @ _basis(grad, record, inner=False)[:, kept]
        outer = orth(outer / (np.linalg.norm(outer, axis=0) + 1e-300), 1e-6)
        weighted -= outer @ (outer.T @ weighted)
    design = weighted @ inner
    lengths = np.linalg.norm(design, axis=0)
    return np.linalg.pinv(design / lengths) / lengths[:, np.newaxis] @ weighted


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
    degree, m = harmonic_indices(order)
    components = record["max_info"]["sss_info"].get("components")
    if components is None or len(components) < offset + len(m):
        return np.ones(len(m), bool)
    # MaxFilter counts m = 0, 1, -1, 2, ...; MNE counted from -l to l before 1.13.
    version = _MNE_VERSION.match(record.get("creator", ""))
    ascending = version and tuple(map(int, version.groups())) < (1, 13)
    within_degree = degree + m if ascending else 2 * np.abs(m) - (m > 0)
    return np.asarray(components)[offset + degree**2 - 1 + within_degree] != 0
