"""The record by which a study resumes, and tells its own files from those of others.

It lies in each run's JSON sidecar, under the key "mne_realign", and ends in its seal.
"""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from .. import __version__
from .._typing import Instance
from ..io._seal import BLANK_SEAL, digest, is_sealed
from ..pipeline._read import parts_of
from ._inputs import read_json
from ._sidecars import named, write_json

RECORD_VERSION = 3
_KEY = "mne_realign"


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a pass has done with a run. Paths are relative to the run's folder."""

    input: str  # the recording's name
    input_folder: str = ""  # a hash: the path would say too much about the machine
    input_stamp: str = ""  # a hash of its size and time, which outlast a new name
    goal: str = ""  # a hash of the destination and options
    key: str = ""  # a hash of all that decides the output
    files: list[str] = field(default_factory=list)  # all but the sidecar itself
    digests: dict[str, str] = field(default_factory=dict)  # by name; since version 3
    output: str = ""
    empty_room: str = ""
    figures: dict[str, str] = field(default_factory=dict)  # by title
    quality: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, stem: Path, ending: str = "meg.json") -> Self | None:
        """Return what an earlier pass noted, if there was one."""
        try:
            entries = read_json(named(stem, ending))[_KEY]
            version = int(entries["version"])
            if version == 1:
                entries = _from_version_1(entries, stem)
            if version <= RECORD_VERSION:
                known = entries.keys() & {entry.name for entry in fields(cls)}
                return cls(**{name: entries[name] for name in known})
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        raise ValueError(
            f"{stem.name} was made by a newer mne_realign. Upgrade, or choose another "
            "folder."
        )

    def write(self, stem: Path, sidecar: Mapping[str, Any]) -> None:
        """Write the run's JSON sidecar, with this record in it."""
        entries = {"version": RECORD_VERSION} | asdict(self) | {"seal": BLANK_SEAL}
        write_json(named(stem, "meg.json"), {**sidecar, _KEY: entries})

    def is_intact(self, stem: Path, suffix: str = "") -> bool:
        """Tell whether the sidecar and all its files are just as they were written.

        ``suffix`` is for files that have been set aside, all in one folder.
        """
        places = {
            path.name: stem.with_name(path.name + suffix) if suffix else path
            for path in self.paths(stem)
        }
        return is_sealed(named(stem, "meg.json" + suffix)) and all(
            path.is_file() and digest(path) == self.digests.get(name)
            for name, path in places.items()
        )

    def paths(self, stem: Path) -> list[Path]:
        """Return the run's files. A record can name none outside its own folders."""
        found = [
            re.fullmatch(r"(\.\./figures/)?(sub-[\w+.-]+)", str(n)) for n in self.files
        ]
        return [
            (stem.parent.with_name("figures") if name[1] else stem.parent) / name[2]
            for name in found
            if name
        ]


@cache
def program_hash() -> str:
    """Hash this package's code, which can change while its version number does not."""
    total = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        total.update(path.read_bytes())
    return total.hexdigest()


def stamp(path: Path) -> str:
    """Hash the size and time of a recording, whatever its name."""
    return fingerprint([entry[1:] for entry in _listing(path)])


def fingerprint(*values: object) -> str:
    """Hash options and geometry by value, and files by size and time of change."""
    text = json.dumps(_plain(values), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _from_version_1(entries: Mapping[str, Any], stem: Path) -> dict[str, Any]:
    """List the files of a first-version record. It has no key, so the run is redone."""
    figures = [f"../figures/{name}" for name in entries.get("figures", {}).values()]
    parts = sorted(path.name for path in stem.parent.glob(f"{stem.name}_split-*.fif"))
    output = entries.get("output", named(stem, "meg.fif").name)
    files = [output, *parts, named(stem, "channels.tsv").name, *figures]
    return {"input": entries["input"], "output": output, "files": files}


def _listing(path: Path) -> list[tuple[str, int, int]]:
    files = sorted(p for p in [path, *path.rglob("*")] if p.is_file())
    return [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in files]


def _plain(value: object) -> object:
    if isinstance(value, os.PathLike):
        return _listing(Path(value))
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufc":  # the bytes of others may be addresses
            return _plain(value.tolist())
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Instance):  # as noise_cov, data_cov or destination
        parts = parts_of(value) if not value.preload else value.get_data()
        return _plain([value.info, parts])
    if hasattr(value, "__dict__") and not isinstance(value, int):
        return _plain({k: v for k, v in vars(value).items() if not k.startswith("_")})
    return str(value)
