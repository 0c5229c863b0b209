"""Take from a recording what is needed to test an operator against it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import mne
import numpy as np
from scipy.signal import detrend

from .._names import find_names
from .._typing import Instance
from ..realignment._operator import Realignment
from ..realignment.arrays._arrays import Sensors, as_grad
from ..realignment.screening._channels import Expectation, screen
from ..realignment.screening._sampling import pieces, usable_names
from ..sensors._grad import Grad
from ..sensors._info import at_position, meg_names
from ._signals import band_coefficients, without_jumps

Data: TypeAlias = Instance | np.ndarray | Sequence[np.ndarray]
"""A recording, or trials as arrays of the operator's input channels by times."""

_STRETCHES = 40  # about 20 s, which is five samples in the band for each channel
_LEAST_SAMPLES = 20
_SAME_PLACE = 1e-3


class Evidence(NamedTuple):
    """The fitted channels that are sound in some data, and stretches of them."""

    grad: Grad
    stretches: list[np.ndarray]
    noise: np.ndarray
    ssp: np.ndarray


def as_trials(data: np.ndarray | Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return an array, or several, as a list of channels by times."""
    trials = [data] if isinstance(data, np.ndarray) and data.ndim < 3 else data
    if not (
        isinstance(trials, list | tuple | np.ndarray)
        and len(trials)
        and all(isinstance(trial, np.ndarray) for trial in trials)
    ):
        raise TypeError(
            "inst must be one Raw, Epochs or Evoked, or arrays of channels by times."
        )
    return list(trials)


def suspects_in(op: Realignment, inst: Instance) -> list[str] | None:
    """Screen data that an operator has not seen. None means that it cannot be done."""
    fitted = op.inputs.fitted_names
    used = np.isin(fitted, usable_names(fitted, [inst]))
    if (grad := _sensors(op, inst, used)) is None:
        return None
    covariance = op.model.covariance[np.ix_(used, used)]
    expected = Expectation(grad, covariance, op.inputs.ssp[used], op.geometry.scalp_rr)
    found = screen([inst], expected)[0].names
    return [fitted[row] for row in find_names(found, fitted)]


def gather(
    op: Realignment,
    data: Instance | list[np.ndarray],
    source: Sensors | None,
    skip: mne.Annotations | None,
    suspects: list[str],
) -> Evidence | None:
    """Return the evidence, or None where the operator's sensors are not known in full.

    ``skip`` holds stretches in which the head was elsewhere.
    """
    names, bads = op.inputs.names, suspects
    if not isinstance(data, list):
        names, bads = data.ch_names, bads + data.info["bads"]
    fitted = op.inputs.fitted_names
    rows = find_names(fitted, names)
    sound = (rows >= 0) & (find_names(fitted, bads) < 0)
    grad = _sensors(op, data if source is None else source, sound)
    if grad is None:
        return None
    noise = op.inputs.noise[sound]
    stretches = list(_stretches(data, rows[sound], noise, skip))
    return Evidence(grad, stretches, noise, op.inputs.ssp[sound])


def _sensors(
    op: Realignment, source: Sensors | list[np.ndarray], sound: np.ndarray
) -> Grad | None:
    grad = source.info if isinstance(source, Instance) else source
    if (
        isinstance(grad, mne.Info)
        and op.inputs.position is not None
        and meg_names(grad)
    ):
        info = at_position(grad, op.inputs.position)
        grad = as_grad(info, trust_position=True)
    if not isinstance(grad, Grad) or op.inputs.locations is None or not sound.any():
        return None
    rows = find_names(op.inputs.fitted_names, grad.label)[sound]
    places = op.inputs.locations[sound, :3]
    if (rows < 0).any() or np.abs(grad.chanpos[rows] - places).max() > _SAME_PLACE:
        return None
    return grad.pick([grad.label[row] for row in rows])


def _stretches(
    data: Instance | list[np.ndarray],
    rows: np.ndarray,
    noise: np.ndarray,
    skip: mne.Annotations | None,
) -> Iterator[np.ndarray]:
    parts: Iterator[tuple[float, np.ndarray]]
    if isinstance(data, list):
        parts = ((np.nan, x) for x in data[:: len(data) // _STRETCHES + 1])
    else:
        parts = pieces(data, _STRETCHES, demean=False)
    for time, part in parts:
        part = part[rows].real
        part = part[:, np.isfinite(part).all(axis=0)]
        if part.shape[1] < _LEAST_SAMPLES or (skip and _is_covered(time, skip)):
            continue
        part = without_jumps(part, noise)
        if isinstance(data, list):  # whose sampling rate is not known
            yield detrend(part)
        else:
            yield band_coefficients(part, part.shape[1] / data.info["sfreq"])


def _is_covered(time: float, annotations: mne.Annotations) -> bool:
    since = time - annotations.onset
    return bool(((since >= 0) & (since < annotations.duration)).any())
