"""What a worker does with one run. It never raises: a failure is a result."""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import TypeVar

import numpy as np
from mne.utils import catch_logging

from .._errors import describe
from ..io._files import Ledger, atomic_write, together, write_text
from ..io._seal import BLANK_SEAL
from ..movement._options import LOCALISERS
from ..movement._runs import survey_run
from ..pipeline._messages import collect_warnings, warnings_held_back
from ..pipeline._read import Recording
from ..pipeline._run import (
    follow_head,
    with_one_filter,
)
from ..quality._record import Quality
from ..realignment._options import Options
from ._derivatives import require_free, write_run
from ._folder import CACHE, STALE
from ._inputs import read_run, read_sidecars
from ._record import Record, fingerprint, program_hash, stamp
from ._rooms import Occasion
from ._tasks import Done, Surveyed, Task

_Result = TypeVar("_Result")

# Warnings, MNE's log and pyplot are global, so a process takes one run at a time.
_ONE_AT_A_TIME = threading.Lock()
# What sidecars can change in an Info.
_FROM_SIDECARS = ("bads", "chs", "dev_head_t", "dig", "line_freq", "meas_date")


def survey(task: Task) -> Surveyed | Exception:
    """Find a run's head position and good time, which weigh in the destination."""
    return _guarded(_survey, task)


def realign(task: Task) -> Done | Exception | None:
    """Realign a run, unless it is up to date. Return None if it awaits its filter."""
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
    """Call a function quietly. Save its log if it fails or writes new output."""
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
        summary = survey_run(
            recording.inst,
            recording.head_pos,
            task.tracking,
            task.options.trust_position,
        )
    input_hash = fingerprint(_as_read(recording), recording.head_pos)
    return Surveyed(occasion, summary, recording.warnings, input_hash)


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
        require_free(stem, recording)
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
    return write_run(task, recording, sidecars, room, record, old)


def _is_complete(task: Task, record: Record) -> bool:
    has_figures = bool(record.figures) or not task.figures
    return has_figures and record.is_intact(task.stem)


def _as_read(recording: Recording) -> list[object]:
    """Return the input's files and what its sidecars set, for a fingerprint."""
    inst = recording.inst
    stretches = getattr(inst, "annotations", None) or ()
    return [
        recording.files,
        [inst.info[key] for key in _FROM_SIDECARS],
        [(x["onset"], x["duration"], x["description"]) for x in stretches],
    ]
