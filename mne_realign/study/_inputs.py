"""Read a run of a study, with what its BIDS sidecars say about it."""

import json
import re
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from types import ModuleType
from typing import Any

import mne

from .._mne import unlocked, warn
from ..io._encoding import CODE_PAGE, UNDECODED, from_code_page
from ..io._files import check_input
from ..io._kinds import Kind, file_kind
from ..io._text import Line, plain, read_verbatim, unquote
from ..pipeline._bids import inherited_files
from ..pipeline._messages import collect_warnings
from ..pipeline._read import Recording, mark_bads, read_input
from ._runs import Run

# Of a 4D run it misses the head shape, and the data too unless they have 4D's names.
_READ_BY_MNE_BIDS = (Kind.RAW, Kind.CTF, Kind.KIT)
_MICRO = "\udcb5"  # of µV, which is the same in most code pages
_QUOTED_CELL = re.compile(r'"([^"]|"")*+"[^\t]*')


class Verbatim(str):
    """A cell with its quotes. Copied as it is, it reads the same in any program."""


@dataclass(frozen=True)
class Sidecars:
    """The contents of a run's sidecars, inherited ones included."""

    meg: dict[str, Any] = field(default_factory=dict)
    channels: list[dict[str, str]] = field(default_factory=list)
    events: list[dict[str, str]] = field(default_factory=list)
    event_columns: dict[str, Any] = field(default_factory=dict)  # of events.json


def read_run(run: Run) -> Recording:
    """Open a run. In BIDS, its sidecars give the bad channels, types and events."""
    recording = read_input(run.path, kit=run.kit)
    inst, kind = recording.inst, file_kind(run.path)
    if run.sidecar_root is None or not isinstance(inst, mne.io.BaseRaw):
        return recording
    try:
        with collect_warnings(recording.warnings):
            if kind not in _READ_BY_MNE_BIDS:
                _add_bads_and_events(inst, run, run.sidecar_root)
                return recording
            raw = _read_with_mne_bids(run, kind)
    except Exception as error:  # mne-bids raises many types on damaged sidecars
        raise ValueError(
            f"Cannot read {run.path.name} with its sidecars: {error}"
        ) from error
    if kind is Kind.KIT:  # mne-bids passes over the markers
        with unlocked(raw.info):
            raw.info.update({key: inst.info[key] for key in ("dev_head_t", "dig")})
    return replace(recording, items=[raw])


def read_sidecars(run: Run) -> Sidecars:
    """Read the sidecars that a derivative carries on. Only raw BIDS data have any."""
    if (root := run.sidecar_root) is None:
        return Sidecars()

    def merged(ending: str) -> dict[str, Any]:
        files = inherited_files(run.path, root, ending)
        return {key: item for path in files for key, item in read_json(path).items()}

    def nearest(ending: str, *required: str) -> list[dict[str, str]]:
        files = inherited_files(run.path, root, ending)
        return _read_table(files[-1], required) if files else []

    return Sidecars(
        merged("meg.json"),
        nearest("channels.tsv", "name"),
        nearest("events.tsv", "onset", "duration"),
        merged("events.json"),
    )


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    # Not through read_text, which would straighten the curly quotes within strings.
    try:
        content = json.loads(
            check_input(path).read_bytes(), parse_constant=lambda _: None
        )
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold a JSON object, in braces.")
    return content


def import_mne_bids() -> ModuleType:
    """Import the optional reader of BIDS datasets, or say how to get it."""
    try:
        import mne_bids
    except ImportError:
        raise ImportError(
            "A BIDS root needs mne-bids. Install it: pip install mne-bids"
        ) from None
    return mne_bids


def _read_with_mne_bids(run: Run, kind: Kind) -> mne.io.BaseRaw:
    mne_bids = import_mne_bids()
    bids_path = mne_bids.BIDSPath(
        **mne_bids.get_entities_from_fname(run.path.name, on_error="ignore"),
        root=run.bids_root,
        datatype="meg",
        suffix="meg",
        extension="".join(run.path.suffixes),
        check=False,
    )
    extras = {"allow_maxshield": "yes"} if kind is Kind.RAW else {}  # already warned of
    return mne_bids.read_raw_bids(bids_path, extras)


def _add_bads_and_events(raw: mne.io.BaseRaw, run: Run, root: Path) -> None:
    rows = read_sidecars(run).channels
    bads = [row["name"] for row in rows if row.get("status", "").lower() == "bad"]
    mark_bads(raw, bads, run.path)
    for table in inherited_files(run.path, root, "events.tsv")[-1:]:
        events = import_mne_bids().events_file_to_annotation_kwargs(table)
        columns = (events[name] for name in ("onset", "duration", "description"))
        raw.set_annotations(mne.Annotations(*columns))


def _read_table(path: Path, required: tuple[str, ...]) -> list[dict[str, str]]:
    """Read one of BIDS's tables, with the user's text as it stands."""
    header: list[str] = []
    rows = []
    content = read_verbatim(path)
    if set(UNDECODED.findall(content)) - {_MICRO}:
        warn(
            f"{path.name} is not UTF-8, and was read as Western European text. If its "
            "words come out wrong, save it as UTF-8."
        )
    content, quotes_all = from_code_page(content, CODE_PAGE), False
    for number, text in enumerate(content.split("\n"), 1):
        line, cells = Line(path, number, text), [c.strip() for c in text.split("\t")]
        if not any(cells):
            continue
        if UNDECODED.search(text):
            raise line.error("its encoding is unknown. Save it as UTF-8.")
        if not header:
            header = [unquote(plain(cell)) for cell in cells]
            quotes_all = cells[0].startswith('"')  # as R writes tables
            if not set(required) <= set(header):
                names = " and ".join(required)
                raise line.error(f"expected a header with {names}, parted by tabs.")
            continue
        if any(cells[len(header) :]):
            raise line.error(f"found {len(cells)} columns, but {len(header)} headings.")
        if quotes_all:
            cells = [c[1:-1].replace('""', '"') if c[:1] == '"' else c for c in cells]
        pairs = zip_longest(header, cells, fillvalue="")
        rows.append({name: _read_cell(line, name, c) for name, c in pairs if name})
    return rows


def _read_cell(line: Line, column: str, cell: str) -> str:
    if column in ("onset", "duration"):
        if (cell := unquote(plain(cell))).lower() in ("", "n/a", "nan"):
            return "n/a"
        line.to_float(cell)
        return cell.replace(",", ".")
    if column in ("name", "type", "status"):  # these are acted on
        return unquote(plain(cell))
    return Verbatim(cell) if _QUOTED_CELL.fullmatch(cell) else cell
