"""Skim a FIF file to learn what it holds, even if it is damaged or cut short."""

import gzip
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path, PureWindowsPath

from mne.io.constants import FIFF

from ._tags import HEADER, MAX_TAGS, NEXT_FOLLOWS, NEXT_NONE

_SAMPLES = (FIFF.FIFF_DATA_BUFFER, FIFF.FIFF_EPOCH)
# The measurement info holds samples too: those of the head coils' first fit.
_DATA_BLOCKS = {
    FIFF.FIFFB_RAW_DATA,
    FIFF.FIFFB_CONTINUOUS_DATA,
    FIFF.FIFFB_IAS_RAW_DATA,
    FIFF.FIFFB_PROCESSED_DATA,
}
_SHORT_BYTES = 1024  # enough for a number, a file's name, or the start of a text


@dataclass
class Outline:
    """What a FIF file holds."""

    blocks: set[int] = field(default_factory=set)
    tags: set[int] = field(default_factory=set)
    creator: str = ""  # of the latest processing record, which comes first
    is_cut_short: bool = True  # its tags break off before the samples or the end
    is_later_part: bool = False
    next_part: str | None = None  # named after the samples


def read_outline(path: Path, *, compressed: bool, whole: bool = False) -> Outline:
    """Skim a file as far as its tags make sense.

    To pass the samples, gzip must unpack them all, so that takes ``whole``.
    """
    stops_early = compressed and not whole
    outline, role, n_records = Outline(), None, 0
    with (
        gzip.open(path) if compressed else path.open("rb") as file,
        suppress(EOFError, zlib.error, gzip.BadGzipFile, struct.error),
    ):
        for kind, payload in _tags(file):
            outline.tags.add(kind)
            if kind == FIFF.FIFF_BLOCK_START:
                outline.blocks.add(block := struct.unpack(">i", payload)[0])
                n_records += block == FIFF.FIFFB_PROCESSING_RECORD
            elif kind == FIFF.FIFF_CREATOR and n_records == 1:
                outline.creator = payload.decode("latin-1")
            elif kind == FIFF.FIFF_REF_ROLE:
                (role,) = struct.unpack(">i", payload)
                outline.is_later_part |= role == FIFF.FIFFV_ROLE_PREV_FILE
            elif kind == FIFF.FIFF_REF_FILE_NAME and role == FIFF.FIFFV_ROLE_NEXT_FILE:
                name = payload.decode("latin-1").partition("\0")[0]
                outline.next_part = PureWindowsPath(name).name
            elif kind in _SAMPLES and stops_early and outline.blocks & _DATA_BLOCKS:
                break
        outline.is_cut_short = False
    return outline


def _tags(file: BufferedIOBase) -> Iterator[tuple[int, bytes]]:
    """Yield the kind of each tag, and the start of its payload."""
    pos = 0
    seen: set[int] = set()
    while pos >= 0 and pos not in seen and len(seen) < MAX_TAGS:
        seen.add(pos)
        file.seek(pos)
        kind, _, size, following = HEADER.unpack(file.read(HEADER.size))
        if size < 0 or not kind:
            raise EOFError
        yield kind, file.read(min(size, _SHORT_BYTES))
        if following == NEXT_NONE:
            return
        pos = pos + HEADER.size + size if following == NEXT_FOLLOWS else following
