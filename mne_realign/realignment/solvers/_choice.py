"""Set up the solver that the options call for."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._typing import Instance
from ...sensors._grad import Grad
from .._options import Options
from ..arrays._pair import ArrayPair
from ..screening._statistics import data_covariance, room_covariance
from ._denoising import DenoisingSolver
from ._expected import ExpectedFields
from ._regularized import RegularizedSolver
from ._shared_filter import SharedFilter, SharedFilterSolver, options_to_meeting
from ._solver import Solver
from ._subspace import Subspace, output_subspace


def regularized_solver(
    pair: ArrayPair,
    expected_at: Callable[[Grad], ExpectedFields],
    options: Options,
    data: Sequence[Instance],
    moving: bool,
) -> Solver:
    """Return the default or a denoising solver, given the fields for a destination."""
    expected = expected_at(pair.destination)
    room_cov = room_covariance(pair, options.noise_cov)
    if not options.denoise:
        subspace = output_subspace(pair, options.max_noise_gain, moving=moving)
        return RegularizedSolver(pair, expected, subspace, options, room_cov)
    # Checks of the data mean the same with and without denoising.
    whole = Subspace(np.arange(len(pair.rows_out)))
    model = RegularizedSolver(pair, expected, whole, options, None).field_model()
    if isinstance(shared := options.data_cov, SharedFilter):
        first = ArrayPair.match(pair.source, shared.meeting, pair.names_fitted, None)
        plain = options_to_meeting(options)
        solver = regularized_solver(first, expected_at, plain, (), moving)
        return SharedFilterSolver(pair, first, solver, shared, model)
    covariance = data_covariance(pair, data, options.data_cov)
    return DenoisingSolver(
        pair, expected, model, covariance, room_cov, options.max_noise_gain
    )
