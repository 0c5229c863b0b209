"""Find a study's recordings, and name their derivatives."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io._files import PathLike, check_input
from ..io._recording import read_recording
from ..io._text import read_lines

MAX_RUNS = 100_000
_EXTENSIONS = (".fif", ".ds", ".con", ".sqd", ".pdf")
_ENTITIES = ("sub", "ses", "task", "acq", "run", "proc")


@dataclass(frozen=True)
class Run:
    """One recording of a study."""

    path: Path
    entities: dict[str, str]  # BIDS's, in their order
    bids_root: Path | None = None
    owner: str = ""  # the name or folder that the subject's label was made from

    @property
    def subject(self) -> str:
        """The label of the subject."""
        return self.entities["sub"]

    @property
    def is_empty_room(self) -> bool:
        """Whether BIDS marks it as recorded without a head."""
        return self.subject == "emptyroom" or self.entities.get("task") == "noise"

    @property
    def stem(self) -> Path:
        """Its derivatives' path within the output folder, up to the suffix."""
        folders = [
            f"{key}-{self.entities[key]}"
            for key in _ENTITIES[:2]
            if key in self.entities
        ]
        name = "_".join(f"{key}-{value}" for key, value in self.entities.items())
        return Path(*folders, "meg", f"{name}_desc-realigned")

    def read(self) -> list[Any]:
        """Open the recording; from BIDS, with its sidecars' bad channels and events."""
        if self.bids_root is None:
            return read_recording(self.path)
        mne_bids = _import_mne_bids()
        extras = {"allow_maxshield": "yes"} if self.path.suffix == ".fif" else {}
        bids_path = mne_bids.get_bids_path_from_fname(self.path).update(
            root=self.bids_root
        )
        try:
            return [mne_bids.read_raw_bids(bids_path, extras, verbose=False)]
        except Exception as error:  # the readers raise many types on damaged files
            raise ValueError(f"Cannot read {self.path.name}: {error}") from error

    def sidecar(self, ending: str) -> Path:
        """Return the path of a companion file, such as ``events.tsv``."""
        stem = re.sub(r"(_split-\d+)?(_meg|_raw)?\.\w+(\.gz)?$", "", self.path.name)
        return self.path.with_name(f"{stem}_{ending}")

    def head_pos_file(self) -> Path:
        """Find the head positions that lie beside the recording."""
        candidates = [
            self.sidecar("headpos.pos"),
            self.sidecar("headpos.txt"),
            self.path.with_suffix(".pos"),
        ]
        for path in candidates:
            if path.is_file():
                return path
        raise FileNotFoundError(
            f"No head positions: expected {' or '.join(p.name for p in candidates)}."
        )


def find_runs(
    recordings: PathLike | Sequence[PathLike] | Mapping[str, Sequence[PathLike]],
) -> list[Run]:
    """List the runs of a BIDS root, a text file, a list, or lists by subject."""
    if isinstance(recordings, Mapping):
        runs = [
            _loose_run(p, subject)
            for subject, paths in recordings.items()
            for p in paths
        ]
    elif isinstance(recordings, Sequence) and not isinstance(recordings, str):
        runs = [_loose_run(path) for path in recordings]
    elif (path := check_input(recordings)).suffix.lower() in (".txt", ".tsv", ".csv"):
        runs = _listed_runs(path)
    elif path.is_dir() and path.suffix not in _EXTENSIONS:
        runs = _bids_runs(path.absolute())
    else:
        runs = [_loose_run(path)]
    if not 0 < len(runs) <= MAX_RUNS:
        raise ValueError(
            f"Found {len(runs)} MEG recordings, but a study has 1 to {MAX_RUNS:,}."
        )
    owners: dict[str, str] = {}
    for run in runs:
        if (other := owners.setdefault(run.subject, run.owner)) != run.owner:
            raise ValueError(
                f"{other} and {run.owner} would both be subject {run.subject}. List "
                "the files with subject labels of ASCII letters and digits."
            )
    stem, count = Counter(run.stem for run in runs).most_common(1)[0]
    if count > 1:
        twins = " and ".join(str(run.path) for run in runs if run.stem == stem)
        raise ValueError(
            f"{twins} would be written to one file. Rename one, or state their "
            "subjects."
        )
    return runs


def _import_mne_bids() -> Any:
    try:
        import mne_bids
    except ImportError:
        raise ImportError(
            "A BIDS root needs mne-bids. Install it: pip install mne-bids"
        ) from None
    return mne_bids


def _bids_runs(root: Path) -> list[Run]:
    if not (root / "dataset_description.json").is_file():
        raise ValueError(
            f"{root} is no BIDS root: it has no dataset_description.json. Give one, "
            "or files."
        )
    _import_mne_bids()
    paths = sorted(
        [*root.glob("sub-*/meg/*_meg.*"), *root.glob("sub-*/ses-*/meg/*_meg.*")]
    )
    return [
        Run(path, _entities(path.name), root)
        for path in paths
        if path.suffix in _EXTENSIONS
        and path.name.startswith("sub-")
        and not re.search(r"_acq-(crosstalk|calibration)_|_split-(?!0*1_)", path.name)
    ]


def _listed_runs(listing: Path) -> list[Run]:
    """Read lines of a path, or of a subject and a path in either order."""

    def locate(name: str) -> Path:
        return listing.parent / Path(name).expanduser()

    runs: list[Run] = []
    for line in read_lines(listing):
        if locate(line.text).exists():  # a comma can be part of a path
            cells = [line.text]
        else:
            cells = re.split("\t" if "\t" in line.text else "[,;]", line.text)
            cells = [text for cell in cells if (text := cell.strip(' "'))]
        names = [c for c in cells if Path(c).suffix.lower() in (*_EXTENSIONS, ".gz")]
        # A 4D run is a file or folder with no extension; a subject may be a folder too.
        names = names or [cell for cell in cells if locate(cell).is_file()]
        names = names or [cell for cell in cells if locate(cell).is_dir()][-1:]
        if len(names) == 1 and len(cells) <= 2:
            cells.remove(names[0])
            runs.append(_loose_run(locate(names[0]), *cells))
        elif names:
            raise line.error(
                f"found {len(cells)} columns, and cannot tell which is the subject. "
                "Keep only a subject and a path."
            )
        elif runs or ".fif" in line.text:  # all else above the first run is a header
            raise line.error("expected a recording's path, or a subject and a path.")
    return runs


def _loose_run(fname: PathLike, subject: str | None = None) -> Run:
    path = Path(fname).expanduser().absolute()
    found = _entities(path.name)
    in_folders = re.findall(r"/sub-([A-Za-z0-9]+)", path.parent.as_posix())
    stated = subject or found.get("sub") or (in_folders or [None])[-1]
    if "task" not in found:
        found = {
            "task": _label(
                re.sub(r"([_-](raw|meg|epo|ave))?\.\w+(\.gz)?$", "", path.name)
            )
        }
    found.pop("sub", None)
    label = _label((stated or path.parent.name).removeprefix("sub-"))
    return Run(path, {"sub": label} | found, owner=stated or str(path.parent))


def _entities(name: str) -> dict[str, str]:
    found = dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))
    return {key: found[key] for key in _ENTITIES if key in found}


def _label(text: str) -> str:
    """Keep what BIDS allows, which also keeps the path inside the output folder."""
    return re.sub("[^A-Za-z0-9]", "", text) or "unnamed"
