"""Understand the header of a list of recordings, and find its column of subjects."""

import re
from pathlib import Path

from ..pipeline._bids import subject_in

_FILE_HEADINGS = {
    "path": r"(meg|raw|data|fif)?(path|file|filename|filepath|fname|recording|input)s?",
    "mrk": r"mrk|markers?",
    "elp": "elp",
    "hsp": "hsp",
    "trans": r"(trans|transform|matchheads)(file|path)?",
}
_OF_A_PERSON = r"s?(id|label|name|code|number|num|no|nr)?"
# The best first. The last two may as well head a row's number or a run's name.
_SUBJECT_HEADINGS = (
    r"subject",
    rf"(sub|subj|subject|participant){_OF_A_PERSON}",
    rf"(patient|person|volunteer|proband){_OF_A_PERSON}|[ps]id",
    r"id",
    r"name",
)
_FIRST_VAGUE = 3


def column_name(heading: str) -> str:
    """Return "path", "mrk", "elp", "hsp" or "trans" for such a column, or else ""."""
    word = _word(heading)
    return next((k for k, v in _FILE_HEADINGS.items() if re.fullmatch(v, word)), "")


def is_heading(cell: str) -> bool:
    """Tell whether a cell names one of the columns that are read."""
    return bool(column_name(cell)) or _rank(cell) is not None


def subject_column(
    listing: Path, header: list[str], table: list[list[str]], paths: list[Path]
) -> int | None:
    """Choose the column of subjects. None means that the paths name them all."""
    columns = [[cells[index] for cells in table] for index in range(len(header))]
    ranks = {i: rank for i, x in enumerate(header) if (rank := _rank(x)) is not None}
    best = min(ranks.values(), default=len(_SUBJECT_HEADINGS))
    found = [index for index, rank in ranks.items() if rank == best]
    labels = [subject_in(path) for path in paths]
    if best >= _FIRST_VAGUE:
        labelled = [i for i, x in enumerate(columns) if all(c[:4] == "sub-" for c in x)]
        if labelled := [i for i in labelled if "." not in "".join(columns[i])]:
            found = labelled
        elif all(labels) and not (found and _groups_alike(columns[found[0]], labels)):
            return None
        elif found and _counts_rows(columns[found[0]]):
            raise _unclear(listing, f"'{header[found[0]]}' may only number the rows")
        elif found and _cuts_across(columns[found[0]], paths):
            raise _unclear(listing, f"'{header[found[0]]}' may name runs or tasks")
    if not found:
        raise _unclear(listing, f"none of {_listed(header)} says so")
    if not all(_groups_alike(columns[found[0]], columns[index]) for index in found):
        raise _unclear(listing, f"{_listed([header[i] for i in found])} disagree")
    return found[0]


def _rank(heading: str) -> int | None:
    word = _word(heading)
    matches = (i for i, x in enumerate(_SUBJECT_HEADINGS) if re.fullmatch(x, word))
    return next(matches, None)


def _word(heading: str) -> str:
    """Drop case, punctuation, and a comment at the end of the header."""
    return re.sub(r"(?<=\w)\s+#\s*\w.*|[^a-z0-9]", "", heading.lower())


def _groups_alike(first: list[str], second: list[str] | list[str | None]) -> bool:
    """Tell whether two columns divide the runs into the same groups."""
    pairs = set(zip(first, second, strict=True))
    return len(pairs) == len(set(first)) == len(set(second))


def _cuts_across(cells: list[str], paths: list[Path]) -> bool:
    """Tell whether labels recur between folders, and also differ within one."""
    folders = [path.parent for path in paths]
    pairs = set(zip(cells, folders, strict=True))
    return len(pairs) > max(len(set(cells)), len(set(folders)))


def _counts_rows(cells: list[str]) -> bool:
    numbers = ([str(start + n) for n in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in numbers


def _listed(headings: list[str]) -> str:
    return ", ".join(f"'{heading}'" for heading in headings)


def _unclear(listing: Path, reason: str) -> ValueError:
    return ValueError(
        f"Which column of {listing} holds the subjects? It is unclear: {reason}. Give "
        "one column the heading 'subject'."
    )
