"""Head positions from FieldTrip's nine channels of fiducial coordinates."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.transforms import rot_to_quat

from ..._doubts import doubt
from ..._geometry import axes_transform, fiducial_frame, guess_unit, metres_per_unit
from ..._mne import raw_sfreq
from ...sensors._grad import Grad
from ._trajectory import WITHIN_TRIAL

NAMES = [point + axis for point in ("nas", "lpa", "rpa") for axis in "XYZ"]


def has_fiducial_channels(inst: object) -> bool:
    """Tell whether these are trials that carry the head's position."""
    return isinstance(inst, mne.BaseEpochs) and set(NAMES) <= set(inst.ch_names)


def trial_motions(trials: Sequence[np.ndarray], grad: Grad) -> np.ndarray:
    """Return what moves the array into the head's frame at each trial's first sample.

    Each trial holds the rows ``NAMES``, in the array's frame and any length unit.
    """
    starts = np.array([trial[:, 0].reshape(3, 3) for trial in trials])
    widths = np.linalg.norm(starts[:, 1] - starts[:, 2], axis=1)
    if not (widths > 0).all():
        raise ValueError(
            "The fiducial channels are empty in some trials. Drop those trials."
        )
    scale = metres_per_unit(guess_unit(np.median(widths)))
    moved = scale * max(np.abs(trial - trial[:, :1]).max() for trial in trials)
    if moved > WITHIN_TRIAL:
        doubt(
            "Within trials",
            f"The fiducials move {1e3 * moved:.0f} mm within a trial, but only its "
            "first sample counts.",
        )
    axes = axes_transform("ctf", grad.coordsys or "ctf")
    return np.array([axes @ fiducial_frame(*(scale * points)) for points in starts])


def positions_from_epochs(epochs: mne.BaseEpochs, grad: Grad) -> np.ndarray:
    """Return MNE's table of head positions, with a row for each trial."""
    motions = trial_motions(epochs.get_data(NAMES), grad)
    if grad.info is not None:
        motions = motions @ grad.info["dev_head_t"]["trans"]
    table = np.zeros((len(motions), 10))
    table[:, 0] = epochs.events[:, 0] / raw_sfreq(epochs) + epochs.tmin
    table[:, 1:4], table[:, 4:7] = rot_to_quat(motions[:, :3, :3]), motions[:, :3, 3]
    table[:, 7] = 1
    return table
