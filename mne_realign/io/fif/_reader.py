"""Index the tags of a FIF file, and refuse a file that is damaged."""

import gzip
import io
import os
import struct
import tempfile
import zlib
from collections.abc import Iterator
from operator import attrgetter
from typing import Self

from mne.io.constants import FIFF

from .._files import PathLike, check_input
from ._tags import (
    DIRECTORY,
    HEADER,
    MAX_OFFSET,
    MAX_TAGS,
    NEXT_FOLLOWS,
    NEXT_NONE,
    Block,
    NewTag,
    Tag,
)

MAX_DEPTH = 100
MAX_TEXT_BYTES = 64 * 2**20
CHUNK_BYTES = 2**20

_GZIP_MARK = b"\x1f\x8b"
_FILE_START = struct.pack(">iii", FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT, 20)
_FILLERS = (DIRECTORY, FIFF.FIFF_FREE_BLOCK, FIFF.FIFF_NOP)


class FifFile:
    """An open ``.fif`` or ``.fif.gz`` file. Use it in a ``with`` statement.

    Only the headers of the tags are held in memory. A damaged file raises ValueError.

    Attributes
    ----------
    path : Path
        The name by which the file was opened.
    tags : list of Tag
        Every tag in logical order, with those that open and close blocks.
    root : Block
        The same tags as a tree: ``fif.root.find(FIFF.FIFFB_EVOKED)``.
    directory : Tag | None
        The directory, which is not among ``tags``.
    orphans : list of tuple
        The start and stop of each run of bytes that belongs to no tag.
    gzip_extras : bool
        Whether a gzip header may hold a name, a time or a comment.
    """

    def __init__(self, fname: PathLike) -> None:
        self.path = check_input(fname)
        if not self.path.is_file():
            raise ValueError(f"{self.path} is not a file. Give the name of a FIF file.")
        self._file: io.RawIOBase = self.path.open("rb", buffering=0)
        try:
            self.stat = os.fstat(self._file.fileno())
            self.compressed = self._file.read(2) == _GZIP_MARK
            self.gzip_extras = False
            if self.compressed:
                self._unpack()
            self.size = self._file.seek(0, os.SEEK_END)
            self._file.seek(0)
            self._check_start(self._file.read(len(_FILE_START)))
            self.tags = self._follow_chain()
            self.directory = self._read_directory()
            self.orphans = self._find_orphans()
            self.root = self._build_tree()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def damaged(self, reason: str) -> ValueError:
        """Make the error for a file that cannot be trusted."""
        return ValueError(
            f"{self.path} is damaged: {reason}. Restore it from another copy."
        )

    def read(self, tag: Tag, limit: int | None = None) -> bytes:
        """Read the payload of a tag, or at most ``limit`` bytes of it."""
        size = tag.size if limit is None else min(tag.size, limit)
        return b"".join(self.chunks(tag.pos + HEADER.size, size))

    def unpack(self, tag: Tag, layout: str) -> tuple:
        """Read a payload that must have the given :mod:`struct` layout."""
        size = struct.calcsize(layout)
        if tag.size != size:
            raise self.damaged(
                f"tag {tag.kind} at byte {tag.pos} holds {tag.size} bytes, not {size}"
            )
        return struct.unpack(layout, self.read(tag))

    def read_int(self, tag: Tag) -> int:
        """Read a tag of one int32."""
        return self.unpack(tag, ">i")[0]

    def read_string(self, tag: Tag) -> str:
        """Read a tag of text. :func:`string_tag` gives the same bytes back."""
        if tag.size > MAX_TEXT_BYTES:
            raise self.damaged(f"tag {tag.kind} holds {tag.size:,} bytes of text")
        return self.read(tag).decode("latin-1")

    def span(self, block: Block) -> list[Tag]:
        """Return all the tags of a block, from its start to its end."""
        first = self._order[block.start] if block.start else 0
        return self.tags[first : self._order[block.end] + 1 if block.end else None]

    def extract(self, block: Block) -> list[NewTag]:
        """Read a whole block, to insert it into another file."""
        return [NewTag(tag.kind, tag.type, self.read(tag)) for tag in self.span(block)]

    def chunks(
        self, start: int, size: int, step: int = CHUNK_BYTES
    ) -> Iterator[bytearray]:
        """Yield ``size`` bytes from offset ``start``, ``step`` at a time."""
        for pos in range(start, start + size, step):
            chunk = bytearray(min(step, start + size - pos))
            self.read_into(pos, memoryview(chunk))
            yield chunk

    def read_into(self, pos: int, buffer: memoryview) -> None:
        """Fill a buffer from offset ``pos``."""
        self._file.seek(pos)
        while buffer:
            if not (count := self._file.readinto(buffer)):
                raise OSError(f"{self.path} shrank while it was read. Try again.")
            buffer = buffer[count:]

    def _check_start(self, start: bytes | None) -> None:
        if start != _FILE_START:
            raise ValueError(
                f"{self.path} is not a FIF file: it does not begin with a file id. "
                "Check the name, or convert the recording to FIF."
            )

    def _unpack(self) -> None:
        """Unpack to a nameless file, because gzip cannot seek backwards."""
        with self._file as packed:
            packed.seek(0)
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            try:
                with gzip.open(packed) as source:
                    self._check_start(source.read(len(_FILE_START)))
                    source.seek(0)
                    while chunk := source.read(CHUNK_BYTES):
                        while chunk:
                            chunk = chunk[self._file.write(chunk) :]
                        if self._file.tell() > MAX_OFFSET + 1:
                            raise self.damaged("it unpacks to more than 2 GiB")
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise self.damaged(f"gzip cannot unpack it ({error})") from None
            packed.seek(3)
            flags_and_time = packed.read(5) or b""
            # The last four bytes count one member: a second has a header of its own.
            packed.seek(-4, os.SEEK_END)
            is_single = packed.read(4) == struct.pack("<I", self._file.tell())
            self.gzip_extras = any(flags_and_time) or not is_single

    def _tag_at(self, pos: int) -> Tag:
        if pos < 0:
            raise self.damaged(f"it points to the impossible offset {pos}")
        self._file.seek(pos)
        header = self._file.read(HEADER.size) or b""
        if len(header) < HEADER.size:
            raise self.damaged(
                f"it is truncated, with {self.size:,} bytes and a tag due at {pos:,}"
            )
        kind, type_, size, following = HEADER.unpack(header)
        if not 0 <= size <= self.size - pos - HEADER.size:
            raise self.damaged(
                f"it is truncated, or the size of tag {kind} at byte {pos:,} is "
                f"impossible ({size:,} bytes in a file of {self.size:,})"
            )
        return Tag(kind, type_, size, following, pos)

    def _follow_chain(self) -> list[Tag]:
        tags, jumps, pos = [], set(), 0
        while pos != NEXT_NONE:
            tags.append(tag := self._tag_at(pos))
            if not any(tag[:4]):  # what a crash or an interrupted download leaves
                raise self.damaged(f"it is truncated, with zeros from byte {pos:,}")
            if len(tags) > MAX_TAGS:
                raise ValueError(f"{self.path} exceeds the limit of {MAX_TAGS:,} tags.")
            if tag.next == NEXT_FOLLOWS:
                pos = tag.stop
            elif tag.next in jumps:
                raise self.damaged(f"its chain of tags loops at byte {pos:,}")
            else:
                jumps.add(pos := tag.next)
        return tags

    def _read_directory(self) -> Tag | None:
        """Take the order from the directory, as MNE does, if that loses no tag."""
        if len(self.tags) < 2 or self.tags[1].kind != FIFF.FIFF_DIR_POINTER:
            raise self.damaged("the pointer to its directory is missing")
        pos = self.read_int(self.tags[1])
        if pos <= 0:
            return None
        directory = self._tag_at(pos)
        if (
            directory.type != FIFF.FIFFT_DIR_ENTRY_STRUCT
            or directory.size % HEADER.size
            or directory.size > (MAX_TAGS + 1) * HEADER.size
        ):
            raise self.damaged(f"there is no directory at byte {pos:,}")
        chain, listed = {tag.pos: tag for tag in self.tags}, []
        for kind, _, _, offset in HEADER.iter_unpack(self.read(directory)):
            if kind != -1 and offset != pos:
                known = offset in chain
                listed.append(chain.pop(offset) if known else self._tag_at(offset))
                if listed[-1].kind != kind:
                    raise self.damaged(f"its directory is wrong about byte {offset:,}")
        if listed[:2] != self.tags[:2] or any(
            tag.kind not in _FILLERS for tag in chain.values()
        ):
            raise self.damaged("its directory omits some of its tags")
        last = self.tags[-1]
        if last.kind == FIFF.FIFF_NOP and last.pos in chain:
            listed.append(last)
        self.tags = listed
        return directory

    def _find_orphans(self) -> list[tuple[int, int]]:
        tags = [*self.tags, self.directory] if self.directory else self.tags
        orphans, reached = [], 0
        for tag in sorted(tags, key=attrgetter("pos")):
            if tag.pos < reached:
                raise self.damaged(f"two tags overlap at byte {tag.pos:,}")
            if tag.pos > reached:
                orphans.append((reached, tag.pos))
            reached = tag.stop
        return [*orphans, (reached, self.size)] if reached < self.size else orphans

    def _build_tree(self) -> Block:
        stack = [Block(FIFF.FIFFB_ROOT)]
        self._order: dict[Tag, int] = {}
        opens, closes = FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END
        for index, tag in enumerate(self.tags):
            if tag.kind == opens:
                if len(stack) > MAX_DEPTH:
                    raise self.damaged(f"its blocks nest more than {MAX_DEPTH} deep")
                self._order[tag] = index
                stack[-1].children.append(block := Block(self.read_int(tag), tag))
                stack.append(block)
            elif tag.kind == closes:
                if len(stack) == 1:
                    raise self.damaged(f"byte {tag.pos:,} closes no open block")
                self._order[tag] = index
                stack.pop().end = tag
            else:
                stack[-1].tags.append(tag)
        # Open blocks are harmless, unless the chain stopped short of their contents.
        if len(stack) > 1 and self.orphans:
            raise self.damaged(f"its chain of tags ends inside block {stack[-1].kind}")
        return stack[0]
