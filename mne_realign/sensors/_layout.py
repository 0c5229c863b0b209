"""Lay MEG sensors out on a plane, for maps."""

import mne
import numpy as np

from .._geometry import unit_vectors


def meg_types(info: mne.Info) -> list[str]:
    """Return which of "mag" and "grad" a recording has."""
    return [kind for kind in ("mag", "grad") if kind in info.get_channel_types()]


def flatten(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Map sensors to the plane by their angles about the middle of the helmet."""
    everyone = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    low, high = places[everyone].min(axis=0), places[everyone].max(axis=0)
    middle = np.r_[(low + high)[:2] / 2, low[2] + 0.1 * (high - low)[2]]
    directions = unit_vectors(places[picks] - middle)
    return np.arccos(directions[:, 2:]) * unit_vectors(directions[:, :2])


def merge_sites(
    places: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give sensors at one place their RMS, if there are such."""
    distinct, index = np.unique(places.round(3), axis=0, return_inverse=True)
    if len(distinct) == len(places):
        return places, values
    return distinct, np.sqrt(
        np.bincount(index.ravel(), values**2) / np.bincount(index.ravel())
    )
