"""The averages and covariances of a run's halves, and how alike those of runs are."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from .._geometry import unit_vectors
from .._names import find_names
from ._signals import band_coefficients
from ._trials import Trials

Basis: TypeAlias = Literal["evoked", "covariance"]


class Moments(NamedTuple):
    """What is kept of a run, with its first and second half along the first axis."""

    evoked: np.ndarray  # (2, n_channels, n_coefficients), the events side by side
    covariance: np.ndarray  # (2, n_channels, n_channels)

    def mapped(self, matrix: np.ndarray) -> Self:
        """Return the moments of the data times a matrix."""
        return type(self)(matrix @ self.evoked, matrix @ self.covariance @ matrix.T)


def read_moments(
    run: Trials,
    groups: Sequence[np.ndarray],
    names: tuple[list[str], list[str]],
    count: int,
) -> Moments:
    """Go once through some groups of trials, keeping ``count`` coefficients of each.

    The channels are those of ``names[0]`` as recorded, then ``names[1]`` as realigned.
    """
    rows_in = find_names(names[0], run.before.ch_names)
    rows_out = find_names(names[1], run.after.ch_names)
    size, seconds = len(rows_in) + len(rows_out), run.window[1] - run.window[0]
    evoked = np.zeros((2, size, len(groups), count))
    covariance = np.zeros((2, size, size))
    for place, group in enumerate(groups):
        for half, trials in enumerate(np.array_split(group, 2)):
            total = np.zeros((size, count))
            for trial in trials.tolist():
                before, after = run.read(trial)
                data = np.vstack([before[rows_in], after[rows_out]])
                if not np.isfinite(data).all():
                    continue
                data = band_coefficients(data, seconds)[:, :count]
                # Trials count alike, so that one with a blink decides nothing.
                # Where there are planar gradiometers, their unit rules this sum.
                data /= np.linalg.norm(data[: len(rows_in)]) or np.inf
                total += data
                covariance[half] += data @ data.T
            evoked[half, :, place] = total / np.sqrt(len(trials))
    return Moments(evoked.reshape(2, size, -1), covariance)


def correlations(runs: Sequence[Moments], basis: Basis) -> tuple[np.ndarray, float]:
    """Return each run's mean correlation with the others, and that within runs.

    Both are between halves of runs, so that they rest on as many trials.
    """
    halves = unit_vectors(np.array([getattr(x, basis).reshape(2, -1) for x in runs]))
    means = halves.mean(axis=1)
    products = means @ means.T
    between = (products.sum(axis=1) - products.diagonal()) / (len(runs) - 1)
    return between, float(np.sum(halves[:, 0] * halves[:, 1], axis=1).mean())
