"""Check paths, and write files so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_input(fname: PathLike) -> Path:
    """Return the path of something that exists."""
    path = Path(fname).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    return path


def check_output(fname: PathLike, overwrite: bool) -> Path:
    """Return a path that may be written. Call it before any long work."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or allow it to be replaced "
            "(overwrite=True, --overwrite)."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    return path


@contextmanager
def atomic_write(fname: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, and on success move what was written there into place.

    The scratch file has the final name, in a hidden folder, so MNE's writers accept it
    and the parts of a split recording, which move with it, name each other rightly.
    """
    path = check_output(fname, overwrite).resolve()
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        yield Path(folder) / path.name
        # The named file goes last: once it is there, so are its other parts.
        written = sorted(Path(folder).iterdir(), key=lambda p: p.name == path.name)
        targets = [check_output(path.with_name(p.name), overwrite) for p in written]
        for part in written:
            with part.open("rb+") as file:
                os.fsync(file.fileno())
        for part, target in zip(written, targets, strict=True):
            if target.exists():
                shutil.copymode(target, part)
            part.replace(target)


def write_text(fname: PathLike, text: str, *, overwrite: bool) -> None:
    """Write a UTF-8 text file atomically."""
    with atomic_write(fname, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
