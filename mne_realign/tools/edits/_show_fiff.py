"""List the tags and blocks of a FIF file."""

import struct
from collections.abc import Collection, Iterable, Iterator
from datetime import date, datetime, timedelta
from functools import cache

from mne.io.constants import FIFF

from ..._mne import DATE_NONE
from ...io._files import PathLike
from ...io.fif._channels import RECORD_BYTES, short_name
from ...io.fif._reader import FifFile
from ...io.fif._tags import DIRECTORY, Tag

MAX_INDENT = 40

_SHORT_TEXT = 80
_JULIAN_OFFSET = 1_721_425  # the Julian day before 1 January of year 1
_SCALARS = {
    FIFF.FIFFT_BYTE: ">B",
    FIFF.FIFFT_SHORT: ">h",
    FIFF.FIFFT_INT: ">i",
    FIFF.FIFFT_FLOAT: ">f",
    FIFF.FIFFT_DOUBLE: ">d",
    FIFF.FIFFT_USHORT: ">H",
    FIFF.FIFFT_UINT: ">I",
    FIFF.FIFFT_ULONG: ">Q",
    FIFF.FIFFT_LONG: ">q",
}


def show_fiff(
    fname: PathLike,
    *,
    values: bool = False,
    blocks: bool = False,
    indent: int | None = None,
    long: bool = False,
    tags: int | Iterable[int] | None = None,
) -> str:
    """List the contents of one FIF file, a line for each tag, in logical order.

    Parameters
    ----------
    fname : path-like
        The file.
    values : bool
        Show what the tags hold (``--verbose``). Of vectors and matrices, only the size.
    blocks : bool
        List only the blocks.
    indent : int | None
        The spaces for each level. ``None`` is 3, or 0 with ``values``.
    long : bool
        With ``values``, show the whole of each text and not only 80 characters.
    tags : int | list of int | None
        List only the tags of these kinds.

    Returns
    -------
    listing : str
        The lines, ready to print.
    """
    if indent is None:
        indent = 0 if values else 3
    if not 0 <= indent <= MAX_INDENT:
        raise ValueError(f"indent must be from 0 to {MAX_INDENT}, not {indent}.")
    if blocks and tags is not None:
        raise ValueError("Ask for the blocks only, or for some tags, but not both.")
    kinds = (
        set() if tags is None else set(tags if isinstance(tags, Iterable) else [tags])
    )
    with FifFile(fname) as fif:
        lines = _lines(fif, kinds, blocks, values, long)
        return "\n".join(" " * (indent * depth) + text for depth, text in lines)


def _lines(
    fif: FifFile, kinds: Collection[int], blocks: bool, values: bool, long: bool
) -> Iterator[tuple[int, str]]:
    depth = 0
    for tag in (*fif.tags, *([fif.directory] if fif.directory else [])):
        depth -= tag.kind == FIFF.FIFF_BLOCK_END
        if blocks:
            if tag.kind == FIFF.FIFF_BLOCK_START:
                yield depth, _named("FIFFB_", fif.read_int(tag))
        elif not kinds or tag.kind in kinds:
            text = _named("FIFF_", tag.kind)
            if tag.kind in (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END):
                text += f": {_named('FIFFB_', fif.read_int(tag))}"
            elif values and tag.size:
                text += f": {_value(fif, tag, long)}"
            yield 0 if kinds else depth, text
        depth += tag.kind == FIFF.FIFF_BLOCK_START


@cache
def _names(prefix: str) -> dict[int, str]:
    names = {DIRECTORY: "dir"} if prefix == "FIFF_" else {}
    for name, number in FIFF.items():
        is_unit = name.startswith("FIFF_UNIT") and prefix == "FIFF_"
        if name.startswith(prefix) and not is_unit:
            names.setdefault(int(number), name.removeprefix(prefix).lower())
    return names


def _name(prefix: str, number: int) -> str:
    return _names(prefix).get(number, str(number))


def _named(prefix: str, number: int) -> str:
    return f"{number} = {_names(prefix).get(number, 'unknown')}"


def _value(fif: FifFile, tag: Tag, long: bool) -> str:
    if tag.type == FIFF.FIFFT_STRING:
        text = fif.read(tag, None if long else _SHORT_TEXT).decode("latin-1")
        # Quoted, so that a file cannot send control characters to the terminal.
        return repr(text) + (" ..." if len(text) < tag.size else "")
    if tag.size <= 128 and (text := _small_value(tag, fif.read(tag))):
        return text
    shape = "matrix" if tag.type & FIFF.FIFFT_MATRIX else "vector"
    return f"{shape} of {_name('FIFFT_', tag.type & 0xFFFF)}, {tag.size:,} bytes"


def _small_value(tag: Tag, payload: bytes) -> str:
    match tag.type, tag.size:
        case FIFF.FIFFT_INT, 8 if tag.kind == FIFF.FIFF_MEAS_DATE:
            return _time(*struct.unpack(">2i", payload))
        case FIFF.FIFFT_JULIAN, 4:
            day = struct.unpack(">i", payload)[0] - _JULIAN_OFFSET
            is_valid = 1 <= day <= date.max.toordinal()
            return str(date.fromordinal(day)) if is_valid else "invalid date"
        case FIFF.FIFFT_ID_STRUCT, 20:
            major, minor, machine, *stamp = struct.unpack(">2H8s2i", payload)
            return f"version {major}.{minor}, machine {machine.hex()}, {_time(*stamp)}"
        case FIFF.FIFFT_CH_INFO_STRUCT, size if size == RECORD_BYTES:
            kind, range_, cal, coil, *r, unit = struct.unpack_from(
                ">8xi2fi3f36xi", payload
            )
            return (
                f"{short_name(payload)!r}, kind {kind}, coil {coil}, range {range_:g}, "
                f"cal {cal:g}, unit {_name('FIFF_UNIT_', unit)}, at {_millimetres(r)}"
            )
        case FIFF.FIFFT_DIG_POINT_STRUCT, 20:
            kind, number, *r = struct.unpack(">2i3f", payload)
            kinds = {1: "cardinal", 2: "hpi", 3: "eeg", 4: "extra"}
            return f"{kinds.get(kind, kind)} {number} at {_millimetres(r)}"
        case FIFF.FIFFT_COORD_TRANS_STRUCT, 104:
            *frames, x, y, z = struct.unpack_from(">2i36x3f", payload)
            names = " -> ".join(_name("FIFFV_COORD_", frame) for frame in frames)
            return f"{names}, translation {_millimetres([x, y, z])}"
        case kind, size if kind in _SCALARS and size == struct.calcsize(_SCALARS[kind]):
            (number,) = struct.unpack(_SCALARS[kind], payload)
            return f"{number:.7g}" if kind == FIFF.FIFFT_FLOAT else str(number)
    return ""


def _time(seconds: int, microseconds: int) -> str:
    if (seconds, microseconds) == DATE_NONE:
        return "no date"
    moment = datetime(1970, 1, 1) + timedelta(0, seconds, microseconds)
    return f"{moment:%Y-%m-%d %H:%M:%S} UTC"


def _millimetres(position: list[float]) -> str:
    return f"({', '.join(f'{1000 * value:.1f}' for value in position)}) mm"
