"""Check paths, and write files so that nothing is destroyed or left half done.

Every output goes through ``atomic_write``. Without ``overwrite`` it replaces nothing.
With it, only a file that is just as we wrote it gives way (see ``_seal``). An output
that has changed since is set aside, and an original recording or a file of another kind
stops the writing. Text tables have no place for a seal: a study keeps a ``Ledger`` of
them, head positions are set aside if they differ, and the utilities go by the kind.
"""

import filecmp
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from ._kinds import FIF_RECORDINGS, PROGRAM, VENDOR_RECORDINGS, Kind, inspect_file
from ._parts import is_later_part, later_parts, name_before
from ._scratch import REPLACED, SCRATCH_PREFIX, scratch_folders
from ._seal import add_blank_seal, digest, is_sealed, names_us, seal

PathLike = str | os.PathLike[str]

_MAX_LINKS = 40  # as in Linux
# A file that has the name of one of these formats, but is shorter than its header.
_STUB_NAME, _STUB_BYTES = re.compile(r"\.(fif|fif\.gz|mat|npz|png|html)$"), 36


@dataclass(kw_only=True)
class Ledger:
    """What a study knows of its own files. It takes the place of ``overwrite``."""

    aside: Path  # the folder for all else that is in the way
    digests: Iterable[str] = ()  # of what was written before
    earlier: Iterable[Path] = ()  # files that go, if they are not written again
    # Filled in by the writing.
    written: dict[Path, str] = field(default_factory=dict)  # digests
    kept: list[Path] = field(default_factory=list)  # where files were set aside

    def digest_of(self, path: Path) -> str:
        """Return the digest of a file that has just been written."""
        return self.written[follow_links(path)]

    def vouches_for(self, path: Path) -> bool:
        """Tell whether a file is just as we wrote it."""
        return is_sealed(path) or (path.is_file() and digest(path) in self.digests)


def check_input(fname: PathLike) -> Path:
    """Return the path of something that exists."""
    path = Path(fname).expanduser()
    if path.exists():
        return path
    if is_annexed(path):
        raise FileNotFoundError(
            f"The content of {path} is not here. Fetch it with 'datalad get' or "
            "'git annex get'."
        )
    raise FileNotFoundError(f"{path} does not exist. Check the path.")


def check_output(
    fname: PathLike,
    overwrite: bool,
    kind: Kind | None = None,
    *,
    inputs: Iterable[PathLike | None] = (),
    is_edit: bool = False,
) -> Path:
    """Return a path that may be written. Call it before any long work.

    ``kind`` is what will be written; without it, a clash of kinds shows only on
    writing. The output may be none of ``inputs``. ``is_edit`` says that it is an edited
    version of the file that it replaces, which may then be an original recording.
    """
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    if any(other and _is_same_file(path, Path(other).expanduser()) for other in inputs):
        raise ValueError(f"{path} is named twice. Give the output a name of its own.")
    if path.exists():
        # This comes first, lest the user be advised to overwrite a recording.
        _check_replaceable(path, kind, is_edit)
    if not overwrite and (path.exists() or is_annexed(path)):
        raise FileExistsError(
            f"{path} exists. Choose another name, or allow it to be replaced with "
            "overwrite=True."
        )
    return path


@contextmanager
def atomic_write(
    fname: PathLike, *, overwrite: bool, is_edit: bool = False, sealed: bool = False
) -> Iterator[Path]:
    """Yield a scratch path, and on success move what was written there into place.

    The scratch file has the final name, in a hidden folder, so MNE's writers accept it
    and the parts of a split recording, which move with it, name each other rightly.
    ``sealed`` is for data that we computed, as against a copy of the user's.
    """
    outer, path = _STAGE.get(None), Path(fname).expanduser()
    if not (outer and outer.ledger) or path.is_dir():
        check_output(path, overwrite, is_edit=is_edit)
    path = follow_links(path)
    # A file in the scratch folder of another output is a part of that: it cannot wait.
    is_held = outer and not path.parent.name.startswith(SCRATCH_PREFIX)
    with nullcontext() if is_held else _staging(None):
        stage = _STAGE.get()
        folder = stage.new_folder(path.parent)
        yield folder / path.name
        # The named file goes last: once it is there, so are its other parts.
        written = sorted(folder.iterdir(), key=lambda p: (p.name == path.name, p.name))
        for scratch in written:
            stage.add(scratch, overwrite, is_edit, sealed)


@contextmanager
def together(ledger: Ledger | None = None) -> Iterator[None]:
    """Hold back all that is written in this block, until the block has succeeded.

    The files then appear together, or none does. Inside the block they cannot be read
    under their final names. A block inside another joins it, unless it has a ledger.
    """
    with nullcontext() if _STAGE.get(None) and not ledger else _staging(ledger):
        yield


def write_text(
    fname: PathLike, text: str, *, overwrite: bool, is_edit: bool = False
) -> None:
    """Write a UTF-8 text file atomically."""
    with atomic_write(fname, overwrite=overwrite, is_edit=is_edit) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def set_aside(path: Path, folder: Path) -> Path:
    """Move a file to a folder, under a free name that ends in .old, and return that."""
    names = (f"{path.name}{f'.{n}' * (n > 1)}.old" for n in count(1))
    kept = next(folder / n for n in names if not os.path.lexists(folder / n))
    folder.mkdir(exist_ok=True)
    _move(path, kept)
    return kept


def is_annexed(path: Path) -> bool:
    """Tell whether a path is a link by which git-annex or DataLad stands for a file."""
    return path.is_symlink() and "annex/objects/" in path.readlink().as_posix()


def follow_links(path: Path) -> Path:
    """Return the name to replace: a link's target, but never a file in an annex."""
    for _ in range(_MAX_LINKS):
        path = path.parent.resolve() / path.name
        if not path.is_symlink() or is_annexed(path):
            return path
        path = path.parent / path.readlink()
    raise OSError(f"{path} is a link that leads round in a loop. Remove it.")


class _Stage:
    """Finished files that wait to be moved into place."""

    def __init__(self, cleanup: ExitStack, ledger: Ledger | None) -> None:
        self.ledger, self._cleanup = ledger, cleanup
        self._folders: dict[Path, Iterator[Path]] = {}  # by parent
        self._scratch: dict[Path, Path] = {}  # by target
        self._guarded: list[Path] = []  # targets that give way only if they are ours

    def new_folder(self, parent: Path) -> Path:
        """Make a hidden folder, on the file system of the outputs."""
        try:
            if parent not in self._folders:
                names = self._cleanup.enter_context(scratch_folders(parent))
                self._folders[parent] = names
            (folder := next(self._folders[parent])).mkdir(0o700)
        except OSError as error:
            raise type(error)(
                f"Cannot write in {parent}: {error.strerror}. Choose another folder."
            ) from error
        return folder

    def add(self, scratch: Path, overwrite: bool, is_edit: bool, sealed: bool) -> None:
        """Check a finished file against the one that it would replace, and seal it."""
        target = scratch.parent.with_name(scratch.name)
        if target in self._scratch:
            raise ValueError(f"{target} is named twice. Give each output a name.")
        kind = inspect_file(scratch).kind
        if not self.ledger and os.path.lexists(target):
            if target.is_file() and overwrite and is_later_part(scratch):
                _check_part(target, kind)
            else:
                check_output(target, overwrite, kind, is_edit=is_edit)
        sealed |= add_blank_seal(scratch, kind)
        if self.ledger:
            self.ledger.written[target] = seal(scratch)
        elif sealed:
            seal(scratch)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        self._scratch[target] = scratch
        is_guarded = sealed or kind is Kind.HEAD_POSITIONS or names_us(target)
        if self.ledger or (is_guarded and not is_edit):
            self._guarded.append(target)

    def commit(self) -> None:
        """Move all the files into place, or else put back what was there."""
        ledger = self.ledger or Ledger(aside=Path())
        kept: dict[Path, Path] = {}
        with ExitStack() as undo:
            for path, is_ours in self._in_the_way(ledger).items():
                if not is_ours:
                    folder = ledger.aside if self.ledger else path.parent
                    kept[path] = set_aside(path, folder)
                    undo.callback(_move, kept[path], path)
                elif path not in self._scratch:  # such as the tail of a longer output
                    dropped = path.replace(self.new_folder(path.parent) / path.name)
                    undo.callback(dropped.replace, path)
            for target, scratch in self._scratch.items():
                if target.exists() and not target.is_symlink():
                    shutil.copymode(target, scratch)
                if os.path.lexists(target):
                    backup = scratch.parent / REPLACED / target.name
                    _back_up(target, backup)
                    undo.callback(backup.replace, target)
                else:
                    undo.callback(target.unlink, missing_ok=True)
                scratch.replace(target)
            undo.pop_all()
        ledger.kept += kept.values()
        if kept and not self.ledger:
            _say_kept(kept)

    def _in_the_way(self, ledger: Ledger) -> dict[Path, bool]:
        """Return the files that must go, each with whether it is safe to delete."""
        found: dict[Path, bool] = {}
        for first in [*self._guarded, *map(follow_links, ledger.earlier)]:
            if os.path.lexists(first) and found.get(first, True):
                # One part of a recording is of no use without the others.
                parts = [first, *filter(names_us, later_parts(first))]
                may_go = all(found.get(p) or self._may_go(p, ledger) for p in parts)
                found |= dict.fromkeys(parts, may_go)
        return found

    def _may_go(self, path: Path, ledger: Ledger) -> bool:
        new = self._scratch.get(path)
        return (
            not path.exists()  # a link to content that an annex keeps elsewhere
            or not path.stat().st_size
            or ledger.vouches_for(path)
            or (new is not None and filecmp.cmp(path, new, shallow=False))
        )


_STAGE: ContextVar[_Stage] = ContextVar("stage")


@contextmanager
def _staging(ledger: Ledger | None) -> Iterator[None]:
    with ExitStack() as cleanup:
        stage = _Stage(cleanup, ledger)
        cleanup.callback(_STAGE.reset, _STAGE.set(stage))
        yield
        stage.commit()


def _say_kept(kept: dict[Path, Path]) -> None:
    from .._mne import warn  # here, so that --help does not load MNE

    names = ", ".join(f"{path} as {new.name}" for path, new in kept.items())
    warn(
        f"Kept {names}. {PROGRAM} replaces only what it can tell is its own, and this "
        "may have been changed, or come from another program or an earlier release."
    )


def _move(path: Path, target: Path) -> None:
    if path.is_symlink():  # git-annex's links are relative
        target.symlink_to(os.path.relpath(path.resolve(), target.parent.resolve()))
        path.unlink()
    else:
        shutil.move(path, target)


def _back_up(path: Path, backup: Path) -> None:
    backup.parent.mkdir(exist_ok=True)
    try:
        os.link(path, backup, follow_symlinks=False)  # the name is never vacant
    except (OSError, NotImplementedError):  # a file system without hard links
        path.replace(backup)


def _check_replaceable(path: Path, kind: Kind | None, is_edit: bool) -> None:
    old = inspect_file(path)
    is_stub = _STUB_NAME.search(path.name) and path.stat().st_size < _STUB_BYTES
    if old.kind is Kind.EMPTY or (is_stub and old.kind is not Kind.VENDOR_PART):
        return
    if old.kind in (*VENDOR_RECORDINGS, Kind.VENDOR_PART, Kind.UNKNOWN):
        problem = f"holds {old.kind}, which is never replaced"
    elif is_edit or (old.names_us and old.is_cut_short):
        return
    elif kind not in (None, old.kind):
        problem = f"holds {old.kind}, which is never replaced by {kind}"
    elif is_later_part(path):
        problem = "is a later part of a split recording"
    elif old.kind in (*FIF_RECORDINGS, Kind.MAT) and not names_us(path):
        problem = (
            f"holds {old.kind} that {PROGRAM} did not make, and may be the only copy"
        )
    else:
        return
    raise FileExistsError(
        f"{path} exists and {problem}. Choose another name, or remove it yourself."
    )


def _check_part(path: Path, kind: Kind) -> None:
    """Let a later part of an output take the name only of an earlier output's part."""
    old, before = inspect_file(path), name_before(path)
    is_orphan = before is not None and not before.exists() and is_sealed(path)
    if not (old.kind is kind and old.names_us and (is_later_part(path) or is_orphan)):
        raise FileExistsError(
            f"The output must be split, but {path} exists and is no part of an earlier "
            "one. Choose another name, or remove it yourself."
        )


def _is_same_file(path: Path, other: Path) -> bool:
    if follow_links(path) == follow_links(other):
        return True
    # Two annexed names may share one content. Elsewhere, names may differ in case.
    return (
        not is_annexed(path)
        and path.exists()
        and other.exists()
        and path.samefile(other)
    )
