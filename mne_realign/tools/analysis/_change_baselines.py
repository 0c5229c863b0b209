"""Subtract baselines from evoked responses."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._mne import validate_type, warn
from ..._names import respell, unknown_channel
from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import read_as
from ...io._text import read_lines, unquote, uses_decimal_comma
from ...io.fif._copier import Edits, copy_fif
from ...io.fif._reader import FifFile
from ...io.fif._tags import Block, NewTag, Tag, float_tag

_AVERAGES = ("average", "partial_average", "single_epoch")
_SAMPLE_TYPES = {
    FIFF.FIFFT_FLOAT: ">f4",
    FIFF.FIFFT_DOUBLE: ">f8",
    FIFF.FIFFT_SHORT: ">i2",
    FIFF.FIFFT_DAU_PACK16: ">i2",
    FIFF.FIFFT_INT: ">i4",
}

Window = tuple[float | None, float | None]


@mne.verbose
def change_baselines(
    evoked: mne.Evoked,
    baseline: Window | Mapping[str, float] | PathLike,
    *,
    return_values: bool = False,
    verbose: Verbose = None,
) -> mne.Evoked | tuple[mne.Evoked, dict[str, float]]:
    """Subtract a baseline from each channel, in place.

    Parameters
    ----------
    evoked : mne.Evoked
        The response.
    baseline : tuple | dict | path-like
        A window ``(start, stop)`` in seconds, whose mean is subtracted; None stands for
        that end of the data. Or the values to subtract, in T, T/m or V: by channel
        name, or as a file of ``name:value`` lines. Channels not named stay as they are.
    return_values : bool
        Also return what was subtracted.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    evoked : mne.Evoked
        The same object.
    values : dict
        The baseline of each channel, if ``return_values``.

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["Cz"], 10.0, "eeg")
    >>> evoked = mne.EvokedArray([[1.0, 3.0, 7.0]], info, tmin=-0.1)
    >>> mr.change_baselines(evoked, (None, 0)).data.tolist()
    [[-1.0, 1.0, 5.0]]
    """
    validate_type(evoked, mne.Evoked, "evoked")
    validate_type(baseline, (tuple, list, Mapping, "path-like"), "baseline")
    if evoked.kind == "standard_error":
        raise ValueError("A standard error has no baseline. Give the average.")
    names, window = [ch["ch_name"] for ch in evoked.info["chs"]], None
    if isinstance(baseline, tuple | list):
        inside = _samples_in(evoked, baseline)
        values = evoked.data[:, inside].mean(axis=1)
        window = tuple(evoked.times[inside[[0, -1]]].tolist())
    else:
        if not isinstance(baseline, Mapping):
            baseline = _read_values(baseline, names)
        baseline = dict(zip(respell(baseline, names), baseline.values(), strict=True))
        for name, value in baseline.items():
            if name not in names:
                raise ValueError(f"In the baselines, {unknown_channel(name, names)}")
            if not np.isfinite(value):
                raise ValueError(f"The baseline of {name} is {value}. Give a number.")
        values = np.array([baseline.get(name, 0.0) for name in names])
    evoked.data -= values[:, np.newaxis]
    evoked.baseline = window
    if return_values:
        return evoked, dict(zip(names, values.tolist(), strict=True))
    return evoked


def format_values(values: Mapping[str, float]) -> str:
    """List baselines in the form in which they are read."""
    return "".join(f"{name}:{value:.9g}\n" for name, value in values.items())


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


def _samples_in(evoked: mne.Evoked, window: Sequence[float | None]) -> np.ndarray:
    if len(window) != 2:
        raise ValueError(f"A baseline window is (start, stop), not {window}.")
    times, step = evoked.times, 1 / evoked.info["sfreq"]
    start = times[0] if window[0] is None else window[0]
    stop = times[-1] if window[1] is None else window[1]
    slack = 1e-3 * step  # files store their times in single precision
    inside = np.flatnonzero((times >= start - slack) & (times <= stop + slack))
    spans = (
        f"the baseline is {1e3 * start:g} to {1e3 * stop:g} ms, and the data of "
        f"{evoked.comment!r} span {1e3 * times[0]:g} to {1e3 * times[-1]:g} ms."
    )
    if not len(inside):
        raise ValueError(f"No sample is in the window: {spans}")
    if start < times[0] - step or stop > times[-1] + step:
        warn(f"Only part of the window is used: {spans}")
    elif len(inside) == 1 and start != stop:
        warn(f"Only one sample is in the window: {spans}")
    return inside


def _read_values(fname: PathLike, names: list[str]) -> dict[str, float]:
    lines = read_lines(fname, names=True)
    if not lines:
        raise ValueError(f"{fname} holds no baselines. Write name:value on each line.")
    words = [unquote(line.text.rpartition(":")[2]) for line in lines]
    values, comma = {}, uses_decimal_comma(words)
    for line, word in zip(lines, words, strict=True):
        if ":" not in line.text:
            raise line.error("expected a channel's name, a colon and a value.")
        name = line.to_channel(line.text.rpartition(":")[0].strip(), names)
        if name in values:
            raise line.error(f"{name} has a baseline already. Remove one of them.")
        values[name] = line.to_float(word, decimal_comma=comma)
    return values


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
