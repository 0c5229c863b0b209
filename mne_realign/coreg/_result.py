"""The outcome of a coregistration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._geometry import angle_degrees
from ..io._files import PathLike, atomic_write
from ._pose import AXES, matrix_pose, mean_distance, pose_matrix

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
        The recording, unchanged.
    cortex : array, shape (n_points, 3)
        Points of the cortex, in metres in the MRI frame.
    pivot : array, shape (3,)
        The middle of the cortex, in metres in the head frame.
    candidate : Transform
        The movement, from head to head, at which the search ended, trusted or not.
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
        and among neighbours.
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
    _score: Callable[[np.ndarray], float] | None = None
    _sam: Any = None

    @property
    def informative(self) -> bool:
        """Whether the data located the cortex. If not, nothing is changed."""
        return self.reason is None

    @property
    def correction(self) -> mne.Transform:
        """The movement of the sensors, from head to head; none unless informative."""
        matrix = self.candidate["trans"].copy() if self.informative else np.eye(4)
        return mne.Transform("head", "head", matrix)

    @property
    def trans(self) -> mne.Transform:
        """The corrected head-to-MRI transform, for the recording as it is."""
        matrix = self.start["trans"] @ self.correction["trans"]
        return mne.Transform("head", "mri", matrix)

    @property
    def dev_head_t(self) -> mne.Transform:
        """The corrected device-to-head transform, to use with ``start``, not ``trans``.

        This moves only the MEG sensors against the MRI, and leaves EEG electrodes and
        digitised points where they were.
        """
        matrix = self.correction["trans"] @ self.info["dev_head_t"]["trans"]
        return mne.Transform("meg", "head", matrix)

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

    def plot(self, *, show: bool = True) -> Any:
        """Plot the score along each axis, through the end of the search.

        The first call computes the curves, which takes some seconds. For speed, the
        evidence is that of the coarse cortex, whose best pose may lie a little aside.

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
        end = matrix_pose(self.candidate["trans"], self.pivot)
        return plot_profiles(
            *self._profiles,
            end,
            self.uncertainty,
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
        if not self.informative:
            return f"The starting transform was kept, because {self.reason}."
        lines = [
            f"The head-to-MRI transform changed by {self.distance_mm:.1f} mm and "
            f"{self.angle_deg:.1f} degrees; dev_head_t is unchanged."
        ]
        lines += (f"  {axis:5} {text}" for axis, text in self._describe_axes().items())
        lines.append(
            f"The true normals beat shuffled ones by {self.margins.min():.3f} or more."
        )
        return "\n".join(lines)

    def _describe_axes(self) -> dict[str, str]:
        units = 3 * ["mm"] + 3 * ["degrees"]
        rows = zip(AXES, self.pose, self.uncertainty, units, strict=True)
        return {
            axis: f"{value:+6.2f} +/- {error:.2f} {unit}"
            for axis, value, error, unit in rows
        }

    @cached_property
    def _profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The places along each axis, and the scores there; each (6, n_places)."""
        if self._score is None:
            raise RuntimeError(f"There is no score to plot, because {self.reason}.")
        end = matrix_pose(self.candidate["trans"], self.pivot)
        scores = np.full(
            (6, len(_PROFILE_OFFSETS)), self._score(self.candidate["trans"])
        )
        for axis, place in np.argwhere(np.tile(_PROFILE_OFFSETS, (6, 1))):
            pose = end + _PROFILE_OFFSETS[place] * np.eye(6)[axis]
            scores[axis, place] = self._score(pose_matrix(pose, self.pivot))
        return end[:, np.newaxis] + _PROFILE_OFFSETS, scores

    def __repr__(self) -> str:
        outcome = f"moved {self.distance_mm:.1f} mm, {self.angle_deg:.1f} degrees"
        if not self.informative:
            outcome = "not informative, start kept"
        return f"<Coregistration | {self.method}, head to MRI, {outcome}>"
