"""Write the BIDS sidecars of a realigned run."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._names import find_names
from .._typing import Instance
from ..io._files import write_text
from ..pipeline._channels import meg_kind
from ._inputs import Sidecars, Verbatim
from ._runs import Run

_TYPES = {
    "megmag": "MEGMAG",
    "meggrad": "MEGGRADAXIAL",
    "megplanar": "MEGGRADPLANAR",
    "refmag": "MEGREFMAG",
    "refgrad": "MEGREFGRADAXIAL",
    "stim": "TRIG",
    "chpi": "HLU",
    "temperature": "TEMP",
    **dict.fromkeys(("ias", "syst", "exci"), "MEGOTHER"),
    **{
        kind: kind.upper()
        for kind in ("dbs", "ecg", "ecog", "eeg", "emg", "eog", "gsr", "resp", "seeg")
    },
    "eyegaze": "EYEGAZE",
    "pupil": "PUPIL",
}
_UNITS = {
    FIFF.FIFF_UNIT_T: "T",
    FIFF.FIFF_UNIT_T_M: "T/m",
    FIFF.FIFF_UNIT_V: "V",
    FIFF.FIFF_UNIT_M: "m",
    FIFF.FIFF_UNIT_SEC: "s",
}
# These name the files of the original dataset, or count its channels.
_OUTDATED = re.compile(
    r"AssociatedEmptyRoom|(Raw)?Sources|BasedOn|MEG\w*ChannelCount|mne_realign"
)
_FOLDERS = re.compile(r"(?<![^\s'\"(\[])(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+")


def describe_run(run: Run, inst: Instance, sidecars: Sidecars) -> dict[str, Any]:
    """Return the original's JSON sidecar, updated for the realigned run."""
    info, kinds = inst.info, inst.get_channel_types()
    points = {point["kind"] for point in info["dig"] or ()}
    required = {
        "TaskName": run.entities.get("task", "n/a"),
        "PowerLineFrequency": info["line_freq"] or "n/a",
        "DewarPosition": "n/a",
        "SoftwareFilters": "n/a",
        "DigitizedLandmarks": FIFF.FIFFV_POINT_CARDINAL in points,
        "DigitizedHeadPoints": FIFF.FIFFV_POINT_EXTRA in points,
    }
    kept = {k: v for k, v in sidecars.meg.items() if not _OUTDATED.fullmatch(k)}
    ours = {
        "SamplingFrequency": info["sfreq"],
        "MEGChannelCount": kinds.count("mag") + kinds.count("grad"),
        "MEGREFChannelCount": kinds.count("ref_meg"),
        "Description": info["proc_history"][0]["creator"],
    }
    return required | kept | ours


def write_tables(stem: Path, inst: Instance, sidecars: Sidecars) -> list[Path]:
    """Write the tables of a run's channels and events, and return their paths."""
    written = [named(stem, "channels.tsv")]
    write_table(written[0], _channel_rows(inst.info, sidecars.channels))
    if isinstance(inst, mne.io.BaseRaw):
        written.append(named(stem, "events.tsv"))
        write_table(written[-1], _event_rows(inst, sidecars.events))
        if sidecars.event_columns:
            written.append(named(stem, "events.json"))
            write_json(written[-1], _without_stimuli(sidecars.event_columns))
    return written


def write_table(fname: Path, rows: Sequence[Mapping[str, str]]) -> None:
    """Write one of BIDS's tables."""
    write_text(fname, table_text(rows), overwrite=True)


def table_text(rows: Sequence[Mapping[str, str]]) -> str:
    """Lay rows out as tab-separated text, with "n/a" for what a row lacks."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    return "".join("\t".join(map(_as_cell, row)) + "\n" for row in cells)


def write_json(fname: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON sidecar."""
    write_text(fname, json.dumps(content, indent=2) + "\n", overwrite=True)


def named(stem: Path, ending: str) -> Path:
    """Return the path of one of a run's derivatives."""
    return stem.with_name(f"{stem.name}_{ending}")


def without_folders(text: str, known: Iterable[Path]) -> str:
    """Cut absolute paths down to file names, for text that goes into a derivative.

    ``known`` are files whose folders may have spaces in their names.
    """
    folders = {f"{path.parent}{os.sep}" for path in known if len(path.parts) > 2}
    for folder in sorted(folders, key=len, reverse=True):
        text = text.replace(folder, "")
    return _FOLDERS.sub("", text)


def _as_cell(text: str) -> str:
    """Change text only where it would break the table.

    pandas and spreadsheets take a leading quote to open a field, but mne-bids knows no
    quoting at all, so no other cell is quoted.
    """
    if isinstance(text, Verbatim):
        return text
    text = re.sub(r"[\t\r\n]", " ", text)
    return '"' + text.replace('"', '""') + '"' if text[:1] == '"' else text or "n/a"


def _channel_rows(
    info: mne.Info, original: list[dict[str, str]]
) -> list[dict[str, str]]:
    places = find_names(info["ch_names"], [row.get("name", "") for row in original])
    rows = []
    for ch, kind, place in zip(
        info["chs"], info.get_channel_types(), places, strict=True
    ):
        row = {
            "name": ch["ch_name"],
            "type": _TYPES.get(meg_kind(kind, ch["coil_type"]), "MISC"),
            "units": _UNITS.get(ch["unit"], "n/a"),
            "low_cutoff": f"{info['highpass']:g}",
            "high_cutoff": f"{info['lowpass']:g}",
            "status": "bad" if ch["ch_name"] in info["bads"] else "good",
        }
        if place >= 0 and kind not in ("mag", "grad", "ref_meg"):
            # BIDS tells apart more kinds than MNE, such as VEOG and HEOG.
            theirs = original[place]
            row["type"] = theirs.get("type", row["type"]).upper()
            row |= {
                k: theirs[k]
                for k in ("description", "status_description")
                if k in theirs
            }
        rows.append(row)
    return rows


def _event_rows(
    raw: mne.io.BaseRaw, original: list[dict[str, str]]
) -> list[dict[str, str]]:
    """Return the original events as they are, and annotations that they lack.

    mne-bids takes a run's annotations from this table, so BAD stretches must be in it.
    """
    rows = [_without_stimuli(row) for row in original]
    names = [row.get("trial_type", row.get("stim_type", "n/a")) for row in rows]
    if set(names) <= {"n/a"}:  # as mne-bids does
        names = [row.get("value", "n/a") for row in rows]
    listed: dict[str, list[float]] = {}
    for name, row in zip(names, rows, strict=True):
        listed.setdefault(name, []).append(_seconds(row))
    added = []
    for stretch in raw.annotations:
        name, onset = stretch["description"], stretch["onset"] - raw.first_time
        is_listed = np.isclose(listed.get(name, []), onset, 0, 1e-3).any()
        if not rows or (name.upper().startswith("BAD") and not is_listed):
            times = {"onset": onset, "duration": stretch["duration"]}
            row = {key: f"{max(value, 0):.6f}" for key, value in times.items()}
            added.append(row | {"trial_type": name})
    if added:
        rows = [row | {"trial_type": n} for row, n in zip(rows, names, strict=True)]
        return sorted(rows + added, key=_seconds)
    # mne-bids warns of a table that is missing or empty, but skips an event of no type.
    return rows or [{"onset": "0", "duration": "0", "trial_type": "n/a"}]


def _seconds(event: Mapping[str, str]) -> float:
    try:
        return float(event["onset"])
    except (KeyError, ValueError):
        return np.inf


def _without_stimuli(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Rename the column that BIDS would look up in our own folder of stimuli."""
    return {"source_" * (k == "stim_file") + k: value for k, value in columns.items()}
