"""What the methods have in common: their interface, and the model for checking data."""

from typing import NamedTuple, Protocol

import numpy as np

from .._records import FieldModel
from ..arrays._pair import ArrayPair
from ._expected import channel_noise


class Solution(NamedTuple):
    """The operator from the fitted channels, and what it takes to verify it."""

    matrix: np.ndarray
    model: FieldModel
    expected_error: float
    reg: float
    sss: dict | None = None  # the multipoles that the output consists of, if it does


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


def rows_by_type(pair: ArrayPair, rows: np.ndarray) -> list[np.ndarray]:
    """Split outputs into planar gradiometers, other MEG channels and references."""
    kinds = np.array(pair.destination.chantype)[pair.rows_out[rows]]
    keys = 2 * np.char.startswith(kinds, "ref") + (kinds == "megplanar")
    return [rows[keys == key] for key in np.unique(keys)]
