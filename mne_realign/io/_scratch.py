"""Hidden folders for unfinished files, which do not outlast their process.

They are removed on an error, Ctrl-C, SIGTERM and SIGHUP. After SIGKILL the system frees
their lock, by which the next process to write there knows to sweep them up.
"""

import os
import re
import secrets
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

SCRATCH_PREFIX = ".partial-"
REPLACED = ".old"  # within a scratch folder: the files that its own are replacing

_SCRATCH_NAME = re.compile(r"(\.partial-[a-z0-9_]{8})(-\d+|\.lock)?")
_DAY = 86400.0
_WINDOWS_LOCK_OFFSET = 2**20  # past the content, which a lock there makes unreadable


class Terminated(SystemExit):
    """The process was told to end. Its code is the status that a shell would give."""


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Let SIGTERM and SIGHUP raise, as Ctrl-C does, unless the caller handles them."""

    def stop(number: int, _: object) -> None:
        if not isinstance(sys.exception(), Terminated):  # let the cleaning finish
            raise Terminated(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) is signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


def try_lock(file: BinaryIO) -> bool | None:
    """Lock a file until it is closed. None means that its file system has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(_WINDOWS_LOCK_OFFSET)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return None
    return True


@contextmanager
def lock_file(path: Path) -> Iterator[BinaryIO | None]:
    """Hold a file that exists only to be locked. Yield None if another process does."""
    while True:
        with path.open("ab+") as file:
            if try_lock(file) is False:
                yield None
                return
            if not _is_at(file, path):  # its last holder has just removed it
                continue
            try:
                yield file
            finally:
                with suppress(OSError):
                    is_own = _is_at(file, path)
                    if sys.platform == "win32":
                        file.close()
                    if is_own:
                        path.unlink()
            return


@contextmanager
def scratch_folders(parent: Path) -> Iterator[Iterator[Path]]:
    """Yield names for any number of hidden folders, which one lock stands for."""
    sweep(parent)
    with ExitStack() as stack:
        lock = None
        while lock is None:  # another process's sweep can get to a new lock first
            stem = SCRATCH_PREFIX + secrets.token_hex(4)
            lock = stack.enter_context(lock_file(parent / f"{stem}.lock"))
        try:
            yield (parent / f"{stem}-{number}" for number in count())
        finally:
            for folder in list(parent.glob(f"{stem}-*")):
                _remove(folder)


def sweep(parent: Path, patience: float = _DAY) -> None:
    """Remove the scratch folders of dead processes.

    Where there are no locks, a process counts as dead after ``patience`` seconds.
    """
    groups: dict[str, list[Path]] = {}
    for path in parent.glob(f"{SCRATCH_PREFIX}*"):
        if found := _SCRATCH_NAME.fullmatch(path.name):
            groups.setdefault(found[1], []).append(path)
    for stem, paths in groups.items():
        lock = parent / f"{stem}.lock"
        with suppress(OSError), ExitStack() as stack:
            if lock.exists():
                is_dead = try_lock(stack.enter_context(lock.open("rb+")))
                if is_dead is None:
                    is_dead = time.time() - lock.stat().st_mtime >= patience
                if not is_dead:
                    continue
            for folder in filter(Path.is_dir, paths):
                _remove(folder)
            if sys.platform == "win32":
                stack.close()
            lock.unlink()


def _remove(folder: Path) -> None:
    """Remove a scratch folder, but put back a file whose successor never arrived."""
    for backup in (folder / REPLACED).glob("*"):
        if not os.path.lexists(place := folder.parent / backup.name):
            backup.replace(place)
    shutil.rmtree(folder, ignore_errors=True)


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
