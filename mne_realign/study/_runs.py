"""Find a study's recordings, and name their derivatives."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeAlias

from ..io._files import PathLike, check_input
from ..io._kinds import VENDOR_RECORDINGS, file_kind
from ..pipeline._bids import entities_of
from ..pipeline._read import KitFiles
from ._lists import read_list

Recordings: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, Sequence[PathLike]]
"""A BIDS root, a text file that lists recordings, a list, or lists by subject."""

MAX_RUNS = 100_000
_ENTITIES = ("sub", "ses", "task", "acq", "run", "proc")
_ENDING = re.compile(r"(_split-\d+)?([_-](raw|meg|epo|ave))?(\.\w+(\.gz)?)?$")
# In a BIDS folder: sidecars, a site's calibration, later parts, and KRISS's companions.
_NO_RECORDING = re.compile(
    r"\.(json|tsv|chn|trg|mhd|lock)$|_acq-(crosstalk|calibration)_|_split-(?!0*1_)"
)


@dataclass(frozen=True)
class Run:
    """One recording of a study."""

    path: Path
    entities: dict[str, str]  # BIDS's, in their order
    bids_root: Path | None = None
    owner: str = ""  # the name or folder that the subject's label was made from
    kit: KitFiles | None = None

    @property
    def subject(self) -> str:
        """The label of the subject."""
        return self.entities["sub"]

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
        for path in candidates:
            if path.is_file():
                return path
        raise FileNotFoundError(
            f"No head positions: expected {' or '.join(p.name for p in candidates)}."
        )


def find_runs(recordings: Recordings) -> list[Run]:
    """List the runs of a study, and check that each gets derivatives of its own."""
    if isinstance(recordings, Mapping):
        runs = [
            _loose_run(path, str(subject))
            for subject, paths in recordings.items()
            for path in ([paths] if isinstance(paths, str | Path) else paths)
        ]
    elif isinstance(recordings, Sequence) and not isinstance(recordings, str):
        runs = [_loose_run(path) for path in recordings]
    elif (path := check_input(recordings)).suffix.lower() in (".txt", ".tsv", ".csv"):
        runs = [_loose_run(x.path, x.subject, x.kit) for x in read_list(path)]
    elif path.is_dir() and file_kind(path) not in VENDOR_RECORDINGS:
        runs = _bids_runs(path.absolute())
    else:
        runs = [_loose_run(path)]
    if not 0 < len(runs) <= MAX_RUNS:
        raise ValueError(
            f"Found {len(runs)} MEG recordings, but a study has 1 to {MAX_RUNS:,}."
        )
    _check_distinct(runs)
    return runs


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


def _bids_runs(root: Path) -> list[Run]:
    if not (root / "dataset_description.json").is_file():
        raise ValueError(
            f"{root} is no BIDS root: it has no dataset_description.json. Give one, "
            "or files."
        )
    runs = []
    folders = [*root.glob("sub-*/meg"), *root.glob("sub-*/ses-*/meg")]
    for path in sorted(path for f in folders for path in f.glob("sub-*_meg*")):
        if not _NO_RECORDING.search(path.name):
            _check_subject(path.name.split("_")[0])
            runs.append(Run(path, _in_order(entities_of(path.name)), root))
    return runs


def _loose_run(
    fname: PathLike, subject: str | None = None, kit: KitFiles | None = None
) -> Run:
    path = Path(fname).expanduser().absolute()
    labels = re.findall(r"[/_]sub-([^\W_]+)", path.as_posix())
    stated = subject or (labels[-1] if labels else None)
    _check_subject(stated or path.parent.name)
    entities = entities_of(path.name)
    if "task" not in entities:
        entities = {"task": _label(_ENDING.sub("", path.name, count=1))}
    entities["sub"] = _label((stated or path.parent.name).removeprefix("sub-"))
    return Run(path, _in_order(entities), owner=stated or str(path.parent), kit=kit)


def _check_subject(name: str) -> None:
    """Refuse a name that would lose letters, and so become somebody else's."""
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
