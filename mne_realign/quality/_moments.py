"""The averages and covariances of a run's halves, and how alike those of runs are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeAlias

import mne
import numpy as np

from .._geometry import unit_vectors
from .._names import find_names
from ..realignment._projectors import proj_vectors
from ..realignment.arrays._arrays import as_grad
from ._signals import band_coefficients, interference_basis, type_medians
from ._trials import Trials

Basis: TypeAlias = Literal["evoked", "covariance"]

_ROOM_ORDER = 2  # uniform fields and first gradients, which take little of the brain
_EMPTY = 1e-8  # of the mean power: below it, a direction was removed by SSP or SSS
_SHARED = 0.02  # how much of a direction the runs must hold, for the fit to use it


class Moments(NamedTuple):
    """What is kept of a run, with its first and second half along the first axis."""

    evoked: np.ndarray  # (2, n_channels, n_coefficients), the events side by side
    covariance: np.ndarray  # (2, n_channels, n_channels)

    def mapped(self, matrix: np.ndarray) -> Self:
        """Return the moments of the data times a matrix."""
        return type(self)(matrix @ self.evoked, matrix @ self.covariance @ matrix.T)

    def pick(self, rows: np.ndarray) -> Self:
        """Return the moments of some channels."""
        return type(self)(self.evoked[:, rows], self.covariance[:, rows][:, :, rows])


@dataclass(frozen=True)
class RunMoments:
    """One run's moments, and the covariance of its output with its input."""

    before: Moments
    after: Moments
    cross: np.ndarray  # (n_after, n_before)

    @classmethod
    def read(
        cls,
        run: Trials,
        groups: Sequence[np.ndarray],
        names: tuple[list[str], list[str]],
        count: int,
    ) -> Self:
        """Go once through some groups of trials, keeping ``count`` coefficients."""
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
        both = Moments(evoked.reshape(2, size, -1), covariance)
        first, second = np.split(np.arange(size), [len(rows_in)])
        cross = covariance.sum(axis=0)[np.ix_(second, first)]
        return cls(both.pick(first), both.pick(second), cross)


def channel_levels(
    runs: Sequence[Moments], info: mne.Info, names: list[str]
) -> np.ndarray:
    """Return each channel's scale: its amplitude, but at least its type's median."""
    levels = np.sqrt(sum(np.einsum("hii->i", run.covariance) for run in runs))
    levels = levels.clip(
        type_medians(levels, info, find_names(names, info["ch_names"]))
    )
    if not levels.all():
        raise ValueError("The runs' MEG channels are flat, or hold NaN throughout.")
    return levels


def cleaner(
    infos: Sequence[mne.Info], names: list[str], levels: np.ndarray
) -> np.ndarray:
    """Return the matrix that scales the channels, and removes the room and all SSP."""
    grad = as_grad(infos[0], trust_position=True).pick(names)
    projs = [proj for info in infos for proj in info["projs"]]
    basis = interference_basis(grad, proj_vectors(projs, names), levels, _ROOM_ORDER)
    return (np.eye(len(names)) - basis @ basis.T) / levels


def shared_map(runs: Sequence[RunMoments], levels: np.ndarray) -> np.ndarray:
    """Return the one matrix that comes closest to what was done to every run.

    Run i was multiplied by M_i = C_yx C_xx^+, on the directions P_i = C_xx C_xx^+ that
    its data hold. The matrix is their mean, (sum M_i) (sum P_i)^+.
    """
    maps, held = [], []
    for run in runs:
        covariance = run.before.covariance.sum(axis=0) / np.outer(levels, levels)
        powers, vectors = np.linalg.eigh(covariance)
        used = powers > _EMPTY * powers.mean()
        powers, vectors = powers[used], vectors[:, used]
        maps.append(run.cross / levels @ vectors / powers @ vectors.T)
        held.append(vectors @ vectors.T)
    inverse = np.linalg.pinv(np.mean(held, axis=0), _SHARED, hermitian=True)
    return np.mean(maps, axis=0) @ inverse / levels


def correlations(runs: Sequence[Moments], basis: Basis) -> tuple[np.ndarray, float]:
    """Return each run's mean correlation with the others, and that within runs.

    Both are between halves of runs, so that they rest on as many trials.
    """
    if basis == "evoked":
        vectors = [run.evoked.reshape(2, -1) for run in runs]
    else:  # the diagonal holds each sensor's own noise, which no position changes
        rows, columns = np.triu_indices(runs[0].covariance.shape[1], 1)
        vectors = [run.covariance[:, rows, columns] for run in runs]
    halves = unit_vectors(np.array(vectors))
    means = halves.mean(axis=1)
    products = means @ means.T
    between = (products.sum(axis=1) - products.diagonal()) / (len(runs) - 1)
    return between, float(np.sum(halves[:, 0] * halves[:, 1], axis=1).mean())
