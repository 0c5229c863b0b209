"""Tell an edited copy of a recording from another recording."""

from pathlib import Path

import mne
import numpy as np

from ..._typing import Instance
from .._kinds import FIF_RECORDINGS, file_kind
from .._recording import read_recording

# Spread over the recording, since Maxwell filtering can leave zeros at either end.
_N_WINDOWS, _WINDOW_SAMPLES = 5, 50
# New baselines are rounded to single precision, and may be far above the signal.
_STEP_TOLERANCE = 0.01


def is_version_of(path: Path, source: Path) -> bool:
    """Tell whether a FIF file holds the same measurement as another, however edited.

    Edits change names, dates, ids, triggers and baselines, so none of those can tell.
    The length must agree, and the samples of most channels.
    """
    if not (path.is_file() and (kind := file_kind(path)) in FIF_RECORDINGS):
        return False
    if path.samefile(source):
        return True
    if kind is not file_kind(source):
        return False
    try:
        with mne.use_log_level("ERROR"):
            one, other = (
                read_recording(name, preload_epochs=False, warn_maxshield=False)
                for name in (path, source)
            )
            return len(one) == len(other) and all(map(_have_same_samples, one, other))
    except ValueError:
        return False


def _have_same_samples(one: Instance, other: Instance) -> bool:
    if _size(one) != _size(other):
        return False
    first, second = np.nan_to_num(_excerpt(one)), np.nan_to_num(_excerpt(other))
    scale = np.maximum(np.abs(first), np.abs(second)).max(axis=1, initial=0)
    tolerance = _STEP_TOLERANCE * scale if isinstance(one, mne.Evoked) else 0
    agrees = np.abs(first - second).max(axis=1, initial=0) <= tolerance
    return bool(2 * agrees[scale > 0].sum() >= (scale > 0).sum())


def _size(inst: Instance) -> tuple[int, int, int]:
    n_times = inst.n_times if isinstance(inst, mne.io.BaseRaw) else len(inst.times)
    return inst.info["nchan"], n_times, len(getattr(inst, "events", ()))


def _excerpt(inst: Instance) -> np.ndarray:
    """Return some samples of each channel; of an Evoked, the steps between them."""
    if isinstance(inst, mne.Evoked):
        return np.diff(inst.data)
    if isinstance(inst, mne.BaseEpochs):
        return np.hstack(inst[[0, len(inst.events) // 2]].get_data())
    starts = np.arange(_N_WINDOWS) * inst.n_times // _N_WINDOWS
    return np.hstack([inst.get_data(start=s, stop=s + _WINDOW_SAMPLES) for s in starts])
