"""The operator that follows a moving head."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, TypeVar, get_args

import mne
import numpy as np

from .._mne import validate_type
from .._typing import OnMismatch, Verbose
from ..io._files import PathLike
from ..realignment._operator import Realignment
from ..realignment._records import channel_gains, gains_by_type
from ..realignment._storage import from_entries, open_archive, to_entries, write_archive
from ..realignment._verify import Residuals, piecewise
from ._apply import move_covariance, move_recording
from ._course import Course
from ._forward import move_forward
from ._matrices import Matrices
from ._schema import MARK, from_moving_entries, moving_entries
from .tracking._clock import Recording, sample_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Movable = TypeVar(
    "Movable", mne.io.BaseRaw, mne.BaseEpochs, mne.Covariance, mne.Forward
)
_MOST_FILTERED = 40  # stretches, each of which costs a call to filter_chpi


class MovingRealignment:
    """A realignment that follows the head through one run.

    Get one from :func:`make_moving_realignment` or :func:`read_realignment`.

    Attributes
    ----------
    mean : Realignment
        The operator at the mean position.
    times : array, shape (n_positions,)
        When the head was at each position, in seconds that include ``first_samp``.
    positions : array, shape (n_positions, 4, 4)
        The device-to-head transforms that were usable.
    distances : array, shape (n_positions,)
        How far the brain's surface is from the destination, as an RMS in metres. For
        another array, it is measured from the mean position.
    weights : array, shape (n_positions,)
        Each position's share of the good recording time.
    annotations : mne.Annotations
        The stretches that ``apply`` marks as bad, with onsets like ``times``.
    max_distance : float
        The distance past which it does so.
    duration : float
        The seconds of data that the operator was made for.
    bad_seconds : dict
        How many of them each kind of annotation covers.
    bad_fraction : float
        The share of them that any does.
    ch_names_in, ch_names_out, info, method, reg, rank, suspects, source_pos : object
        Those of ``mean``.
    expected_error, distance, angle : float
        Those of ``mean``.
    course : object
        The record behind these. Its contents are private.
    """

    def __init__(self, mean: Realignment, course: Course, matrices: Matrices) -> None:
        self.mean, self.course, self._matrices = mean, course, matrices
        trajectory, bad = course.trajectory, course.trajectory.bad
        self.times, self.positions = trajectory.times, trajectory.positions
        self.distances, self.weights = course.distances, course.weights
        self.max_distance = course.options.max_distance
        self.annotations = mne.Annotations(
            [stretch.start for stretch in bad],
            [stretch.stop - stretch.start for stretch in bad],
            [stretch.description for stretch in bad],
        )
        self.duration = trajectory.duration
        self.bad_seconds = trajectory.seconds_by_mark()
        self.bad_fraction = trajectory.bad_seconds() / self.duration
        self.ch_names_in, self.ch_names_out = mean.ch_names_in, mean.ch_names_out
        self.info, self.method, self.reg = mean.info, mean.method, mean.reg
        self.rank, self.suspects = mean.rank, mean.suspects
        self.source_pos, self.expected_error = mean.source_pos, mean.expected_error
        self.distance, self.angle = mean.distance, mean.angle

    def __repr__(self) -> str:
        return (
            f"<MovingRealignment | {self.method}, {len(self.times)} positions, up to "
            f"{1e3 * self.distances.max():.1f} mm from the destination>"
        )

    @cached_property
    def _noise_powers(self) -> np.ndarray:
        """The squared factor on white sensor noise, for each blend and output."""
        blends = map(self._matrices.blend, range(self._matrices.weights.shape[0]))
        return np.array([channel_gains(self.mean, m) ** 2 for m in blends], np.float32)

    @property
    def position_noise_gain(self) -> np.ndarray:
        """The RMS factor on white sensor noise, at each position."""
        powers = self._noise_powers[:, self.mean.outputs.types != "ref_meg"]
        return np.sqrt(powers.mean(axis=1, dtype=float))[self._matrices.blend_of]

    @property
    def channel_noise_gain(self) -> np.ndarray:
        """The same for each of ``ch_names_out``, over the good recording time."""
        shares = np.bincount(self._matrices.blend_of, self.weights)
        return np.sqrt(shares @ self._noise_powers)

    @property
    def noise_gain(self) -> float:
        """The same as an RMS over the MEG channels and the good recording time."""
        return float(np.sqrt(self.weights @ self.position_noise_gain**2))

    @property
    def noise_gain_by_type(self) -> dict[str, float]:
        """The same for ``"mag"`` and ``"grad"`` apart, where the output has them."""
        return gains_by_type(self.mean, self.channel_noise_gain)

    @mne.verbose
    def apply(
        self,
        inst: Movable,
        *,
        on_mismatch: OnMismatch = "raise",
        verbose: Verbose = None,
    ) -> Movable:
        """Return a realigned copy of data.

        Parameters
        ----------
        inst : Raw | Epochs | Covariance | Forward
            The run, or any part of it. A Raw gains ``annotations``, and is streamed
            unless it is loaded. Epochs lose the trials in those stretches, with the
            reason in ``drop_log``. An empty room, which has no head position, goes
            through the whole of the run's movement, whatever its length and rate. A
            covariance is averaged over the movement, and so is a forward model that was
            made from the run's Info.
        on_mismatch : "raise" | "warn" | "ignore"
            What to do if the data are of another run or time, or have applied
            projectors that the source lacks. Unless they raise, data with another head
            position are taken for an empty room.
        verbose : bool | str | int | None
            MNE's logging level.

        Returns
        -------
        inst : Raw | Epochs | Covariance | Forward
            A new object.
        """
        if isinstance(inst, mne.Evoked):
            raise TypeError(
                "An average has lost its trials' times, so realign before averaging."
            )
        validate_type(inst, (*get_args(Recording), mne.Covariance, mne.Forward), "inst")
        if isinstance(inst, mne.Forward):
            return move_forward(
                self.mean, self.course, self._matrices, inst, on_mismatch
            )
        parts = self.mean, self.course, self._matrices
        if isinstance(inst, mne.Covariance):
            return move_covariance(*parts, inst, on_mismatch)
        if isinstance(inst, mne.Forward):
            return move_forward(*parts, inst, on_mismatch)
        return move_recording(*parts, inst, on_mismatch)

    def verify(self, inst: Recording | np.ndarray) -> Residuals:
        """Measure how well the model suits the data, at the mean position.

        Parameters
        ----------
        inst : Raw | Epochs | array
            Data before realignment.

        Returns
        -------
        residuals : Residuals
            As from :meth:`Realignment.verify`.
        """
        return self.mean.verify(self.course.to_judge(inst))

    def residuals_over_time(
        self, inst: Recording, n_points: int = 200
    ) -> tuple[np.ndarray, np.ndarray]:
        """Follow the share of the data that the model does not explain.

        Parameters
        ----------
        inst : Raw | Epochs
            Data before realignment.
        n_points : int
            At most how many stretches or trials to measure.

        Returns
        -------
        times : array
            In seconds, like ``times``.
        misfit : array
            In percent, against the model at the mean position.
        """
        clean = self.course.to_judge(inst)
        count = n_points if clean is inst else min(n_points, _MOST_FILTERED)
        times, found = map(
            np.array, zip(*piecewise(self.mean, clean, count), strict=True)
        )
        if isinstance(inst, mne.io.BaseRaw):
            spans, sfreq = self.course.spans_of(inst, "ignore"), inst.info["sfreq"]
            if spans is not None:
                samples = np.round((times - inst.first_time) * sfreq)
                times = sample_times(spans, sfreq, samples)
        return times, found[:, 1]

    def plot(self, inst: Recording | None = None, *, show: bool = True) -> Figure:
        """Plot the movement and noise gain over time.

        Parameters
        ----------
        inst : Raw | Epochs | None
            Data before realignment, to add the misfit.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure, with bad stretches shaded.
        """
        from ._plot import draw_movement  # matplotlib is slow to import

        misfit = None if inst is None else self.residuals_over_time(inst)
        return draw_movement(self.course, self.position_noise_gain, misfit, show)

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the operator, for :func:`read_realignment`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-realign.npz``. It holds ``info``, and
            so whatever that says about the subject.
        overwrite : bool
            Whether to replace an existing file.
        """
        entries = to_entries(self.mean) | moving_entries(self.course, self._matrices)
        write_archive(fname, entries, overwrite)


def read_realignment(fname: PathLike) -> Realignment | MovingRealignment:
    """Read an operator that its ``save`` method wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    op : Realignment | MovingRealignment
        The operator, of the kind that was saved.
    """
    with open_archive(fname) as entries:
        op = Realignment(**from_entries(entries))
        if MARK in entries:
            return MovingRealignment(op, *from_moving_entries(entries, op))
        return op
