"""Screen a recording's channels, while an operator is made or when it is judged."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy.linalg import null_space, orth
from scipy.spatial import KDTree

from ..._doubts import doubt
from ..._geometry import unit_vectors
from ..._names import find_names, list_names
from ..._typing import Instance
from ...forward._fields import sphere_field
from ...forward._sss import sss_inner_basis, sss_record
from ...sensors._grad import Grad
from .._projectors import proj_vectors
from ..arrays._pair import ArrayPair
from ..solvers._expected import channel_noise, interference
from ._sampling import measure_covariance, usable_names
from ._suspects import MIN_SAMPLES, Surroundings, find_suspects

SUSPECTS = "Suspect channels"  # the topic of doubts about them
_N_PIECES = 20  # enough to warn of a channel that is bad for a tenth of the time
_INTERFERENCE_ORDER = 3  # as in SSS
# How near a dipole may come to the sensors, in m: 5 mm under the fitted scalp, but no
# nearer than to an OPM on an infant, and no further than behind a dewar's wall.
_UNDER_SCALP, _NEAREST = 0.005, (0.011, 0.025)
# Trial dipoles: their depths, in units of that distance, and offsets, in their depth.
_DEPTHS, _OFFSETS = (1, 1.3, 1.7, 2.3), np.linspace(-1.5, 1.5, 9)


class Suspects(NamedTuple):
    """The channels that look noisy or flat, the worst first."""

    names: list[str]
    faulty: list[str]  # those of them that no source in the head can explain


class Expectation(NamedTuple):
    """What some channels should see, with rows in the order of ``grad``."""

    grad: Grad
    covariance: np.ndarray  # of the brain's and body's fields, in nominal noise
    ssp: np.ndarray  # (n_channels, n_vectors), in the channels' units
    scalp: np.ndarray


def screen_source(
    pair: ArrayPair,
    fields: np.ndarray,
    scalp: np.ndarray,
    data: Sequence[Instance],
    auto_bads: bool,
) -> Suspects:
    """Screen a pair's fitted channels, and tell the user what was found.

    ``fields`` are those expected at all of the source's channels.
    """
    names = usable_names(pair.names_fitted, data)
    if len(names) < len(pair.names_fitted) / 2:
        return Suspects([], [])
    fields = fields[find_names(names, pair.source.label)]
    ssp = proj_vectors(pair.projs, names)
    expected = Expectation(pair.source.pick(names), fields @ fields.T, ssp, scalp)
    found, not_finite = screen(data, expected, thorough=auto_bads)
    if not auto_bads:
        if not_finite:  # applying the operator refuses them by name
            return Suspects([], [])
        if found.names:
            doubt(SUSPECTS, advice(found.names))
        return found
    if found.faulty:
        logger.info(f"    Noisy or flat, and so rebuilt: {', '.join(found.faulty)}")
    if unsure := [name for name in found.names if name not in found.faulty]:
        doubt(
            SUSPECTS,
            f"Perhaps noisy, but left in use: {list_names(unsure, 12)}. A source just "
            "under such a sensor would look much the same. Look at its signal, and "
            "mark it as bad if that is no brain's.",
        )
    return found


def advice(names: list[str]) -> str:
    """Say what to do about suspect channels that are in use."""
    return (
        f"Noisy or flat, but not marked as bad: {list_names(names, 12)}. Such a "
        "channel spoils its neighbours. Mark it, or pass auto_bads=True."
    )


def screen(
    data: Sequence[Instance], expected: Expectation, *, thorough: bool = False
) -> tuple[Suspects, bool]:
    """Return the suspects in a sample of the data or all, and whether any holds NaN."""
    grad, names = expected.grad, np.array(expected.grad.label)
    noise, count = channel_noise(grad), None if thorough else _N_PIECES
    measured = measure_covariance(data, grad.label, count=count, screening=True)
    measured = measured._replace(matrix=measured.matrix / np.outer(noise, noise))
    powers = measured.matrix.diagonal()
    plain = ~np.isfinite(powers)
    not_finite, found = bool(plain.any()), {}
    if measured.n_samples >= MIN_SAMPLES and (powers > 0).any():
        plain |= powers == 0
        rows = np.flatnonzero(~plain)
        grad = grad.pick(names[rows].tolist()) if plain.any() else grad
        ssp = unit_vectors(expected.ssp[rows].T / noise[rows]).T
        found = find_suspects(
            measured.pick(rows),
            expected.covariance[np.ix_(rows, rows)] + _left_by_sss(data[0], grad),
            np.hstack([interference(grad, _INTERFERENCE_ORDER), ssp]),
            np.array(grad.chantype),
            partial(_surroundings, grad, expected.scalp),
        )
    first = names[plain].tolist()
    faulty = [grad.label[row] for row, sure in found.items() if sure]
    suspects = Suspects(first + [grad.label[row] for row in found], first + faulty)
    return suspects, not_finite


def tangential_fields(grad: Grad, center: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return channels by places by the two dipoles that have a field in a sphere.

    ``places`` are measured from the sphere's ``center``.
    """
    fields = sphere_field(grad.coilpos - center, grad.coilori, grad.tra, places)
    radial = unit_vectors(places)
    first = unit_vectors(np.cross(radial, [0.6, 0.48, 0.64]))  # no place lies on that
    tangents = np.stack([first, np.cross(radial, first)], axis=2)
    return (fields.transpose(1, 0, 2) @ tangents).transpose(1, 0, 2)


def _left_by_sss(inst: Instance, grad: Grad) -> np.ndarray | float:
    """Return the projector on SSS's inner space, where even the noise is a field."""
    record = sss_record(inst.info)
    # A montage has channels of its own, on which the filter cannot be rebuilt.
    if record is None or grad.info is None or set(grad.label) - set(grad.info.ch_names):
        return 0.0
    inner = sss_inner_basis(grad, record).T / channel_noise(grad)
    basis = orth(unit_vectors(inner).T)
    return basis @ basis.T


def _surroundings(grad: Grad, scalp: np.ndarray, row: int) -> Surroundings:
    """Place dipoles under a sensor, as near as any head could bring them."""
    center = (scalp.min(axis=0) + scalp.max(axis=0)) / 2
    center[2] = scalp[:, 2].max() - np.ptp(scalp[:, :2], axis=0).mean() / 2
    sensors, scalp = grad.chanpos - center, scalp - center
    radii = np.linalg.norm(sensors, axis=1)
    under = KDTree(unit_vectors(scalp)).query(unit_vectors(sensors))[1]
    heights = radii - np.linalg.norm(scalp[under], axis=1)
    nearest = np.clip(np.percentile(heights, 10) + _UNDER_SCALP, *_NEAREST)
    offsets = np.stack(np.meshgrid(_OFFSETS, _OFFSETS), axis=-1).reshape(-1, 2)
    offsets = offsets @ null_space(sensors[row, np.newaxis]).T
    places = np.vstack(
        [
            (radii[row] - depth) * unit_vectors(sensors[row] + depth * offsets)
            for depth in nearest * np.array(_DEPTHS)
        ]
    )
    fields = tangential_fields(grad, center, places)
    order = np.argsort(np.linalg.norm(sensors - sensors[row], axis=1), kind="stable")
    return Surroundings(order, fields / channel_noise(grad)[:, np.newaxis, np.newaxis])
