"""Keep the outputs of failed, renamed and removed runs away from fresh ones."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._mne import warn
from .._names import list_names
from ..io._files import set_aside
from ._folder import STALE
from ._record import Record, fingerprint
from ._sidecars import named
from ._tasks import Task


def clear_stale(tasks: list[Task], done: list[tuple[Task, Record]]) -> None:
    """Set aside earlier outputs that could be mistaken for this pass's.

    A list may be only a part of a study, so the outputs of other runs stay, unless
    their input has been renamed or removed, or they no longer match their subject's.
    """
    folder, is_whole = tasks[0].folder, tasks[0].run.bids_root is not None
    fresh, listed = {task.stem for task, _ in done}, {task.stem for task in tasks}
    goals = {f"sub-{task.run.subject}": record.goal for task, record in done}
    stamps = {record.input_stamp for _, record in done}
    folders = {fingerprint(str(t.run.path.parent)): t.run.path.parent for t in tasks}
    moved = []
    for stem, record in _recorded_stems(folder, fresh):
        source = folders.get(record.input_folder)
        is_stale = (
            is_whole
            or stem in listed
            or record.input_stamp in stamps
            or (source is not None and not (source / record.input).exists())
            or goals.get(stem.name.split("_")[0], record.goal) != record.goal
        )
        if is_stale:
            _set_aside(folder, stem, record)
            moved.append(record.output or named(stem, "meg.json").name)
    if moved:
        warn(
            f"Moved {list_names(moved)} to {folder / STALE}, as no longer "
            "a part of the study."
        )


def _recorded_stems(folder: Path, fresh: set[Path]) -> Iterator[tuple[Path, Record]]:
    """Yield the runs that this pass did not finish, if their record can be read."""
    for sidecar in sorted(folder.glob("sub-*/**/*_desc-realigned_meg.json")):
        stem = sidecar.with_name(sidecar.name.removesuffix("_meg.json"))
        with suppress(ValueError):
            if stem not in fresh and (record := Record.read(stem)):
                yield stem, record


def _set_aside(folder: Path, stem: Path, record: Record) -> None:
    """Move a run's files out of the dataset.

    They are not deleted: if the input has been damaged or lost, they are all there is.
    """
    for path in [*record.paths(stem), named(stem, "meg.json")]:
        if os.path.lexists(path):
            set_aside(path, folder / STALE)
    for empty in (stem.parent.with_name("figures"), *stem.parents):
        if folder in empty.parents:
            with suppress(OSError):
                empty.rmdir()
