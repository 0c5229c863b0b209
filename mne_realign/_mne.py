"""The one home of MNE's private names."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import BinaryIO, NoReturn, Protocol, TypeVar

import mne
import numpy as np
from mne._fiff.compensator import make_compensator
from mne._fiff.pick import _picks_to_idx as picks_to_idx
from mne._fiff.proj import make_projector, setup_proj
from mne._fiff.write import DATE_NONE
from mne.annotations import _annotations_starts_stops as annotation_samples
from mne.forward import _make_forward
from mne.io.constants import FIFF
from mne.io.kit.kit import RawKIT
from mne.surface import _get_ico_surface as get_ico_surface
from mne.transforms import _ensure_trans as ensure_trans
from mne.transforms import _get_trans as get_trans
from mne.utils import _check_option as check_option
from mne.utils import _validate_type as validate_type

from ._typing import Instance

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
    "joinable_states",
    "loaded_raw",
    "make_compensator",
    "make_projector",
    "picks_to_idx",
    "raw_pieces",
    "raw_sfreq",
    "read_coil_defs",
    "sample_type",
    "set_calibration",
    "set_channels",
    "sss_rank",
    "stored_data",
    "unlocked",
    "validate_type",
    "warn",
    "with_data",
]

_Segmented = TypeVar("_Segmented", mne.BaseEpochs, mne.Evoked)


def unlocked(info: mne.Info) -> AbstractContextManager[None]:
    """Allow the protected entries of an Info to be set."""
    return info._unlock()


def warn(message: str) -> None:
    """Give a RuntimeWarning that points at the user's line."""
    mne.utils.warn(
        message, module="mne_realign", ignore_namespaces=("mne", "mne_realign")
    )


def read_coil_defs() -> list[dict]:
    """Return MNE's coil definitions, with a user's own first. Do not modify them."""
    if _make_forward._extra_coil_def_fname is None:
        return _standard_coil_defs()
    return _make_forward._read_coil_defs(verbose=False)


@cache
def _standard_coil_defs() -> list[dict]:
    return _make_forward._read_coil_defs(verbose=False)


def set_channels(
    info: mne.Info, chs: list[dict], *, check: bool = True, **entries: object
) -> None:
    """Replace the channels of an Info, along with entries that depend on them.

    MNE's ``check`` takes 10 ms, so skip it where all parts come from checked Infos.
    """
    with info._unlock(update_redundant=True, check_after=check):
        info.update(chs=chs, **entries)


def follow_channels(inst: Instance | mne.Info, renamed: Mapping[str, str]) -> None:
    """Update what an object has cached of its channels' names, kinds and gains."""
    if isinstance(inst, mne.io.BaseRaw):
        units = inst._orig_units or {}
        inst._orig_units = {renamed.get(name, name): units[name] for name in units}
        if inst.preload:
            inst._cals = np.array([ch["range"] * ch["cal"] for ch in inst.info["chs"]])
    elif isinstance(inst, mne.BaseEpochs):
        inst._channel_type_idx = mne.channel_indices_by_type(inst.info)


def stored_data(inst: Instance) -> np.ndarray:
    """Return the loaded samples themselves: no copy, and no delayed projection."""
    return inst._data


def raw_sfreq(epochs: mne.BaseEpochs) -> float:
    """Return the rate at which the events count, whatever was decimated since."""
    return float(np.ravel(epochs._raw_sfreq)[0])  # read_epochs leaves it an array


def raw_pieces(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return the first and last sample of each file or crop that a Raw joins."""
    return np.column_stack([raw._first_samps, raw._last_samps])


def sample_type(raw: mne.io.BaseRaw) -> np.dtype:
    """Return whether a Raw's samples are real or complex, as a NumPy type."""
    return np.result_type(raw._data.dtype if raw.preload else raw._dtype, float)


def sss_rank(info: mne.Info) -> int | None:
    """Return the rank that Maxwell filtering left, if it was done."""
    try:
        return int(mne.rank._get_rank_sss(info, verbose=False))
    except ValueError:
        return None


def with_data(inst: _Segmented, data: np.ndarray, info: mne.Info) -> _Segmented:
    """Copy Epochs or an Evoked, with other channels and samples, which are loaded."""
    out = copy.copy(inst)
    if isinstance(out, mne.BaseEpochs) and not out.preload:  # as load_data leaves them
        out.preload, out._raw, out._raw_times = True, None, out.times
        out._decim, out._decim_slice, out._do_baseline = 1, slice(None), False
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


@contextmanager
def saving_by_trial() -> Iterator[None]:
    """Spare ``Epochs.save`` the two copies of all trials that it makes for one tag."""

    def write(file: BinaryIO, kind: int, trials: np.ndarray) -> None:
        dimensions = np.array([*trials.shape[::-1], trials.ndim], ">i4")
        size = 4 * trials.size + dimensions.nbytes
        matrix = FIFF.FIFFT_FLOAT | FIFF.FIFFT_MATRIX
        file.write(np.array([kind, matrix, size, FIFF.FIFFV_NEXT_SEQ], ">i4").tobytes())
        for trial in trials:
            file.write(trial.astype(">f4").tobytes())
        file.write(dimensions.tobytes())

    original = getattr(mne.epochs, "write_float_matrix", None)
    mne.epochs.write_float_matrix = write
    try:
        yield
    finally:
        mne.epochs.write_float_matrix = original


def adopt_annotations(inst: Instance, annotations: mne.Annotations | None) -> None:
    """Set annotations as they are; the public way shifts and rounds their onsets."""
    inst._annotations = annotations


def loaded_raw(
    data: np.ndarray, info: mne.Info, like: mne.io.BaseRaw
) -> mne.io.BaseRaw:
    """Return a Raw with these samples, on the clock of another."""
    raw = mne.io.RawArray(data, info, like.first_samp, copy=None, verbose=False)
    raw.buffer_size_sec = like.buffer_size_sec
    if _has_kit_sensors(info):
        raw.__class__ = RawArrayKIT
        if like.filenames[0] is not None and like.filenames[0].exists():
            raw.filenames = like.filenames[:1]  # where MNE reads the head coils
    return raw


def joinable_states(insts: Sequence[Instance]) -> list[Instance]:
    """Load copies where only some Raws are loaded, if MNE could not join the results.

    Before 1.13 it joins only Raws of one class, and a streamed result has its own.
    """
    states = {inst.preload for inst in insts if isinstance(inst, mne.io.BaseRaw)}
    if len(states) < 2 or mne.utils.check_version("mne", "1.13"):
        return list(insts)
    return [
        inst if getattr(inst, "preload", True) else inst.copy().load_data()
        for inst in insts
    ]


def set_calibration(inst: Instance, chs: list[dict]) -> None:
    """Take over the gains with which channels are saved. The samples do not change."""
    for own, other in zip(inst.info["chs"], chs, strict=True):
        own.update(cal=other["cal"], range=other["range"])
    if isinstance(inst, mne.io.BaseRaw):
        inst._cals = np.array([ch["range"] * ch["cal"] for ch in chs])
    if isinstance(inst, StreamedRaw):
        for extras, picks in zip(inst._raw_extras, inst._read_picks, strict=True):
            extras["cals"][picks, 0] = inst._cals


class SampleReader(Protocol):
    """What computes the samples of a StreamedRaw."""

    on_read: Callable[[int], object] | None  # told how many samples were read

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return all channels, counting from the first sample."""


class StreamedRaw(mne.io.BaseRaw):
    """A Raw that is computed as it is read.

    It has the pieces and files of ``like``, so that it is never saved over one of them.
    """

    def __init__(
        self, info: mne.Info, like: mne.io.BaseRaw, reader: SampleReader
    ) -> None:
        firsts, lasts = raw_pieces(like).T
        starts = np.cumsum(np.r_[0, lasts - firsts + 1])[:-1]
        super().__init__(
            info,
            first_samps=firsts,
            last_samps=lasts,
            raw_extras=[{"reader": reader, "zero": zero} for zero in firsts - starts],
            dtype=sample_type(like),
            buffer_size_sec=like.buffer_size_sec,
            verbose=False,
        )
        self._filenames = list(like.filenames)
        self._cropped_samp = like.first_samp
        self._init_kwargs = _NoReaderArguments()
        for extras in self._raw_extras:
            extras["cals"] = self._cals[:, np.newaxis].copy()
        if _has_kit_sensors(info):
            self.__class__ = StreamedRawKIT

    @property
    def reader(self) -> SampleReader:
        """What computes the samples."""
        return self._raw_extras[0]["reader"]

    def save(
        self, fname: str | os.PathLike[str], *args: object, **kwargs: object
    ) -> list[Path]:
        """Save as :meth:`mne.io.Raw.save` does, but never over a link to the source."""
        target = Path(fname).expanduser()
        sources = [] if self.preload else filter(None, self.filenames)
        if target.exists() and any(map(target.samefile, sources)):
            raise ValueError(
                f"Cannot save to {fname}: the data are still read from the same file. "
                "Choose another name, or call load_data() first."
            )
        return super().save(fname, *args, **kwargs)

    def _read_segment_file(
        self,
        data: np.ndarray,
        idx: np.ndarray | slice,
        fi: int,
        start: int,
        stop: int,
        cals: np.ndarray | None,
        mult: np.ndarray | None,
    ) -> None:
        extras = self._raw_extras[fi]
        segment = extras["reader"].read(start - extras["zero"], stop - extras["zero"])
        # MNE expects uncalibrated samples, and these are calibrated already.
        if mult is None:
            np.multiply(segment[idx], cals / extras["cals"][idx], out=data)
        else:
            data[:] = mult @ (segment[idx] / extras["cals"][idx])


def _has_kit_sensors(info: mne.Info) -> bool:
    """Tell whether MNE-BIDS will ask for KIT's head coils, as only a RawKIT may be."""
    return any(ch["coil_type"] == FIFF.FIFFV_COIL_KIT_GRAD for ch in info["chs"])


class StreamedRawKIT(StreamedRaw, RawKIT):
    """A StreamedRaw with KIT's sensors."""


class RawArrayKIT(mne.io.RawArray, RawKIT):
    """A RawArray with KIT's sensors."""


class _NoReaderArguments:
    """Stops MNE-BIDS when it unpacks a Raw's arguments, to copy or link its file."""

    def keys(self) -> NoReturn:
        raise ValueError(
            "These realigned data are in no file yet, so there is none to copy. Pass "
            "allow_preload=True and format='FIF' to write_raw_bids, or save the data "
            "and read them back."
        )
