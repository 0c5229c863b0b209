"""Realign one run of a study, and write its files: all of them, or none."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import describe
from ..io._files import Ledger, atomic_write, together
from ..io._seal import is_sealed
from ..movement._options import LOCALISERS
from ..pipeline._messages import collect_warnings
from ..pipeline._read import Recording
from ..pipeline._run import (
    OutputFiles,
    finish,
    realign_recordings,
)
from ..pipeline._write import usual_ending, write_items
from ..quality._record import Quality
from ._folder import STALE
from ._inputs import Sidecars
from ._record import Record
from ._sidecars import describe_run, named, write_json, write_tables
from ._tasks import Done, Task


def write_run(
    task: Task,
    recording: Recording,
    sidecars: Sidecars,
    room: tuple[Recording, Sidecars] | None,
    record: Record,
    old: Record | None,
) -> Done:
    """Realign a run, and put its files in place of those in the ``old`` record."""
    stem = task.stem
    ledger = Ledger(aside=task.folder / STALE)
    if old is not None:
        ledger.digests, ledger.earlier = old.digests.values(), old.paths(stem)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with together(ledger):
        record, sidecar, quality = _write_derivatives(
            task, recording, sidecars, room, record
        )
        # The sidecar goes last: until it is there, the run counts as unfinished.
        digests = {path.name: ledger.digest_of(path) for path in record.paths(stem)}
        replace(record, digests=digests, quality=quality.to_dict()).write(stem, sidecar)
        task.claim.check()
    _drop_superseded(task.folder / STALE / stem.name)
    return Done(record, quality, skipped=False, kept=ledger.kept)


def require_free(stem: Path, recording: Recording) -> None:
    """Refuse to replace files that have no record, unless the data are sealed."""
    output = _data_file(stem, recording)
    for path in (output, named(stem, "meg.json")):
        if path.exists() and not is_sealed(output):
            raise FileExistsError(
                f"{path} is not this study's. Move it, or pass overwrite=True to have "
                f"it moved to {STALE}/."
            )


def _drop_superseded(stem: Path) -> None:
    """Delete a run's old files in stale/, unless the user has changed any."""
    with suppress(ValueError):
        record = Record.read(stem, "meg.json.old")
        if record and record.is_intact(stem, ".old"):
            for path in [*record.paths(stem), named(stem, "meg.json")]:
                stem.with_name(f"{path.name}.old").unlink()


def _write_derivatives(
    task: Task,
    recording: Recording,
    sidecars: Sidecars,
    room: tuple[Recording, Sidecars] | None,
    record: Record,
) -> tuple[Record, dict[str, Any], Quality]:
    """Write all but the run's JSON sidecar, and return what belongs in that."""
    stem, settings = task.stem, task.settings
    (run,) = realign_recordings([recording], *settings)
    positions = named(stem, "headpos.pos") if task.head_pos in LOCALISERS else None
    outputs = OutputFiles(
        data=_data_file(stem, recording),
        head_pos=positions,
        figures=task.figures,
        overwrite=True,
        bids=True,
        progress=task.run.label if task.progress else None,
    )
    finished = finish(run, outputs)
    files = [*finished.parts, *write_tables(stem, run.inst, sidecars)]
    files += [positions] if positions else []
    sidecar = describe_run(task.run, run.inst, sidecars)
    if room is not None and (room_files := _write_room(task, recording, *room)):
        files += room_files
        record = replace(record, empty_room=room_files[0].name)
        sidecar["AssociatedEmptyRoom"] = (
            room_files[0].relative_to(task.folder).as_posix()
        )
    figures = _write_figures(stem, finished.figures)
    room_warnings = [f"Empty room: {text}" for text in room[0].warnings] if room else []
    quality = finished.quality.with_warnings(room_warnings).reworded(
        task.without_folders
    )
    record = replace(
        record,
        files=[path.name for path in files]
        + [f"../figures/{n}" for n in figures.values()],
        output=finished.parts[0].name,
        figures=figures,
    )
    return record, sidecar, quality


def _write_room(
    task: Task, run: Recording, room: Recording, sidecars: Sidecars
) -> list[Path]:
    """Realign an empty room just as its run. Return its files, or none on failure."""
    copy = (task.room or task.run).serving(task.run)
    stem = task.folder / copy.stem
    room.inst.info["dev_head_t"] = None  # whatever it says, there was no head
    try:
        (realigned,) = realign_recordings([room], *task.settings, source=run)
        with collect_warnings(room.warnings):
            parts = write_items(
                realigned.items,
                _data_file(stem, room),
                overwrite=True,
                bids=True,
                progress=copy.label if task.progress else None,
            )
    except ValueError as error:
        room.warnings.append(f"{room.path.name} was not realigned. {describe(error)}")
        return []
    write_json(named(stem, "meg.json"), describe_run(copy, realigned.inst, sidecars))
    return [
        *parts,
        *write_tables(stem, realigned.inst, sidecars),
        named(stem, "meg.json"),
    ]


def _write_figures(stem: Path, figures: dict[str, bytes]) -> dict[str, str]:
    """Keep a report's pictures for later reports, and return their names by title."""
    names = {title: f"{stem.name}_{title.split()[0].lower()}.png" for title in figures}
    for title, png in figures.items():
        path = stem.parent.with_name("figures") / names[title]
        path.parent.mkdir(exist_ok=True)
        with atomic_write(path, overwrite=True) as scratch:
            scratch.write_bytes(png)
    return names


def _data_file(stem: Path, recording: Recording) -> Path:
    return named(stem, usual_ending(recording.inst)[1:].replace("raw", "meg"))
