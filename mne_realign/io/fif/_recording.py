"""Edit a recording, in place or as a copy, however many files it takes up."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from .._files import PathLike, check_output, follow_links, is_annexed
from .._kinds import file_kind
from .._seal import is_sealed, names_us
from ._copier import Edits
from ._reader import FifFile
from ._split import link_parts, name_parts, open_first_part, open_parts
from ._transaction import Journal, locked, remove_scratch
from ._versions import is_version_of


class InterruptedEditError(RuntimeError):
    """An earlier edit has replaced some parts of a recording, but not all."""


@dataclass
class FileEdit:
    """What an edit did to a FIF file. Print it for a summary.

    Attributes
    ----------
    parts : list of Path
        The files that were read: more than one for a split recording.
    written : list of Path
        The files that were written: none in a dry run, or if there was nothing to do.
    changes : list of str
        What was changed, or in a dry run would be.
    notes : list of str
        What was left as it is, and deserves a look.
    dry_run : bool
        Whether the changes were only listed.
    """

    parts: list[Path] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    dry_run: bool = False

    @property
    def lines(self) -> list[str]:
        """The changes and then the notes."""
        return [*(self.changes or ["Nothing to change."]), *self.notes]

    def __str__(self) -> str:
        count = f" ({len(self.parts)} parts)" if len(self.parts) > 1 else ""
        lines = [*self.lines, *(f"Wrote {path}" for path in self.written)]
        if self.dry_run:
            lines.append("Dry run: nothing was written.")
        return "\n  ".join([f"{self.parts[0]}{count}:", *lines])


# Fills in the edits of each part, and says in the report what they do.
Plan = Callable[[list[Edits], FileEdit], None]


def edit_recording(
    fname: PathLike,
    plan: Plan,
    job: str,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    any_part: bool = True,
) -> FileEdit:
    """Apply a plan to all the parts of a recording, or to none.

    ``job`` identifies the edit and its arguments, so that it is recognised when it is
    run again after an interruption. An edit that must not be made twice sets
    ``any_part=False``, lest a loop over the files apply it once for each part.
    """
    path = Path(fname).expanduser()
    target = path if out is None else Path(out).expanduser()
    with ExitStack() as stack:
        first = open_first_part(path, stack)
        if first.path != path and not (any_part and out is None):
            raise ValueError(
                f"{path} is a later part of a split recording. Give the first part, "
                f"{first.path}: the others are edited with it."
            )
        in_place = follow_links(target) == follow_links(path)
        if in_place and out is not None:
            check_output(target, overwrite, is_edit=True)
        if in_place and not dry_run:
            stack.enter_context(locked(first.path))
        elif Journal(first.path).started:
            raise InterruptedEditError(
                f"An edit of {first.path} was interrupted, so its parts may disagree. "
                "Run that command again first."
            )
        files = open_parts(first, stack)
        report = FileEdit([fif.path for fif in files], dry_run=dry_run)
        targets = report.parts if in_place else name_parts(target, len(files))
        signature = f"{job} {in_place or follow_links(first.path)}"

        journal = Journal(targets[0])
        if journal.started and not dry_run:
            for fif in files:
                fif.close()  # Windows cannot replace an open file
            resumed = journal.holds(signature)
            report.written = journal.targets
            journal.finish()
            report.changes.append("Finished an edit that had been interrupted.")
            if resumed:
                return report
            stack.close()
            again = edit_recording(fname, plan, job, out=out, overwrite=overwrite)
            again.changes[:0] = report.changes
            return again

        if not in_place:
            _check_copies(files, targets, overwrite)
        parts = [Edits(fif) for fif in files]
        plan(parts, report)
        if not in_place:
            link_parts(parts, targets)
        due = {t: e for t, e in zip(targets, parts, strict=True) if e or not in_place}
        if in_place:
            report.notes += _surviving_copies(due)
        if dry_run:
            return report
        journal.discard()
        remove_scratch(targets)
        if due:
            _check_writable(due)
            journal.write(signature, due, in_place=in_place)
        report.written = list(due)
    return report


def _check_copies(files: list[FifFile], targets: list[Path], overwrite: bool) -> None:
    sources = {follow_links(fif.path) for fif in files}
    for target in targets:
        if follow_links(target) in sources:
            raise ValueError(f"{target} is a part of the input. Choose another name.")
    for fif, target in zip(files, targets, strict=True):
        is_edit = is_version_of(target, fif.path)
        check_output(target, overwrite, file_kind(fif.path), is_edit=is_edit)
        if not is_edit and names_us(target) and not is_sealed(target):
            raise FileExistsError(
                f"{target} holds another recording, and may be the only copy. Choose "
                "another name, or remove it yourself."
            )


def _check_writable(due: dict[Path, Edits]) -> None:
    # A rename would get past the protection that a read-only file is meant to have.
    for target in due:
        if target.exists() and not (is_annexed(target) or os.access(target, os.W_OK)):
            raise PermissionError(
                f"{target} is read-only. Allow writing to it, or use out= for a copy."
            )


def _surviving_copies(due: dict[Path, Edits]) -> list[str]:
    notes = []
    for target, edits in due.items():
        if is_annexed(follow_links(target)):
            notes.append(f"git-annex keeps the old content of {target.name}.")
        elif edits.fif.stat.st_nlink > 1:
            notes.append(
                f"{target.name} has another hard link, which keeps the old content."
            )
    return notes
