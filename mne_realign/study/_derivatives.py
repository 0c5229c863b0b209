"""The BIDS sidecars of realigned runs, and the record that lets a study resume."""

import csv
import hashlib
import io
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .. import __version__
from ..io._files import atomic_write, write_text
from ..io._text import read_text
from ._runs import Run

RECORD_VERSION = 1
_RECORD_KEY = "mne_realign"
_BIDS_TYPES = {
    "grad": ("MEGGRADPLANAR", "T/m"),
    "mag": ("MEGMAG", "T"),
    "ref_meg": ("MEGREFMAG", "T"),
    "stim": ("TRIG", "V"),
    **{kind: (kind.upper(), "V") for kind in ("eeg", "eog", "ecg", "emg", "resp")},
}


def describe_dataset(folder: Path) -> None:
    """Create the output folder, unless it is somebody else's dataset."""
    path = folder / "dataset_description.json"
    if path.exists():
        makers = _read_json(path).get("GeneratedBy", [])
        if not any(maker.get("Name") == "mne_realign" for maker in makers):
            raise ValueError(
                f"{folder} holds another dataset. Choose an output folder of its own."
            )
        return
    folder.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "Realigned MEG recordings",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mne_realign", "Version": __version__}],
    }
    write_text(path, json.dumps(description, indent=2) + "\n", overwrite=False)


def read_record(stem: Path) -> dict[str, Any] | None:
    """Return what an earlier attempt at a run noted, if there was one."""
    try:
        record = _read_json(named(stem, "meg.json")).get(_RECORD_KEY)
    except (OSError, ValueError):
        return None
    if record and record["version"] > RECORD_VERSION:
        raise ValueError(
            f"{stem.name} was made by a newer mne_realign. Upgrade, or choose another "
            "folder."
        )
    return record


def write_record(stem: Path, run: Run, info: mne.Info, **record: Any) -> None:
    """Write the run's JSON sidecar, with our record in it."""
    sidecar = {"TaskName": run.entities.get("task", "n/a")}
    if run.bids_root is not None and run.sidecar("meg.json").is_file():
        sidecar = _read_json(run.sidecar("meg.json"))
    kinds = info.get_channel_types()
    ours = {
        "SamplingFrequency": info["sfreq"],
        "MEGChannelCount": kinds.count("mag") + kinds.count("grad"),
        "MEGREFChannelCount": kinds.count("ref_meg"),
        "Description": info["proc_history"][0]["creator"],
        _RECORD_KEY: {"version": RECORD_VERSION, "input": run.path.name, **record},
    }
    # JSON has no NaN.
    plain = json.loads(json.dumps(sidecar | ours), parse_constant=lambda _: None)
    write_text(
        named(stem, "meg.json"), json.dumps(plain, indent=2) + "\n", overwrite=True
    )


def write_channels(stem: Path, info: mne.Info) -> None:
    """Write the table of channels. Events are in the file, beside our annotations."""
    rows = [("name", "type", "units", "status")]
    for ch, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        bids_type, unit = _BIDS_TYPES.get(kind, ("MISC", "n/a"))
        if kind == "mag" and ch["coil_type"] & 0xFFFF in (5001, 6001, 4002):
            bids_type = "MEGGRADAXIAL"
        rows.append(
            (
                ch["ch_name"],
                bids_type,
                unit,
                "bad" if ch["ch_name"] in info["bads"] else "good",
            )
        )
    write_table(named(stem, "channels.tsv"), rows)


def write_table(fname: Path, rows: Iterable[Sequence[str]]) -> None:
    """Write tab-separated text, which a spreadsheet will not take for formulas."""
    text = io.StringIO()
    cells = ((" ".join(cell.split()) for cell in row) for row in rows)
    safe = (
        ["'" + c if c.startswith(("=", "+", "-", "@")) else c for c in row]
        for row in cells
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(safe)
    write_text(fname, text.getvalue(), overwrite=True)


def write_figures(stem: Path, figures: dict[str, bytes]) -> dict[str, str]:
    """Keep a report's pictures for later reports, and return their names by title."""
    folder = figure_folder(stem)
    folder.mkdir(exist_ok=True)
    names = {title: f"{stem.name}_{title.split()[0].lower()}.png" for title in figures}
    for title, png in figures.items():
        with atomic_write(folder / names[title], overwrite=True) as scratch:
            scratch.write_bytes(png)
    return names


def figure_folder(stem: Path) -> Path:
    """Return where a run's pictures are kept."""
    return stem.parent.with_name("figures")


def fingerprint(*values: Any) -> str:
    """Hash options and geometry by value, and files by size and time of change."""
    return hashlib.sha256(
        json.dumps(_plain(values), sort_keys=True).encode()
    ).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        path = Path(value)
        files = sorted(p for p in [path, *path.rglob("*")] if p.is_file())
        return [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in files]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__dict__") and not isinstance(value, int):
        return _plain({k: v for k, v in vars(value).items() if not k.startswith("_")})
    return str(value)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    return content if isinstance(content, dict) else {}


def named(stem: Path, ending: str) -> Path:
    """Return the path of one of a run's derivatives."""
    return stem.with_name(f"{stem.name}_{ending}")
