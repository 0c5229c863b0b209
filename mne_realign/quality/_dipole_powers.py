"""Find where in the helmet a recording's signal comes from.

Dipoles are spread through the whole helmet, each place k with its own power g_k, and
fitted to the data's covariance C along with each sensor's own noise:

    C ~ S = sum_k g_k L_k L_k' + diag(noise)
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from .._mackay import Family, learn_powers
from ..realignment.screening._channels import tangential_fields
from ..sensors._grad import Grad, helmet
from ._signals import interference_basis

_SPACING = 0.014  # of the dipoles, which gives about a thousand places
# From the sensors. Nearer dipoles fit one sensor's noise; deeper ones add nothing.
_DEPTHS = (0.027, 0.07)
_UPDATES = 15  # the coarse distribution of power has settled by then
_INTERFERENCE_ORDER = 3  # as in SSS, which takes in most of the heart as well
_FLOOR = 1e-2  # of the mean power; what is weaker may be an error of the sphere model


def helmet_fields(grad: Grad, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return places all over the helmet, and the fields of two dipoles at each.

    The conductor is a sphere about ``center``. The fields are channels by places by 2.
    """
    sensors = helmet(grad)
    steps = np.arange(-0.14, 0.14, _SPACING) + _SPACING / 2
    offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    gaps, nearest = KDTree(sensors - center).query(offsets)
    depths = np.linalg.norm(sensors[nearest] - center, axis=1)
    depths -= np.linalg.norm(offsets, axis=1)
    above_rim = offsets[:, 2] + center[2] > sensors[:, 2].min() - 0.01
    offsets = offsets[(depths > _DEPTHS[0]) & (gaps < _DEPTHS[1]) & above_rim]
    return offsets + center, tangential_fields(grad, center, offsets)


def brain_subspace(grad: Grad, noise: np.ndarray, ssp: np.ndarray) -> np.ndarray:
    """Return a basis, in units of noise, that is free of interference and SSP."""
    return null_space(interference_basis(grad, ssp, noise, _INTERFERENCE_ORDER).T)


def fit_powers(
    fields: np.ndarray, basis: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """Return the share of the samples' power that each place gives, within ``basis``.

    ``fields`` and ``samples`` are in units of noise. The rest is the sensors' own.
    """
    samples = basis.T @ samples
    size = len(samples)
    covariance = samples @ samples.T * size / np.sum(samples**2)
    families = []
    # A place's two dipoles share one power, and each sensor has its own.
    for patterns in (np.tensordot(fields, basis, (0, 0)), basis[:, np.newaxis]):
        lengths = np.linalg.norm(patterns, axis=(1, 2), keepdims=True) + 1e-300
        powers = np.full(len(patterns), size / 2 / len(patterns))
        families.append(Family((patterns / lengths).astype(np.float32), powers))
    places, sensors = learn_powers(covariance, families, _UPDATES, _FLOOR).powers
    return places / (places.sum() + sensors.sum())
