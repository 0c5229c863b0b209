"""The file of a saved operator.

It is a NumPy ``.npz`` archive, without pickles. ``header`` holds JSON with the format's
name and version and the entries that are not arrays, and ``info`` the bytes of a FIF
file. ``_SCHEMA`` names every entry, so that renaming a field cannot change the format.
"""

import json
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._doubts import Doubt
from ..io._files import PathLike, atomic_write, check_input
from ._records import FieldModel, Geometry, Inputs, Operator, Outputs, Summary
from .arrays.heads._frame import HeadFrame

FORMAT, VERSION = "mne_realign.Realignment", 3
MAX_BYTES = 2**31  # unpacked; 5,000 channels need 1 GB

Entries = dict[str, Any]

# For each record of an operator: its class, and the file's entry for each field.
_SCHEMA: dict[str, tuple[type, dict[str, str]]] = {
    "inputs": (
        Inputs,
        {
            "names": "ch_names_in",
            "fitted": "good",
            "noise": "level_in",
            "ssp": "nuisance",
            "all_names": "source_names",
            "position": "source_position",
            "grade": "source_grade",
            "locations": "source_locations",
        },
    ),
    "outputs": (
        Outputs,
        {
            "names": "ch_names_out",
            "info": "info",
            "noise": "level_out",
            "same_sensor": "carried",
            "same_device": "same_device",
            "described": "described",
        },
    ),
    "model": (FieldModel, {"covariance": "prior", "fit": "fit", "back": "back"}),
    "geometry": (
        Geometry,
        {
            "coordsys": "coordsys",
            "dipoles": "source_pos",
            "sensors_in": "sensors_in",
            "sensors_out": "sensors_out",
            "scalp_rr": "scalp_rr",
            "scalp_tris": "scalp_tris",
        },
    ),
    "summary": (
        Summary,
        {
            "method": "method",
            "reg": "reg",
            "rank": "rank",
            "expected_error": "expected_error",
            "distance": "distance",
            "angle": "angle",
            "denoised": "denoised",
            "screened": "screened",
            "suspects": "suspects",
            "shrinks": "shrinks",
            "doubts": "doubts",
        },
    ),
    "head_frame": (
        HeadFrame,
        {
            "change": "frame_change",
            "error": "frame_error",
            "summary": "frame_summary",
            "doubt": "frame_doubt",
            "fiducials": "frame_fiducials",
            "points": "frame_points",
            "owner_points": "frame_owner_points",
        },
    ),
}
_ADDED_IN_VERSION_2: Entries = {
    "source_locations": None,
    "denoised": False,
    "screened": False,
    "suspects": [],
}
_ADDED_IN_VERSION_3: Entries = {"shrinks": False, "doubts": []} | {
    entry: getattr(HeadFrame(), field)
    for field, entry in _SCHEMA["head_frame"][1].items()
}


def to_entries(op: Operator) -> Entries:
    """Return an operator as the arrays and JSON values of its file."""
    entries: Entries = {"matrix": op.matrix}
    for record, (_, names) in _SCHEMA.items():
        for field, entry in names.items():
            entries[entry] = getattr(getattr(op, record), field)
    entries["doubts"] = [[getattr(d, "topic", ""), d] for d in op.summary.doubts]
    info = op.outputs.info
    # FIF rounds to single precision, and runs must agree on the position exactly.
    entries["dev_head_t"] = info["dev_head_t"]["trans"]
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(Path(folder, "info.fif"), info)
        entries["info"] = np.fromfile(Path(folder, "info.fif"), np.uint8)
    return entries


def from_entries(entries: Entries) -> dict[str, Any]:
    """Return the fields of an operator, from the entries of a file of any version."""
    with tempfile.TemporaryDirectory() as folder:
        entries["info"].tofile(Path(folder, "info.fif"))
        info = mne.io.read_info(Path(folder, "info.fif"), verbose=False)
    info["dev_head_t"]["trans"] = entries["dev_head_t"]
    if entries["version"] == 1:
        entries = _ADDED_IN_VERSION_2 | entries
    if entries["version"] <= 2:
        entries = _ADDED_IN_VERSION_3 | entries
    entries = entries | {"info": info, "suspects": tuple(entries["suspects"])}
    entries["doubts"] = [Doubt(text, topic) for topic, text in entries["doubts"]]
    return {"matrix": entries["matrix"]} | {
        record: kind(**{field: entries[entry] for field, entry in names.items()})
        for record, (kind, names) in _SCHEMA.items()
    }


def write_archive(fname: PathLike, entries: Mapping[str, Any], overwrite: bool) -> None:
    """Save entries atomically, under the format's name and version."""
    arrays: Entries = {k: v for k, v in entries.items() if isinstance(v, np.ndarray)}
    header = {k: v for k, v in entries.items() if k not in arrays}
    header |= {"format": FORMAT, "version": VERSION}
    with (
        atomic_write(fname, overwrite=overwrite) as scratch,
        scratch.open("wb") as file,
    ):
        np.savez(file, header=json.dumps(header), **arrays)


@contextmanager
def open_archive(fname: PathLike) -> Iterator[Entries]:
    """Yield a file's entries. A missing or wrong one is reported as a damaged file."""
    path = check_input(fname)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES:,} bytes")
        with np.load(path, allow_pickle=False) as archive:
            entries = json.loads(str(archive["header"])) | dict(archive)
        if entries["format"] != FORMAT:
            raise ValueError("it holds something else")
        if entries["version"] > VERSION:
            raise ValueError(
                f"its format is version {entries['version']}, so upgrade mne_realign"
            )
        yield entries
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read {path} as a saved realignment: {error}."
        ) from error
