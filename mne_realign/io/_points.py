"""Read points from text: plain lists, MNE-C's hpts format and digitisers' files."""

import re
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from .._doubts import doubt
from ._files import PathLike, check_input
from ._kinds import Kind, file_kind
from ._text import Line, read_lines, split_numbers, to_rows

DIGITISERS = (
    Kind.POLHEMUS_ISOTRAK,
    Kind.POLHEMUS_POS,
    Kind.FASTSCAN,
    Kind.BTI_HEAD_SHAPE,
)

_HPTS = re.compile(r"(cardinal|fiducial|hpi|eeg|extra)\s+(\S+)\s+(.*)", re.IGNORECASE)
_NUMBER_START = re.compile(r"[-+]?(\.?\d|nan$|inf$|n/a$)")
_SUMMARIES = {"total", "sum", "mean", "average"}
_FIDUCIALS = ("nasion|nas?|nz", "left|lpa", "right|rpa")
_CTF_COILS = ("hpi-n", "hpi-l", "hpi-r")


@dataclass(frozen=True)
class DigitiserFile:
    """A digitiser's points, in metres and in the file's own frame."""

    points: np.ndarray = field(repr=False)
    fiducials: np.ndarray | None = None  # nasion, left and right
    ctf_coils: np.ndarray | None = None  # in the same order


def read_points(fname: PathLike) -> tuple[np.ndarray, list[str] | None]:
    """Return the x, y and z of each line as they are written, and any hpts tags.

    Titles and a count may stand above the points. Of a wider table, the columns that a
    header calls x, y and z are taken.
    """
    lines = read_lines(fname)
    if lines and _HPTS.fullmatch(lines[0].text):
        return _hpts_points(lines)
    header = count = None
    while lines and _is_heading(lines[0]):
        line = lines.pop(0)
        if {"x", "y", "z"} <= set(_words(line)):
            header = line
        elif _words(line)[0].isdigit():
            count = int(_words(line)[0])
    if not lines:
        raise ValueError(f"{fname} holds no points. Write x, y and z on each line.")
    if count not in (None, len(lines)):
        doubt(
            "Head shape", f"{fname} announces {count} points, but {len(lines)} follow."
        )
    if header is None:
        return np.array(to_rows(lines, 3)), None
    if len(names := _words(header)) == 3:
        return np.array(to_rows(lines, 3))[:, [*map(names.index, "xyz")]], None
    return np.array(to_rows(_xyz_columns(header, lines), 3)), None


def read_digitiser(fname: PathLike) -> DigitiserFile:
    """Read a file of Polhemus (.hsp, .elp, .pos or FastSCAN), or 4D's hs_file.

    Any other text is taken as FastSCAN's without its header, as MNE takes it.
    """
    path = check_input(fname)
    match file_kind(path):
        case Kind.POLHEMUS_ISOTRAK:
            return _read_isotrak(path)
        case Kind.POLHEMUS_POS:
            return _read_pos(path)
        case Kind.BTI_HEAD_SHAPE:
            # Left, right, nasion and two coils come first, in metres.
            points = np.fromfile(path, ">f8", offset=16).reshape(-1, 3).astype(float)
            return DigitiserFile(points[5:], points[[2, 0, 1]])
    rows = to_rows(read_lines(path, comment="%"), 3)
    if not rows:
        raise ValueError(f"{path} holds no points. Is it the right file?")
    return DigitiserFile(np.array(rows) / 1e3)


def _words(line: Line) -> list[str]:
    return re.findall(r'[^\s,;"]+', line.text.lower()) or [""]


def _is_heading(line: Line) -> bool:
    """Tell a title, column names or a count from a point, even a mistyped one."""
    words = _words(line)
    if len(words) == 1 and words[0].isascii() and words[0].isdigit():
        return True
    n_numbers = sum(bool(_NUMBER_START.match(word)) for word in words)
    return 2 * n_numbers < len(words) and not _NUMBER_START.match(words[0])


def _xyz_columns(header: Line, lines: list[Line]) -> list[Line]:
    """Keep the coordinates of a table that has other columns, such as names."""
    separator = header.separator

    def cells(line: Line) -> list[str]:
        text = line.text.lower().rstrip(separator + " ")
        return replace(line, text=text).cells(separator)

    names, kept = cells(header), []
    if not {"x", "y", "z"} <= set(names):
        raise header.error("separate all the columns in the same way.")
    for line in lines:
        if len(row := cells(line)) != len(names):
            raise line.error(f"expected {len(names)} values, found {len(row)}.")
        if _SUMMARIES.intersection(row):
            raise line.error("this row sums up the others. Remove it.")
        kept.append(replace(line, text=" ".join(row[names.index(a)] for a in "xyz")))
    return kept


def _hpts_points(lines: list[Line]) -> tuple[np.ndarray, list[str]]:
    tags, numbers = [], []
    for line in lines:
        if not (found := _HPTS.fullmatch(line.text)):
            raise line.error("expected cardinal, hpi, eeg or extra, a name and x y z.")
        # MNE drops lines that use the synonym.
        tags.append(f"{found[1].lower().replace('fiducial', 'cardinal')} {found[2]}")
        numbers.append(replace(line, text=found[3]))
    return np.array(to_rows(numbers, 3)), tags


def _read_isotrak(path: Path) -> DigitiserFile:
    """Let MNE read a clean copy, since it skips lines that it cannot parse."""
    lines = read_lines(path, comment="//")
    marked = [index for index, line in enumerate(lines) if line.text.startswith("%F")]
    if len(marked) != 3:
        raise ValueError(f"{path} has {len(marked)} lines of fiducials (%F), not 3.")
    fiducials = [replace(lines[i], text=lines[i].text[2:].strip()) for i in marked]
    body = [line for line in lines[marked[-1] + 1 :] if line.text[0] != "%"]
    if body and len(size := split_numbers(body[0])) == 2:  # a shape file's count
        if size[0] != str(len(body) - 1):
            raise body[0].error(
                f"{size[0]} points are announced; {len(body) - 1} follow."
            )
        del body[0]
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "clean.elp")
        np.savetxt(clean, to_rows(fiducials + body, 3), "%.12f")
        dig = mne.channels.read_dig_polhemus_isotrak(clean).dig
    left, nasion, right = (p["r"] for p in dig[:3])
    points = [p["r"] for p in dig if p["kind"] != FIFF.FIFFV_POINT_CARDINAL]
    return DigitiserFile(np.reshape(points, (-1, 3)), np.array([nasion, left, right]))


def _read_pos(path: Path) -> DigitiserFile:
    """Read a count, and then lines of a number or a name, or both, and x y z in cm."""
    lines = read_lines(path)
    if len(split_numbers(lines[0])) == 1:
        del lines[0]
    names = []
    for index, line in enumerate(lines):
        words = split_numbers(line)
        if len(words) not in (4, 5):
            raise line.error("expected a number or a name, and then x, y and z.")
        names.append(words[-4].lower())
        lines[index] = replace(line, text=" ".join(words[-3:]))
    points = np.array(to_rows(lines, 3)) / 100

    def named(pattern: str) -> np.ndarray:
        return np.array([bool(re.fullmatch(pattern, name)) for name in names])

    def landmarks(patterns: tuple[str, ...]) -> np.ndarray | None:
        found = [points[named(pattern)] for pattern in patterns]
        # They are often digitised twice, to check that the head has kept still.
        return np.array([p.mean(0) for p in found]) if all(map(len, found)) else None

    on_scalp = ~named("|".join((*_FIDUCIALS, ".*hpi.*")))
    return DigitiserFile(points[on_scalp], landmarks(_FIDUCIALS), landmarks(_CTF_COILS))
