"""What a worker does with one run. It never raises: a failure is a result."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from io import StringIO
from pathlib import Path
from typing import TypeVar

import mne
import numpy as np
from mne.utils import catch_logging

from .._errors import describe
from ..io._files import atomic_write, together, write_text
from ..movement._options import LOCALISERS, Tracking
from ..movement._runs import survey_run
from ..pipeline._messages import collect_warnings, warnings_held_back
from ..pipeline._read import Recording
from ..pipeline._run import OutputFiles, finish, follow_head, realign_recordings
from ..pipeline._write import usual_ending, write_items
from ..quality._record import Quality
from ..realignment._options import Options
from ..realignment.arrays._destination import Destination
from ..realignment.output._group import Survey
from ._inputs import Sidecars, read_run, read_sidecars
from ._record import STALE_FOLDER, Record, fingerprint, program_hash, stamp
from ._rooms import Occasion
from ._runs import Run
from ._sidecars import describe_run, named, without_folders, write_json, write_tables

_Result = TypeVar("_Result")

CACHE = ".cache"
# Warnings, MNE's log and pyplot are global, so a process takes one run at a time.
_ONE_AT_A_TIME = threading.Lock()
# What sidecars can change in an Info.
_FROM_SIDECARS = ("bads", "chs", "dev_head_t", "dig", "line_freq", "meas_date")


@dataclass(frozen=True)
class Surveyed:
    """What a first look at a run has shown."""

    occasion: Occasion
    survey: Survey | None = None  # None for an empty room
    head_pos: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Task:
    """A run, and all that a worker needs to know."""

    run: Run
    folder: Path
    head_pos: str | None
    options: Options
    tracking: Tracking
    figures: bool
    overwrite: bool
    progress: bool
    # These are known once all the runs have been surveyed.
    surveyed: Surveyed | None = None
    destination: Destination = "mean"
    room: Run | None = None

    @property
    def stem(self) -> Path:
        """The path of the derivatives, up to the suffix."""
        return self.folder / self.run.stem

    @property
    def goal(self) -> str:
        """A hash of what runs must share in order to be joined."""
        where: object = self.destination
        if isinstance(where, mne.Info):
            where = [where[key] for key in ("chs", "dev_head_t", "projs", "comps")]
        return fingerprint(where, self.options.changed(), self.tracking.changed())

    def without_folders(self, text: str) -> str:
        """Make a message fit for the derivatives, which hold no absolute path."""
        known = [self.run.path, self.stem, *([self.room.path] if self.room else [])]
        known += [x for x in self.options.changed().values() if isinstance(x, Path)]
        return without_folders(text, known)

    def say(self, text: str) -> None:
        """Show progress. The log of a worker would not reach the user."""
        if self.progress:
            print(f"  {self.run.label}: {text}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Done:
    """A run whose derivatives are in place."""

    record: Record
    quality: Quality
    skipped: bool


def survey(task: Task) -> Surveyed | Exception:
    """Find a run's share in the destination, and its head positions."""
    return _guarded(_survey, task)


def realign(task: Task) -> Done | Exception:
    """Realign a run, unless that is done already."""
    return _guarded(_realign, task)


@contextmanager
def quietly() -> Iterator[StringIO]:
    """Show nothing of what MNE and other libraries say, and yield MNE's log."""
    with _ONE_AT_A_TIME, warnings_held_back(), catch_logging("INFO") as log:
        yield log


def _guarded(function: Callable[[Task], _Result], task: Task) -> _Result | Exception:
    """Call a function quietly, and log what it says of a failure or a fresh output."""
    with quietly() as log:
        try:
            result: _Result | Exception = function(task)
        except Exception as error:
            log.write(traceback.format_exc())
            result = RuntimeError(describe(error))  # plain, so that it can be pickled
        text = log.getvalue()
    is_fresh = isinstance(result, Done) and not result.skipped
    if is_fresh or isinstance(result, Exception):
        path = task.folder / "logs" / f"{task.run.label}.log"
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            path.unlink(missing_ok=True)
            write_text(path, task.without_folders(text), overwrite=True)
    return result


def _survey(task: Task) -> Surveyed:
    sidecars = read_sidecars(task.run)  # first: its errors are clearer than mne-bids'
    recording = read_run(task.run)
    occasion = Occasion.of(recording.inst.info, sidecars)
    if task.run.is_empty_room:
        return Surveyed(occasion)
    if task.head_pos in LOCALISERS:
        _fit_head_positions(task, recording)
    elif task.head_pos == "files":
        follow_head(recording, task.run.head_pos_file(), task.tracking)
    with collect_warnings(recording.warnings):
        share = survey_run(
            recording.inst,
            recording.head_pos,
            task.tracking,
            task.options.trust_position,
        )
    return Surveyed(occasion, share, recording.head_pos, recording.warnings)


def _fit_head_positions(task: Task, recording: Recording) -> None:
    """Fit the coils once. It is slow, and a second pass should not repeat it."""
    key = fingerprint(_as_read(recording), task.head_pos, task.tracking.changed())
    cache = task.folder / CACHE / f"{key}.npy"
    if cache.exists() and not task.overwrite:
        recording.head_pos = np.load(cache)
        return
    task.say("finding the head's positions")
    follow_head(recording, task.head_pos, task.tracking)
    cache.parent.mkdir(exist_ok=True)
    with atomic_write(cache, overwrite=True) as scratch:
        np.save(scratch, np.asarray(recording.head_pos))


def _realign(task: Task) -> Done:
    run, stem = task.run, task.stem
    recording, sidecars = read_run(run), read_sidecars(run)
    if task.surveyed is not None:
        recording.head_pos = task.surveyed.head_pos
        recording.warnings += task.surveyed.warnings
    room = (read_run(task.room), read_sidecars(task.room)) if task.room else None
    key = fingerprint(
        program_hash(),
        task.goal,
        _as_read(recording),
        recording.head_pos,
        sidecars,
        room and (_as_read(room[0]), room[1]),
    )
    old = Record.read(stem)
    if old and old.key == key and not task.overwrite and _is_complete(task, old):
        with suppress(ValueError):  # a damaged record is no reason to fail
            return Done(old, Quality.from_dict(old.quality), skipped=True)

    task.say("realigning")
    record = Record(
        input=run.path.name,
        input_folder=fingerprint(str(run.path.parent)),
        input_stamp=stamp(run.path),
        goal=task.goal,
    )
    _claim(task, recording, record, old)
    with together():
        done = _write_derivatives(
            task, recording, sidecars, room, replace(record, key=key)
        )
    kept = done.record.paths(stem)
    outdated = [path for path in (old.paths(stem) if old else ()) if path not in kept]
    outdated += [task.folder / STALE_FOLDER / f"{path.name}.old" for path in kept]
    outdated.append(task.folder / STALE_FOLDER / f"{stem.name}_meg.json.old")
    for path in outdated:
        path.unlink(missing_ok=True)
    return done


def _claim(task: Task, recording: Recording, new: Record, old: Record | None) -> None:
    """Leave a record without a key, so that an interrupted run is known and redone."""
    output = _data_file(task.stem, recording)
    if old is None and not task.overwrite:
        for path in (output, named(task.stem, "meg.json")):
            if path.exists():
                raise FileExistsError(
                    f"{path} is not this study's. Move it, or pass overwrite=True."
                )
    task.stem.parent.mkdir(parents=True, exist_ok=True)
    (replace(old, key="") if old else new).write(task.stem, {})


def _write_derivatives(
    task: Task,
    recording: Recording,
    sidecars: Sidecars,
    room: tuple[Recording, Sidecars] | None,
    record: Record,
) -> Done:
    stem, settings = task.stem, (task.destination, task.options, task.tracking)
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
    of_room = [f"Empty room: {text}" for text in room[0].warnings] if room else []
    quality = finished.quality.with_warnings(of_room).reworded(task.without_folders)
    record = replace(
        record,
        files=[path.name for path in files]
        + [f"../figures/{n}" for n in figures.values()],
        output=finished.parts[0].name,
        figures=figures,
        quality=quality.to_dict(),
    )
    record.write(stem, sidecar)
    return Done(record, quality, skipped=False)


def _write_room(
    task: Task, run: Recording, room: Recording, sidecars: Sidecars
) -> list[Path]:
    """Realign an empty room just as its run, and return its files, if it can be."""
    copy = (task.room or task.run).serving(task.run)
    stem = task.folder / copy.stem
    room.inst.info["dev_head_t"] = None  # whatever it says, there was no head
    try:
        (realigned,) = realign_recordings(
            [room], task.destination, task.options, task.tracking, source=run
        )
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


def _is_complete(task: Task, record: Record) -> bool:
    has_figures = bool(record.figures) or not task.figures
    return has_figures and all(path.exists() for path in record.paths(task.stem))


def _as_read(recording: Recording) -> list[object]:
    """Return what decides an output: the files, and what sidecars made of them."""
    inst = recording.inst
    stretches = getattr(inst, "annotations", None) or ()
    return [
        recording.files,
        [inst.info[key] for key in _FROM_SIDECARS],
        [(x["onset"], x["duration"], x["description"]) for x in stretches],
    ]
