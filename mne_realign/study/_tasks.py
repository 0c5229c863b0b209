"""What a worker does with one run. It never raises: a failure is a result."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._errors import describe
from ..io._files import atomic_write
from ..movement._head_pos import load_head_pos
from ..movement._options import Tracking
from ..pipeline._job import Outcome, draw, mixable, save
from ..pipeline._realign import make_operator, survey_run
from ..realignment._group import Survey
from ..realignment._options import Options
from . import _derivatives as derivatives
from ._runs import Run

# Warnings, MNE's log level and pyplot are global, so a process takes one run at a time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Task:
    """A run, and all that a worker needs to know."""

    run: Run
    folder: Path
    head_pos: Any
    options: dict[str, Any]
    figures: bool
    overwrite: bool
    destination: Any = None

    @property
    def stem(self) -> Path:
        """The path of the derivatives, up to the suffix."""
        return self.folder / self.run.stem


@dataclass(frozen=True)
class Done:
    """A run whose derivatives are in place."""

    output: Path
    outcome: Outcome
    warnings: list[str]
    figures: dict[str, Path]
    skipped: bool


def survey(task: Task) -> tuple[Survey, Any] | Exception:
    """Return a run's share in the destination, and its head positions."""
    return _guarded(_survey, task)


def realign(task: Task) -> Done | Exception:
    """Realign a run, unless that is done already."""
    return _guarded(_realign, task)


def _guarded(function: Callable[[Task, list], Any], task: Task) -> Any:
    with (
        _ONE_AT_A_TIME,
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("WARNING"),
    ):
        warnings.simplefilter("always", RuntimeWarning)
        try:
            return function(task, caught)
        except Exception as error:
            return RuntimeError(describe(error))  # plain, so that it survives pickling


def _survey(task: Task, _: list) -> tuple[Survey, Any]:
    inst = mixable(task.run.read())[0]
    head_pos = task.head_pos
    if head_pos == "files":
        head_pos = load_head_pos(task.run.head_pos_file(), inst)
    elif head_pos is not None:
        # Fitting the coils is slow, and a second pass should not repeat it.
        key = derivatives.fingerprint(_input_files(task.run, inst), head_pos)
        cache = task.folder / ".cache" / f"{key}.npy"
        if not cache.exists():
            cache.parent.mkdir(exist_ok=True)
            with atomic_write(cache, overwrite=True) as scratch:
                np.save(scratch, load_head_pos(head_pos, inst))
        head_pos = np.load(cache)
    return survey_run(inst, head_pos), head_pos


def _realign(task: Task, caught: list) -> Done:
    run, stem = task.run, task.stem
    insts = mixable(run.read())
    inst = insts[0]
    key = derivatives.fingerprint(
        _input_files(run, inst),
        task.head_pos,
        task.options,
        _geometry(task.destination),
    )
    record = derivatives.read_record(stem)
    if record and record.get("key") == key and not task.overwrite:
        done = _from_record(stem, record, skipped=True)
        if done.output.exists() and (not task.figures or _all_there(done.figures)):
            return done

    op = make_operator(
        inst,
        task.destination,
        task.head_pos,
        None,
        Options.from_arguments(task.options),
        Tracking.from_arguments(task.options),
    )
    outs = [op.apply(one) for one in insts]
    suffix = (
        "ave"
        if isinstance(inst, mne.Evoked)
        else "epo"
        if isinstance(inst, mne.BaseEpochs)
        else "meg"
    )
    output = derivatives.named(stem, f"{suffix}.fif")
    if output.exists() and not (record or task.overwrite):
        raise FileExistsError(
            f"{output} is not this study's. Move it, or pass --overwrite."
        )
    stem.parent.mkdir(parents=True, exist_ok=True)
    # A record without a key claims the output, so that an interrupted run is redone.
    derivatives.write_record(stem, run, outs[0].info)
    output = save(outs, output, overwrite=True, bids=True)
    derivatives.write_channels(stem, outs[0].info)
    figures = (
        derivatives.write_figures(stem, draw(op, inst, outs[0])) if task.figures else {}
    )
    record = {
        "key": key,
        "output": output.name,
        "outcome": asdict(Outcome.of(op, op.verify(inst), outs[0])),
        "warnings": list(
            dict.fromkeys(
                str(w.message) for w in caught if w.category is RuntimeWarning
            )
        ),
        "figures": figures,
    }
    derivatives.write_record(stem, run, outs[0].info, **record)
    return _from_record(stem, record, skipped=False)


def _from_record(stem: Path, record: dict[str, Any], skipped: bool) -> Done:
    def number(value: float | None) -> float:
        return np.nan if value is None else value

    values = dict(record["outcome"])
    values |= {key: number(values[key]) for key in ("movement_mm", "rotation_deg")}
    values["residuals"] = tuple(map(number, values["residuals"]))
    folder = derivatives.figure_folder(stem)
    figures = {
        title: folder / Path(name).name for title, name in record["figures"].items()
    }
    output = stem.with_name(record["output"])
    return Done(output, Outcome(**values), record["warnings"], figures, skipped)


def _all_there(figures: dict[str, Path]) -> bool:
    return bool(figures) and all(path.exists() for path in figures.values())


def _input_files(run: Run, inst: Any) -> list[Path]:
    parts = [Path(name) for name in getattr(inst, "filenames", ()) if name]
    sidecars = map(run.sidecar, ("channels.tsv", "events.tsv", "meg.json"))
    return [run.path, *parts, *sidecars]


def _geometry(destination: Any) -> Any:
    """Select what of a destination decides the output."""
    if not isinstance(destination, mne.Info):
        return destination
    return [destination[key] for key in ("chs", "dev_head_t", "projs", "comps")]
