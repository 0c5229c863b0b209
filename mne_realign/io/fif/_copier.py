"""Copy a FIF file with edits, passing all other tags through byte for byte.

For example::

    with FifFile(source) as fif:
        edits = Edits(fif)
        for block in fif.root.find(FIFF.FIFFB_EVOKED):
            edits.replace(block.tag(FIFF.FIFF_COMMENT), b"left ear")
            edits.append(block, [int_tag(FIFF.FIFF_NAVE, 1)])
        copy_fif(edits, target, overwrite=False)
"""

import gzip
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mne.io.constants import FIFF

from .._files import PathLike, atomic_write
from ._reader import CHUNK_BYTES, FifFile
from ._tags import (
    DIRECTORY,
    HEADER,
    MAX_OFFSET,
    NEXT_FOLLOWS,
    NEXT_NONE,
    Block,
    NewTag,
    Tag,
    int_tag,
)
from ._versions import is_version_of

# Changes a piece of a payload in place, given the piece's offset in the payload.
Patch = Callable[[memoryview, int], object]

_END = NewTag(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, b"")


class Edits:
    """The changes to make while copying one file. It is false while there are none."""

    def __init__(self, fif: FifFile) -> None:
        self.fif = fif
        self.orphans = fif.orphans  # carried along behind the last tag
        self.repack = False  # write the file even if only its gzip header would change
        self._replaced: dict[Tag, NewTag | None] = {}
        self._patches: dict[Tag, tuple[Patch, int]] = {}
        self._before: dict[Tag, list[NewTag]] = defaultdict(list)
        self._after: dict[Tag, list[NewTag]] = defaultdict(list)

    def __bool__(self) -> bool:
        changed = self._replaced or self._patches or self._before or self._after
        return bool(changed) or self.repack or self.orphans != self.fif.orphans

    def replace(self, tag: Tag, new: bytes | NewTag) -> bool:
        """Give a tag a new payload of any size, or swap it for another tag.

        Return whether that differs from what the file holds.
        """
        if not isinstance(new, NewTag):
            new = NewTag(tag.kind, tag.type, bytes(new))
        differs = (new.kind, new.type, len(new.payload)) != tag[:3]
        if differs := differs or new.payload != self.fif.read(tag):
            self._replaced[tag] = new
        else:
            self._replaced.pop(tag, None)
        return differs

    def patch(self, tag: Tag, patch: Patch, *, frame: int) -> None:
        """Change a large payload as it is copied, in multiples of ``frame`` bytes."""
        self._patches[tag] = patch, frame

    def drop(self, item: Tag | Block) -> None:
        """Leave out a tag, or a block with everything in it."""
        tags = self.fif.span(item) if isinstance(item, Block) else [item]
        self._replaced.update(dict.fromkeys(tags))

    def insert_before(self, tag: Tag, new: Iterable[NewTag]) -> None:
        """Insert tags before one of the file's, even one that is dropped."""
        self._before[tag].extend(new)

    def insert_after(self, tag: Tag, new: Iterable[NewTag]) -> None:
        """Insert tags after one of the file's, even one that is dropped."""
        self._after[tag].extend(new)

    def append(self, block: Block, new: Iterable[NewTag]) -> None:
        """Insert tags at the end of a block, inside it."""
        last = block.end or self.fif.tags[-1]
        if block.end or last.kind == FIFF.FIFF_NOP:
            self.insert_before(last, new)
        else:
            self.insert_after(last, new)

    def write(self, file: IO[bytes], *, compress: bool) -> None:
        """Write the edited file in logical order, rebuilding any directory."""
        tags = list(self._edited_tags())
        end = sum(HEADER.size + _size(tag) for tag in tags)
        if end > MAX_OFFSET and (self.fif.directory or self.fif.size <= MAX_OFFSET):
            raise ValueError(
                f"The edit would take {self.fif.path} past the 2 GiB that a FIF file "
                "can hold. Split the recording first."
            )
        if self.fif.directory:
            tags[1] = int_tag(FIFF.FIFF_DIR_POINTER, end)
        with _packed(file, compress) as stream:
            self._write_chain(tags, stream)
            if self.fif.directory:
                _write_tag(stream, _directory(tags), NEXT_NONE)
            for start, stop in self.orphans:
                stream.writelines(self.fif.chunks(start, stop - start))

    def _edited_tags(self) -> Iterator[Tag | NewTag]:
        free_list = self.fif.root.tag(FIFF.FIFF_FREE_LIST)
        for tag in self.fif.tags:
            yield from self._before.get(tag, ())
            if tag is free_list:  # its offsets do not survive
                yield int_tag(tag.kind, -1)
            elif (new := self._replaced.get(tag, tag)) is not None:
                yield new
            yield from self._after.get(tag, ())

    def _write_chain(self, tags: list[Tag | NewTag], stream: IO[bytes]) -> None:
        buffer = memoryview(bytearray(CHUNK_BYTES))

        def copy(start: int, stop: int, patch: Patch | None, frame: int = 1) -> None:
            step = max(CHUNK_BYTES // frame, 1) * frame
            space = buffer if step <= len(buffer) else memoryview(bytearray(step))
            for pos in range(start, stop, step):
                self.fif.read_into(pos, piece := space[: min(step, stop - pos)])
                if patch:
                    patch(piece, pos - start)
                stream.write(piece)

        start = stop = 0  # a run of untouched tags, which is copied in one go
        for count, tag in enumerate(tags, 1):
            following = NEXT_FOLLOWS if count < len(tags) else NEXT_NONE
            if isinstance(tag, NewTag):
                copy(start, stop, None)
                start = stop
                _write_tag(stream, tag, following)
            elif tag.next != following or tag in self._patches:
                copy(start, stop, None)
                start = stop
                stream.write(HEADER.pack(*tag[:3], following))
                copy(tag.pos + HEADER.size, tag.stop, *self._patches.get(tag, (None,)))
            else:
                if tag.pos != stop:
                    copy(start, stop, None)
                    start = tag.pos
                stop = tag.stop
        copy(start, stop, None)


def copy_fif(edits: Edits, fname: PathLike, *, overwrite: bool) -> None:
    """Write one edited file atomically. ``fname`` may be the source, or end in .gz.

    For a recording, which may be split, use ``_recording.edit_recording``.
    """
    is_edit = is_version_of(Path(fname).expanduser(), edits.fif.path)
    with atomic_write(fname, overwrite=overwrite, is_edit=is_edit) as scratch:
        with scratch.open("wb") as file:
            edits.write(file, compress=is_gzip_name(fname))
        if Path(fname).exists() and edits.fif.path.samefile(fname):
            edits.fif.close()  # Windows cannot replace an open file


def write_fif(fname: PathLike, tags: Iterable[NewTag], *, overwrite: bool) -> None:
    """Write a new file atomically, adding the tags that open and close every file."""
    # The id names no machine and no time, so equal contents give equal files.
    file_id = struct.pack(">5i", FIFF.FIFFC_VERSION, 0, 0, 0, MAX_OFFSET)
    opening = [
        NewTag(FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT, file_id),
        int_tag(FIFF.FIFF_DIR_POINTER, -1),
        int_tag(FIFF.FIFF_FREE_LIST, -1),
    ]
    with (
        atomic_write(fname, overwrite=overwrite) as scratch,
        scratch.open("wb") as file,
        _packed(file, is_gzip_name(fname)) as stream,
    ):
        for tag in (*opening, *tags):
            _write_tag(stream, tag, NEXT_FOLLOWS)
        _write_tag(stream, _END, NEXT_NONE)


def is_gzip_name(fname: PathLike) -> bool:
    """Tell whether MNE would take a file of this name to be compressed."""
    return Path(fname).suffix.lower() == ".gz"


@contextmanager
def _packed(file: IO[bytes], compress: bool) -> Iterator[Any]:
    if not compress:
        yield file
        return
    # No name or time in the header. Samples gain little from a higher level.
    with gzip.GzipFile("", "wb", compresslevel=2, fileobj=file, mtime=0) as stream:
        yield stream


def _size(tag: Tag | NewTag) -> int:
    return len(tag.payload) if isinstance(tag, NewTag) else tag.size


def _write_tag(stream: IO[bytes], tag: NewTag, following: int) -> None:
    stream.write(HEADER.pack(tag.kind, tag.type, len(tag.payload), following))
    stream.write(tag.payload)


def _directory(tags: list[Tag | NewTag]) -> NewTag:
    entries, pos = bytearray(), 0
    for tag in tags:
        entries += HEADER.pack(tag.kind, tag.type, _size(tag), pos)
        pos += HEADER.size + _size(tag)
    entries += HEADER.pack(-1, -1, -1, -1)
    return NewTag(DIRECTORY, FIFF.FIFFT_DIR_ENTRY_STRUCT, bytes(entries))
