"""Find the recordings in a BIDS folder: raw, or at a stage of mne-bids-pipeline."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from mne.utils import logger

from .._mne import warn
from .._names import list_names
from ..pipeline._bids import entities_of

_RAW = re.compile(r"sub-.*_meg(\..*)?")
_DERIVED = re.compile(r"sub-.*_(raw|epo|ave)\.fif(\.gz)?")
# Sidecars, a site's calibration, later parts, KRISS's companions, and a grand average.
_NO_RECORDING = re.compile(
    r"\.(json|tsv|chn|trg|mhd|lock)$|_acq-(crosstalk|calibration)_|_split-(?!0*1_)"
    r"|^sub-average_.*_ave\."
)
_PREFERRED = ("clean_raw", "clean_epo")
_FILES_SHOWN = 5


def is_raw_bids(path: Path) -> bool:
    """Tell whether a file has the name of a recording in a raw dataset."""
    return bool(_RAW.fullmatch(path.name))


def find_recordings(root: Path, stage: str | None) -> list[Path]:
    """Return the recordings of one stage, so that none is counted twice."""
    folders = [*root.glob("sub-*/meg"), *root.glob("sub-*/ses-*/meg")]
    stages: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(path for folder in folders for path in folder.iterdir()):
        if name := _stage_of(path):
            stages[name].append(path)
    if not stages:
        raise ValueError(
            f"Found no recording in {root}. Looked in sub-*/meg and sub-*/ses-*/meg "
            f"for *_meg.*, *_raw.fif, *_epo.fif and *_ave.fif, and saw "
            f"{_contents(root, folders)}. Give a BIDS root, or the files themselves."
        )
    if not (root / "dataset_description.json").is_file():
        raise ValueError(
            f"{root} is no BIDS root: it has no dataset_description.json. Give one, "
            "or files."
        )
    raw = sorted(p for paths in stages.values() for p in paths if is_raw_bids(p))
    if stage is None and raw:
        _warn_of_twins(raw, stages)
        return raw
    stage = _choose(stage, stages, root)
    logger.info(f"Taking the stage {stage}. The folder has: {_tally(stages)}.")
    everyone = {_subject(path) for paths in stages.values() for path in paths}
    if absent := everyone - {*map(_subject, stages[stage]), "sub-emptyroom"}:
        warn(f"Left out {list_names(sorted(absent))}, with no file of stage {stage}.")
    return stages[stage]


def _stage_of(path: Path) -> str | None:
    """Return "clean_raw" for *_proc-clean_raw.fif, and "epo" for *_epo.fif."""
    derived = _DERIVED.fullmatch(path.name)
    if _NO_RECORDING.search(path.name) or not (derived or is_raw_bids(path)):
        return None
    words = entities_of(path.name).get("proc"), derived[1] if derived else "meg"
    return "_".join(filter(None, words))


def _choose(wanted: str | None, stages: dict[str, list[Path]], root: Path) -> str:
    if wanted is None:
        only = list(stages) if len(stages) == 1 else []
        if found := [name for name in (*_PREFERRED, *only) if name in stages]:
            return found[0]
        problem = f"{root} has several stages, and none is the cleaned one"
    else:
        name = re.sub(r"^[*_]*(proc-)?|\.fif$", "", wanted)  # as in the files' names
        if name in stages:
            return name
        problem = f"{root} has no files of the stage {wanted}"
    raise ValueError(f"{problem}. Choose with stage= among: {_tally(stages)}.")


def _warn_of_twins(paths: list[Path], stages: dict[str, list[Path]]) -> None:
    runs = Counter(re.sub(r"_(proc|split)-[^_]+|\..*", "", p.name) for p in paths)
    if twins := [name for name, count in runs.items() if count > 1]:
        warn(
            f"The dataset has {list_names(twins)} at several stages, and each counts "
            f"as a run. Choose with stage= among: {_tally(stages)}."
        )


def _tally(stages: dict[str, list[Path]]) -> str:
    return ", ".join(f"{name} ({len(paths)})" for name, paths in sorted(stages.items()))


def _contents(root: Path, folders: list[Path]) -> str:
    """Name what lies where recordings should, or else as near to there as there is."""
    nearest = (
        [path for folder in folders for path in folder.iterdir()]
        or list(root.glob("sub-*/*"))
        or list(root.glob("[!.]*"))
    )
    names = sorted(path.relative_to(root).as_posix() for path in nearest)
    return list_names(names, _FILES_SHOWN) or "nothing"


def _subject(path: Path) -> str:
    return path.name.partition("_")[0]
