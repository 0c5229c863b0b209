"""The outcome of a coregistration."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from .._geometry import angle_degrees
from .._typing import Instance
from ..io._files import PathLike, atomic_write
from ..io._recording import get_info
from ._guard import MAX_RISK, length_advice
from ._pose import AXES, matrix_pose, mean_distance
from ._posterior import HARM
from ._runs import RunFrame, frame_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROFILE_OFFSETS = np.array([-6.0, -3.0, 0.0, 3.0, 6.0])  # mm or degrees


@dataclass(eq=False, repr=False)
class Coregistration:
    """A refined head-to-MRI transform. :func:`coregister` makes it.

    A pose is six numbers in the head frame: a shift of the sensors along x, y and z in
    millimetres, after a turn about those axes through ``pivot``, in degrees.

    Attributes
    ----------
    method : str
        ``"evidence"`` or ``"sam"``.
    start : Transform
        The head-to-MRI transform that was given.
    info : mne.Info
        The recording, or the first of several, unchanged.
    cortex : array, shape (n_points, 3)
        Points of the cortex, in metres in the MRI frame.
    pivot : array, shape (3,)
        The middle of the cortex, in metres in the head frame.
    candidate : Transform
        The movement, from head to head, at which the search ended, trusted or not. It
        comes from the data alone, whereas ``correction`` also weighs the start.
    reason : str | None
        Why the start was kept, or None if the data were informative.
    uncertainty : array, shape (6,)
        The standard error of each number in ``pose``. It is infinite if the start was
        kept.
    history : array, shape (n_steps, 7)
        Each pose that the search visited, and its score. The evidence score falls as
        the fit improves, and SAM's rises.
    margins, local_margins : array, shape (n_shuffles,)
        By how much the true normals beat each set that was shuffled among all vertices,
        and among neighbours. The guard goes by the first.
    error_mm : float
        How far ``trans`` is expected to leave the cortex from its true place, on
        average. It is infinite if the start was kept.
    data_error_mm : float
        The same for the data alone, trusted or not.
    risk : float
        The chance that the correction is over 0.5 mm worse than the start.
    cortex_confirmed : bool
        Whether the data show that the cortex is this person's, and that the model
        fits them. If they do not, the errors allow for another person's cortex.
    halves : array, shape (2, 6)
        The poses that the earlier and the later half of each run give. It is empty if
        the data came as a covariance.
    halves_apart_mm : float
        How far apart those put the cortex, or NaN. Over twice ``data_error_mm`` would
        be too far, so that is raised to half of it.
    minutes : float
        The length of the good data that were used.
    minutes_needed : float
        If the data are too weak, how many minutes of such data would give an error of
        1.5 mm (infinite beyond an hour), or would let the search begin. Otherwise zero.
    sam_trials : array, shape (n_trials, 8) | None
        With SAM's score, each trial's pass, SAM's six numbers, and the score.
    sam_scatters : list of array, shape (n_vertices, 2)
        With SAM's score, each vertex's angle and pseudo-z² at the end of each pass.
    """

    method: str
    start: mne.Transform
    info: mne.Info
    cortex: np.ndarray
    pivot: np.ndarray
    candidate: mne.Transform = field(
        default_factory=lambda: mne.Transform("head", "head")
    )
    reason: str | None = None
    uncertainty: np.ndarray = field(default_factory=lambda: np.full(6, np.inf))
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 7)))
    margins: np.ndarray = field(default_factory=lambda: np.empty(0))
    local_margins: np.ndarray = field(default_factory=lambda: np.empty(0))
    error_mm: float = math.inf
    data_error_mm: float = math.inf
    risk: float = math.nan
    cortex_confirmed: bool = False
    halves: np.ndarray = field(default_factory=lambda: np.empty((0, 6)))
    halves_apart_mm: float = math.nan
    minutes: float = 0.0
    minutes_needed: float = 0.0
    sam_trials: np.ndarray | None = None
    sam_scatters: list[np.ndarray] = field(default_factory=list)
    _frames: list[RunFrame] = field(default_factory=list)
    _weighed: np.ndarray | None = None  # the candidate, weighed against the start
    _score: Callable[[np.ndarray], float] | None = None  # of a pose

    @property
    def informative(self) -> bool:
        """Whether the guard trusts the correction. If not, nothing is changed."""
        return self.reason is None

    @property
    def correction(self) -> mne.Transform:
        """The movement of the sensors, from head to head; none unless informative."""
        matrix = self.candidate["trans"] if self._weighed is None else self._weighed
        return mne.Transform(
            "head", "head", matrix.copy() if self.informative else None
        )

    @property
    def trans(self) -> mne.Transform:
        """The corrected head-to-MRI transform, for the first run as it is."""
        matrix = self.start["trans"] @ self.correction["trans"]
        return mne.Transform("head", "mri", matrix)

    @property
    def dev_head_t(self) -> mne.Transform:
        """The corrected device-to-head transform, to use with ``start``, not ``trans``.

        This moves only the MEG sensors against the MRI, and leaves EEG electrodes and
        digitised points where they were. For other runs, see :meth:`dev_head_t_of`.
        """
        return self.dev_head_t_of(self.info)

    def trans_of(self, inst: Instance | mne.Info) -> mne.Transform:
        """Return the corrected head-to-MRI transform for a run of any fitted session.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | Info
            The run, as it was recorded.

        Returns
        -------
        trans : Transform
            It equals ``trans`` for the session of the first run.
        """
        change = frame_of(get_info(inst, "inst"), self._frames)
        return mne.Transform("head", "mri", self.trans["trans"] @ change)

    def dev_head_t_of(self, inst: Instance | mne.Info) -> mne.Transform:
        """Correct the device-to-head transform of a run of any fitted session.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | Info
            The run, as it was recorded. It is not changed.

        Returns
        -------
        dev_head_t : Transform
            To use with ``start``, not ``trans``.
        """
        info = get_info(inst, "inst")
        if info["dev_head_t"] is None:
            raise ValueError("The recording has no head position (dev_head_t).")
        position = frame_of(info, self._frames) @ info["dev_head_t"]["trans"]
        return mne.Transform("meg", "head", self.correction["trans"] @ position)

    @property
    def pose(self) -> np.ndarray:
        """The correction as three shifts (mm) and three turns (degrees)."""
        return matrix_pose(self.correction["trans"], self.pivot)

    @property
    def distance_mm(self) -> float:
        """How far the correction moves the cortex against the sensors, on average."""
        change = self.trans["trans"] @ np.linalg.inv(self.start["trans"])
        return 1e3 * mean_distance(change, self.cortex) if self.informative else 0.0

    @property
    def angle_deg(self) -> float:
        """The angle by which the correction turns the head."""
        return angle_degrees(self.correction["trans"])

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write ``trans``.

        Parameters
        ----------
        fname : path-like
            The file, which should end in ``-trans.fif``.
        overwrite : bool
            Whether to replace an existing file.
        """
        with atomic_write(fname, overwrite=overwrite) as scratch:
            mne.write_trans(scratch, self.trans, verbose=False)

    def plot(self, *, show: bool = True) -> Figure:
        """Plot the score along each axis, through the end of the search.

        The first call computes the curves, which takes some seconds. For speed, the
        evidence is that of a coarse cortex, whose best pose may lie a little aside.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._plot import plot_profiles

        title = "Not informative: the start was kept"
        if self.informative:
            title = (
                f"Head to MRI changed by {self.distance_mm:.1f} mm and "
                f"{self.angle_deg:.1f}°"
            )
        return plot_profiles(
            *self._profiles,
            self.pose,
            self.uncertainty,
            self.halves,
            method=self.method,
            title=title,
            show=show,
        )

    def summary(self) -> str:
        """Describe the outcome in a few lines.

        Returns
        -------
        text : str
            What changed and by how much, or why nothing did.
        """
        facts = self.describe()
        outcome = facts.pop("Outcome")
        if not self.informative:
            return outcome
        return "\n".join(
            [outcome, *(f"  {key:7} {text}" for key, text in facts.items())]
        )

    def describe(self) -> dict[str, str]:
        """Put the outcome and each check into words, as the report shows them.

        Returns
        -------
        facts : dict
            The text for each heading.
        """
        facts = {"Outcome": f"The starting transform was kept, because {self.reason}."}
        if self.informative:
            facts["Outcome"] = (
                f"The head-to-MRI transform changed by {self.distance_mm:.1f} mm and "
                f"{self.angle_deg:.1f} degrees; dev_head_t is unchanged."
            )
            units = 3 * ["mm"] + 3 * ["degrees"]
            for axis, value, error, unit in zip(
                AXES, self.pose, self.uncertainty, units, strict=True
            ):
                facts[axis] = f"{value:+6.2f} +/- {error:.2f} {unit}"
            facts["Error"] = f"{self.error_mm:.1f} mm is expected to remain."
        facts |= self._describe_checks() if len(self.history) else {}
        if moved := [frame.distance for _, frame in self._frames if frame.moves]:
            facts["Frames"] = (
                f"The transform is the first run's. The head frame of {len(moved)} of "
                f"the others differs, by up to {1e3 * max(moved):.1f} mm: realign them "
                "together with the first, or take theirs from Coregistration.trans_of."
            )
        if doubts := [frame.doubt for _, frame in self._frames if frame.doubt]:
            facts["Doubt"] = " ".join(dict.fromkeys(doubts))
        return facts

    def _describe_checks(self) -> dict[str, str]:
        data = (
            f"{self.minutes:.1f} minutes, which alone place the cortex to "
            f"{self.data_error_mm:.1f} mm. {length_advice(self.minutes_needed)}"
        )
        halves = "Not compared: that needs the recording, not its covariance."
        if len(self.halves):
            halves = (
                f"They end {self.halves_apart_mm:.1f} mm apart; that error allows "
                f"{2 * self.data_error_mm:.1f} mm."
            )
        cortex = (
            "Confirmed" if self.cortex_confirmed else "In doubt, so errors are widened"
        )
        return {
            "Data": data.rstrip(". ") + ".",
            "Halves": halves,
            "Cortex": f"{cortex}. Margin over shuffles: {self.margins.mean():.3f}.",
            "Risk": f"{self.risk:.0%} of ending over {1e3 * HARM:g} mm worse than the "
            f"start; the limit is {MAX_RISK:.0%}.",
        }

    @cached_property
    def _profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The places along each axis, and the scores there; each (6, n_places)."""
        if self._score is None:
            raise RuntimeError(f"There is no score to plot, because {self.reason}.")
        end = matrix_pose(self.candidate["trans"], self.pivot)
        with threadpool_limits(1):
            scores = np.full((6, len(_PROFILE_OFFSETS)), self._score(end))
            for axis, place in np.argwhere(np.tile(_PROFILE_OFFSETS, (6, 1))):
                offset = _PROFILE_OFFSETS[place] * np.eye(6)[axis]
                scores[axis, place] = self._score(end + offset)
        return end[:, np.newaxis] + _PROFILE_OFFSETS, scores

    def __repr__(self) -> str:
        outcome = f"moved {self.distance_mm:.1f} mm, {self.angle_deg:.1f} degrees"
        if not self.informative:
            outcome = "not informative, start kept"
        return f"<Coregistration | {self.method}, head to MRI, {outcome}>"
