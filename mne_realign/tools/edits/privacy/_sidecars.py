"""Find what the BIDS sidecars of a recording still tell about its subject."""

import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path

from ....io._text import read_text, unquote
from ._rules import BIDS_LATEST, FIXED_DAY, Labels, to_date

_ROOT_DEPTH = 4  # root/sub-01/ses-01/meg/file
_PERSONAL_COLUMN = re.compile(r"name|birth|dob\b|initials|hospital|his_id", re.I)
_SITE_KEY = re.compile(r"Institution|DeviceSerialNumber")
_DATE = re.compile(
    r"(?:^|ses-|(?<![\w.-])(?=\d{4}[-/]))(\d{4})[-/]?([01]\d)[-/]?([0-3]\d)(?!\d|\.\d)"
)
# As a spreadsheet rewrites it. Whichever is the month, the year tells enough.
_LOCAL_DATE = re.compile(r"(?<![\w./-])([0-3]?\d)([./-])([0-3]?\d)\2(\d{4})(?!\d)")
_MONTH_AND_YEAR = re.compile(
    r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\b[ .-]+"
    r"(?:[0-3]?\d,? )?(\d{4})\b",
    re.IGNORECASE,
)


def check_sidecars(path: Path, labels: Labels) -> list[str]:
    """Return a line for each sidecar that may identify. None of them is changed."""
    path = path.absolute()
    folders = path.parents[:_ROOT_DEPTH]
    roots = [f for f in folders if (f / "dataset_description.json").exists()]
    if not (roots and path.name.startswith("sub-")):
        return []
    root, lines = roots[0], []
    for folder in folders[: folders.index(root) + 1]:
        for sidecar in sorted(folder.iterdir()):
            if not _applies(sidecar, path):
                continue
            try:
                found = list(dict.fromkeys(_findings(sidecar, path, labels)))
            except (OSError, ValueError, RecursionError, csv.Error):
                found = ["unreadable, so check it yourself"]
            if found:
                name = sidecar.relative_to(root).as_posix()
                lines.append(f"{name}: {'; '.join(found)}")
    return lines


def names_only_the_site(line: str) -> bool:
    """Tell whether all that a sidecar gives away is what BIDS recommends stating."""
    return all(
        part.startswith("the site") for part in line.split(": ", 1)[1].split("; ")
    )


def _applies(sidecar: Path, recording: Path) -> bool:
    """Follow BIDS: a sidecar applies if the recording's name has all its entities."""
    entities = set(sidecar.name.split("_")[:-1])
    is_general = not entities and sidecar.name in ("participants.tsv", "meg.json")
    return sidecar.suffix in (".tsv", ".json") and (
        is_general
        or (bool(entities) and entities <= set(recording.name.split("_")[:-1]))
    )


def _findings(sidecar: Path, recording: Path, labels: Labels) -> Iterator[str]:
    for key, value in _entries(sidecar, recording):
        if value in ("", "n/a"):
            continue
        if _may_be_true_date(value):
            yield f"a date that may be the true one ({key})"
        elif labels.mentions(value):
            yield f"the subject's name ({key})"
        elif sidecar.name == "participants.tsv" and _PERSONAL_COLUMN.search(key):
            yield f"personal details ({key})"
        elif _SITE_KEY.match(key):
            yield f"the site ({key})"


def _entries(sidecar: Path, recording: Path) -> Iterator[tuple[str, str]]:
    """Yield the keys and values of a sidecar, but for other subjects' rows."""
    text = read_text(sidecar)
    if sidecar.suffix == ".json":
        if isinstance(content := json.loads(text), dict):
            yield from ((key, str(value)) for key, value in content.items())
        return
    subject = recording.name.partition("_")[0]
    for row in csv.DictReader(
        text.strip().split("\n"), delimiter="\t", quoting=csv.QUOTE_NONE
    ):
        cells = {unquote(k): unquote(v) for k, v in row.items() if k and v}
        if cells.get("participant_id", subject) == subject:
            yield from cells.items()
            yield from (("no heading", cell) for cell in row.get(None, ()))


def _may_be_true_date(value: str) -> bool:
    """Tell whether a date, or an empty room's session label, may be unshifted."""
    days = ["-".join(parts) for parts in _DATE.findall(value)]
    days += [f"{y}-{m:0>2}-{d:0>2}" for d, _, m, y in _LOCAL_DATE.findall(value)]
    days += [f"{year}-12-31" for year in _MONTH_AND_YEAR.findall(value)]
    latest, fixed = (f"{to_date(s):%Y-%m-%d}" for s in ((BIDS_LATEST, 0), FIXED_DAY))
    return any(latest <= day < "2100" and day != fixed for day in days)
