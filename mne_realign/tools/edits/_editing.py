"""What the file utilities share: each edits an MNE object, or a file given by path."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeGuard, TypeVar

import mne
from mne.utils import logger

from ..._typing import Instance
from ...io._files import PathLike
from ...io._recording import get_info
from ...io.fif._channels import Channel, channel_tables
from ...io.fif._copier import Edits
from ...io.fif._recording import FileEdit, Plan, edit_recording

Editable: TypeAlias = Instance | mne.Info | PathLike
"""An object to edit in place, or the path of a FIF file."""

Edited: TypeAlias = Instance | mne.Info | FileEdit
"""The object that was edited, or for a path, a report of what changed."""

_Function = TypeVar("_Function", bound=Callable)

_DOCS = {
    "inst": """inst : Raw | Epochs | Evoked | Info | path-like
        What to edit, in place. A path edits the file itself, with all its parts, and
        keeps every tag that the edit does not concern. An object that was opened from
        that file without ``preload`` must then be read again.""",
    "raw": """raw : Raw | path-like
        What to edit, in place. A Raw is loaded if need be. A path edits the file
        itself, with all its parts, and keeps every other sample and tag. A Raw that was
        opened from that file without ``preload`` must then be read again.""",
    "file_options": """out : path-like | None
        For a path: write the result here, and leave the original alone.
    overwrite : bool
        Whether ``out`` may replace an earlier copy of this recording.
    dry_run : bool
        For a path: report what would change, and write nothing.
    verbose : bool | str | int | None
        The logging level, as in MNE. Changes are logged at ``"INFO"``.""",
    "edited": """edited : Raw | Epochs | Evoked | Info | FileEdit
        The object that was given, or for a path, a report of what changed.""",
}


def fill_doc(function: _Function) -> _Function:
    """Put the shared entries into a docstring."""
    # From Python 3.13 on, docstrings come without their indentation.
    doc = function.__doc__ or ""
    indent = "\n    " if "\n    Parameters" in doc else "\n"
    function.__doc__ = doc % {k: v.replace("\n    ", indent) for k, v in _DOCS.items()}
    return function


def is_path(value: object) -> TypeGuard[PathLike]:
    """Tell a file name from an object."""
    return isinstance(value, str | os.PathLike)


def cross_talks(info: mne.Info) -> list[dict]:
    """Return the cross-talk matrices in an Info and in its processing history."""
    used = (
        record.get("max_info", {}).get("sss_ctc") for record in info["proc_history"]
    )
    return [entries for entries in (info.get("cross_talk"), *used) if entries]


def edit(
    inst: Editable,
    edit_object: Callable[[Any, FileEdit], None],
    plan: Plan,
    job: Sequence[object],
    out: PathLike | None,
    overwrite: bool,
    dry_run: bool,
    *,
    any_part: bool = True,
) -> Edited:
    """Edit an object or a file, and log the changes. See ``edit_recording``."""
    if is_path(inst):
        report = edit_recording(
            inst,
            plan,
            repr(job),
            out=out,
            overwrite=overwrite,
            dry_run=dry_run,
            any_part=any_part,
        )
        logger.info("%s", report)
        return report
    get_info(inst, "inst")
    if out is not None or dry_run:
        raise ValueError(
            "out= and dry_run= apply to a file. Pass its path, or edit inst.copy()."
        )
    edit_object(inst, report := FileEdit())
    logger.info("%s", "\n".join(report.lines))
    return inst


def each_part(plan_part: Callable[[Edits, FileEdit], None]) -> Plan:
    """Make a plan that treats all parts alike, and reports each thing once."""

    def plan(parts: list[Edits], report: FileEdit) -> None:
        for edits in parts:
            plan_part(edits, report)
        report.changes = list(dict.fromkeys(report.changes))
        report.notes = list(dict.fromkeys(report.notes))

    return plan


def edit_channels(
    edits: Edits, rule: Callable[[list[Channel], FileEdit], None], report: FileEdit
) -> None:
    """Apply a rule that was written for ``info["chs"]`` to the channels of a file."""
    for table in channel_tables(edits.fif):
        rule(table.chs, report)
        table.save(edits)


def counted(number: int, noun: str) -> str:
    """Write "1 channel" or "2 channels"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
