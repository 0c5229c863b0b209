"""Write the files that make a folder of realigned runs a BIDS derivative."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .. import __version__
from .._names import find_names
from .._typing import Instance
from ..io._files import write_text
from ..pipeline._channels import meg_kind
from ._inputs import Sidecars, read_json
from ._runs import Run

_PROGRAM = "mne_realign"
_README = """\
MEG recordings that mne_realign has moved to a common head position or sensor array.

realignment.tsv has a row for each recording, with a verdict (good, check or bad) and
the reasons for it. Use realigned data only with a noise covariance that went through
the same realignment. A run's empty room is here as task-noise, if it has one.
"""
# What we write that BIDS has no name for.
_IGNORED = (
    "/realignment.tsv",
    "/agreement.tsv",
    "/report.html",
    "/logs",
    "/stale",
    "figures",
    "*_headpos.pos",
)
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


def describe_dataset(folder: Path, root: Path | None) -> None:
    """Create the output folder, unless it is somebody else's dataset."""
    path = folder / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    makers = description.get("GeneratedBy", [])
    if path.exists() and not any(
        isinstance(maker, dict) and maker.get("Name") == _PROGRAM for maker in makers
    ):
        raise ValueError(
            f"{folder} holds another dataset. Choose an output folder of its own."
        )
    ours: dict[str, Any] = {
        "Name": "Realigned MEG recordings",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _PROGRAM, "Version": __version__}],
    }
    if root is not None:
        theirs = read_json(root / "dataset_description.json")
        ours |= {key: theirs[key] for key in ("License", "HEDVersion") if key in theirs}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(13, "Permission denied")
    except OSError as error:
        raise type(error)(
            f"Cannot write in {folder}: {error.strerror}. If the dataset is read-only, "
            "give out_dir= a folder elsewhere."
        ) from error
    if (wanted := ours | description) != description:
        write_json(path, wanted)
    if not any(folder.glob("README*")):
        write_text(folder / "README", _README, overwrite=False)


def list_contents(folder: Path) -> None:
    """List the subjects, and the files that a validator should pass over."""
    subjects = sorted(path.name for path in folder.glob("sub-*") if path.is_dir())
    table = folder / "participants.tsv"
    # Further columns would be the user's, who then keeps the table.
    if not table.exists() or b"\t" not in table.read_bytes():
        write_table(table, [{"participant_id": name} for name in subjects])
    # BIDS has no epochs or averages, so their sidecars would belong to nothing.
    others = [
        path.name[: -len("epo.fif")] + "*"
        for path in sorted(folder.glob("sub-*/**/*_desc-realigned_[ea][pv][oe].fif"))
    ]
    others += [re.sub(r"_split-\d+", "", pattern) for pattern in others]
    ignore = folder / ".bidsignore"
    lines = ignore.read_text("utf-8", "replace").splitlines() if ignore.exists() else []
    text = "\n".join(dict.fromkeys([*lines, *_IGNORED, *others])) + "\n"
    write_text(ignore, text, overwrite=True)


def describe_run(run: Run, inst: Instance, sidecars: Sidecars) -> dict[str, Any]:
    """Return the JSON sidecar of a realigned run: the original's, made true again."""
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
    """Write rows as BIDS's tab-separated text, with "n/a" for what a row lacks."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    lines = ("\t".join(re.sub(r"\s", " ", c) or "n/a" for c in row) for row in cells)
    write_text(fname, "\n".join(lines) + "\n", overwrite=True)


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
