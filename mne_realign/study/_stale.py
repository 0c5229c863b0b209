"""Keep the outputs of failed, renamed and removed runs away from fresh ones."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._mne import warn
from .._names import list_names
from ._record import STALE_FOLDER, Record, fingerprint, stamp
from ._sidecars import named
from ._tasks import Task


def clear_stale(tasks: list[Task], done: list[Task]) -> None:
    """Set aside earlier outputs that could be mistaken for this pass's.

    A list may be only a part of a study, so the outputs of other runs stay, unless
    their input has been renamed or removed, or they no longer match their subject's.
    """
    folder, is_whole = tasks[0].folder, tasks[0].run.bids_root is not None
    for leftover in list(folder.glob("sub-*/**/.partial-*")):  # of killed workers
        shutil.rmtree(leftover, ignore_errors=True)
    fresh, listed = ({task.stem for task in some} for some in (done, tasks))
    others = [(stem, x) for stem, x in _recorded_stems(folder) if stem not in fresh]
    if not others:
        return
    goals = {f"sub-{task.run.subject}": task.goal for task in done}
    stamps = {stamp(task.run.path) for task in done}
    folders = {fingerprint(str(t.run.path.parent)): t.run.path.parent for t in tasks}
    moved = []
    for stem, record in others:
        source = folders.get(record.input_folder)
        is_stale = (
            is_whole
            or stem in listed
            or record.input_stamp in stamps
            or (source is not None and not (source / record.input).exists())
            or goals.get(stem.name.split("_")[0], record.goal) != record.goal
        )
        if is_stale and _set_aside(folder, stem, record):
            moved.append(record.output)
    if moved:
        warn(
            f"Moved {list_names(moved)} to {folder / STALE_FOLDER}, as no longer "
            "a part of the study."
        )


def _recorded_stems(folder: Path) -> Iterator[tuple[Path, Record]]:
    """Yield every run in the output folder that this version may touch."""
    for sidecar in sorted(folder.glob("sub-*/**/*_desc-realigned_meg.json")):
        stem = sidecar.with_name(sidecar.name.removesuffix("_meg.json"))
        with suppress(ValueError):
            if record := Record.read(stem):
                yield stem, record


def _set_aside(folder: Path, stem: Path, record: Record) -> bool:
    """Move a run's files out of the dataset, and return whether it had an output.

    They are not deleted: if the input has been damaged or lost, they are all there is.
    """
    had_output = bool(record.output) and os.path.lexists(stem.with_name(record.output))
    for path in [*record.paths(stem), named(stem, "meg.json")]:
        if not had_output:
            path.unlink(missing_ok=True)
        elif os.path.lexists(path):
            target = folder / STALE_FOLDER / f"{path.name}.old"
            target.parent.mkdir(exist_ok=True)
            if path.is_symlink():  # git-annex's links are relative
                target.unlink(missing_ok=True)
                target.symlink_to(
                    os.path.relpath(path.resolve(), target.parent.resolve())
                )
                path.unlink()
            else:
                path.replace(target)
    for empty in (stem.parent.with_name("figures"), *stem.parents):
        if folder in empty.parents:
            with suppress(OSError):
                empty.rmdir()
    return had_output
