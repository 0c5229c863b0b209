"""Replace several files so that an interruption can always be made good.

Each new file is written beside its target and synced. A journal then records that all
are ready, they are renamed into place, and the journal is removed. If the process dies
among the renames, the next run finds the journal and completes them. It must not plan
the edit afresh: a swap of two names would be undone in the parts already replaced.
"""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .._files import follow_links, is_annexed
from .._scratch import try_lock
from ._copier import Edits, is_gzip_name

_JOURNAL_VERSION = 1
_MAX_JOURNAL_BYTES = 2**24


class _Step(NamedTuple):
    """One rename, with the size and time by which to know the old and the new file."""

    target: Path
    old: list[int] | None
    new: list[int] | None

    @property
    def done(self) -> bool:
        """Whether the new file is in place."""
        return not _hidden(self.target).exists() and _identity(self.target) == self.new


class Journal:
    """The record of an edit to the recording whose first part is ``first``."""

    def __init__(self, first: Path) -> None:
        self.first = follow_links(first)
        self.path = _hidden(self.first, "journal")
        self.job, self.steps = self._read()

    @property
    def targets(self) -> list[Path]:
        """The files that the edit replaces."""
        return [step.target for step in self.steps]

    @property
    def started(self) -> bool:
        """Whether an interrupted edit has replaced some of its files."""
        return any(step.done for step in self.steps)

    def holds(self, job: str) -> bool:
        """Tell whether the interrupted edit is this one."""
        return self.job == _digest(job)

    def write(self, job: str, parts: dict[Path, Edits], *, in_place: bool) -> None:
        """Write each edited file to its target, or else leave all as they were."""
        self.job, self.steps = _digest(job), []
        try:
            for path, edits in parts.items():
                target = follow_links(path)
                old = _identify(edits.fif.stat) if in_place else _identity(target)
                compress = edits.fif.compressed if in_place else is_gzip_name(path)
                self.steps.append(_Step(target, old, None))
                new = _write_scratch(edits, target, compress)
                self.steps[-1] = _Step(target, old, new)
            self._save()
        except BaseException as error:
            self.discard()
            if not isinstance(error, OSError) or not error.errno:
                raise
            raise type(error)(
                f"Cannot write in {target.parent}: {error.strerror}. Nothing was "
                "changed. The edit needs to create a second copy there; out= puts it "
                "elsewhere."
            ) from error
        for edits in parts.values():
            edits.fif.close()  # Windows cannot replace an open file
        self.finish()

    def finish(self) -> None:
        """Rename the files that are still waiting, and remove the journal."""
        waiting = [step for step in self.steps if not step.done]
        for target, old, new in waiting:
            if (_identity(target), _identity(_hidden(target))) == (old, new):
                continue
            if not self.started:
                self.discard()
                raise RuntimeError(f"{target} changed during the edit. Try again.")
            raise RuntimeError(
                f"An edit of {self.first} was interrupted, and cannot be completed "
                f"because {target.name} or its new copy has changed since. See that "
                f"the parts agree, and then delete {self.path}."
            )
        try:
            # The first part goes last: once it is new, so are the others.
            for step in reversed(waiting):
                _hidden(step.target).replace(step.target)
            for folder in {target.parent for target in self.targets}:
                _sync_folder(folder)
            self.path.unlink()
        except OSError as error:
            raise type(error)(
                f"The edit of {self.first} stopped ({error.strerror or error}). Every "
                "file is whole. Run the same command again to finish it."
            ) from error
        self.steps = []

    def discard(self) -> None:
        """Remove what an edit wrote before it replaced anything."""
        for path in (self.path, *map(_hidden, self.targets)):
            with suppress(OSError):
                path.unlink()
        self.steps = []

    def _save(self) -> None:
        # Relative paths still hold if the folder is moved or mounted elsewhere.
        steps = [
            (os.path.relpath(target, self.path.parent), old, new)
            for target, old, new in self.steps
        ]
        with self.path.open("x", encoding="utf-8") as file:
            json.dump(
                {"version": _JOURNAL_VERSION, "job": self.job, "steps": steps}, file
            )
            file.flush()
            os.fsync(file.fileno())
        for folder in {self.path.parent, *(target.parent for target in self.targets)}:
            _sync_folder(folder)

    def _read(self) -> tuple[str, list[_Step]]:
        try:
            with self.path.open("rb") as file:
                content = json.loads(file.read(_MAX_JOURNAL_BYTES))
            if content["version"] == _JOURNAL_VERSION:
                return content["job"], [
                    _Step(follow_links(self.path.parent / name), old, new)
                    for name, old, new in content["steps"]
                ]
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
            return "", []  # none, or cut short: nothing was renamed before it was whole
        raise RuntimeError(
            f"Another version of mne_realign left an edit of {self.first} unfinished. "
            "Run that edit again, with that version."
        )


def remove_scratch(paths: list[Path]) -> None:
    """Remove the half-written copies that a killed process left beside these files."""
    for path in paths:
        with suppress(OSError):
            _hidden(follow_links(path)).unlink()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other edits away from a file, where the file system has locks."""
    if sys.platform == "win32":  # there, an open file cannot be replaced anyway
        yield
        return
    with path.open("rb") as file:
        # Without locks, Journal.finish still notices a changed file.
        if try_lock(file) is False:
            raise RuntimeError(
                f"Another process is editing {path}. Try again when it has finished."
            )
        yield


def _write_scratch(edits: Edits, target: Path, compress: bool) -> list[int] | None:
    # A file in an annex is read-only for the annex's sake, and lends no permissions.
    scratch, replaces = _hidden(target), target.exists() and not is_annexed(target)
    scratch.unlink(missing_ok=True)
    # A copy is never open to more people than its source, even while it is written.
    mode = 0o600 if replaces else edits.fif.stat.st_mode & 0o666 | 0o600
    with open(scratch, "xb", opener=lambda p, flags: os.open(p, flags, mode)) as file:
        edits.write(file, compress=compress)
        file.flush()
        if replaces:
            _copy_permissions(target, scratch)
        os.fsync(file.fileno())
    return _identity(scratch)


def _copy_permissions(source: Path, copy: Path) -> None:
    status = source.stat()
    if sys.platform != "win32":
        for owner in (status.st_uid, -1):  # only root may give a file away
            with suppress(OSError):
                os.chown(copy, owner, status.st_gid)
                break
    with suppress(PermissionError):  # some network shares have no modes
        shutil.copystat(source, copy)  # the mode and access control lists
    os.utime(copy)  # backup programs must see that it changed


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _hidden(target: Path, purpose: str = "partial") -> Path:
    return target.with_name(f".mne_realign-{_digest(target.name)}.{purpose}")


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def _identify(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_mtime_ns]


def _identity(path: Path) -> list[int] | None:
    return _identify(path.stat()) if path.exists() else None
