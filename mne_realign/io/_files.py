"""Check paths, and write files so that nothing is destroyed or left half done.

Every output goes through ``atomic_write``, which holds it to these rules:

- Without ``overwrite``, nothing is replaced.
- With it, a file is replaced only by one of the same kind, judged by content.
- A recording is replaced only if this program made it.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path

from ._kinds import (
    FIF_RECORDINGS,
    PROGRAM,
    VENDOR_RECORDINGS,
    Content,
    Kind,
    inspect_file,
)

PathLike = str | os.PathLike[str]

_SCRATCH_PREFIX = ".partial-"
_MAX_LINKS = 40  # as in Linux
# A file that has the name of one of these formats, but is shorter than its header.
_STUB_NAME, _STUB_BYTES = re.compile(r"\.(fif|fif\.gz|mat|npz|png|html)$"), 36
_PART_NUMBER = re.compile(r"-(\d+)(?=\.fif$)|(?<=split-)(\d+)")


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
    fname: PathLike, *, overwrite: bool, is_edit: bool = False
) -> Iterator[Path]:
    """Yield a scratch path, and on success move what was written there into place.

    The scratch file has the final name, in a hidden folder, so MNE's writers accept it
    and the parts of a split recording, which move with it, name each other rightly.
    """
    path = follow_links(check_output(fname, overwrite, is_edit=is_edit))
    outer = _STAGE.get(None)
    # A file in the scratch folder of another output is a part of that: it cannot wait.
    is_held = outer and not path.parent.name.startswith(_SCRATCH_PREFIX)
    with nullcontext() if is_held else _staging():
        stage = _STAGE.get()
        folder = stage.new_folder(path.parent)
        yield folder / path.name
        # The named file goes last: once it is there, so are its other parts.
        written = sorted(folder.iterdir(), key=lambda p: (p.name == path.name, p.name))
        stage.add(written, path.parent, overwrite, is_edit)


@contextmanager
def together() -> Iterator[None]:
    """Hold back all that is written in this block, until the block has succeeded.

    The files then appear together, or none does. Inside the block they cannot be read
    under their final names. A block inside another joins it.
    """
    with nullcontext() if _STAGE.get(None) else _staging():
        yield


def write_text(
    fname: PathLike, text: str, *, overwrite: bool, is_edit: bool = False
) -> None:
    """Write a UTF-8 text file atomically."""
    with atomic_write(fname, overwrite=overwrite, is_edit=is_edit) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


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

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._scratch: dict[Path, Path] = {}  # by target
        self._stale: list[Path] = []

    def new_folder(self, parent: Path) -> Path:
        """Make a hidden folder, on the file system of the outputs."""
        try:
            folder = tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=parent)
        except OSError as error:
            raise type(error)(
                f"Cannot write in {parent}: {error.strerror}. Choose another folder."
            ) from error
        return Path(self._cleanup.enter_context(folder))

    def add(
        self, written: list[Path], folder: Path, overwrite: bool, is_edit: bool
    ) -> None:
        """Check the files of one output against those that they would replace."""
        targets = [folder / scratch.name for scratch in written]
        for scratch, target in zip(written, targets, strict=True):
            if target in self._scratch:
                raise ValueError(f"{target} is named twice. Give each output a name.")
            if target.is_file() and overwrite and _is_later_part(scratch):
                _check_part(target, inspect_file(scratch).kind)
            elif os.path.lexists(target):
                kind = inspect_file(scratch).kind
                check_output(target, overwrite, kind, is_edit=is_edit)
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        self._scratch.update(zip(targets, written, strict=True))
        if not is_edit:
            self._stale += [part for path in targets for part in _later_parts(path)]

    def commit(self) -> None:
        """Move all the files into place, or else put back what was there."""
        with ExitStack() as undo:
            for target, scratch in self._scratch.items():
                if target.exists() and not target.is_symlink():
                    shutil.copymode(target, scratch)
                if os.path.lexists(target):
                    backup = scratch.parent / ".old" / target.name
                    _back_up(target, backup)
                    undo.callback(backup.replace, target)
                else:
                    undo.callback(target.unlink, missing_ok=True)
                scratch.replace(target)
            undo.pop_all()
        # The earlier output may have been split into more parts than this one.
        for part in set(self._stale) - set(self._scratch):
            with suppress(OSError):
                part.unlink()


_STAGE: ContextVar[_Stage] = ContextVar("stage")


@contextmanager
def _staging() -> Iterator[None]:
    with ExitStack() as cleanup:
        stage = _Stage(cleanup)
        cleanup.callback(_STAGE.reset, _STAGE.set(stage))
        yield
        stage.commit()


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
    elif is_edit:
        return
    elif kind not in (None, old.kind):
        problem = f"holds {old.kind}, which is never replaced by {kind}"
    elif _is_later_part(path):
        problem = "is a later part of a split recording"
    elif _may_be_original(old):
        problem = (
            f"holds {old.kind} that {PROGRAM} did not make, and may be the only copy"
        )
    else:
        return
    raise FileExistsError(
        f"{path} exists and {problem}. Choose another name, or remove it yourself."
    )


def _check_part(path: Path, kind: Kind) -> None:
    """Let a later part of an output replace only that of an earlier output."""
    old = inspect_file(path)
    if not (old.kind is kind and old.is_ours and _is_later_part(path)):
        raise FileExistsError(
            f"The output must be split, but {path} exists and is no part of an earlier "
            "one. Choose another name, or remove it yourself."
        )


def _may_be_original(content: Content) -> bool:
    return content.kind in (*FIF_RECORDINGS, Kind.MAT) and not content.is_ours


def _is_later_part(path: Path) -> bool:
    content = inspect_file(path)
    found = _PART_NUMBER.search(path.name)
    if content.kind is not Kind.EPOCHS or not found:
        return content.is_later_part
    # The parts of epochs do not point back, so ask the one before.
    if found[1]:
        number = f"-{int(found[1]) - 1}".removesuffix("-0")
    else:
        number = f"{int(found[2]) - 1:0{len(found[2])}}"
    before = path.with_name(_PART_NUMBER.sub(number, path.name, count=1))
    return before.is_file() and inspect_file(before).next_part == path.name


def _later_parts(path: Path) -> list[Path]:
    """Return the parts that continue an earlier output, and belong to it alone."""
    parts: list[Path] = []
    while path.is_file() and (name := inspect_file(path).next_part):
        stem = _PART_NUMBER.sub("", path.name)
        path = path.with_name(name)
        # A renamed copy of a first part still points to the parts of its original.
        if path in parts or _PART_NUMBER.sub("", name) != stem:
            break
        if not inspect_file(path).is_ours:
            break
        parts.append(path)
    return parts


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
