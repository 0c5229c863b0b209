"""Measure what an operator does to the data at hand, beside what it does to a brain.

The noise gain is that of white noise, but real recordings hold patterns that are
neither a brain's nor white, and an operator can blow those up.
"""

from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._names import find_names
from .._typing import Instance
from ..realignment._operator import Realignment
from ..realignment._projectors import ssp_basis
from ..realignment._records import fitted_matrix
from ..realignment.screening._sampling import measure_covariance, usable_names
from ..realignment.screening._suspects import type_medians
from ..sensors._info import places_of

_N_PIECES = 20
_DEAD = 1e-4  # of the nominal noise; an average of a million trials is ten times that
_NOISE_POWER = 1e-2  # over the brain's, for filling in the channels that data lack
_USUAL_NOISE = 0.2  # of the brain's power at the median channel
_NEIGHBOURS = 6  # the sensors from which a field can move onto a channel


class Effect(NamedTuple):
    """The figures are NaN where they do not apply, and of the type that fares worst."""

    dead: int  # fitted channels without any signal
    change: float = np.nan  # of the data, as an RMS over their own
    brain_change: float = np.nan  # the same for the fields that the model expects
    growth: float = np.nan  # of a channel, over the strongest recorded near it
    channel: str = ""


def measure_effect(
    op: Realignment, data: Instance | list[np.ndarray], suspects: list[str]
) -> Effect:
    """Apply an operator to the covariance of a sample of the data.

    The suspect channels are interpolated, since they are a finding of their own.
    """
    covariance, known = _covariance(op, data)
    powers = covariance.diagonal()
    dead = int(np.sum(known & (powers < _DEAD**2)))
    known &= np.isfinite(powers) & ~np.isin(op.inputs.fitted_names, suspects)
    if dead > len(known) / 2 or not known.any():
        return Effect(dead)
    model = op.model.covariance
    if not known.all():
        block = np.ix_(known, known)
        ridge = _NOISE_POWER * np.eye(known.sum())
        filled = np.linalg.solve(model[block] + ridge, model[known]).T
        filled[known] = np.eye(known.sum())
        covariance = filled @ covariance[block] @ filled.T

    free = ssp_basis(op.inputs.ssp / op.inputs.noise[:, np.newaxis])
    projector = np.eye(len(model)) - free @ free.T  # the model lets these be huge
    brain = projector @ model @ projector
    meg = np.flatnonzero(op.outputs.types != "ref_meg")
    matrix = (fitted_matrix(op) * op.inputs.noise / op.outputs.noise[:, None])[meg]
    growths = _growths(op, meg, matrix, covariance, brain)
    effect = Effect(
        dead, growth=growths.max(), channel=op.ch_names_out[meg[growths.argmax()]]
    )
    same, types = op.outputs.same_sensor[meg], op.outputs.types[meg]
    changes = []
    for kind in np.unique(types[same >= 0]):
        rows = (same >= 0) & (types == kind)
        difference = matrix[rows] - np.eye(len(brain))[same[rows]]
        changes.append(
            [
                _powers(difference, x).sum() / (x.diagonal()[same[rows]].sum() + 1e-300)
                for x in (covariance, brain)
            ]
        )
    if not changes:
        return effect
    change, brain_change = np.sqrt(np.max(changes, axis=0))
    return effect._replace(change=change, brain_change=brain_change)


def _covariance(
    op: Realignment, data: Instance | list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fitted channels' covariance over their noise, and which are known."""
    names = op.inputs.fitted_names
    covariance, known = np.zeros((len(names),) * 2), np.ones(len(names), bool)
    if isinstance(data, list):
        trials = data[:: len(data) // _N_PIECES + 1]
        samples = np.hstack([_varying(op.inputs.select_fitted(x).real) for x in trials])
        covariance = samples @ samples.T / max(samples.shape[1], 1)
    elif usable := usable_names(names, [data]):
        known = np.isin(names, usable)
        measured = measure_covariance([data], usable, count=_N_PIECES, screening=True)
        covariance[np.ix_(known, known)] = measured.matrix
    return covariance / np.outer(op.inputs.noise, op.inputs.noise), known


def _varying(trial: np.ndarray) -> np.ndarray:
    trial = trial[:, np.isfinite(trial).all(axis=0)]
    return trial - trial.mean(axis=1, keepdims=True) if trial.shape[1] > 1 else trial


def _growths(
    op: Realignment,
    meg: np.ndarray,
    matrix: np.ndarray,
    covariance: np.ndarray,
    brain: np.ndarray,
) -> np.ndarray:
    """Return each output's amplitude over the largest of the inputs around it.

    Amplitudes count relative to those of a brain with some noise, which are larger at
    a nearer sensor, and differ between types.
    """
    brain = brain + _USUAL_NOISE * np.median(brain.diagonal()) * np.eye(len(brain))
    recorded = np.sqrt(covariance.diagonal() / brain.diagonal())
    found = np.sqrt(_powers(matrix, covariance) / _powers(matrix, brain).clip(1e-12))
    typical = type_medians(recorded, op.inputs.noise)
    recorded = np.maximum(recorded, typical)
    if op.inputs.locations is None:
        return found / recorded.max()
    rows = find_names(op.ch_names_out, op.info["ch_names"])[meg]
    places = places_of([op.info["chs"][row] for row in rows])[:, :3]
    position = np.linalg.inv(op.head_frame.change) @ op.info["dev_head_t"]["trans"]
    places = apply_trans(position, places)
    if op.outputs.same_device:  # a channel is compared with itself, however far it went
        same = op.outputs.same_sensor[meg]
        places[same >= 0] = op.inputs.locations[same[same >= 0], :3]
    sites, site_of = np.unique(
        op.inputs.locations[:, :3].round(3), axis=0, return_inverse=True
    )
    largest = np.zeros(len(sites))
    np.maximum.at(largest, site_of.ravel(), recorded)
    near = KDTree(sites).query(places, range(1, min(_NEIGHBOURS, len(sites)) + 1))[1]
    return found / largest[near].max(axis=1).clip(1e-300)


def _powers(matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sum(matrix @ covariance * matrix, axis=1).clip(0)
