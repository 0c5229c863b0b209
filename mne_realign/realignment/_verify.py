"""Residual variances: how far data change, and how well the model holds them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np

from .._mne import raw_sfreq, stored_data, validate_type
from ._arrays import INSTANCES
from ._binding import Binding
from ._mean import good_mask

if TYPE_CHECKING:
    from ._operator import Realignment

_MAX_PIECES, _MAX_SAMPLES = 20, 500


class Residuals(NamedTuple):
    """The three residual variances of ``ft_megrealign``, in percent.

    Each is a squared difference over the squared input, averaged over samples.
    """

    change: float
    """Input against output. It is no error, and is NaN between different arrays."""
    misfit: float
    """Input against what the model explains of it."""
    round_trip: float
    """Input against the output, realigned back."""


def residuals(op: "Realignment", inst: Any) -> Residuals:
    """Verify an operator on an instance, or on an array of its input channels."""
    if isinstance(inst, np.ndarray):
        data = op._select(inst)
        trials = data.reshape(-1, *data.shape[-2:])
        return Residuals(
            *np.mean([sample_residuals(op, x) for x in trials], axis=0).tolist()
        )
    return Residuals(
        *np.mean([rv for _, rv in piecewise(op, inst, _MAX_PIECES)], axis=0).tolist()
    )


def piecewise(
    op: "Realignment", inst: Any, count: int
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the time and residuals of up to ``count`` pieces, spread over the data."""
    validate_type(inst, INSTANCES, "inst")
    names = op.ch_names_out
    binding = Binding(op, inst.ch_names, inst.info["bads"], [], names, "ignore")
    for time, data in pieces(inst, count, demean=op.method != "knosche"):
        yield time, sample_residuals(op, binding.fitted(data))


def pieces(
    inst: Any, count: int, *, demean: bool
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield times, on the recording's clock, and data: trials or good stretches."""
    if isinstance(inst, mne.Evoked):
        yield inst.times[0], inst.data
    elif isinstance(inst, mne.BaseEpochs):
        if not inst.preload:
            inst = inst.copy().load_data()
        for index in _spread(len(inst), count):
            yield inst.events[index, 0] / raw_sfreq(inst), stored_data(inst)[index]
    else:
        good = good_mask(inst)
        length = int(np.clip(inst.info["sfreq"] / 2, 2, _MAX_SAMPLES))
        starts = np.arange(0, inst.n_times, length)
        usable = starts[np.logical_and.reduceat(good, starts)]
        starts = usable if usable.size else starts
        for start in starts[_spread(len(starts), count)]:
            data = inst.get_data(start=start, stop=start + length)
            if demean and data.shape[1] > 1:  # sensors' offsets are not fields
                data = data - data.mean(axis=1, keepdims=True)
            yield inst.first_time + start / inst.info["sfreq"], data


def sample_residuals(op: "Realignment", data: np.ndarray) -> np.ndarray:
    """Return the three residuals of the fitted channels by times."""
    # FieldTrip adds tesla to tesla per metre; we compare channels by their noise.
    scale = np.ones(len(data)) if op.method == "knosche" else op._level_in
    data = data[:, np.isfinite(data).all(axis=0) & data.any(axis=0)]
    if not data.size:
        return np.zeros(3)
    out = op._fitted_matrix @ data

    def percent(other: np.ndarray, rows: Any = slice(None)) -> float:
        weights = scale[rows] ** -2.0
        power = weights @ np.abs(data[rows]) ** 2
        return 100 * np.mean(weights @ np.abs(data[rows] - other) ** 2 / power)

    both = op._carried >= 0
    change = percent(out[both], op._carried[both]) if both.any() else np.nan
    return np.array([change, percent(op._fit @ data), percent(op._back @ out)])


def _spread(length: int, count: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, count)).round().astype(int)
