"""Find a study's recordings, and name their derivatives."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from .._mne import warn
from .._names import list_names
from ..io._files import PathLike, check_input
from ..io._kinds import VENDOR_RECORDINGS, file_kind
from ..io._parts import repeated_inputs
from ..pipeline._bids import entities_of, subject_in
from ..pipeline._read import KitFiles
from ._lists import read_list
from ._stages import find_recordings, is_raw_bids

Recordings: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, Sequence[PathLike]]
"""A BIDS root, a text file that lists recordings, a list, or lists by subject."""

MAX_RUNS = 100_000
_ENTITIES = ("sub", "ses", "task", "acq", "run", "proc")
_ENDING = re.compile(r"(_split-\d+)?([_-](raw|meg|epo|ave))?(\.\w+(\.gz)?)?$")


@dataclass(frozen=True)
class Run:
    """One recording of a study."""

    path: Path
    entities: dict[str, str]  # BIDS's, in their order
    bids_root: Path | None = None
    owner: str = ""  # the name or folder that the subject's label was made from
    kit: KitFiles | None = None
    # From its head frame to a common space: the list's file, and then its matrix.
    trans: Path | np.ndarray | None = field(default=None, compare=False)

    @property
    def subject(self) -> str:
        """The label of the subject."""
        return self.entities["sub"]

    @property
    def sidecar_root(self) -> Path | None:
        """Its BIDS root, if it is a raw recording. Derived files have no sidecars."""
        return self.bids_root if is_raw_bids(self.path) else None

    @property
    def is_empty_room(self) -> bool:
        """Whether BIDS marks it as recorded without a head."""
        task = self.entities.get("task")
        return self.subject == "emptyroom" or task in ("noise", "emptyroom")

    @property
    def label(self) -> str:
        """Its entities, as in a file name."""
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    @property
    def stem(self) -> Path:
        """Its derivatives' path within the output folder, up to the suffix."""
        folders = [f"{k}-{v}" for k, v in self.entities.items() if k in ("sub", "ses")]
        return Path(*folders, "meg", f"{self.label}_desc-realigned")

    def serving(self, run: Self) -> Self:
        """Name an empty room after a run. Each of its runs gets a copy of its own."""
        acq = run.entities.get("task", "") + run.entities.get("acq", "")
        entities = run.entities | {"task": "noise", "acq": acq}
        return replace(self, entities=_in_order(entities))

    def head_pos_file(self) -> Path:
        """Find the head positions that lie beside the recording."""
        stem = _ENDING.sub("", self.path.name, count=1)
        candidates = [
            self.path.with_name(f"{stem}_headpos.pos"),
            self.path.with_name(f"{stem}_headpos.txt"),
            self.path.with_suffix(".pos"),
        ]
        if (unprocessed := re.sub(r"_proc-\w+", "", stem)) != stem:
            candidates.append(self.path.with_name(f"{unprocessed}_headpos.txt"))
        for path in candidates:
            if path.is_file():
                return path
        raise FileNotFoundError(
            f"No head positions: expected {' or '.join(p.name for p in candidates)}."
        )


def find_runs(recordings: Recordings, stage: str | None = None) -> list[Run]:
    """List each run of a study once, and check that it gets derivatives of its own."""
    runs = _listed_runs(recordings, stage)
    if stage is not None and not (runs and runs[0].bids_root):
        raise ValueError("stage= chooses among the files of a BIDS folder. Give one.")
    later = repeated_inputs([run.path for run in runs])
    runs = [*{(x.path, x.subject): x for x in runs if x.path not in later}.values()]
    if not 0 < len(runs) <= MAX_RUNS:
        raise ValueError(
            f"Found {len(runs)} MEG recordings, but a study has 1 to {MAX_RUNS:,}."
        )
    _check_distinct(runs)
    paths = Counter(run.path for run in runs if not run.is_empty_room)
    if shared := [str(path) for path, count in paths.items() if count > 1]:
        warn(f"More than one subject has {list_names(shared)}. Check the list.")
    return runs


def _listed_runs(recordings: Recordings, stage: str | None) -> list[Run]:
    if isinstance(recordings, Mapping):
        return [
            _loose_run(path, str(subject))
            for subject, paths in recordings.items()
            for path in ([paths] if isinstance(paths, str | Path) else paths)
        ]
    if isinstance(recordings, Sequence) and not isinstance(recordings, str):
        return [_loose_run(path) for path in recordings]
    if (path := check_input(recordings)).suffix.lower() in (".txt", ".tsv", ".csv"):
        return [
            replace(_loose_run(x.path, x.subject, x.kit), trans=x.trans)
            for x in read_list(path)
        ]
    if not path.is_dir() or file_kind(path) in VENDOR_RECORDINGS:
        return [_loose_run(path)]
    root = path.absolute()
    found = find_recordings(root, stage)
    for path in found:
        _check_subject(path.name.split("_")[0])
    return [Run(path, _in_order(entities_of(path.name)), root) for path in found]


def _check_distinct(runs: list[Run]) -> None:
    owners: dict[str, str] = {}
    for run in runs:
        if (other := owners.setdefault(run.subject, run.owner)) != run.owner:
            raise ValueError(
                f"{other} and {run.owner} would both be subject {run.subject}. List "
                "the files with subject labels of ASCII letters and digits."
            )
    written = [run for run in runs if not run.is_empty_room]
    if len(written) < len(runs):
        written += [run.serving(run) for run in written]
    for stem, count in Counter(run.stem for run in written).most_common(1):
        if count > 1:
            twins = " and ".join(str(run.path) for run in written if run.stem == stem)
            raise ValueError(
                f"{twins} would be written to one file. Rename one, or state their "
                "subjects."
            )


def _loose_run(
    fname: PathLike, subject: str | None = None, kit: KitFiles | None = None
) -> Run:
    path = Path(fname).expanduser().absolute()
    stated = subject or subject_in(path)
    _check_subject(stated or path.parent.name)
    entities = entities_of(path.name)
    if "task" not in entities:
        entities = {"task": _label(_ENDING.sub("", path.name, count=1))}
    entities["sub"] = _label((stated or path.parent.name).removeprefix("sub-"))
    return Run(path, _in_order(entities), owner=stated or str(path.parent), kit=kit)


def _check_subject(name: str) -> None:
    """Refuse non-ASCII letters: without them, two subjects could get one label."""
    if any(unicodedata.category(c)[0] in "LMN" and not c.isascii() for c in name):
        raise ValueError(
            f"{name} cannot be a subject's label, because BIDS allows only ASCII "
            "letters and digits. List the files in a table, with such a label for each."
        )


def _in_order(entities: dict[str, str]) -> dict[str, str]:
    return {key: entities[key] for key in _ENTITIES if entities.get(key)}


def _label(text: str) -> str:
    """Keep what BIDS allows, which also keeps the path inside the output folder."""
    return re.sub("[^A-Za-z0-9]", "", text) or "unnamed"
