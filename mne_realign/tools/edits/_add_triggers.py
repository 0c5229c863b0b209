"""Add triggers to the trigger channel, or take them out again."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike

from ..._mne import annotation_samples
from ...io._files import PathLike
from ...io._text import find_channel, read_lines, to_rows, unknown_channel
from ...io.fif._channels import Channel
from ...io.fif._copier import Edits
from ...io.fif._recording import FileEdit
from ...io.fif._samples import find_buffers
from ._editing import counted, edit, fill_doc, is_path
from ._stim import are_whole, find_stim, gain, largest_code, loaded_samples

_MAX_CODE = 2**31 - 1
_THOUSANDS_POINT = re.compile(r"\b[1-9]\d{0,2}\.\d{3}\b")

# Gives a sample's value and the largest code it can hold, or None in a gap.
_Reader = Callable[[int], tuple[float, int] | None]


class _Trigger(NamedTuple):
    sample: int
    code: int
    origin: str

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.origin}: {message}")


@mne.verbose
@fill_doc
def add_triggers(
    raw: Any,
    triggers: ArrayLike | PathLike,
    *,
    delete: bool = False,
    stim_channel: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: bool | str | int | None = None,
) -> Any:
    """Add triggers, one sample long, to the trigger channel, or delete them again.

    A trigger sets the bits of its code. It is refused if one of them is set already, so
    that deleting it always gives back the original sample.

    Parameters
    ----------
    %(raw)s
    triggers : array-like, shape (n_triggers, 2) | path-like
        Rows of sample number and code, or a text file of such rows. The first sample of
        the recording is 0: subtract ``raw.first_samp`` from MNE's event samples.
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
    """
    rows = _read_triggers(triggers)
    return edit(
        raw,
        partial(_edit_raw, rows, delete, stim_channel),
        partial(_edit_file, rows, delete, stim_channel),
        ("add_triggers", [row[:2] for row in rows], delete, stim_channel),
        out,
        overwrite,
        dry_run,
        any_part=False,
    )


def _read_triggers(triggers: Any) -> list[_Trigger]:
    if is_path(triggers):
        if not (lines := read_lines(triggers)):
            raise ValueError(f"{triggers} lists no triggers. Is it the right file?")
        for line in lines:
            if doubtful := _THOUSANDS_POINT.search(line.text):
                raise line.error(
                    f"the point in {doubtful[0]} may mark decimals or thousands. Write "
                    "whole numbers without one."
                )
        table = np.array(to_rows(lines, 2))
        origins = [f"{line.path}, line {line.number}" for line in lines]
    else:
        table = np.atleast_2d(np.asarray(triggers, float))
        origins = [f"triggers[{index}]" for index in range(len(table))]
    if not table.size:
        return []
    if table.shape[1:] != (2,):
        raise ValueError(
            f"triggers must have shape (n_triggers, 2), not {table.shape}. For MNE's "
            "events, pass events[:, [0, 2]] - [raw.first_samp, 0]."
        )
    rows = []
    for (sample, code), origin in zip(table.tolist(), origins, strict=True):
        if not sample.is_integer() or sample < 0:
            raise ValueError(
                f"{origin}: the sample must be a whole number from 0, not {sample:g}."
            )
        if not code.is_integer() or not 0 < code <= _MAX_CODE:
            raise ValueError(
                f"{origin}: the code must be a whole number from 1 to {_MAX_CODE}, not "
                f"{code:g}."
            )
        rows.append(_Trigger(int(sample), int(code), origin))
    return rows


def _pick(chs: list[Channel], wanted: str | None) -> int:
    names = [ch["ch_name"] for ch in chs]
    if wanted is None:
        if not (found := find_stim(names, ["STI 014", "STI101"])):
            raise ValueError(
                "There is no channel STI 014 or STI101. Name the trigger channel with "
                "--stim-channel (stim_channel)."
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
    rows: list[_Trigger], delete: bool, read: _Reader, n_times: int
) -> dict[int, int]:
    """Apply the rule, and return the new value of each sample that changes."""
    values: dict[int, int] = {}
    for row in rows:
        sample, code = row[:2]
        if sample >= n_times:
            raise row.error(
                f"sample {sample} is past the last one, {n_times - 1}. Count from 0 at "
                "the start of the recording, without first_samp."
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
                "--delete could not restore it. Was the list added before? If not, use "
                "another code, such as a multiple of 256."
            )
        values[sample] = value ^ code
        if values[sample] > limit:
            raise row.error(f"this file cannot store codes above {limit}.")
    return values


def _describe(rows: list[_Trigger], delete: bool, ch: Channel) -> list[str]:
    done = f"{'deleted' if delete else 'added'} {counted(len(rows), 'trigger')}"
    return [f"{ch['ch_name']}: {done}."] if rows else []


def _edit_raw(
    rows: list[_Trigger], delete: bool, name: str | None, raw: Any, report: FileEdit
) -> None:
    data = loaded_samples(raw)
    index = _pick(raw.info["chs"], name)
    gaps = list(zip(*annotation_samples(raw, "bad_acq_skip"), strict=True))

    def read(sample: int) -> tuple[float, int] | None:
        in_gap = any(start <= sample < stop for start, stop in gaps)
        return None if in_gap else (data[index, sample], largest_code(data.dtype))

    values = _new_values(rows, delete, read, raw.n_times)
    data[index, list(values)] = list(values.values())
    report.changes += _describe(rows, delete, raw.info["chs"][index])


def _edit_file(
    rows: list[_Trigger],
    delete: bool,
    name: str | None,
    parts: list[Edits],
    report: FileEdit,
) -> None:
    tables, buffers = find_buffers(parts)
    index = _pick(tables[0].chs, name)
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
