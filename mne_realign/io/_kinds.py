"""Tell the kind of a file from its content, whatever its name."""

import gzip
import re
import struct
import zipfile
import zlib
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from ._encoding import decode

PROGRAM = "mne_realign"
MAT_HEADER = f"MATLAB 5.0 MAT-file, written by {PROGRAM}".encode()


class Kind(StrEnum):
    """The kinds of file, each with the words for it in a message."""

    RAW = "a continuous recording"
    EPOCHS = "epochs"
    EVOKED = "evoked data"
    INFO = "measurement info without data"
    COVARIANCE = "a covariance"
    TRANSFORM = "a coordinate transform"
    FORWARD = "a forward solution"
    INVERSE = "an inverse operator"
    ICA = "an ICA solution"
    SOURCE_SPACES = "source spaces"
    SURFACES = "BEM or scalp surfaces"
    PROJECTORS = "projectors"
    DERIVATIONS = "derived channels"
    EVENTS = "events"
    DIGITISATION = "digitised points"
    OTHER_FIF = "FIF data of another kind"

    CTF = "a CTF recording"
    KIT = "a KIT recording or its markers"
    BTI = "a 4D recording"
    ARTEMIS = "an Artemis recording"
    FIL = "a FIL OPM recording"
    VENDOR_PART = "a part of a recording"

    POLHEMUS_ISOTRAK = "points from a Polhemus Isotrak"
    POLHEMUS_POS = "points from a Polhemus digitiser"
    FASTSCAN = "points from a FastSCAN"
    BTI_HEAD_SHAPE = "a 4D head shape"
    HEAD_POSITIONS = "head positions"

    MAT = "MATLAB data"
    OPERATOR = "a saved realignment"
    NUMPY = "a NumPy array"
    W = "values on a surface"
    IMAGE = "a picture"
    HTML = "a web page"
    XML = "XML"
    JSON = "JSON"
    LABEL = "a label"
    LAYOUT = "a layout"
    POINTS = "a list of points"
    BASELINES = "a list of baselines"
    TEXT = "text of another kind"
    EMPTY = "nothing"
    UNKNOWN = "data of an unknown kind"


FIF_RECORDINGS = (Kind.RAW, Kind.EPOCHS, Kind.EVOKED)
VENDOR_RECORDINGS = (Kind.CTF, Kind.KIT, Kind.BTI, Kind.ARTEMIS, Kind.FIL)


@dataclass(frozen=True)
class Content:
    """What a file holds."""

    kind: Kind
    names_us: bool = False  # as the last program to have processed it
    is_later_part: bool = False  # of a split recording
    next_part: str | None = None
    is_cut_short: bool = False
    is_fif: bool = False
    is_compressed: bool = False


_START_BYTES = 8192
GZIP_START = b"\x1f\x8b"
FIF_START = struct.pack(">3i", 100, 31, 20)  # the file's id: its tag, type and size
_SIGNATURES = {
    Kind.KIT: rb"\0\0\0\0\x10\0\0\0.\0\0\0.\0\0\0",  # the directory's own entry
    Kind.VENDOR_PART: rb"MEG4\d(RS|CP)",  # CTF's, even outside their folder
    Kind.MAT: rb"MATLAB \d",
    Kind.NUMPY: rb"\x93NUMPY",
    Kind.IMAGE: rb"\x89PNG|\xff\xd8\xff|%PDF-|%!PS|II\*\0|MM\0\*|RIFF....WEBP",
}
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
_XYZ = rf"{_NUMBER}[ \t]+{_NUMBER}[ \t]+{_NUMBER}"
# How a text begins. The first that matches counts.
_TEXTS = {
    Kind.VENDOR_PART: r"Brain ?Vision",
    Kind.HTML: r"<!doctype html|<html",
    Kind.IMAGE: r"(<\?xml[^>]*>\s*)?<(!doctype )?svg",
    Kind.XML: r"<\?xml",
    Kind.JSON: r'\{\s*["}]',
    Kind.HEAD_POSITIONS: r"time\s+q1\s+q2\s",
    Kind.FASTSCAN: r"(%.*\n\s*)*%.*FastSCAN",
    Kind.POLHEMUS_ISOTRAK: r"(.*\n)+?\s*%F\s",
    Kind.LABEL: rf"#.*\n\d+\n(\d+\s+{_XYZ}\s+{_NUMBER}\n|\Z)",
    Kind.LAYOUT: rf"{_NUMBER} +{_XYZ}\n\d+ +{_NUMBER} +{_XYZ} +\S",
    Kind.POINTS: rf"( *((cardinal|hpi|eeg|extra) +\S+ +)?{_XYZ}\n)+\Z",
    Kind.BASELINES: rf"(.+:{_NUMBER}\n)+\Z",
    Kind.POLHEMUS_POS: rf"(\d+\s*\n)?(\s*\w\S*[ \t]+([a-z]\S*[ \t]+)?{_XYZ}\s*\n){{3}}",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")  # samples may lack zeros, but not these
_ARTEMIS_HEADER = b"<start main header>"
_FIL_TABLES = re.compile(
    r"_(meg\.json|channels\.tsv|positions\.tsv|coordsystem\.json)$"
)


def file_kind(path: Path) -> Kind:
    """Return the kind of a file, or of a folder that may be a recording."""
    return inspect_file(path).kind


def inspect_file(path: Path) -> Content:
    """Find out what a file holds. Only its first bytes and tag headers are read."""
    if path.is_dir():
        if _is_ctf_folder(path):
            return Content(Kind.CTF)
        return Content(Kind.BTI if bti_data_files(path) else Kind.UNKNOWN)
    if not path.is_file():  # a device or a pipe
        return Content(Kind.UNKNOWN)
    start = _start(path)
    if compressed := start.startswith(GZIP_START):
        start = _unpacked_start(path)
    if start.startswith(FIF_START):
        return _inspect_fif(path, compressed)
    kind = Kind.UNKNOWN if compressed else _kind_of(path, start)
    return Content(kind, names_us=start.startswith(MAT_HEADER))


def bti_data_files(folder: Path) -> list[Path]:
    """Return the 4D data files in a folder. They have no fixed name."""
    if not (folder / "config").is_file():
        return []
    return sorted(p for p in folder.iterdir() if p.is_file() and _is_bti_data(p))


def _kind_of(path: Path, start: bytes) -> Kind:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    if vendor := _vendor_kind(path, start):
        return vendor
    kind = _plain_kind(path, start)
    # A dataset's files are plain, but a report or a digitisation may lie among them.
    telling = (Kind.HTML, Kind.OPERATOR, Kind.POLHEMUS_POS)
    return (
        Kind.VENDOR_PART
        if kind not in telling and _is_ctf_folder(path.parent)
        else kind
    )


def _plain_kind(path: Path, start: bytes) -> Kind:
    """Judge a file that no signature or neighbour explains."""
    if not start:
        return Kind.EMPTY
    if (text := decode(start)) is not None and not _CONTROL.search(text):
        return _text_kind(text, is_whole=len(start) < _START_BYTES)
    size = path.stat().st_size
    if start.startswith(b"PK"):
        return _archive_kind(path)
    if size == 5 + 7 * int.from_bytes(start[2:5], "big"):  # a count, then 7 bytes each
        return Kind.W
    # A header of 16 bytes that ends in a count; five landmarks; the points, as doubles.
    if size == 16 + 24 * (5 + int.from_bytes(start[12:16], "big")):
        return Kind.BTI_HEAD_SHAPE
    return Kind.BTI if _is_bti_data(path) else Kind.UNKNOWN


def _vendor_kind(path: Path, start: bytes) -> Kind | None:
    """Recognise bare samples and loose tables by the files that lie beside them."""
    header = path.with_suffix(".txt")
    if start.startswith(_ARTEMIS_HEADER) or (
        path.suffix == ".bin"
        and header.is_file()
        and _start(header).startswith(_ARTEMIS_HEADER)
    ):
        return Kind.ARTEMIS
    if path.name.endswith("_meg.bin"):
        return Kind.FIL
    samples = path.with_name(_FIL_TABLES.sub("_meg.bin", path.name))
    if samples != path and samples.exists():
        return Kind.VENDOR_PART
    return None


def _text_kind(text: str, *, is_whole: bool) -> Kind:
    text = text.lstrip().replace("\r\n", "\n").replace("\r", "\n")
    text = text + "\n" if is_whole else text[: text.rfind("\n") + 1] or text
    text = re.sub(r"\n\s*\n", "\n", text)
    for kind, pattern in _TEXTS.items():
        if re.match(pattern, text, re.IGNORECASE):
            return kind
    return Kind.TEXT


def _archive_kind(path: Path) -> Kind:
    try:
        with zipfile.ZipFile(path) as archive:
            return Kind.OPERATOR if "header.npy" in archive.namelist() else Kind.UNKNOWN
    except zipfile.BadZipFile:
        return Kind.UNKNOWN


def _is_ctf_folder(folder: Path) -> bool:
    folder = folder.absolute()
    return folder.suffix == ".ds" and any(folder.glob("*.[rm]e[sg]4"))


def _is_bti_data(path: Path) -> bool:
    """Follow the last 8 bytes, which point to a header of version 1 after the data."""
    if (size := path.stat().st_size) < 24:
        return False
    with path.open("rb") as file:
        file.seek(-8, 2)
        offset = int.from_bytes(file.read(8), "big")
        # Old software left junk in the upper half.
        if size - (offset & 0x7FFFFFFF) <= 0x7FFFFFFF:
            offset &= 0x7FFFFFFF
        if not 0 < offset < size - 16:
            return False
        file.seek(offset + -offset % 8)
        version, _, sample_format = struct.unpack(">h6sh", file.read(10))
    return version == 1 and 1 <= sample_format <= 4


def _inspect_fif(path: Path, compressed: bool) -> Content:
    # Imported here, so that --help does not load MNE.
    from mne.io.constants import FIFF

    from .fif._outline import read_outline

    # Files nest: an inverse holds a covariance, and that projectors. Outermost first.
    blocks = {
        FIFF.FIFFB_RAW_DATA: Kind.RAW,
        FIFF.FIFFB_CONTINUOUS_DATA: Kind.RAW,
        FIFF.FIFFB_IAS_RAW_DATA: Kind.RAW,
        FIFF.FIFFB_MNE_EPOCHS: Kind.EPOCHS,
        FIFF.FIFFB_EVOKED: Kind.EVOKED,
        FIFF.FIFFB_PROCESSED_DATA: Kind.EPOCHS,  # old epochs had no block of their own
        FIFF.FIFFB_MNE_ICA: Kind.ICA,
        FIFF.FIFFB_MNE_INVERSE_SOLUTION: Kind.INVERSE,
        FIFF.FIFFB_MNE_FORWARD_SOLUTION: Kind.FORWARD,
        FIFF.FIFFB_MEAS_INFO: Kind.INFO,
        FIFF.FIFFB_MNE_SOURCE_SPACE: Kind.SOURCE_SPACES,
        FIFF.FIFFB_MNE_COV: Kind.COVARIANCE,
        FIFF.FIFFB_BEM_SURF: Kind.SURFACES,
        FIFF.FIFFB_PROJ: Kind.PROJECTORS,
        FIFF.FIFFB_MNE_DERIVATIONS: Kind.DERIVATIONS,
        FIFF.FIFFB_MNE_EVENTS: Kind.EVENTS,
        FIFF.FIFFB_MRI_SLICE: Kind.OTHER_FIF,
    }
    outline = read_outline(path, compressed=compressed)
    kind = Kind.OTHER_FIF
    if FIFF.FIFF_COORD_TRANS in outline.tags:
        kind = Kind.TRANSFORM
    elif FIFF.FIFF_DIG_POINT in outline.tags:
        kind = Kind.DIGITISATION
    return Content(
        next((blocks[block] for block in blocks if block in outline.blocks), kind),
        names_us=outline.creator.startswith(PROGRAM),
        is_later_part=outline.is_later_part,
        next_part=outline.next_part,
        is_cut_short=outline.is_cut_short,
        is_fif=True,
        is_compressed=compressed,
    )


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)


def _unpacked_start(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            return file.read(len(FIF_START))
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return b""
