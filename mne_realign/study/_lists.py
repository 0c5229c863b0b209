"""Read a text file that lists a study's recordings."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from ..io._text import Line, read_lines
from ..pipeline._read import KitFiles

RECORDING_ENDINGS = (".fif", ".gz", ".ds", ".con", ".sqd", ".pdf", ".bin")
# The columns that are read, by what a header may call them. Any others are ignored.
_HEADINGS = {
    "subject": r"(sub|subj|subject|participant|patient)(id|label|name)?|id",
    "path": r"(meg)?(path|file|filename|filepath|recording|input)",
    "mrk": r"mrk|markers?",
    "elp": "elp",
    "hsp": "hsp",
}


@dataclass(frozen=True)
class Entry:
    """A line of the list."""

    path: Path
    subject: str | None = None
    kit: KitFiles | None = None


def read_list(listing: Path) -> list[Entry]:
    """Read lines of a path, of a subject and a path, or of columns under a header."""
    entries: list[Entry] = []
    header: list[str] = []
    for line in read_lines(listing):
        # A comma can be part of a path.
        cells = [line.text] if _exists(line, line.text) else _split(line, len(header))
        columns = [_column_name(cell) for cell in cells]
        places = _recordings_among(line, cells)
        if not entries and ("subject" in columns or not places):
            if ".fif" in line.text and not places:
                raise line.error(
                    "expected a recording's path, or a subject and a path."
                )
            header = columns  # all above the first run is a title or a header
        elif not places:
            raise line.error("expected a recording's path, or a subject and a path.")
        elif len(header) > 2 and "subject" in header:
            entries.append(_entry_by_header(line, cells, places, header))
        else:
            entries.append(_entry_by_content(line, cells, places))
    return entries


def _entry_by_header(
    line: Line, cells: list[str], places: list[int], header: list[str]
) -> Entry:
    spare = len(header) - len(cells)
    if "path" in header and header.index("path") not in places and spare > 0:
        cells = [""] * min(spare, header.index("path") - places[0]) + cells  # lost tabs
        places = _recordings_among(line, cells)
    if any(cells[len(header) :]):
        raise line.error(f"found {len(cells)} columns, but {len(header)} headings.")
    named = dict(reversed(list(zip(header, cells, strict=False))))  # the first counts
    paths = [cells[i] for i in places if header[i] in ("path", "")]
    path = named.get("path") or (paths[0] if len(paths) == 1 else "")
    if path not in paths or not named.get("subject"):
        raise line.error("expected a subject and a path, under those headings.")
    mrk, elp, hsp = (
        _locate(line, named[key]) if named.get(key, "") not in ("", "n/a") else None
        for key in ("mrk", "elp", "hsp")
    )
    kit = KitFiles((mrk,) if mrk else (), elp, hsp)
    return Entry(_locate(line, path), named["subject"], kit if kit.paths else None)


def _entry_by_content(line: Line, cells: list[str], places: list[int]) -> Entry:
    others = [cell for i, cell in enumerate(cells) if cell and i not in places]
    subjects = others if len(others) < 2 else [c for c in others if c[:4] == "sub-"]
    if len(places) > 1 or (others and len(subjects) != 1):
        raise line.error(
            f"found {len(cells)} columns, and cannot tell which is the subject. Add a "
            "header that names two of them 'subject' and 'path'."
        )
    return Entry(_locate(line, cells[places[0]]), subjects[0] if subjects else None)


def _split(line: Line, n_columns: int) -> list[str]:
    """Split at tabs, or at whichever of semicolons and commas makes the columns."""
    try:
        splits = {
            mark: next(csv.reader([line.text], delimiter=mark, skipinitialspace=True))
            for mark in ("\t" if "\t" in line.text else ";,")
        }
    except csv.Error as error:
        raise line.error(f"{error}.") from None
    cells = max(
        splits.values(), key=lambda cells: (len(cells) == n_columns > 1, len(cells))
    )
    return [cell.strip(' "') for cell in cells]


def _column_name(cell: str) -> str:
    word = re.sub("[^a-z0-9]", "", cell.lower())
    return next((k for k, forms in _HEADINGS.items() if re.fullmatch(forms, word)), "")


def _recordings_among(line: Line, cells: list[str]) -> list[int]:
    """Return which cells name a recording."""
    by_ending = [
        i
        for i, cell in enumerate(cells)
        if Path(cell).suffix.lower() in RECORDING_ENDINGS
    ]
    # A 4D run is a file or folder with no extension; a subject may be a folder too.
    found = [i for i, cell in enumerate(cells) if cell and _exists(line, cell)]
    files = [i for i in found if _locate(line, cells[i]).is_file()]
    deepest = sorted(found, key=lambda i: len(Path(cells[i]).parts))[-1:]
    return by_ending or files or deepest


def _locate(line: Line, name: str) -> Path:
    return (line.path.parent / Path(name).expanduser()).absolute()


def _exists(line: Line, name: str) -> bool:
    try:
        return _locate(line, name).exists()
    except (OSError, RuntimeError):  # too long for a path, or "~" and no user
        return False
