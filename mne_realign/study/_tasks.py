"""What a worker does with one run. It never raises: a failure is a result."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from io import StringIO
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np
from mne.utils import catch_logging

from .._errors import describe
from ..io._files import Ledger, atomic_write, together, write_text
from ..io._seal import BLANK_SEAL, is_sealed
from ..movement._options import LOCALISERS, Tracking
from ..movement._runs import survey_run
from ..pipeline._messages import collect_warnings, warnings_held_back
from ..pipeline._read import Recording
from ..pipeline._run import (
    OutputFiles,
    finish,
    follow_head,
    realign_recordings,
    with_one_filter,
)
from ..pipeline._write import usual_ending, write_items
from ..quality._record import Quality
from ..realignment._options import Options
from ..realignment.arrays._destination import Destination
from ..realignment.arrays.heads._frame import HeadFrame
from ..realignment.output._group import Survey
from ._folder import CACHE, STALE, Claim
from ._inputs import Sidecars, read_run, read_sidecars
from ._record import Record, fingerprint, program_hash, stamp
from ._rooms import Occasion
from ._runs import Run
from ._sidecars import describe_run, named, without_folders, write_json, write_tables

_Result = TypeVar("_Result")

# Warnings, MNE's log and pyplot are global, so a process takes one run at a time.
_ONE_AT_A_TIME = threading.Lock()
# What sidecars can change in an Info.
_FROM_SIDECARS = ("bads", "chs", "dev_head_t", "dig", "line_freq", "meas_date")


@dataclass(frozen=True)
class Surveyed:
    """What a first look at a run has shown."""

    occasion: Occasion
    survey: Survey | None = None  # None for an empty room
    warnings: list[str] = field(default_factory=list)
    input_hash: str = ""


@dataclass(frozen=True, kw_only=True)
class Task:
    """A run, and all that a worker needs to know."""

    run: Run
    claim: Claim
    head_pos: str | None
    options: Options
    tracking: Tracking
    figures: bool
    overwrite: bool
    progress: bool
    # These are known once its subject's runs have been surveyed.
    warnings: Sequence[str] = ()
    destination: Destination = "mean"
    room: Run | None = None
    head_frame: HeadFrame | None = None
    coordsystem: Mapping[str, Any] = field(default_factory=dict)  # for BIDS
    input_hash: str = ""
    # With denoise, a subject's runs share one filter, which is learnt only if needed.
    filter_hash: str = ""  # of the runs that it is learnt from
    filter_options: Options | None = None

    @property
    def folder(self) -> Path:
        """The study's output folder."""
        return self.claim.folder

    @property
    def stem(self) -> Path:
        """The path of the derivatives, up to the suffix."""
        return self.folder / self.run.stem

    @property
    def settings(self) -> tuple[Destination, Options, Tracking]:
        """How the run, and its empty room, are realigned."""
        return self.destination, self.filter_options or self.options, self.tracking

    @property
    def goal(self) -> str:
        """A hash of what runs must share in order to be joined."""
        where: object = self.destination
        if isinstance(where, mne.Info):
            where = [where[key] for key in ("chs", "dev_head_t", "projs", "comps")]
        shared = [self.filter_hash] if self.filter_hash else []
        return fingerprint(
            where, self.options.changed(), self.tracking.changed(), *shared
        )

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

    record: Record  # without the quality, which a large study would hold twice
    quality: Quality
    skipped: bool
    kept: Sequence[Path] = ()  # what was in the way, and has been set aside


def survey(task: Task) -> Surveyed | Exception:
    """Find a run's share in the destination."""
    return _guarded(_survey, task)


def realign(task: Task) -> Done | Exception | None:
    """Realign a run, unless that is done already. None asks for its filter first."""
    return _guarded(_realign, task)


def learn_filter(tasks: list[Task]) -> Options | Exception:
    """Return the options by which one subject's runs are all denoised alike."""

    def learn(task: Task) -> Options:
        task.say(f"learning one filter from its subject's {len(tasks)} runs")
        return with_one_filter(lambda: map(_open, tasks), *task.settings)

    return _guarded(learn, tasks[0])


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
        with suppress(OSError, RuntimeError):
            kept = _write_log(task, text)
            if isinstance(result, Done):
                result = replace(result, kept=[*result.kept, *kept])
    return result


def _write_log(task: Task, text: str) -> list[Path]:
    path = task.folder / "logs" / f"{task.run.label}.log"
    path.parent.mkdir(exist_ok=True)
    with together(ledger := Ledger(aside=task.folder / STALE)):
        text = f"{task.without_folders(text)}\n{BLANK_SEAL}\n"
        write_text(path, text, overwrite=True)
        task.claim.check()
    return ledger.kept


def _survey(task: Task) -> Surveyed:
    warnings: list[str] = []
    with collect_warnings(warnings):  # first: its errors are clearer than mne-bids'
        sidecars = read_sidecars(task.run)
    recording = read_run(task.run)
    recording.warnings += warnings
    occasion = Occasion.of(recording.inst.info, sidecars)
    if task.run.is_empty_room:
        return Surveyed(occasion)
    _follow_head(task, recording, refit=task.overwrite)
    with collect_warnings(recording.warnings):
        share = survey_run(
            recording.inst,
            recording.head_pos,
            task.tracking,
            task.options.trust_position,
        )
    input_hash = fingerprint(_as_read(recording), recording.head_pos)
    return Surveyed(occasion, share, recording.warnings, input_hash)


def _follow_head(task: Task, recording: Recording, refit: bool = False) -> None:
    """Give a run its head positions. Fitting the coils is slow, so it is done once."""
    if task.head_pos == "files":
        follow_head(recording, task.run.head_pos_file(), task.tracking)
    if task.head_pos not in LOCALISERS:
        return
    key = fingerprint(_as_read(recording), task.head_pos, task.tracking.changed())
    cache = task.folder / CACHE / f"{key}.npy"
    if not refit:
        with suppress(OSError, ValueError, EOFError):
            recording.head_pos = np.load(cache)
            return
    task.say("finding the head's positions")
    follow_head(recording, task.head_pos, task.tracking)
    cache.parent.mkdir(exist_ok=True)
    cache.unlink(missing_ok=True)
    with atomic_write(cache, overwrite=True) as scratch:
        np.save(scratch, np.asarray(recording.head_pos))


def _open(task: Task) -> Recording:
    _follow_head(task, recording := read_run(task.run))
    recording.head_frame = task.head_frame
    return recording


def _realign(task: Task) -> Done | None:
    run, stem = task.run, task.stem
    recording, sidecars = _open(task), read_sidecars(run)
    recording.warnings += [x for x in task.warnings if x not in recording.warnings]
    room = (read_run(task.room), read_sidecars(task.room)) if task.room else None
    key = fingerprint(
        program_hash(),
        task.goal,
        task.head_frame,
        _as_read(recording),
        recording.head_pos,
        sidecars,
        room and (_as_read(room[0]), room[1]),
    )
    old = Record.read(stem)
    if old and old.key == key and not task.overwrite and _is_complete(task, old):
        return Done(replace(old, quality={}), Quality.from_dict(old.quality), True)
    if old is None and not task.overwrite:
        _require_free(stem, _data_file(stem, recording))
    if task.filter_hash and task.filter_options is None:
        return None

    task.say("realigning")
    record = Record(
        input=run.path.name,
        input_folder=fingerprint(str(run.path.parent)),
        input_stamp=stamp(run.path),
        goal=task.goal,
        key=key,
    )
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


def _require_free(stem: Path, output: Path) -> None:
    """Refuse the place of a run that has no record, unless its output is sealed."""
    for path in (output, named(stem, "meg.json")):
        if path.exists() and not is_sealed(output):
            raise FileExistsError(
                f"{path} is not this study's. Move it, or pass overwrite=True to have "
                f"it moved to {STALE}/."
            )


def _drop_superseded(stem: Path) -> None:
    """Delete the run's stale output, now that it has a new one, if that is all ours."""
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
    of_room = [f"Empty room: {text}" for text in room[0].warnings] if room else []
    quality = finished.quality.with_warnings(of_room).reworded(task.without_folders)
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
    """Realign an empty room just as its run, and return its files, if it can be."""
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


def _is_complete(task: Task, record: Record) -> bool:
    has_figures = bool(record.figures) or not task.figures
    return has_figures and record.is_intact(task.stem)


def _as_read(recording: Recording) -> list[object]:
    """Return what decides an output: the files, and what sidecars made of them."""
    inst = recording.inst
    stretches = getattr(inst, "annotations", None) or ()
    return [
        recording.files,
        [inst.info[key] for key in _FROM_SIDECARS],
        [(x["onset"], x["duration"], x["description"]) for x in stretches],
    ]
