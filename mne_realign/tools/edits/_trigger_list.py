"""Read the triggers to add: MNE-C's lists of them, or MNE's events."""

import os
import re
from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike

from ...io._files import PathLike, check_input
from ...io._kinds import Kind, inspect_file
from ...io._recording import read_as
from ...io._text import Line, read_lines, split_numbers, to_rows

_MAX_CODE = 2**31 - 1
_THOUSANDS_POINT = re.compile(r"\b[1-9]\d{0,2}\.\d{3}\b")
# What a header may call the columns, the best first.
_SAMPLE = (r"samples?", r"(onset|event)?samples?(index|number|no|nr)?")
_CODE = (r"(event|trigger)?(code|value)", r"(event|trigger)id", r"event|trigger", "id")
_PREVIOUS = (r"(prev|previous|before|from|old|initial)(value|code|id)?|zero",)


class Trigger(NamedTuple):
    """A code at a sample, and where the user stated it."""

    sample: int
    code: int
    origin: str

    def error(self, message: str) -> ValueError:
        """Make an error that points to this entry."""
        return ValueError(f"{self.origin}: {message}")


class TriggerList(NamedTuple):
    """Triggers, and the sample from which they count."""

    triggers: list[Trigger]
    # True for events, False for a plain list, and None if the file does not tell.
    includes_first_samp: bool | None

    def counted_from_zero(self, first_samp: int) -> list[Trigger]:
        """Return the triggers with the recording's first sample as 0."""
        if self.includes_first_samp is False or not first_samp:
            return self.triggers
        for trigger in self.triggers:
            if self.includes_first_samp is None:
                raise trigger.error(
                    "an event file with times must begin with a row of code 0, or it "
                    f"may count from 0 or from the recording's first sample, "
                    f"{first_samp}. Save it with mne.write_events."
                )
            if trigger.sample < first_samp:
                raise trigger.error(
                    f"sample {trigger.sample} comes before the recording's first, "
                    f"{first_samp}. Are these the events of another recording?"
                )
        return [t._replace(sample=t.sample - first_samp) for t in self.triggers]


def read_triggers(triggers: ArrayLike | PathLike) -> TriggerList:
    """Read rows of sample and code, or events, from a file or an array."""
    if isinstance(triggers, str | os.PathLike):
        table, origins = _read_table(triggers)
    else:
        table = np.atleast_2d(np.asarray(triggers, float))
        origins = [f"triggers[{index}]" for index in range(len(table))]
        if not table.size:
            return TriggerList([], False)
        if table.shape[1:] not in ((2,), (3,)):
            raise ValueError(
                "triggers must be rows of sample and code, or MNE's events of three "
                f"columns, but has the shape {table.shape}."
            )
    are_events = table.shape[1] > 2
    rows = [
        _checked(row[0], row[-1], origin)
        for row, origin in zip(table.tolist(), origins, strict=True)
        if row[-1] or not are_events  # an event of code 0 marks a start or an end
    ]
    # MNE-C's files of four columns have counted from first_samp since they mark it.
    is_old = table.shape[1] == 4 and table[0, 2:].any()
    return TriggerList(rows, None if is_old else are_events)


def _read_table(fname: PathLike) -> tuple[np.ndarray, list[str]]:
    if inspect_file(check_input(fname)).is_fif:
        events = read_as(Kind.EVENTS, mne.read_events, fname)
        origins = [f"{fname}, event {n}" for n in range(1, len(events) + 1)]
        return events.astype(float), origins
    if not (lines := read_lines(fname)):
        raise ValueError(f"{fname} lists no triggers. Is it the right file?")
    lines = _without_header(lines)
    width = len(split_numbers(lines[0]))
    width = width if width in (3, 4) else 2
    for line in lines:
        whole = split_numbers(line)
        if width == 4:
            del whole[1:2]  # the time
        if doubtful := _THOUSANDS_POINT.search(" ".join(whole)):
            raise line.error(
                f"the point in {doubtful[0]} may mark decimals or thousands. Write "
                "whole numbers without one."
            )
    origins = [f"{line.path}, line {line.number}" for line in lines]
    return np.array(to_rows(lines, width)), origins


def _without_header(lines: list[Line]) -> list[Line]:
    """Return rows of numbers alone, in the order of a table without a header."""
    for index, line in enumerate(lines[:-1]):
        if not re.search(r"[^\W\de]", line.text):  # no title, but a row already
            break
        mark = line.separator
        words = [re.sub(r"\(.*\)|[\W_]", "", x.lower()) for x in line.cells(mark)]
        sample, code = _column(words, _SAMPLE), _column(words, _CODE)
        if sample is None or code is None:
            continue
        columns = [sample, code]
        if (previous := _column(words, _PREVIOUS)) is not None:
            time = _column(words, (r"times?|seconds",))
            columns[1:1] = [previous] if time is None else [time, previous]
        elif (sample, code, len(words)) == (0, 2, 3):
            raise line.error(
                "cannot tell whether these are MNE's events, which count from "
                "first_samp. If so, name the middle column 'previous'; else remove it."
            )
        rows = []
        for row in lines[index + 1 :]:
            if len(cells := row.cells(mark)) <= max(columns):
                raise row.error(f"expected {len(words)} columns, found {len(cells)}.")
            if cells[code] != "n/a":  # in BIDS, a stretch that is no trigger
                rows.append(replace(row, text=" ".join(cells[i] for i in columns)))
        if not rows:
            raise line.error("no trigger follows this header.")
        return rows
    if re.search(r"[^\W\de]{2}", lines[0].text):
        raise lines[0].error(
            "expected numbers, or a header that names the columns sample and code."
        )
    return lines


def _column(words: list[str], patterns: tuple[str, ...]) -> int | None:
    found = (
        i for x in patterns for i, word in enumerate(words) if re.fullmatch(x, word)
    )
    return next(found, None)


def _checked(sample: float, code: float, origin: str) -> Trigger:
    if not sample.is_integer() or sample < 0:
        raise ValueError(
            f"{origin}: the sample must be a whole number from 0, not {sample:g}."
        )
    if not code.is_integer() or not 0 < code <= _MAX_CODE:
        raise ValueError(
            f"{origin}: the code must be a whole number from 1 to {_MAX_CODE}, not "
            f"{code:g}."
        )
    return Trigger(int(sample), int(code), origin)
