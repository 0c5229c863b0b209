"""Denoise several runs alike: each is moved to one place, and one filter follows.

A filter of its own would treat each run differently, and a contrast between the runs
would show that difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._names import require_names
from ...sensors._grad import Grad
from .._options import Options
from .._records import FieldModel, Operator, fitted_matrix
from ..arrays._pair import ArrayPair
from ._solver import Solution, Solver


@dataclass(frozen=True, eq=False)
class SharedFilter:
    """The operator that denoises data from ``meeting``. It stands in ``data_cov``."""

    meeting: Grad
    op: Operator


def options_to_meeting(options: Options) -> Options:
    """Return the options of the first step, which adds no noise if that is limited."""
    gain = options.max_noise_gain and 1.0
    return replace(options, denoise=False, data_cov=None, max_noise_gain=gain)


class SharedFilterSolver:
    """Follow a solver from the source to the meeting place by the shared filter."""

    def __init__(
        self,
        pair: ArrayPair,
        to_meeting: ArrayPair,
        solver: Solver,
        shared: SharedFilter,
        model: FieldModel,
    ) -> None:
        self._solver, self._summary, self._model = solver, shared.op.summary, model
        inputs, outputs = shared.op.inputs, shared.op.outputs
        rows = require_names(pair.names_out, outputs.names, "the runs' shared filter")
        self._filter = fitted_matrix(shared.op)[rows]
        self._order = np.ix_(
            require_names(inputs.fitted_names, to_meeting.names_out, "the destination"),
            require_names(pair.names_fitted, to_meeting.names_fitted, "the source"),
        )

    def solve(self) -> Solution:
        """Return the operator, with what it takes to verify it."""
        first = self._solver.solve()
        error = float(np.hypot(first.expected_error, self._summary.expected_error))
        matrix = self._filter @ first.matrix[self._order]
        return Solution(matrix, self._model, error, self._summary.reg)

    def matrix(self, motion: np.ndarray) -> np.ndarray:
        """Return the matrix alone, with the source array moved."""
        return self._filter @ self._solver.matrix(motion)[self._order]
