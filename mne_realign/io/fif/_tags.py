"""Tags and blocks: those found in a file, and new ones to put into a file."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mne.io.constants import FIFF

HEADER = struct.Struct(">iiii")  # kind, type, size of the payload, next
NEXT_FOLLOWS, NEXT_NONE = 0, -1
MAX_OFFSET = 2**31 - 1
MAX_TAGS = 2_000_000
DIRECTORY = 102  # a kind of tag that MNE has no name for


class Tag(NamedTuple):
    """The header of a tag that lies at byte ``pos`` of a file."""

    kind: int
    type: int
    size: int
    next: int
    pos: int

    @property
    def stop(self) -> int:
        """The offset of the byte after the payload."""
        return self.pos + HEADER.size + self.size


@dataclass(eq=False)
class Block:
    """A block, with the tags and blocks directly inside it.

    ``start`` and ``end`` are the tags that open and close it. The root has neither, and
    some writers leave the last blocks of a file open.
    """

    kind: int
    start: Tag | None = None
    end: Tag | None = None
    tags: list[Tag] = field(default_factory=list, repr=False)
    children: list["Block"] = field(default_factory=list, repr=False)

    def walk(self) -> Iterator["Block"]:
        """Yield this block and all below it, in order."""
        yield self
        for child in self.children:
            yield from child.walk()

    def find(self, *kinds: int) -> list["Block"]:
        """Return the blocks of these kinds, at any depth."""
        return [block for block in self.walk() if block.kind in kinds]

    def tags_of(self, *kinds: int) -> list[Tag]:
        """Return the tags of these kinds that are directly in this block."""
        return [tag for tag in self.tags if tag.kind in kinds]

    def tag(self, kind: int) -> Tag | None:
        """Return the first tag of a kind that is directly in this block."""
        return next((tag for tag in self.tags if tag.kind == kind), None)


class NewTag(NamedTuple):
    """A tag to write. The payload is big-endian."""

    kind: int
    type: int
    payload: bytes


def int_tag(kind: int, *values: int) -> NewTag:
    """Make a tag of int32."""
    return NewTag(kind, FIFF.FIFFT_INT, struct.pack(f">{len(values)}i", *values))


def float_tag(kind: int, *values: float) -> NewTag:
    """Make a tag of float32."""
    return NewTag(kind, FIFF.FIFFT_FLOAT, struct.pack(f">{len(values)}f", *values))


def string_tag(kind: int, text: str) -> NewTag:
    """Make a tag of text, in the format's encoding, Latin-1."""
    try:
        return NewTag(kind, FIFF.FIFFT_STRING, text.encode("latin-1"))
    except UnicodeEncodeError as error:
        raise ValueError(
            f"A FIF file cannot store {text[error.start]!r}. Use Latin-1 characters."
        ) from None


def new_block(kind: int, tags: Iterable[NewTag]) -> list[NewTag]:
    """Put tags between the two that open and close a block."""
    return [
        int_tag(FIFF.FIFF_BLOCK_START, kind),
        *tags,
        int_tag(FIFF.FIFF_BLOCK_END, kind),
    ]
