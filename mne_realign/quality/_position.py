"""Tell whether the head can have been where its file says.

A wrong position or frame shows in three ways: the head does not fit the helmet, it sits
sideways in it, or the signal comes from outside it.
"""

from collections.abc import Iterable

import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import null_space
from scipy.spatial import KDTree

from .._geometry import axes_transform, unit_vectors
from ..realignment._records import Geometry
from ..sensors._grad import Grad
from ._dipole_powers import brain_subspace, fit_powers, helmet_fields

_VAULT = 0.02  # above the ears; lower down, the fitted scalp is mostly the template's
# The eyes and the jaw lie under the first height, and behind the ears the neck under
# the second. Their signals are no sign of a wrong position.
_ABOVE_EYES, _ABOVE_NECK, _BEHIND_EARS = 0.04, 0.01, -0.03
_DEWAR_WIDTH = (
    0.205  # an adult's SQUID helmet is wider, and any array on the scalp less
)
_WHOLE_HEAD = 100  # places of sensors; SQUID helmets have 102 or more
_SECTORS = 12
# How far over the scalp the signal counts as outside. A digitised scalp is known well,
# and the brain ends 12 mm under it. Sized by the fiducials, it can be 15 mm too low.
_MARGIN_DIGITISED, _MARGIN_GUESSED = -0.006, 0.006
# Dipoles fit up to this share of an empty room's noise, so a weaker signal is not let
# decide alone.
_LEAST_SIGNAL = 0.25
_LEAST_DIMENSIONS = 40  # fewer channels cannot tell depth


class HeadInHelmet:
    """An operator's head and the sensors that recorded it, in MNE's axes."""

    def __init__(self, geometry: Geometry) -> None:
        self._to_mne = axes_transform(geometry.coordsys, "neuromag")
        self._sensors, self._scalp, dipoles = (
            apply_trans(self._to_mne, points)
            for points in (geometry.sensors_in, geometry.scalp_rr, geometry.dipoles)
        )
        self._center = dipoles.mean(axis=0)

    @property
    def is_dewar(self) -> bool:
        """Whether the helmet is an adult's for SQUIDs, with a thick wall and a face."""
        width = np.ptp(self._sensors[:, 0])
        return bool(len(self._sensors) >= _WHOLE_HEAD and width > _DEWAR_WIDTH)

    def clearance(self) -> float:
        """Return how far the nearest sensors lie outside the scalp, in metres."""
        sensors = self._sensors[self._sensors[:, 2] > _VAULT]
        return (
            float(np.percentile(self._heights(sensors), 2)) if len(sensors) else np.nan
        )

    def turn(self) -> float:
        """Return the angle between the head's and the helmet's midlines, in degrees."""
        x, y, z = (self._sensors - self._sensors.mean(axis=0)).T
        sectors = np.round(np.arctan2(x, y) * _SECTORS / (2 * np.pi)) % _SECTORS
        if not self.is_dewar or len(set(sectors)) < _SECTORS:
            return np.nan
        # The rim dips at both ears. A tilt changes only its first harmonic.
        rim = [z[sectors == sector].min() for sector in range(_SECTORS)]
        return float(abs(np.angle(np.fft.rfft(rim)[2], deg=True)) / 2)

    def share_outside(
        self,
        grad: Grad,
        stretches: Iterable[np.ndarray],
        noise: np.ndarray,
        ssp: np.ndarray,
        *,
        rank: int | None,
        digitised: bool,
    ) -> float:
        """Return the share of the signal that comes from outside the head, or NaN.

        ``grad`` has the stretches' channels, in the operator's frame. ``rank`` is that
        which SSS left.
        """
        grad = grad.transform(self._to_mne)
        basis = brain_subspace(grad, noise, ssp)
        samples = [data / noise[:, np.newaxis] for data in stretches]
        # Stretches count alike, so that one with a blink or a twitch decides nothing.
        sizes = [np.linalg.norm(basis.T @ data) for data in samples]
        samples = [x / size for x, size in zip(samples, sizes, strict=True) if size > 0]
        places, fields = helmet_fields(grad, self._center)
        if not samples or not len(places):
            return np.nan
        joined = np.hstack(samples)
        if rank is not None:  # the other directions hold no data, which no model fits
            held = np.linalg.eigh(joined @ joined.T)[1][:, -rank:]
            basis = held @ null_space(null_space(basis.T).T @ held, 1e-2)
        if basis.shape[1] < _LEAST_DIMENSIONS:
            return np.nan
        shares = fit_powers(fields / noise[:, np.newaxis, np.newaxis], basis, joined)
        margin = _MARGIN_DIGITISED if digitised else _MARGIN_GUESSED
        floor = np.where(places[:, 1] < _BEHIND_EARS, _ABOVE_NECK, _ABOVE_EYES)
        outside = (self._heights(places) > margin) & (places[:, 2] > floor)
        return float(shares[outside].sum() / max(shares.sum(), _LEAST_SIGNAL))

    def _heights(self, points: np.ndarray) -> np.ndarray:
        """Measure how far points lie over the scalp, along rays from the middle."""
        points, scalp = points - self._center, self._scalp - self._center
        nearest = KDTree(unit_vectors(scalp)).query(unit_vectors(points))[1]
        return np.linalg.norm(points, axis=1) - np.linalg.norm(scalp[nearest], axis=1)
