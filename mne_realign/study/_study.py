"""Realign a whole study."""

import os
import shutil
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._errors import describe
from .._mne import check_option
from .._typing import (
    CovarianceLike,
    Picks,
    TransformLike,
    Verbose,
)
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..io._files import PathLike, check_input
from ..movement._options import Interp, Tracking
from ..realignment._destination import load_destination
from ..realignment._group import shared_destination
from ..realignment._options import Method, Options, Reg
from . import _derivatives, _tasks
from ._runs import Run, find_runs
from ._workers import workers

TABLE, REPORT = "realignment.tsv", "report.html"
_FIGURES = (
    "movement_mm",
    "rotation_deg",
    "max_movement_mm",
    "bad_seconds",
    "misfit_percent",
    "noise_gain",
    "rank",
)


@dataclass(frozen=True)
class RunResult:
    """What became of one run of a study.

    Attributes
    ----------
    subject : str
        The subject's label.
    input, output : pathlib.Path
        The recording, and its realigned file or None.
    status : str
        ``"done"``, ``"up to date"``, ``"empty room"`` (left alone) or ``"failed"``.
    message : str
        Why it failed, or its warnings.
    metrics : dict
        The figures of the study's table, by column.
    """

    subject: str
    input: Path
    output: Path | None
    status: str
    message: str
    metrics: dict[str, float]


@mne.verbose
@Options.document
@Tracking.document
def realign_study(
    recordings: Any,
    out_dir: PathLike,
    destination: Any = "mean",
    *,
    head_pos: str | None = None,
    report: bool = False,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    denoise: bool = False,
    auto_bads: bool = False,
    max_noise_gain: float | None = None,
    data_cov: CovarianceLike | None = None,
    noise_cov: CovarianceLike | None = None,
    picks: Picks = None,
    trust_position: bool = False,
    method: Method = Options.method,
    bem: HeadModelLike | None = None,
    trans: TransformLike | None = None,
    headshape: HeadShapeLike | None = None,
    inward_shift: float | None = None,
    n_dipoles: int = Options.n_dipoles,
    prune_ratio: float = Options.prune_ratio,
    reg: Reg = Options.reg,
    interp: Interp = Tracking.interp,
    max_distance: float = Tracking.max_distance,
    verbose: Verbose = None,
) -> list[RunResult]:
    """Realign many recordings, and write them as BIDS derivatives with a table.

    A run that fails does not stop the rest. Calling this again redoes only the runs
    whose files, options or destination have changed. See :doc:`/studies`.

    Parameters
    ----------
    recordings : path-like | list | dict
        A BIDS root, a list of files, a text file that lists them, or lists by subject.
    out_dir : path-like
        The folder of the derivatives.
    destination : object
        ``"mean"`` for each subject's mean position, ``"grand-mean"`` for everyone's, or
        anything that :func:`make_realignment` takes.
    head_pos : None | "files" | "chpi" | "ctf"
        Follow each run's movement: from a file beside it, or continuous localisation.
    report : bool
        Whether to write ``report.html`` too.
    n_jobs : int | None
        The number of local processes; -1 uses all cores.
    scheduler : str | None
        The address of a Dask scheduler, whose workers see the same files.
    overwrite : bool
        Whether to redo finished runs, and replace files that the study did not write.
    {Options}
    {Tracking}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    results : list of RunResult
        One for each recording, in the order of the table.
    """
    check_option("head_pos", head_pos, (None, "files", "chpi", "ctf"))
    options = _checked(
        Options.from_arguments(locals()).changed()
        | Tracking.from_arguments(locals()).changed()
    )
    if not (isinstance(destination, str) and destination in ("mean", "grand-mean")):
        destination = load_destination(destination)
    runs, folder = find_runs(recordings), Path(out_dir).expanduser().absolute()
    _derivatives.describe_dataset(folder)
    tasks = [
        _tasks.Task(run, folder, head_pos, options, report, overwrite) for run in runs
    ]
    ends: dict[int, Any] = {i: None for i, run in enumerate(runs) if run.is_empty_room}

    with workers(n_jobs, scheduler) as parallel_map:
        pending = [i for i in range(len(runs)) if i not in ends]
        surveys = {}
        for place, result in parallel_map(_tasks.survey, [tasks[i] for i in pending]):
            index = pending[place]
            if isinstance(result, Exception):
                ends[index] = result
            else:
                surveys[index], table = result
                tasks[index] = replace(tasks[index], head_pos=table)
        for group, goal in _destinations(runs, surveys, destination):
            for index in group:
                tasks[index] = replace(tasks[index], destination=goal)
                if isinstance(goal, Exception):
                    ends[index] = goal
        for count, index in enumerate(ends, 1):
            _log(count, runs, index, ends[index])
        pending = [i for i in pending if i not in ends]
        for place, result in parallel_map(_tasks.realign, [tasks[i] for i in pending]):
            ends[pending[place]] = result
            _log(len(ends), runs, pending[place], result)

    for pattern in (
        "sub-*/*/.partial-*",
        "sub-*/ses-*/*/.partial-*",
    ):  # of killed workers
        for leftover in folder.glob(pattern):
            shutil.rmtree(leftover, ignore_errors=True)
    results = [_result(run, ends[index]) for index, run in enumerate(runs)]
    rows = _rows(results, folder)
    _derivatives.write_table(folder / TABLE, rows)
    if report:
        _write_report(folder / REPORT, rows, runs, ends)
    return results


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """Make paths valid in any worker's folder."""
    files = options.keys() & {"bem", "trans", "headshape", "noise_cov", "data_cov"}
    paths = {k: options[k] for k in files if isinstance(options[k], str | os.PathLike)}
    return options | {key: check_input(path).absolute() for key, path in paths.items()}


def _destinations(
    runs: list[Run], surveys: dict[int, Any], destination: Any
) -> list[tuple[list[int], Any]]:
    """Return groups of runs, each with its destination or the reason for none."""
    everyone = isinstance(destination, str) and destination == "grand-mean"
    groups = defaultdict(list)
    for index in sorted(surveys):
        groups[None if everyone else runs[index].subject].append(index)
    goals: list[tuple[list[int], Any]] = []
    for group in groups.values():
        try:
            goal = shared_destination(
                [surveys[i] for i in group], "mean" if everyone else destination
            )
        except ValueError as error:
            goal = error
        goals.append((group, goal))
    return goals


def _result(run: Run, end: _tasks.Done | Exception | None) -> RunResult:
    if end is None:
        return RunResult(run.subject, run.path, None, "empty room", "", {})
    if isinstance(end, Exception):
        return RunResult(run.subject, run.path, None, "failed", describe(end), {})
    values: dict[str, Any] = vars(end.outcome) | {
        "misfit_percent": (end.outcome.residuals or (None,) * 3)[1]
    }
    metrics = {name: values[name] for name in _FIGURES if values[name] is not None}
    status = "up to date" if end.skipped else "done"
    return RunResult(
        run.subject, run.path, end.output, status, " ".join(end.warnings), metrics
    )


def _log(count: int, runs: list[Run], index: int, end: Any) -> None:
    result = _result(runs[index], end)
    ending = ". ".join(filter(None, (result.status, result.message)))
    logger.info(f"[{count}/{len(runs)}] {result.input.name}: {ending}")


def _rows(results: list[RunResult], folder: Path) -> list[list[str]]:
    rows = [["subject", "input", "status", *_FIGURES, "message", "output"]]
    for result in results:
        numbers = (result.metrics.get(name, np.nan) for name in _FIGURES)
        rows.append(
            [
                result.subject,
                result.input.name,
                result.status,
                *("n/a" if np.isnan(x) else f"{round(x, 2):g}" for x in numbers),
                result.message or "n/a",
                result.output.relative_to(folder).as_posix()
                if result.output
                else "n/a",
            ]
        )
    return rows


def _write_report(
    fname: Path, rows: list[list[str]], runs: list[Run], ends: dict[int, Any]
) -> None:
    from ..viz._report import Section, write_report

    sections = []
    for index, run in enumerate(runs):
        if isinstance(end := ends[index], _tasks.Done):
            facts = {"Input": run.path.name} | end.outcome.facts()
            facts |= {"Warnings": " ".join(end.warnings)} if end.warnings else {}
            figures = {title: path.read_bytes() for title, path in end.figures.items()}
            sections.append(
                Section(run.stem.name.removesuffix("_desc-realigned"), facts, figures)
            )
    overview = [
        [cell.replace("_", " ") for cell in rows[0][:-1]],
        *(row[:-1] for row in rows[1:]),
    ]
    write_report(fname, "Realigned study", sections, overview=overview, overwrite=True)
