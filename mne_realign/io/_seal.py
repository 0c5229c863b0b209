"""Know a file that we wrote by its content, wherever it has been copied since.

A seal is the start of the file's own SHA-256 digest, stored where readers pay it no
heed. Any later change breaks it, and so does saving the data again with another
program. It guards against accidents, and is no signature.
"""

import hashlib
import mmap
import re
import zipfile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ._kinds import FIF_START, GZIP_START, PROGRAM, Kind, inspect_file

BLANK_SEAL = f"{PROGRAM}-seal:{'0' * 16}"
"""The place for a seal in other files than FIF, among their first or last bytes."""

_WRITTEN_SEAL = re.compile(rf"{PROGRAM}-seal:([0-9a-f]{{16}})".encode())
_REACH = 128
_CHUNK_BYTES = 2**20
_SCIPY_HEADER = re.compile(rb"MATLAB 5.0 MAT-file Platform: (posix|nt)")
# What the first release saved of a simulation, and of sensors.
_UNMARKED_VARIABLES = (
    {"data", "times", "sfreq", "nave", "ch_names", "bads"},
    {"grad"},
    {"elec"},
)


class _Slot(NamedTuple):
    offset: int = 0
    size: int = 0
    is_text: bool = False

    def content(self, hexdigest: str) -> bytes:
        whole = hexdigest.encode() if self.is_text else bytes.fromhex(hexdigest)
        return whole[: self.size]


def digest(path: Path) -> str:
    """Hash all of a file but its seal."""
    with path.open("rb") as file:
        return _digest(file, _find_slot(file))


def add_blank_seal(path: Path, kind: Kind) -> bool:
    """Give a report, picture or operator a place for a seal. Tell whether it is one."""
    if kind is Kind.OPERATOR:
        with zipfile.ZipFile(path, "a") as archive:
            archive.comment = BLANK_SEAL.encode()
    elif kind in (Kind.HTML, Kind.IMAGE):  # readers of PNG stop at its last chunk
        with path.open("ab") as file:
            file.write(f"\n<!-- {BLANK_SEAL} -->\n".encode())
    else:
        return False
    return True


def seal(path: Path) -> str:
    """Seal a finished file, if it has a place for that, and return its digest."""
    with path.open("rb+") as file:
        found = _digest(file, slot := _find_slot(file))
        file.seek(slot.offset)
        file.write(slot.content(found))
    return found


def is_sealed(path: Path) -> bool:
    """Tell whether a file is just as it was when we sealed it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        slot = _find_slot(file)
        file.seek(slot.offset)
        stored = file.read(slot.size)
        return bool(stored) and stored == slot.content(_digest(file, slot))


def names_us(path: Path) -> bool:
    """Tell whether a recording is our output, or was saved from one."""
    content = inspect_file(path)
    return content.names_us or (content.kind is Kind.MAT and _is_first_release(path))


def _find_slot(file: BinaryIO) -> _Slot:
    start = file.read(_REACH)
    if start.startswith(FIF_START):
        return _Slot(20, 8)  # the machine's number in the file's id
    if start.startswith(GZIP_START):
        return _Slot(4, 4)  # the time of packing
    offset = file.seek(max(file.seek(0, 2) - _REACH, 0))
    for base, part in ((0, start), (offset, file.read())):
        if found := _WRITTEN_SEAL.search(part):
            return _Slot(base + found.start(1), len(found[1]), is_text=True)
    return _Slot()


def _digest(file: BinaryIO, slot: _Slot) -> str:
    file.seek(0)
    total = hashlib.sha256(file.read(slot.offset))
    file.seek(slot.size, 1)
    while chunk := file.read(_CHUNK_BYTES):
        total.update(chunk)
    return total.hexdigest()


def _is_first_release(path: Path) -> bool:
    """Recognise the MAT files that kept SciPy's header, by what they hold."""
    from scipy.io.matlab import MatReadError, whosmat

    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        if not _SCIPY_HEADER.match(content[:_REACH]):
            return False
        if content.rfind(f"{PROGRAM} ".encode()) >= 0:  # in cfg.version.name
            return True
        try:
            return {name for name, *_ in whosmat(file)} in _UNMARKED_VARIABLES
        except (MatReadError, OSError, ValueError, TypeError):
            return False
