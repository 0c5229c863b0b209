"""The buffers of raw samples, read and patched a piece at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from mne.io.constants import FIFF

from ._channels import ChannelTable, measurement_info
from ._copier import Edits
from ._reader import CHUNK_BYTES
from ._tags import HEADER, Tag

_RAW_BLOCKS = (FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_CONTINUOUS_DATA, FIFF.FIFFB_IAS_RAW_DATA)
_DTYPES: dict[int, np.dtype] = {
    FIFF.FIFFT_SHORT: np.dtype(">i2"),
    FIFF.FIFFT_DAU_PACK16: np.dtype(">i2"),
    FIFF.FIFFT_INT: np.dtype(">i4"),
    FIFF.FIFFT_FLOAT: np.dtype(">f4"),
    FIFF.FIFFT_DOUBLE: np.dtype(">f8"),
}


class Buffer(NamedTuple):
    """Stored samples ``start`` to ``stop`` of a recording, counted from its first."""

    edits: Edits
    tag: Tag
    dtype: np.dtype
    n_channels: int
    start: int
    stop: int

    @property
    def frame(self) -> int:
        """The bytes that one sample of all channels takes."""
        return self.n_channels * self.dtype.itemsize

    def read(self, channels: list[int]) -> Iterator[np.ndarray]:
        """Yield the samples of some channels, as pieces of shape (times, channels)."""
        step = max(CHUNK_BYTES // self.frame, 1) * self.frame
        for chunk in self.edits.fif.chunks(
            self.tag.pos + HEADER.size, self.tag.size, step
        ):
            yield self._shape(chunk)[:, channels]

    def read_one(self, channel: int, sample: int) -> float:
        """Read one sample of one channel."""
        index = (sample - self.start) * self.n_channels + channel
        pos = self.tag.pos + HEADER.size + index * self.dtype.itemsize
        (chunk,) = self.edits.fif.chunks(pos, self.dtype.itemsize)
        return float(np.frombuffer(chunk, self.dtype)[0])

    def patch(self, change: Callable[[np.ndarray, int], object]) -> None:
        """Have ``change(piece, number of its first sample)`` edit the copy."""
        self.edits.patch(
            self.tag,
            lambda piece, offset: change(
                self._shape(piece), self.start + offset // self.frame
            ),
            frame=self.frame,
        )

    def _shape(self, piece: bytearray | memoryview) -> np.ndarray:
        return np.frombuffer(piece, self.dtype).reshape(-1, self.n_channels)


def find_buffers(parts: list[Edits]) -> tuple[list[ChannelTable], list[Buffer]]:
    """Return the channels of each part, and all buffers, numbered as MNE does."""
    tables = [ChannelTable(e.fif, measurement_info(e.fif)) for e in parts]
    buffers: list[Buffer] = []
    for edits, table in zip(parts, tables, strict=True):
        if _layout(table) != _layout(tables[0]):
            raise ValueError(
                f"{edits.fif.path} has other channels or calibrations than "
                f"{parts[0].fif.path}. Are they parts of one recording?"
            )
        buffers += _part_buffers(
            edits, len(table.chs), buffers[-1].stop if buffers else 0
        )
    if not buffers:
        raise ValueError(f"{parts[0].fif.path} holds no raw data. Give a raw file.")
    return tables, buffers


def _layout(table: ChannelTable) -> list[tuple[str, str]]:
    return [(ch["ch_name"], f"{ch['range'] * ch['cal']:.5g}") for ch in table.chs]


def _part_buffers(edits: Edits, n_channels: int, start: int) -> list[Buffer]:
    fif, skipped = edits.fif, 0
    buffers: list[Buffer] = []
    for tag in (tag for block in fif.root.find(*_RAW_BLOCKS) for tag in block.tags):
        # A skip is counted in buffers. One before any data only delays the start.
        if tag.kind == FIFF.FIFF_DATA_SKIP and buffers:
            skipped = max(fif.read_int(tag), 0)
        elif tag.kind == FIFF.FIFF_DATA_BUFFER:
            if (dtype := _DTYPES.get(tag.type)) is None:
                raise ValueError(
                    f"{fif.path} has samples of FIF type {tag.type}. Only integer and "
                    "real samples can be edited."
                )
            length, spare = divmod(tag.size, n_channels * dtype.itemsize)
            if spare:
                raise fif.damaged(f"the buffer at byte {tag.pos:,} has a wrong size")
            start, skipped = start + skipped * length, 0
            buffers.append(Buffer(edits, tag, dtype, n_channels, start, start + length))
            start += length
    return buffers
