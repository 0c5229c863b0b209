"""What the methods have in common: their interface, and the model for checking data."""

from typing import NamedTuple, Protocol

import numpy as np

from .._records import FieldModel
from ..arrays._pair import ArrayPair
from ._expected import channel_noise

_CUT_COST = 0.1  # of the squared error, so 5 % of the error
_HIGHEST_CUT = 0.3  # a direction that passes more is not shrunk enough to matter


class Solution(NamedTuple):
    """The operator from the fitted channels, and what it takes to verify it."""

    matrix: np.ndarray
    model: FieldModel
    expected_error: float
    reg: float


class Solver(Protocol):
    """Solves for one destination, from the source array at any position."""

    def solve(self) -> Solution:
        """Return the operator from where the source is."""

    def matrix(self, motion: np.ndarray) -> np.ndarray:
        """Return the matrix alone, with the source array moved."""


def noise_levels(pair: ArrayPair) -> tuple[np.ndarray, np.ndarray]:
    """Return the nominal noise of the fitted inputs and of the outputs."""
    return (
        channel_noise(pair.source)[pair.rows_in],
        channel_noise(pair.destination)[pair.rows_out],
    )


def pairing(pair: ArrayPair) -> np.ndarray:
    """Return the matrix that takes each fitted sensor to itself, among the outputs."""
    return (pair.same_sensor[:, np.newaxis] == np.arange(len(pair.rows_in))).astype(
        float
    )


def output_groups(pair: ArrayPair) -> list[np.ndarray]:
    """Split the outputs by type of channel, and into measured and rebuilt ones."""
    kinds = np.array(pair.destination.chantype)[pair.rows_out]
    keys = 4 * np.char.startswith(kinds, "ref") + 2 * (kinds == "megplanar")
    keys += pair.same_sensor < 0
    return [np.flatnonzero(keys == key) for key in np.unique(keys)]


def cut_rank(
    matrix: np.ndarray, fields: np.ndarray, target: np.ndarray, least: float
) -> np.ndarray:
    """Drop the weakest directions of an operator that takes ``fields`` to ``target``.

    They add next to nothing to the field, but the estimate has shrunk them, and MNE's
    whitener would blow them up into a mismatch with its forward model. All go whose
    singular values are under ``least``, and more while that costs little accuracy. The
    cut also leaves a clear gap, at which MNE finds the rank.
    """
    powers, vectors = np.linalg.eigh(matrix @ matrix.T)
    wanted = vectors.T @ target
    errors = np.sum((wanted - (vectors.T @ matrix) @ fields) ** 2, axis=1)
    added = np.cumsum(np.sum(wanted**2, axis=1) - errors)
    cheap = np.maximum.accumulate(added) < _CUT_COST * errors.sum()
    basis = vectors[:, (powers > least**2) & ~(cheap & (powers < _HIGHEST_CUT**2))]
    return basis @ (basis.T @ matrix)
