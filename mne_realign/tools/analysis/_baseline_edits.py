"""Change the baselines in an evoked file, and no other tag."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ...io._files import PathLike
from ...io._recording import read_as
from ...io.fif._copier import Edits, copy_fif
from ...io.fif._reader import FifFile
from ...io.fif._tags import Block, NewTag, Tag, float_tag
from ._change_baselines import Window, change_baselines

_AVERAGES = ("average", "partial_average", "single_epoch")
_SAMPLE_TYPES = {
    FIFF.FIFFT_FLOAT: ">f4",
    FIFF.FIFFT_DOUBLE: ">f8",
    FIFF.FIFFT_SHORT: ">i2",
    FIFF.FIFFT_DAU_PACK16: ">i2",
    FIFF.FIFFT_INT: ">i4",
}


def change_file(
    source: PathLike,
    target: PathLike | None,
    baseline: Window | PathLike,
    *,
    number: int | None,
    overwrite: bool,
) -> dict[int, dict[str, float]]:
    """Treat set ``number``, or every average, and return the baselines by set."""
    with FifFile(source) as fif:
        blocks = fif.root.find(FIFF.FIFFB_EVOKED)
        if not blocks:
            raise ValueError(f"{source} holds no evoked data. Give an -ave.fif file.")
        if number is not None and not 1 <= number <= len(blocks):
            raise ValueError(f"There is no set {number}. Choose 1 to {len(blocks)}.")
        edits, baselines = Edits(fif), {}
        for index in range(len(blocks)) if number is None else [number - 1]:
            evoked = read_as(
                "evoked data",
                mne.Evoked,
                source,
                condition=index,
                proj=False,
                allow_maxshield="yes",
            )
            if evoked.kind in _AVERAGES:
                _, values = change_baselines(evoked, baseline, return_values=True)
                _edit_set(edits, blocks[index], evoked, list(values.values()))
                baselines[index + 1] = values
        if not baselines:
            raise ValueError("Only averages have baselines, and none was chosen.")
        if target is not None:
            copy_fif(edits, target, overwrite=overwrite)
    return baselines


def _edit_set(edits: Edits, block: Block, evoked: mne.Evoked, values: list) -> None:
    # Like MNE, take the first aspect. A standard error may follow it.
    aspect = (block.find(FIFF.FIFFB_ASPECT) or block.find(FIFF.FIFFB_IAS_ASPECT))[0]
    tags = aspect.tags_of(FIFF.FIFF_EPOCH)
    cals = np.array([ch["cal"] for ch in evoked.info["chs"]])
    shifts = np.array(values) / np.where(cals == 0, np.inf, cals)
    for tag, own in zip(tags, np.split(shifts, len(tags)), strict=True):
        if own.any():
            edits.replace(tag, _shifted(edits.fif, tag, own, len(evoked.times)))
    # A stored window that is no longer the baseline would mislead.
    kinds = (FIFF.FIFF_MNE_BASELINE_MIN, FIFF.FIFF_MNE_BASELINE_MAX)
    for end, kind in enumerate(kinds):
        for tag in block.tags_of(kind):
            if evoked.baseline is None:
                edits.drop(tag)
            else:
                edits.replace(tag, float_tag(kind, evoked.baseline[end]))


def _shifted(fif: FifFile, tag: Tag, shifts: np.ndarray, n_times: int) -> NewTag:
    """Subtract from the samples of one channel, or of a matrix of them."""
    payload = fif.read(tag)
    if tag.type == FIFF.FIFFT_OLD_PACK:  # move its offset, and no sample is rounded
        offset = np.frombuffer(payload, ">f4", 1) - shifts
        return NewTag(tag.kind, tag.type, offset.astype(">f4").tobytes() + payload[4:])
    coding, stored = tag.type & FIFF.FIFFT_MATRIX, tag.type & ~FIFF.FIFFT_MATRIX
    if stored not in _SAMPLE_TYPES:
        raise ValueError(f"{fif.path} has complex or unknown samples (type {stored}).")
    old = np.frombuffer(payload, _SAMPLE_TYPES[stored], len(shifts) * n_times)
    stored = stored if old.dtype.kind == "f" else FIFF.FIFFT_FLOAT
    new = (old.reshape(-1, n_times) - shifts[:, None]).astype(_SAMPLE_TYPES[stored])
    return NewTag(tag.kind, coding | stored, new.tobytes() + payload[old.nbytes :])
