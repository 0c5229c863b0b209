"""Add triggers to the trigger channel, or take them out again."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import mne
import numpy as np
from numpy.typing import ArrayLike

from ..._mne import annotation_samples
from ..._names import unknown_channel
from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import read_recording
from ...io._text import find_channel
from ...io.fif._channels import Channel
from ...io.fif._copier import Edits
from ...io.fif._recording import FileEdit
from ...io.fif._samples import find_buffers
from ._editing import counted, edit, fill_doc
from ._stim import are_whole, find_stim, gain, largest_code, loaded_samples
from ._trigger_list import Trigger, TriggerList, read_triggers

# Gives a sample's value and the largest code it can hold, or None in a gap.
_Reader = Callable[[int], tuple[float, int] | None]


@mne.verbose
@fill_doc
def add_triggers(
    raw: mne.io.BaseRaw | PathLike,
    triggers: ArrayLike | PathLike,
    *,
    delete: bool = False,
    stim_channel: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> mne.io.BaseRaw | FileEdit:
    """Add triggers, one sample long, to the trigger channel, or delete them again.

    A trigger sets the bits of its code. It is refused if one of them is set already, so
    that deleting it always gives back the original sample.

    Parameters
    ----------
    %(raw)s
    triggers : array-like, shape (n_triggers, 2) or (n_events, 3) | path-like
        Rows of sample number and code, in which the recording's first sample is 0. Or
        MNE's events, in which it is ``raw.first_samp``. Or a file of either.
        Multiples of 256 keep clear of the usual eight trigger lines.
    delete : bool
        Remove these triggers instead.
    stim_channel : str | None
        The channel to edit. ``None`` is STI 014 or, if there is none, STI101.
    %(file_options)s

    Returns
    -------
    edited : Raw | FileEdit
        The Raw that was given, or for a path, a report of what changed.

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["STI 014"], 1000.0, "stim")
    >>> raw = mne.io.RawArray([[0, 1, 1, 0]], info, verbose=False)
    >>> mr.add_triggers(raw, [[2, 256]], verbose=False).get_data().tolist()
    [[0.0, 1.0, 257.0, 0.0]]
    """
    listed = read_triggers(triggers)
    content = [row[:2] for row in listed.triggers], listed.includes_first_samp
    return edit(
        raw,
        partial(_edit_raw, listed, delete, stim_channel),
        partial(_edit_file, listed, delete, stim_channel),
        ("add_triggers", content, delete, stim_channel),
        out,
        overwrite,
        dry_run,
        any_part=False,
    )


def _pick(chs: list[Channel], wanted: str | None) -> int:
    names = [ch["ch_name"] for ch in chs]
    if wanted is None:
        if not (found := find_stim(names, ["STI 014", "STI101"])):
            raise ValueError(
                "There is no channel STI 014 or STI101. Name the trigger channel with "
                "stim_channel=."
            )
    elif name := find_channel(wanted, names):
        found = [names.index(name)]
    else:
        raise ValueError(f"For the triggers, {unknown_channel(wanted, names)}")
    if (factor := gain(chs[found[0]])) != 1:
        raise ValueError(
            f"{names[found[0]]} has the calibration {factor:g}, so it does not store "
            "plain codes. For STI 014, run fix_stim14 first."
        )
    return found[0]


def _new_values(
    rows: list[Trigger], delete: bool, read: _Reader, n_times: int
) -> dict[int, int]:
    """Return the new value of each sample that changes, or refuse a trigger."""
    values: dict[int, int] = {}
    for row in rows:
        sample, code = row[:2]
        if sample >= n_times:
            raise row.error(
                f"sample {sample} is past the last one, {n_times - 1}, counting from "
                "0. Two columns count so; only MNE's events include first_samp."
            )
        if (found := read(sample)) is None:
            raise row.error(f"sample {sample} lies in a gap, where none was recorded.")
        stored, limit = found
        if stored < 0 or not are_whole(np.array(stored)):
            raise row.error(
                f"sample {sample} holds {stored:g}, which is no trigger code. "
                "fix_stim14 mends negative codes."
            )
        value = values.get(sample, round(stored))
        if delete and value & code != code:
            raise row.error(
                f"sample {sample} holds {value}, so trigger {code} is not there to "
                "delete. Is this the list that was added?"
            )
        if not delete and value & code:
            raise row.error(
                f"sample {sample} holds {value}, which shares bits with {code}, so "
                "delete=True could not restore it. Was the list added before? If not, "
                "use another code, such as a multiple of 256."
            )
        values[sample] = value ^ code
        if values[sample] > limit:
            raise row.error(f"this file cannot store codes above {limit}.")
    return values


def _describe(rows: list[Trigger], delete: bool, ch: Channel) -> list[str]:
    done = f"{'deleted' if delete else 'added'} {counted(len(rows), 'trigger')}"
    return [f"{ch['ch_name']}: {done}."] if rows else []


def _edit_raw(
    listed: TriggerList,
    delete: bool,
    name: str | None,
    raw: mne.io.BaseRaw,
    report: FileEdit,
) -> None:
    data = loaded_samples(raw)
    rows = listed.counted_from_zero(raw.first_samp)
    index = _pick(raw.info["chs"], name)
    gaps = list(zip(*annotation_samples(raw, "bad_acq_skip"), strict=True))

    def read(sample: int) -> tuple[float, int] | None:
        in_gap = any(start <= sample < stop for start, stop in gaps)
        return None if in_gap else (data[index, sample], largest_code(data.dtype))

    values = _new_values(rows, delete, read, raw.n_times)
    data[index, list(values)] = list(values.values())
    report.changes += _describe(rows, delete, raw.info["chs"][index])


def _edit_file(
    listed: TriggerList,
    delete: bool,
    name: str | None,
    parts: list[Edits],
    report: FileEdit,
) -> None:
    tables, buffers = find_buffers(parts)
    index, rows = _pick(tables[0].chs, name), listed.triggers
    if listed.includes_first_samp is not False:
        [raw] = read_recording(parts[0].fif.path, warn_maxshield=False)
        rows = listed.counted_from_zero(raw.first_samp)
    stops = [buffer.stop for buffer in buffers]

    def read(sample: int) -> tuple[float, int] | None:
        buffer = buffers[bisect_right(stops, sample)]
        if sample < buffer.start:
            return None
        return buffer.read_one(index, sample), largest_code(buffer.dtype)

    def put(values: dict[int, int], piece: np.ndarray, first: int) -> None:
        for sample, value in values.items():
            if 0 <= sample - first < len(piece):
                piece[sample - first, index] = value

    by_buffer: dict[int, dict[int, int]] = defaultdict(dict)
    for sample, value in _new_values(rows, delete, read, stops[-1]).items():
        by_buffer[bisect_right(stops, sample)][sample] = value
    for number, values in by_buffer.items():
        buffers[number].patch(partial(put, values))
    report.changes += _describe(rows, delete, tables[0].chs[index])
