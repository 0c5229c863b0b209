"""Digitisations of one head on different days, for match_heads.py and its picture."""

from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, get_ras_to_neuromag_trans

MIDDLE = np.array([0, 0.01, 0.04])


class Scalp:
    """A triangulated scalp and its fiducials (left, nasion, right), in a head frame."""

    def __init__(self, surface, mri_to_head, fiducials):
        self.corners = apply_trans(mri_to_head, surface["rr"])[surface["tris"]]
        self.fiducials = fiducials
        first, second, third = self.corners.swapaxes(0, 1)
        self.areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
        x, y, z = self.corners.mean(axis=1).T
        self.parts = {
            "vault": z > np.interp(y, [0.02, 0.06], [0, 0.025]),
            "nose": (np.abs(x) < 0.01) & (y > 0.08) & (z > -0.035) & (z < 0.01),
            "face": (y > 0.06) & (z > -0.04) & (z < 0.06),
            "all": z > -0.1,
        }

    @classmethod
    def fsaverage(cls):
        """Return the scalp that comes with MNE."""
        folder = Path(mne.__file__).parent / "data" / "fsaverage"
        to_mri = mne.read_trans(folder / "fsaverage-trans.fif")
        to_head = mne.transforms.invert_transform(to_mri)
        marks = mne.io.read_fiducials(folder / "fsaverage-fiducials.fif")[0]
        return cls(
            mne.read_bem_surfaces(folder / "fsaverage-head.fif")[0],
            to_head,
            apply_trans(to_head, np.array([mark["r"] for mark in marks])),
        )

    def digitise(self, rng, noise=0.001, **counts):
        """Draw so many points from each part, with an error on each axis."""
        chosen = []
        for part, count in counts.items():
            areas = self.areas * self.parts[part]
            chosen += [*rng.choice(len(areas), count, p=areas / areas.sum())]
        shares = rng.dirichlet(np.ones(3), len(chosen))[..., np.newaxis]
        points = np.sum(shares * self.corners[chosen], axis=1)
        return points + noise * rng.standard_normal(points.shape)


def lifted(points, heights):
    """Raise points off the scalp."""
    outward = points - MIDDLE
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return points + np.reshape(heights, (-1, 1)) * outward


def dented(points, height, seed):
    """Raise points by a smooth random pattern with this RMS, in metres."""
    rng = np.random.default_rng(seed)
    waves, phases = 20 * rng.standard_normal((3, 8)), rng.uniform(0, 2 * np.pi, 8)
    return lifted(points, height / 2 * np.sin(points @ waves + phases).sum(axis=1))


def session(fiducials, points, electrodes=()):
    """Return an Info in the frame of these fiducials, and the way into that frame."""
    left, nasion, right = fiducials
    to_frame = get_ras_to_neuromag_trans(nasion, left, right)
    groups = {
        FIFF.FIFFV_POINT_CARDINAL: fiducials,
        FIFF.FIFFV_POINT_EEG: np.reshape(electrodes, (-1, 3)),
        FIFF.FIFFV_POINT_EXTRA: points,
    }
    info = mne.create_info(1, 1000.0, "mag")
    with info._unlock():
        info["dig"] = [
            {"kind": kind, "ident": ident, "r": r, "coord_frame": FIFF.FIFFV_COORD_HEAD}
            for kind, group in groups.items()
            for ident, r in enumerate(apply_trans(to_frame, group), 1)
        ]
    return info, to_frame
