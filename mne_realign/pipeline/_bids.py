"""Read BIDS's file names, and find the files that belong to a recording."""

import re
from pathlib import Path

# How mne-bids labels KIT's markers: by the run, and by when they were measured.
_MARKER_LABEL = re.compile(r"(?:run(\d+))?(pre|post)?", re.IGNORECASE)


def entities_of(name: str) -> dict[str, str]:
    """Return the pairs in a name, such as ``{"sub": "01", "task": "rest"}``."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))


def subject_in(path: Path) -> str | None:
    """Return the last ``sub-`` label among a path's folders and name."""
    labels = re.findall(r"[/_]sub-([^\W_]+)", path.as_posix())
    return labels[-1] if labels else None


def inherited_files(recording: Path, root: Path, ending: str) -> list[Path]:
    """List the sidecars that apply to a recording, the most specific last.

    By BIDS's inheritance principle, these lie in its folder or above, and have no
    entity that the recording lacks. ``ending`` is such as ``"meg.json"``.
    """
    own = entities_of(recording.name).items()
    found: list[Path] = []
    for folder in reversed(recording.relative_to(root).parents):
        paths = [*root.joinpath(folder).glob(f"[!.]*_{ending}")]
        paths += root.joinpath(folder).glob(ending)
        paths = [path for path in paths if entities_of(path.name).items() <= own]
        found += sorted(paths, key=lambda path: len(entities_of(path.name)))
    return found


def find_markers(recording: Path) -> list[Path]:
    """Return the files of a KIT run's marker coils: one, or before and after."""
    own = entities_of(recording.name)
    ranked: dict[tuple[bool, int], list[Path]] = {}
    for path in sorted(recording.parent.glob("sub-*_markers.*")):
        entities = entities_of(path.name)
        label = _MARKER_LABEL.fullmatch(entities.get("acq", ""))
        if label:
            entities.pop("acq", None)
            if label[1] and label[1].lstrip("0") != own.get("run", "x").lstrip("0"):
                continue
        if path.suffix != ".json" and entities.items() <= own.items():
            names_run = "run" in entities or bool(label and label[1])
            ranked.setdefault((names_run, len(entities)), []).append(path)
    return ranked[max(ranked)] if ranked else []


def find_digitised(recording: Path, kind: str) -> Path | None:
    """Return a KIT run's ``"elp"`` or ``"hsp"`` file, if exactly one applies."""
    own, found = entities_of(recording.name).items(), []
    for path in recording.parent.glob("sub-*_headshape.*"):
        entities = entities_of(path.name)
        labels = entities.pop("acq", "").lower(), path.suffix.lower()[1:]
        if kind in labels and path.suffix != ".json" and entities.items() <= own:
            found.append(path)
    return found[0] if len(found) == 1 else None
