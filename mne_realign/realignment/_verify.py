"""Residual variances: how far data change, and how well the model holds them."""

from collections.abc import Iterator
from typing import NamedTuple, get_args

import numpy as np

from .._mne import validate_type
from .._typing import Instance
from ._records import Operator, fitted_matrix
from .output._binding import Binding
from .screening._sampling import pieces

_MAX_PIECES = 20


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


def residuals(op: Operator, inst: Instance | np.ndarray) -> Residuals:
    """Verify an operator on an instance, or on an array of its input channels."""
    if isinstance(inst, np.ndarray):
        data = op.inputs.select_fitted(inst)
        trials = data.reshape(-1, *data.shape[-2:])
        return Residuals(
            *np.mean([sample_residuals(op, x) for x in trials], axis=0).tolist()
        )
    return Residuals(
        *np.mean([rv for _, rv in piecewise(op, inst, _MAX_PIECES)], axis=0).tolist()
    )


def piecewise(
    op: Operator, inst: Instance, count: int
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the time and residuals of up to ``count`` pieces, spread over the data."""
    validate_type(inst, get_args(Instance), "inst")
    names = op.outputs.names
    binding = Binding(op, inst.ch_names, inst.info["bads"], [], names, "ignore")
    for time, data in pieces(inst, count, demean=op.summary.method != "knosche"):
        yield time, sample_residuals(op, binding.fitted(data))


def sample_residuals(op: Operator, data: np.ndarray) -> np.ndarray:
    """Return the three residuals of the fitted channels by times."""
    # FieldTrip adds tesla to tesla per metre; we compare channels by their noise.
    scale = np.ones(len(data)) if op.summary.method == "knosche" else op.inputs.noise
    data = data[:, np.isfinite(data).all(axis=0) & data.any(axis=0)]
    if not data.size:
        return np.zeros(3)
    out = fitted_matrix(op) @ data

    def percent(other: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        weights = scale[rows] ** -2.0
        power = weights @ np.abs(data[rows]) ** 2
        return 100 * np.mean(weights @ np.abs(data[rows] - other) ** 2 / power)

    both = op.outputs.same_sensor >= 0
    change = percent(out[both], op.outputs.same_sensor[both]) if both.any() else np.nan
    return np.array(
        [change, percent(op.model.fit @ data), percent(op.model.back @ out)]
    )
