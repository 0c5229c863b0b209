"""Give the head's positions back with the data: as channels, or as metadata."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import rot_to_quat
from scipy.spatial.transform import Rotation

from .._geometry import HEAD_CENTER
from .._mne import StreamedRaw, adopt_annotations, loaded_raw, set_channels, warn
from ._course import Course
from .tracking._clock import sample_times
from .tracking._trajectory import Trajectory

_KINDS = [FIFF[f"FIFFV_QUAT_{number}"] for number in range(1, 7)]
_KINDS += [FIFF.FIFFV_HPI_G, FIFF.FIFFV_HPI_ERR, FIFF.FIFFV_HPI_MOV]
_NAMES = [f"CHPI{index:03d}" for index in range(len(_KINDS))]  # as maxwell_filter's
_COLUMNS = [f"head_{name}" for name in ("x", "y", "z", "rx", "ry", "rz", "distance")]


@dataclass
class _WithPositions:
    """Reads a Raw's channels, followed by the columns of the table."""

    raw: mne.io.BaseRaw
    trajectory: Trajectory
    columns: np.ndarray
    on_read: Callable[[int], object] | None = None  # told how many samples were read

    def read(self, start: int, stop: int) -> np.ndarray:
        data = self.raw.get_data(start=start, stop=stop)
        spans, sfreq = self.trajectory.spans, self.raw.info["sfreq"]
        times = sample_times(spans, sfreq, np.arange(start, stop))
        if self.on_read is not None:
            self.on_read(stop - start)
        return np.vstack([data, self.trajectory.interpolate(self.columns, times).T])

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # copies of the Raw can share their source


def with_position_channels(
    raw: mne.io.BaseRaw, trajectory: Trajectory, change: np.ndarray
) -> mne.io.BaseRaw:
    """Return a Raw with the nine channels that ``maxwell_filter`` would add.

    ``change`` goes from the trajectory's head frame to the Raw's.
    """
    if "chpi" in raw or set(_NAMES) & set(raw.ch_names):
        warn("These data have channels of head positions already, which are kept.")
        return raw
    chs = mne.create_info(_NAMES, raw.info["sfreq"], "chpi")["chs"]
    for ch, kind in zip(chs, _KINDS, strict=True):
        ch.update(kind=kind, cal=1e-4)  # fine enough if they are saved as integers
    info, positions = raw.info.copy(), change @ trajectory.positions
    set_channels(info, info["chs"] + chs)
    fits = trajectory.fits[trajectory.rows]
    columns = [rot_to_quat(positions[:, :3, :3]), positions[:, :3, 3], fits]
    reader = _WithPositions(raw, trajectory, np.nan_to_num(np.hstack(columns)))
    if raw.preload:
        out = loaded_raw(reader.read(0, raw.n_times), info, raw)
    else:
        out = StreamedRaw(info, raw, reader)
    adopt_annotations(out, raw.annotations)
    return out


def add_position_metadata(
    epochs: mne.BaseEpochs, course: Course, onsets: list[float]
) -> None:
    """Add each trial's mean shift, turn and distance, given the time of its event."""
    try:
        import pandas as pd  # MNE needs it for metadata only
    except ImportError as error:
        raise ValueError(
            "add_positions=True needs pandas for Epochs. Install it."
        ) from error
    # The head's movement from its mean position, along the axes that it has there.
    motions = course.center @ np.linalg.inv(course.trajectory.positions)
    shifts = motions[:, :3, :3] @ HEAD_CENTER + motions[:, :3, 3] - HEAD_CENTER
    turns = Rotation.from_matrix(motions[:, :3, :3]).as_rotvec()
    values = np.column_stack([shifts, turns, course.distances])
    within = epochs.times * (not course.trajectory.per_trial)
    means = [course.trajectory.interpolate(values, t + within).mean(0) for t in onsets]
    metadata = epochs.metadata
    metadata = pd.DataFrame(index=range(len(epochs))) if metadata is None else metadata
    columns = zip(_COLUMNS, np.reshape(means, (-1, len(_COLUMNS))).T, strict=True)
    epochs.metadata = metadata.assign(**dict(columns))
