"""The rules of anonymisation, which files and MNE's objects share."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import TypeVar, cast

from mne.io.constants import FIFF

from ...._mne import DATE_NONE
from ...._names import list_names
from ....io.fif._recording import FileEdit

_Nested = TypeVar("_Nested")
Stamp = tuple[int, int]  # seconds since 1970, and microseconds

FIXED_DAY: Stamp = 946_684_800, 0  # 1 January 2000, as in MNE
BIDS_LATEST = -1_420_070_400  # 1925: an earlier date is known to have been shifted

# What is removed, by its name in reports: each kind of tag, and its key in an Info.
REMOVED: dict[str, dict[int, str | None]] = {
    "the subject's name": {
        FIFF.FIFF_SUBJ_FIRST_NAME: "first_name",
        FIFF.FIFF_SUBJ_MIDDLE_NAME: "middle_name",
        FIFF.FIFF_SUBJ_LAST_NAME: "last_name",
    },
    "the birthday": {FIFF.FIFF_SUBJ_BIRTH_DAY: "birthday"},
    "sex, handedness, weight or height": {
        FIFF.FIFF_SUBJ_SEX: "sex",
        FIFF.FIFF_SUBJ_HAND: "hand",
        FIFF.FIFF_SUBJ_WEIGHT: "weight",
        FIFF.FIFF_SUBJ_HEIGHT: "height",
    },
    "the subject's number": {FIFF.FIFF_SUBJ_ID: "id"},
    "the hospital (HIS) id": {FIFF.FIFF_SUBJ_HIS_ID: "his_id"},
    "experimenters": {FIFF.FIFF_EXPERIMENTER: "experimenter"},
    "the project": {
        FIFF.FIFF_PROJ_ID: "proj_id",
        FIFF.FIFF_PROJ_NAME: "proj_name",
        FIFF.FIFF_PROJ_AIM: None,
        FIFF.FIFF_PROJ_PERSONS: None,
        FIFF.FIFF_PROJ_COMMENT: None,
    },
    "the time zone": {FIFF.FIFF_UTC_OFFSET: "utc_offset"},
    "the device's serial number or site": {
        FIFF.FIFF_DEVICE_SERIAL: "serial",
        FIFF.FIFF_DEVICE_SITE: "site",
    },
    "the original file's GUID": {FIFF.FIFF_ORIG_FILE_GUID: "orig_file_guid"},
    "command lines": {FIFF.FIFF_MNE_ENV_COMMAND_LINE: "command_line"},
    "paths": {
        FIFF.FIFF_MNE_ENV_WORKING_DIR: "working_dir",
        FIFF.FIFF_MNE_FILE_NAME: "meas_file",
        FIFF.FIFF_MNE_SOURCE_SPACE_MRI_FILE: "mri_file",
        FIFF.FIFF_REF_FILE_NAME: None,
        FIFF.FIFF_REF_PATH: None,
        FIFF.FIFF_MRI_ORIG_SOURCE_PATH: None,
    },
    "acquisition settings": {
        FIFF.FIFF_DACQ_PARS: "acq_pars",
        FIFF.FIFF_DACQ_STIM: "acq_stim",
    },
    "comments and other free text": {
        FIFF.FIFF_COMMENT: "description",
        FIFF.FIFF_SUBJECT: None,
        FIFF.FIFF_SUBJ_COMMENT: None,
        FIFF.FIFF_EVENT_COMMENT: None,
        FIFF.FIFF_MNE_EVENT_COMMENTS: None,
        FIFF.FIFF_XPLOTTER_LAYOUT: "xplotter_layout",
    },
}

_DAY = 86_400
_INT32 = range(-(2**31), 2**31)
_WORD = re.compile(r"[^\W_]{3,}")
_WORD_EDGE = r"(?:(?<![^\W\d_])|(?![^\W\d_])|(?<=[a-z])(?=[A-Z]))"
# MNE and BIDS act on these words, so they stay even if someone bears such a name.
_MEANINGFUL = {
    "acq",
    "average",
    "bad",
    "boundary",
    "edge",
    "eeg",
    "reference",
    "skip",
    "sub",
}
_FOLDERS = re.compile(r"^.*[/\\](?=[^/\\]*\.fif)", re.DOTALL)


@dataclass
class Findings:
    """What was removed and what was kept, in the order in which it was met."""

    removed: dict[str, None] = field(default_factory=dict)
    kept: dict[str, dict[str, None]] = field(default_factory=dict)

    def remove(self, what: str) -> None:
        """Note something that identifies, and goes."""
        self.removed[what] = None

    def keep(self, what: str, examples: Iterable[str] = ()) -> None:
        """Note something that might identify, and stays."""
        self.kept.setdefault(what, {}).update(dict.fromkeys(examples))

    def report(self, report: FileEdit, verb: str) -> None:
        """Add the findings to a report."""
        report.changes += [f"{verb} {what}." for what in self.removed]
        if self.kept:
            report.notes.append("Kept, and could still identify someone:")
        for what, examples in self.kept.items():
            shown = list_names([repr(text[:60]) for text in examples], most=12)
            report.notes.append(f"  {what}: {shown}" if shown else f"  {what}")


class Dates:
    """Moves every date back by some days, or else to the fixed day."""

    def __init__(
        self,
        recorded: Stamp | None,
        daysback: int | None,
        findings: Findings,
        *,
        audit: bool = False,
    ) -> None:
        self.daysback, self.findings, self.audit = daysback, findings, audit
        if not daysback or recorded is None or _is_blank(recorded):
            return
        if _shift(recorded, daysback)[0] in _INT32:
            return
        if recorded[0] > 0:
            raise ValueError(
                f"daysback={daysback} gives a date that a FIF file cannot hold. It can "
                f"be at most {(recorded[0] - _INT32[0]) // _DAY}, and at least "
                f"{-((_INT32[-1] - recorded[0]) // _DAY)}."
            )
        self.daysback = None  # that date was not a real one

    @property
    def label(self) -> str:
        """What to call the dates that change."""
        if self.audit:
            return "dates that may be the true ones"
        if self.daysback:
            return f"the true dates (moved back by {self.daysback} days)"
        return "the true dates (set to 2000-01-01)"

    def move(self, stamp: Sequence[int], *, public: bool = False) -> Stamp:
        """Return the new date. Shifting a ``public`` one would give the shift away."""
        old = int(stamp[0]), int(stamp[1])
        if old in (DATE_NONE, FIXED_DAY) and (public or self.daysback is None):
            return old
        if self.audit and (old[0] < BIDS_LATEST or _is_blank(old)):
            return old
        if self.daysback is None or public:
            new, label = FIXED_DAY, self.label
            if self.daysback is not None and not self.audit:
                label = "dates that would give the shift away (set to 2000-01-01)"
        elif _is_blank(old) or not self.daysback:
            return old
        else:
            new, label = _shift(old, self.daysback), self.label
        self.findings.remove(label)
        return new if new[0] in _INT32 else FIXED_DAY

    def move_id(self, words: Sequence[int], *, public: bool = False) -> tuple[int, ...]:
        """Clear the machine, and move the date, in the five integers of an id."""
        version, *machine = map(int, words[:3])
        if any(machine):
            self.findings.remove("machine ids")
        if version >> 16 == FIFF.FIFFC_MAJOR_VERSION and version & 0xFFFF < 256:
            return version, 0, 0, *self.move(words[3:], public=public)
        if not any(words):
            return tuple(words)
        # Old writers misplace the fields, so that the version holds the machine.
        self.findings.remove("machine ids")
        return FIFF.FIFFC_VERSION, 0, 0, *FIXED_DAY

    def note(self, recorded: Stamp | None) -> None:
        """Say what the new date of the recording still tells."""
        if self.daysback is not None and recorded and not _is_blank(recorded):
            self.findings.keep("the time of day, and the intervals between dates")


class Labels:
    """Takes the subject's names out of the text that analysis needs."""

    def __init__(self, names: Iterable[str], findings: Findings) -> None:
        self.findings = findings
        words = (word for name in names for word in _WORD.findall(name[:1000]))
        self.words = list(
            dict.fromkeys(
                word
                for word in map(str.lower, words)
                if word not in _MEANINGFUL and not word.isdigit()
            )
        )
        groups = "|".join(f"({re.escape(word)})" for word in self.words)
        self._pattern = re.compile(f"{_WORD_EDGE}(?i:{groups}){_WORD_EDGE}")

    def scrub(self, text: str) -> str:
        """Replace each name by a placeholder of its own, so that labels stay apart."""
        if not self.words:
            return text
        new = self._pattern.sub(lambda match: f"anon{match.lastindex}", text)
        if new != text:
            self.findings.remove("the subject's name in labels")
        return new

    def mentions(self, text: str) -> bool:
        """Tell whether a text holds one of the names."""
        return bool(self.words and self._pattern.search(text))

    def keep(self, what: str, text: str) -> str:
        """Scrub a label, and list it for the user to look at."""
        self.findings.keep(what, [text := self.scrub(text)])
        return text

    def projector(self, text: str) -> str:
        """Scrub the name of a projector, which often names its file."""
        if (bare := _FOLDERS.sub("", text)) != text:
            self.findings.remove("paths")
        return self.keep("projector names", bare)

    def nested(self, value: _Nested, *, in_schema: bool = False) -> _Nested:
        """Scrub the text in lists and dicts, but not keys or the names of columns."""
        new: object = value
        if isinstance(value, str):
            new = self.scrub(value)
        elif isinstance(value, list | tuple):
            new = type(value)(self.nested(item, in_schema=in_schema) for item in value)
        elif isinstance(value, dict):
            new = {
                key: item
                if in_schema and key in ("name", "type", "primaryKey")
                else self.nested(item, in_schema=in_schema or key == "schema")
                for key, item in value.items()
            }
        return cast(_Nested, new)


def to_stamp(date: datetime) -> Stamp:
    """Return the seconds since 1970, and the microseconds, of a date."""
    since = date - datetime(1970, 1, 1, tzinfo=UTC)
    return since.days * _DAY + since.seconds, since.microseconds


def to_date(stamp: Stamp) -> datetime:
    """Return the date of a stamp, in UTC."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(0, *stamp)


def _is_blank(stamp: Stamp) -> bool:
    """Tell whether a date is missing. Converters write that as 1 January 1970."""
    return 0 <= stamp[0] < _DAY


def _shift(stamp: Stamp, daysback: int) -> Stamp:
    return stamp[0] - daysback * _DAY, stamp[1]
