"""Realignment of a head that moves during the recording."""

from functools import partial
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._mne import raw_sfreq, validate_type, warn
from .._typing import (
    CovarianceLike,
    Instance,
    Picks,
    TransformLike,
    Verbose,
)
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..realignment import _apply
from ..realignment._arrays import INSTANCES, Sensors, place
from ..realignment._binding import Binding, BlockFunction
from ..realignment._destination import Destination
from ..realignment._make import build
from ..realignment._mean import mean_position
from ..realignment._options import Method, Options, Reg
from ..realignment._pair import match
from ..realignment._verify import Residuals, piecewise
from ..sensors._info import at_position
from ._blend import Blend
from ._displacement import displacements, extremes, share_operators
from ._head_pos import HeadPos, Trajectory, runs
from ._options import Interp, Tracking

_STILL = 1e-4  # a smaller movement than this, in metres, reuses the last operator
_WITHIN_TRIAL = 0.002


class MovingRealignment:
    """A realignment that follows the head, from :func:`make_moving_realignment`.

    Attributes
    ----------
    times : array, shape (n_positions,)
        When the head was at each position, in seconds that include ``first_samp``.
    positions : array, shape (n_positions, 4, 4)
        The device-to-head transforms that were usable.
    distances : array, shape (n_positions,)
        How far the brain's surface is from the destination, as an RMS in metres. For
        another array, it is measured from the mean position.
    weights : array, shape (n_positions,)
        Each position's share of the good recording time.
    mean : Realignment
        The operator at the mean position, with the output's ``info`` and channels.
    annotations : mne.Annotations
        The stretches that ``apply`` marks as bad, with onsets like ``times``.
    max_distance : float
        The distance past which it does so.
    """

    def __init__(
        self,
        inst: Any,
        source: Any,
        destination: Any,
        trajectory: Trajectory,
        options: Options,
        tracking: Tracking,
    ) -> None:
        interp, max_distance = tracking.interp, tracking.max_distance
        self.times, self.positions = trajectory.times, trajectory.positions
        self.max_distance, self._trajectory, self._interp = (
            max_distance,
            trajectory,
            interp,
        )
        seconds = trajectory.good_seconds(inst, interp)
        if not seconds.any():
            raise ValueError("The recording is annotated as bad throughout.")
        center = mean_position(self.positions, seconds)
        if isinstance(destination, str) and destination == "mean":
            destination = center
        pair = match(_placed(source, center), destination, options)

        goal = center if pair.motion is None else pair.motion @ center
        self.distances = displacements(self.positions, goal)
        near = self.distances <= max_distance
        if (seconds * near).any():
            seconds = seconds * near
        self.weights = seconds / seconds.sum()
        self._motions = self.positions @ np.linalg.inv(center)
        self._remaining = self.distances * (pair.motion is not None)
        nearest = extremes(self._motions[seconds > 0])
        note = f", following {len(self.times)} head positions"
        self.mean, self._solver = build(pair, options, nearest, note)
        self._shared = share_operators(
            self.positions, 0 if options.method == "knosche" else _STILL
        )
        self._gains: dict[int, float] = {}
        self.annotations = self._bad_stretches(~near)

    def __repr__(self) -> str:
        return (
            f"<MovingRealignment | {self.mean.method}, {len(self.times)} positions, "
            f"up to {1e3 * self.distances.max():.1f} mm from the destination>"
        )

    @property
    def position_noise_gain(self) -> np.ndarray:
        """The RMS factor on white sensor noise, at each position."""
        for index in set(self._shared) - set(self._gains):
            self._matrix(index)
        return np.array([self._gains[index] for index in self._shared])

    @property
    def noise_gain(self) -> float:
        """The RMS factor on white sensor noise, over the good recording time."""
        return float(np.sqrt(self.weights @ self.position_noise_gain**2))

    @mne.verbose
    def apply(
        self, inst: Any, *, on_mismatch: str = "raise", verbose: Any = None
    ) -> Any:
        """Return a realigned copy of data.

        Parameters
        ----------
        inst : Raw | Epochs | Covariance
            The recording, or any part of it. A Raw gains ``annotations``, and is
            streamed unless it is loaded. Epochs lose the trials in those stretches,
            with the reason in ``drop_log``. A covariance is averaged over the movement.
        on_mismatch : "raise" | "warn" | "ignore"
            What to do if the data have applied projectors that the source lacks.
        verbose : bool | str | int | None
            MNE's logging level.

        Returns
        -------
        inst : Raw | Epochs | Covariance
            A new object.
        """
        validate_type(inst, (mne.io.BaseRaw, mne.BaseEpochs, mne.Covariance), "inst")
        if isinstance(inst, mne.Covariance):
            shares = np.bincount(self._shared, self.weights)
            weighted = (
                (shares[i], self._matrix(i)) for i in np.flatnonzero(shares).tolist()
            )
            return _apply.realign_covariance(inst, self.mean, weighted, on_mismatch)
        binding, info = Binding.to_info(self.mean, inst.info, on_mismatch)
        blend = Blend(self, binding, inst.info["sfreq"])
        if isinstance(inst, mne.BaseEpochs):
            out = _apply.realign_epochs(
                inst, binding, info, partial(self._for_trial, inst, blend)
            )
            return self._drop_bad_trials(out)
        out = _apply.realign_raw(inst, binding, info, partial(blend, inst.first_time))
        end = (inst.last_samp + 1) / inst.info["sfreq"]
        for stretch in self.annotations:
            start = max(stretch["onset"], inst.first_time)
            duration = min(stretch["onset"] + stretch["duration"], end) - start
            if duration > 0:
                out.annotations.append(start, duration, stretch["description"])
                logger.info(
                    f"    {stretch['description']}: {duration:.1f} s from {start:.1f} s"
                )
        return out

    def verify(self, inst: Any) -> Residuals:
        """Measure how well the model suits the data, at the mean position.

        Parameters
        ----------
        inst : Raw | Epochs
            Data before realignment.

        Returns
        -------
        residuals : Residuals
            As from :meth:`Realignment.verify`.
        """
        return self.mean.verify(inst)

    def residuals_over_time(
        self, inst: Any, n_points: int = 200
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
        times, values = zip(*piecewise(self.mean, inst, n_points), strict=True)
        return np.array(times), np.array(values)[:, 1]

    def plot(self, inst: Any = None, *, show: bool = True) -> Any:
        """Plot the movement and noise gain over time.

        Parameters
        ----------
        inst : Raw | Epochs | None
            Data before realignment, to add the residual.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz import plot_movement

        return plot_movement(self, inst, show=show)

    def _matrix(self, index: int) -> np.ndarray:
        matrix = self._solver.matrix(self._motions[index], self._remaining[index])
        powers = matrix**2 @ self.mean.inputs.noise**2 / self.mean.outputs.noise**2
        self._gains[index] = float(
            np.sqrt(powers[self.mean.outputs.types != "ref_meg"].mean())
        )
        return matrix

    def _for_trial(
        self, epochs: mne.BaseEpochs, blend: Blend, event: int
    ) -> BlockFunction:
        onset = event / raw_sfreq(epochs)
        if self.mean.method != "knosche" and len(self.times) != len(epochs.events):
            return partial(blend, onset + epochs.tmin)
        # One position for the trial: the last one before its event.
        times = onset + np.array(
            [np.clip(0, epochs.tmin, epochs.tmax), epochs.tmin, epochs.tmax]
        )
        held, first, last = np.maximum(
            np.searchsorted(self.times, times + 0.5 / raw_sfreq(epochs)) - 1, 0
        )
        moved = displacements(
            self.positions[first : last + 1], self.positions[held]
        ).max()
        if moved > _WITHIN_TRIAL and len(self.times) != len(epochs.events):
            warn(
                f"The head moves over {1e3 * _WITHIN_TRIAL:.0f} mm within some "
                "trials, which method='knosche' ignores. The default method follows "
                "it."
            )
        return _apply.Product(blend.matrix(self._shared[held]))

    def _drop_bad_trials(self, epochs: mne.BaseEpochs) -> mne.BaseEpochs:
        count = len(epochs)
        for stretch in self.annotations:
            onsets = epochs.events[:, 0] / raw_sfreq(epochs)
            hit = onsets + epochs.tmax >= stretch["onset"]
            hit &= onsets + epochs.tmin < stretch["onset"] + stretch["duration"]
            epochs.drop(hit, reason=stretch["description"])
        if len(epochs) < count:
            warn(
                f"{count - len(epochs)} of {count} trials were dropped for their head "
                "position; see drop_log."
            )
        return epochs

    def _bad_stretches(self, far: np.ndarray) -> mne.Annotations:
        # A position holds sway from halfway since the last to halfway until the next.
        edges = np.r_[
            min(self.times[0], 0), (self.times[1:] + self.times[:-1]) / 2, 1e9
        ]
        reason = f"BAD_head_over_{1e3 * self.max_distance:g}mm_away"
        annotations = mne.Annotations([], [], [])
        for start, stop in (edges[run] for run in runs(far)):
            annotations.append(start, stop - start, reason)
        for start, stop in self._trajectory.unknown:
            annotations.append(start, stop - start, "BAD_head_position_unknown")
        return annotations


@mne.verbose
@Options.document
@Tracking.document
def make_moving_realignment(
    inst: mne.io.BaseRaw | mne.BaseEpochs,
    destination: Destination,
    head_pos: HeadPos,
    *,
    source: Sensors | None = None,
    denoise: bool = False,
    auto_bads: bool = False,
    max_noise_gain: float | None = None,
    data_cov: CovarianceLike | None = None,
    noise_cov: CovarianceLike | None = None,
    picks: Picks = None,
    trust_position: bool = False,
    method: Method = Options.method,
    bem: HeadModelLike | None = None,
    trans: TransformLike | None = None,
    headshape: HeadShapeLike | None = None,
    inward_shift: float | None = None,
    n_dipoles: int = Options.n_dipoles,
    prune_ratio: float = Options.prune_ratio,
    reg: Reg = Options.reg,
    interp: Interp = Tracking.interp,
    max_distance: float = Tracking.max_distance,
    verbose: Verbose = None,
) -> MovingRealignment:
    """Build a realignment that follows the head through a recording.

    Parameters
    ----------
    inst : Raw | Epochs
        The recording.
    destination : object
        As in :func:`make_realignment`, or ``"mean"`` for the mean of the positions,
        weighted by good time.
    head_pos : array, shape (n_positions, 10) | path-like | "chpi" | "ctf"
        MNE's table of head positions or a ``.pos`` file; or have MNE compute it, from
        Neuromag's or CTF's continuous localisation.
    source : Info | Grad | None
        The sensors, if ``inst.info`` does not describe them in full.
    {Options}
    {Tracking}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    op : MovingRealignment
        The operator.
    """
    options = Options.from_arguments(locals())
    tracking = Tracking.from_arguments(locals())
    return build_moving(inst, destination, head_pos, source, options, tracking)


def build_moving(
    inst: Instance,
    destination: Destination,
    head_pos: HeadPos,
    source: Sensors | None,
    options: Options,
    tracking: Tracking,
) -> MovingRealignment:
    """Build the operator that follows a table of head positions."""
    trajectory = Trajectory.of(inst, head_pos)
    source = inst if source is None else source
    return MovingRealignment(inst, source, destination, trajectory, options, tracking)


def _placed(source: Any, position: np.ndarray) -> Any:
    """Put an Info's or a Grad's sensors at a device-to-head position."""
    source = source.info if isinstance(source, INSTANCES) else source
    if isinstance(source, mne.Info):
        return at_position(source, position)
    if source.info is None:  # FieldTrip's array: the positions move it as it stands
        return source.transform(position)
    return place(source, source.info, position)
