"""Channel records and lists of channel names, as a FIF file stores them."""

import struct
from collections.abc import Collection, Iterable
from itertools import count
from typing import Any

import numpy as np
from mne.io.constants import FIFF

from ._copier import Edits
from ._reader import FifFile
from ._tags import Block, NewTag, Tag, new_block, string_tag

Channel = dict[str, Any]  # with the keys of an entry in MNE's info["chs"]

RECORD_BYTES, NAME_OFFSET, MAX_SHORT_NAME = 96, 80, 15

# For each field: its offset and layout in the record, and the tag that repeats it.
_FIELDS = {
    "logno": (4, ">i", FIFF.FIFF_CH_LOGICAL_NO),
    "kind": (8, ">i", FIFF.FIFF_CH_KIND),
    "range": (12, ">f", FIFF.FIFF_CH_RANGE),
    "cal": (16, ">f", FIFF.FIFF_CH_CAL),
    "coil_type": (20, ">i", FIFF.FIFF_CH_COIL_TYPE),
    "loc": (24, ">12f", FIFF.FIFF_CH_LOC),
    "unit": (72, ">i", FIFF.FIFF_CH_UNIT),
}


class ChannelTable:
    """The channels of a block. Change ``chs``, and then call :meth:`save`.

    A record has room for 15 characters of the name. If any name is longer, each channel
    also has a block that gives the full name and may repeat the other fields. Lists in
    the measurement info hold the short names.
    """

    def __init__(self, fif: FifFile, block: Block) -> None:
        self.fif = fif
        self._tags = block.tags_of(FIFF.FIFF_CH_INFO)
        self._records = [fif.unpack(tag, f"{RECORD_BYTES}s")[0] for tag in self._tags]
        self._extensions = block.find(FIFF.FIFFB_CH_INFO)
        if len(self._extensions) not in (0, len(self._tags)):
            raise fif.damaged("its long channel names do not match its channels")
        self.short_names = [short_name(record) for record in self._records]
        self.chs = [self._read(index) for index in range(len(self._tags))]
        self._saved = [{**ch, "loc": list(ch["loc"])} for ch in self.chs]

    @property
    def names(self) -> list[str]:
        """The full names."""
        return [ch["ch_name"] for ch in self.chs]

    def save(self, edits: Edits, *, reserved: Collection[str] = ()) -> None:
        """Write the fields that were changed. New short names avoid ``reserved``."""
        renamed = self.names != [ch["ch_name"] for ch in self._saved]
        old_short_names = self.short_names
        if renamed:
            self.short_names = self._shorten(reserved)
        for index, (ch, saved) in enumerate(zip(self.chs, self._saved, strict=True)):
            record = bytearray(self._records[index])
            for key, (offset, layout, kind) in _FIELDS.items():
                if (value := _pack(layout, ch[key])) == _pack(layout, saved[key]):
                    continue
                record[offset : offset + len(value)] = value
                if tag := self._repeated(index, kind):
                    edits.replace(tag, value)
            if (name := self.short_names[index]) != old_short_names[index]:
                record[NAME_OFFSET:] = name.encode("latin-1").ljust(16, b"\0")
            if record != self._records[index]:
                edits.replace(self._tags[index], bytes(record))
        if renamed:
            self._save_full_names(edits)

    def _read(self, index: int) -> Channel:
        ch: Channel = {"ch_name": self.short_names[index]}
        for key, (offset, layout, kind) in _FIELDS.items():
            if tag := self._repeated(index, kind):
                values = self.fif.unpack(tag, layout)
            else:
                values = struct.unpack_from(layout, self._records[index], offset)
            ch[key] = np.array(values) if key == "loc" else values[0]
        if tag := self._repeated(index, FIFF.FIFF_CH_DACQ_NAME):
            ch["ch_name"] = self.fif.read_string(tag)
        return ch

    def _repeated(self, index: int, kind: int) -> Tag | None:
        return self._extensions[index].tag(kind) if self._extensions else None

    def _shorten(self, reserved: Collection[str]) -> list[str]:
        taken, short_names = set(self.names), []
        avoid = {*reserved, *self.short_names}
        for name, old, saved in zip(
            self.names, self.short_names, self._saved, strict=True
        ):
            if len(name) <= MAX_SHORT_NAME:
                short = name
            elif name == saved["ch_name"] and old not in taken:
                short = old
            else:
                short, suffixes = name[:MAX_SHORT_NAME], (f"-{n}" for n in count())
                while short in taken or short in avoid:
                    suffix = next(suffixes)
                    short = name[: MAX_SHORT_NAME - len(suffix)] + suffix
            taken.add(short)
            short_names.append(short)
        return short_names

    def _save_full_names(self, edits: Edits) -> None:
        tags = [string_tag(FIFF.FIFF_CH_DACQ_NAME, name) for name in self.names]
        if self._extensions:
            for block, new in zip(self._extensions, tags, strict=True):
                if tag := block.tag(new.kind):
                    edits.replace(tag, new)
                else:
                    edits.append(block, [new])
        elif self.names != self.short_names:
            for new in tags:
                edits.insert_after(self._tags[-1], new_block(FIFF.FIFFB_CH_INFO, [new]))


def measurement_info(fif: FifFile) -> Block:
    """Return the block that describes a recording."""
    blocks = fif.root.find(FIFF.FIFFB_MEAS_INFO)
    if len(blocks) > 1:
        raise ValueError(f"{fif.path} holds several measurements. Give a file of one.")
    if not blocks or not blocks[0].tag(FIFF.FIFF_CH_INFO):
        raise ValueError(
            f"{fif.path} has no measurement info. Give a file of raw, epoched or "
            "evoked data."
        )
    return blocks[0]


def channel_tables(fif: FifFile) -> list[ChannelTable]:
    """Return the recording's channels, and then those of evoked sets with their own."""
    blocks = [measurement_info(fif), *fif.root.find(FIFF.FIFFB_EVOKED)]
    return [ChannelTable(fif, b) for b in blocks if b.tag(FIFF.FIFF_CH_INFO)]


def short_name(record: bytes) -> str:
    """Return the name in a channel record."""
    return record[NAME_OFFSET:].partition(b"\0")[0].decode("latin-1")


def read_names(fif: FifFile, tag: Tag) -> list[str]:
    """Read a list of names."""
    text = fif.read_string(tag)
    return [name.replace("{COLON}", ":") for name in text.split(":")] if text else []


def names_tag(kind: int, names: Iterable[str]) -> NewTag:
    """Make a list of names, escaping colons as MNE does."""
    return string_tag(kind, ":".join(name.replace(":", "{COLON}") for name in names))


def _pack(layout: str, value: float | np.ndarray) -> bytes:
    return struct.pack(layout, *np.ravel(value).tolist())
