"""Read a text file that lists a study's recordings."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from mne.utils import logger

from ..io._encoding import CODE_PAGE, UNDECODED, from_code_page
from ..io._text import Line, plain, read_verbatim, split_lines
from ..pipeline._bids import subject_in
from ..pipeline._read import KitFiles
from ._headings import column_name, is_heading, subject_column

RECORDING_ENDINGS = (".fif", ".gz", ".ds", ".con", ".sqd", ".pdf", ".bin")
# Windows's, and those of its console, in which `dir /b > runs.txt` is written.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1250, 1251, 1253, 1254, 1255, 1256, 1257)),
    *(f"cp{number}" for number in (932, 936, 949, 950, 850, 852, 866)),
    "mac_roman",
)
_SPACED_COMMENT = re.compile(r"\s#(?!\d)")
_NO_SUBJECT = ("", "n/a", "nan", "null")
_EXPECTED = "expected a recording's path, or a subject and a path."


@dataclass(frozen=True)
class Entry:
    """A line of the list."""

    path: Path
    subject: str | None = None
    kit: KitFiles | None = None
    trans: Path | None = None


@dataclass(frozen=True)
class _Row:
    line: Line
    cells: list[str]
    places: list[int]  # of the cells that name a recording


def read_list(listing: Path) -> list[Entry]:
    """Read lines of a path, of a subject and a path, or of columns under a header."""
    header, rows = _best_reading(listing)
    if not rows:
        raise ValueError(
            f"Found no recording in {listing}. Looked for paths that exist or end in "
            f"{', '.join(RECORDING_ENDINGS)}, and saw {', '.join(header) or 'nothing'}."
        )
    if len(header) < 2:
        entries = [_entry_by_content(row) for row in rows]
        _check_not_merged(listing, entries)
        return entries
    table = [_cells_by_heading(row, header) for row in rows]
    paths = [_path_of(*pair, header) for pair in zip(rows, table, strict=True)]
    column = subject_column(listing, header, table, paths)
    source = "the paths" if column is None else f"the column '{header[column]}'"
    logger.info(f"{listing.name}: taking the subjects from {source}.")
    entries = []
    for row, cells, path in zip(rows, table, paths, strict=True):
        subject = None if column is None else cells[column]
        if subject is not None and subject.lower() in _NO_SUBJECT:
            raise row.line.error("expected a subject and a path, under those headings.")
        entries.append(Entry(path, subject, *_other_files(row.line, cells, header)))
    return entries


def _best_reading(listing: Path) -> tuple[list[str], list[_Row]]:
    """Decode the list in the way that finds the most of its files."""
    content = read_verbatim(listing)
    decoded = from_code_page(content, CODE_PAGE)
    texts = [plain(decoded), decoded]
    if UNDECODED.search(content):
        texts += [from_code_page(content, page) for page in _CODE_PAGES]
    readings, errors = [], []
    for text in dict.fromkeys(texts):
        try:
            header, rows = _parse(split_lines(listing, text, comment=None))
        except ValueError as error:
            errors.append(error)
            continue
        missing = sum(not _exists(x.line, x.cells[x.places[0]]) for x in rows)
        readings.append((missing, header, rows))
        if not missing:
            break
    if not readings:
        raise errors[0]
    return min(readings, key=lambda reading: reading[0])[1:]


def _parse(lines: list[Line]) -> tuple[list[str], list[_Row]]:
    """Return the header, if there is one, and the lines that name recordings."""
    header: list[str] = []
    rows: list[_Row] = []
    for line in lines:
        row = _read_row(line, len(header))
        known = [is_heading(cell) for cell in row.cells]
        if line.text.startswith("#") and not _exists(line, row.cells[0]):
            # A comment, unless it is the only header, such as "#,subject,path".
            names_columns = sum(known) > 1 or (any(known) and row.cells[0] == "#")
            if names_columns and not (rows or any(map(is_heading, header))):
                header = row.cells
        elif row.places and (rows or not any(known) or _names_a_file(row)):
            rows.append(row)
        elif rows or ".fif" in line.text:
            raise line.error(_EXPECTED)
        elif any(known) or not any(map(is_heading, header)):
            header = row.cells  # all above the first run is a title or a header
    while header and not header[-1]:
        header = header[:-1]
    widths = {len(row.cells) for row in rows}
    is_header = any(map(is_heading, header)) or widths <= {len(header)}
    return header if is_header else [], rows


def _read_row(line: Line, n_columns: int) -> _Row:
    """Split a line. A # starts a comment only where it is no part of a cell."""
    whole = _split_row(line, n_columns)
    existing = [cell for cell in whole.cells if "#" in cell and _exists(line, cell)]
    start = max((line.text.find(cell) + len(cell) for cell in existing), default=1)
    marks = _SPACED_COMMENT if whole.places else re.compile("#")
    for mark in marks.finditer(line.text, start):
        before = replace(line, text=line.text[: mark.start()].rstrip())
        row = _split_row(before, n_columns)
        if _names_a_file(row) and len(row.cells) >= min(n_columns, len(whole.cells)):
            return row
    return whole


def _split_row(line: Line, n_columns: int) -> _Row:
    # A comma can be part of a path.
    cells = [line.text] if _exists(line, line.text) else _split(line, n_columns)
    return _Row(line, cells, _recordings_among(line, cells))


def _names_a_file(row: _Row) -> bool:
    """Tell a recording from a heading or a subject that is also a folder's name."""
    paths = [_locate(row.line, row.cells[index]) for index in row.places]
    return any(
        path.suffix.lower() in RECORDING_ENDINGS
        or path.is_file()
        or (path / "config").is_file()
        for path in paths
    )


def _cells_by_heading(row: _Row, header: list[str]) -> list[str]:
    """Return a cell for each heading."""
    cells, spare = row.cells, len(header) - len(row.cells)
    names = [column_name(heading) for heading in header]
    if "path" in names and names.index("path") not in row.places and spare > 0:
        cells = [""] * min(spare, names.index("path") - row.places[0]) + cells  # tabs
    if any(cells[len(header) :]):
        raise row.line.error(f"found {len(cells)} columns, but {len(header)} headings.")
    return (cells + [""] * len(header))[: len(header)]


def _path_of(row: _Row, cells: list[str], header: list[str]) -> Path:
    places = _recordings_among(row.line, cells)
    for name in ("path", ""):
        found = [cells[i] for i in places if column_name(header[i]) == name]
        if len(found) == 1 or (found and name):
            return _locate(row.line, found[0])
    raise row.line.error("expected a subject and a path, under those headings.")


def _other_files(
    line: Line, cells: list[str], header: list[str]
) -> tuple[KitFiles | None, Path | None]:
    """Return a run's KIT files, and its transform."""
    named = dict(reversed(list(zip(map(column_name, header), cells, strict=True))))
    mrk, elp, hsp, trans = (
        _locate(line, named[key]) if named.get(key, "") not in ("", "n/a") else None
        for key in ("mrk", "elp", "hsp", "trans")
    )
    kit = KitFiles((mrk,) if mrk else (), elp, hsp)
    return kit if kit.paths else None, trans


def _entry_by_content(row: _Row) -> Entry:
    line, cells, places = row.line, row.cells, row.places
    others = [cell for i, cell in enumerate(cells) if cell and i not in places]
    subjects = others if len(others) < 2 else [c for c in others if c[:4] == "sub-"]
    if len(places) > 1 or (others and len(subjects) != 1):
        raise line.error(
            f"found {len(cells)} columns, and cannot tell which is the subject. Add a "
            "header that names two of them 'subject' and 'path'."
        )
    return Entry(_locate(line, cells[places[0]]), subjects[0] if subjects else None)


def _check_not_merged(listing: Path, entries: list[Entry]) -> None:
    """Refuse a column without a heading that gives two people one label."""
    people: dict[str, str] = {}
    for entry in entries:
        label = subject_in(entry.path)
        if entry.subject and label and people.setdefault(entry.subject, label) != label:
            raise ValueError(
                f"{listing} makes one subject, {entry.subject}, of sub-{label} and "
                f"sub-{people[entry.subject]}. If that is meant, add a header that "
                "names the columns 'subject' and 'path'."
            )


def _split(line: Line, n_columns: int) -> list[str]:
    """Split at tabs, or at whichever of semicolons and commas makes the columns."""
    splits = map(line.cells, "\t" if "\t" in line.text else ";,")
    cells = max(splits, key=lambda cells: (len(cells) == n_columns > 1, len(cells)))
    return [cell.strip(' "') for cell in cells]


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
    """Return a cell's path, which may have been written on Windows."""
    typed, slashed = (
        (line.path.parent / Path(text).expanduser()).absolute()
        for text in (name, name.replace("\\", "/"))
    )
    return slashed if slashed != typed and not typed.exists() else typed


def _exists(line: Line, name: str) -> bool:
    try:
        return bool(name) and _locate(line, name).exists()
    except (OSError, RuntimeError):  # too long for a path, or "~" and no user
        return False
