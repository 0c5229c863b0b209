"""The one home of MNE's private names."""

import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import mne
import numpy as np
from mne._fiff.compensator import make_compensator
from mne._fiff.pick import _picks_to_idx as picks_to_idx
from mne._fiff.proj import make_projector, setup_proj
from mne._fiff.write import DATE_NONE
from mne.annotations import _annotations_starts_stops as annotation_samples
from mne.forward._make_forward import _read_coil_defs as read_coil_defs
from mne.surface import _get_ico_surface as get_ico_surface
from mne.transforms import _ensure_trans as ensure_trans
from mne.transforms import _get_trans as get_trans
from mne.utils import _check_option as check_option
from mne.utils import _validate_type as validate_type

__all__ = [
    "DATE_NONE",
    "StreamedRaw",
    "adopt_annotations",
    "annotation_samples",
    "check_option",
    "ensure_trans",
    "follow_channels",
    "get_ico_surface",
    "get_trans",
    "make_compensator",
    "make_projector",
    "picks_to_idx",
    "raw_sfreq",
    "read_coil_defs",
    "set_channels",
    "sss_rank",
    "stored_data",
    "unlocked",
    "validate_type",
    "warn",
    "with_data",
]


def unlocked(info: mne.Info) -> AbstractContextManager[None]:
    """Allow the protected entries of an Info to be set."""
    return info._unlock()


def warn(message: str) -> None:
    """Give a RuntimeWarning that points at the user's line."""
    mne.utils.warn(
        message, module="mne_realign", ignore_namespaces=("mne", "mne_realign")
    )


def set_channels(info: mne.Info, chs: list[dict], **entries: Any) -> None:
    """Replace the channels of an Info, along with entries that depend on them."""
    with info._unlock(update_redundant=True, check_after=True):
        info.update(chs=chs, **entries)


def follow_channels(inst: Any, renamed: Mapping[str, str]) -> None:
    """Update what an object has cached of its channels' names, kinds and gains."""
    if isinstance(inst, mne.io.BaseRaw):
        units = inst._orig_units or {}
        inst._orig_units = {renamed.get(name, name): units[name] for name in units}
        if inst.preload:
            inst._cals = np.array([ch["range"] * ch["cal"] for ch in inst.info["chs"]])
    elif isinstance(inst, mne.BaseEpochs):
        inst._channel_type_idx = mne.channel_indices_by_type(inst.info)


def stored_data(inst: Any) -> np.ndarray:
    """Return the loaded samples themselves: no copy, and no delayed projection."""
    return inst._data


def raw_sfreq(epochs: mne.BaseEpochs) -> float:
    """Return the rate at which the events count, whatever was decimated since."""
    return float(epochs._raw_sfreq)


def sss_rank(info: mne.Info) -> int | None:
    """Return the rank that Maxwell filtering left, if it was done."""
    try:
        return int(mne.rank._get_rank_sss(info, verbose=False))
    except ValueError:
        return None


def with_data(inst: Any, data: np.ndarray, info: mne.Info) -> Any:
    """Copy loaded Epochs or an Evoked, with other channels and samples."""
    out = copy.copy(inst)
    out._data = out.info = None
    out = copy.deepcopy(out)
    out._data, out.info, out.picks = data, info, np.arange(info["nchan"])
    out._projector = setup_proj(info, add_eeg_ref=False, activate=False, verbose=False)[
        0
    ]
    if isinstance(out, mne.BaseEpochs):
        out._channel_type_idx = mne.channel_indices_by_type(info)
        kinds = info.get_channel_types()
        out.reject, out.flat = (
            limits and {kind: limit for kind, limit in limits.items() if kind in kinds}
            for limits in (out.reject, out.flat)
        )
    return out


def adopt_annotations(inst: Any, annotations: mne.Annotations | None) -> None:
    """Set annotations as they are; the public way shifts and rounds their onsets."""
    inst._annotations = annotations


class StreamedRaw(mne.io.BaseRaw):
    """A Raw that is computed as it is read.

    ``reader.read(start, stop)`` returns all channels, counting from the first sample.
    """

    def __init__(self, info: mne.Info, like: mne.io.BaseRaw, reader: Any) -> None:
        super().__init__(
            info,
            first_samps=[like.first_samp],
            last_samps=[like.last_samp],
            filenames=like.filenames[:1],  # so that MNE refuses to save over the source
            raw_extras=[{"reader": reader, "first": like.first_samp}],
            buffer_size_sec=like.buffer_size_sec,
            verbose=False,
        )
        self._raw_extras[0]["cals"] = self._cals[:, np.newaxis].copy()

    @property
    def reader(self) -> Any:
        """What computes the samples."""
        return self._raw_extras[0]["reader"]

    def _read_segment_file(
        self,
        data: np.ndarray,
        idx: Any,
        fi: int,
        start: int,
        stop: int,
        cals: np.ndarray | None,
        mult: np.ndarray | None,
    ) -> None:
        extras = self._raw_extras[fi]
        segment = extras["reader"].read(start - extras["first"], stop - extras["first"])
        # MNE expects uncalibrated samples, and these are calibrated already.
        if mult is None:
            np.multiply(segment[idx], cals / extras["cals"][idx], out=data)
        else:
            data[:] = mult @ (segment[idx] / extras["cals"][idx])
