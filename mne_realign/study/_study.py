"""Realign a whole study."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Literal, TypeAlias

import mne
from mne.utils import logger

from .._mne import check_option
from .._typing import CovarianceLike, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..io._files import PathLike, check_input
from ..movement._options import LOCALISERS, Interp, Limit, Offsets, Tracking
from ..pipeline._read import share_kit_files
from ..realignment._options import Method, Options, Reg
from ..realignment.arrays._destination import (
    Destination,
    is_word,
    load_destination,
    split_planar,
)
from ..realignment.output._group import shared_destination
from . import _results, _tasks
from ._comparison import compare_subjects
from ._inputs import import_mne_bids
from ._results import RunResult
from ._rooms import find_room
from ._runs import Recordings, Run, find_runs
from ._sidecars import describe_dataset, list_contents
from ._stale import clear_stale
from ._tasks import Done, Task
from ._workers import Workers, start_workers

_Ends: TypeAlias = dict[int, Done | Exception]  # by the run's place in the study


@mne.verbose
@Options.document
@Tracking.document
def realign_study(
    recordings: Recordings,
    out_dir: PathLike,
    destination: Destination = "mean",
    *,
    head_pos: Literal["files", "chpi", "ctf", "kit"] | None = None,
    mrk: Sequence[PathLike] | None = None,
    elp: PathLike | None = None,
    hsp: PathLike | None = None,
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
    gof_limit: Limit = Tracking.gof_limit,
    dist_limit: Limit = Tracking.dist_limit,
    max_gap: Limit = Tracking.max_gap,
    translation_velocity_limit: float | None = Tracking.translation_velocity_limit,
    rotation_velocity_limit: float | None = Tracking.rotation_velocity_limit,
    outlier_limit: float | None = Tracking.outlier_limit,
    per_trial: bool | None = None,
    trust_times: bool = False,
    keep_chpi: bool = False,
    offsets: Offsets = Tracking.offsets,
    add_positions: bool = False,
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
    destination : str | path-like | Info | Transform | array | list
        ``"mean"`` for each subject's mean position, ``"grand-mean"`` for everyone's, or
        anything that :func:`make_realignment` takes. ``["planar", "grand-mean"]`` gives
        planar gradiometers there.
    head_pos : None | "files" | "chpi" | "ctf" | "kit"
        Follow each run's movement: from a file beside it, or continuous localisation.
    mrk : list of path-like | None
        The marker files of one subject's KIT recordings, in their order. In BIDS they
        are found, and a table of recordings can have a column for them.
    elp, hsp : path-like | None
        Likewise, that subject's digitised fiducials and coils, and head shape.
    report : bool
        Whether to write ``report.html`` too.
    n_jobs : int | None
        The number of worker processes; -1 uses all cores. None works in this process,
        which a run that exhausts the memory then takes with it.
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

    Examples
    --------
    >>> import tempfile, mne, mne_realign as mr
    >>> head, folder = mr.SimulatedHead(rng=0), tempfile.TemporaryDirectory()
    >>> files = [f"{folder.name}/sub-01_run{run}-ave.fif" for run in (1, 2)]
    >>> for fname, shift in zip(files, (0.0, 0.008)):
    ...     info = head.make_info(shift=(0, 0, shift))
    ...     fields = head.fields(info, *head.random_dipoles(20))
    ...     mne.EvokedArray(1e-8 * fields, info).save(fname, verbose=False)
    >>> results = mr.realign_study(files, f"{folder.name}/out", verbose=False)
    >>> [(run.verdict, round(run.metrics["movement_mm"])) for run in results]
    [('good', 4), ('good', 4)]
    >>> folder.cleanup()
    """
    options = _with_absolute_paths(Options.from_arguments(locals()))
    tracking = Tracking.from_arguments(locals())
    check_option("head_pos", head_pos, (None, "files", *LOCALISERS))
    if head_pos is None and (unused := tracking.changed()):
        raise ValueError(
            f"Without head_pos=, {'= and '.join(unused)}= would be ignored. Give that "
            "too."
        )
    destination, is_for_all = _loaded(destination)
    runs = _with_kit_files(find_runs(recordings), mrk, elp, hsp)
    if runs[0].bids_root is not None:
        import_mne_bids()
    folder = Path(out_dir).expanduser().absolute()
    tasks = [
        Task(
            run=run,
            folder=folder,
            head_pos=head_pos,
            options=options,
            tracking=tracking,
            figures=report,
            overwrite=overwrite,
            progress=logger.isEnabledFor(logging.INFO),
        )
        for run in runs
    ]
    with start_workers(n_jobs, scheduler) as workers:
        describe_dataset(folder, runs[0].bids_root)
        ends = _survey(tasks, workers)
        ends |= _assign_destinations(tasks, destination, is_for_all)
        _assign_rooms(tasks)
        _realign(tasks, ends, workers)
        done = [
            (tasks[index], end.record)
            for index, end in sorted(ends.items())
            if isinstance(end, Done)
        ]
        clear_stale(tasks, [task for task, _ in done])
        agreements = compare_subjects(folder, done, workers)
    list_contents(folder)
    results = [_result(tasks, index, ends) for index in range(len(tasks))]
    _results.write_results(tasks, results)
    if report:
        _results.write_report(tasks, results, ends, agreements)
    return results


def _loaded(destination: Destination) -> tuple[Destination, bool]:
    """Read a destination's files, and tell whether it is the mean of all subjects."""
    planar, place = split_planar(destination)
    is_for_all = is_word(place, "grand-mean")
    place = "mean" if is_for_all or is_word(place, "mean") else load_destination(place)
    if planar:
        return ["planar", *(place if isinstance(place, list) else [place])], is_for_all
    return place, is_for_all


def _with_absolute_paths(options: Options) -> Options:
    """Check the options' files, and make their paths valid in any worker's folder."""
    paths = {
        name: check_input(value).absolute()
        for name in ("bem", "trans", "headshape", "noise_cov", "data_cov")
        if isinstance(value := getattr(options, name), str | os.PathLike)
        and (name, value) != ("trans", "fsaverage")
    }
    return replace(options, **paths)  # type: ignore[arg-type]


def _with_kit_files(
    runs: list[Run],
    mrk: Sequence[PathLike] | None,
    elp: PathLike | None,
    hsp: PathLike | None,
) -> list[Run]:
    heads = [run for run in runs if not run.is_empty_room]
    markers = [mrk] if isinstance(mrk, str | os.PathLike) else mrk
    files = share_kit_files([run.path for run in heads], markers, elp, hsp)
    if len({run.subject for run in heads if run.path in files}) > 1:
        raise ValueError(
            "mrk=, elp= and hsp= describe one subject. For several, list the "
            "recordings in a table with the columns subject, path, mrk, elp and hsp."
        )
    return [replace(run, kit=files.get(run.path, run.kit)) for run in runs]


def _survey(tasks: list[Task], workers: Workers) -> _Ends:
    """Note in each task what its run holds, and return the runs that failed."""
    failed: _Ends = {}
    for index, result in workers.map(_tasks.survey, dict(enumerate(tasks))):
        if isinstance(result, Exception):
            failed[index] = result
        else:
            tasks[index] = replace(tasks[index], surveyed=result)
    return failed


def _assign_destinations(
    tasks: list[Task], destination: Destination, is_for_all: bool
) -> _Ends:
    """Give each subject's runs one destination, and return those that get none."""
    groups: dict[str, dict] = defaultdict(dict)
    for index, task in enumerate(tasks):
        if task.surveyed and task.surveyed.survey:
            groups["" if is_for_all else task.run.subject][index] = task.surveyed.survey
    failed: _Ends = {}
    for group in groups.values():
        try:
            shared = shared_destination(
                list(group.values()), destination, tasks[0].options.trust_position
            )
        except ValueError as error:
            failed |= dict.fromkeys(group, error)
            continue
        for index in group:
            tasks[index] = replace(tasks[index], destination=shared)
    return failed


def _assign_rooms(tasks: list[Task]) -> None:
    rooms = {
        task.run.path: (task.run, task.surveyed.occasion)
        for task in tasks
        if task.run.is_empty_room and task.surveyed
    }
    for index, task in enumerate(tasks):
        if task.surveyed and not task.run.is_empty_room:
            room = find_room(task.run, task.surveyed.occasion, rooms)
            if room is None and (names := task.surveyed.occasion.named_rooms):
                task.surveyed.warnings.append(
                    f"Its sidecar names the empty room {names[0]}, which is missing or "
                    "cannot be read, and so was not realigned."
                )
            tasks[index] = replace(task, room=room)


def _realign(tasks: list[Task], ends: _Ends, workers: Workers) -> None:
    """Add to ``ends`` the runs that have not failed yet, and log each end."""
    pending = {
        index: task
        for index, task in enumerate(tasks)
        if index not in ends and not task.run.is_empty_room
    }
    total = len(ends) + len(pending)
    finished = chain(list(ends.items()), workers.map(_tasks.realign, pending))
    for count, (index, end) in enumerate(finished, 1):
        ends[index] = end
        lines = _results.summary_lines(_results.run_result(tasks[index], end))
        logger.info(f"[{count}/{total}] " + "\n".join(lines))


def _result(tasks: list[Task], index: int, ends: _Ends) -> RunResult:
    task = tasks[index]
    if index in ends:
        return _results.run_result(task, ends[index])
    served = [
        tasks[other]
        for other, end in sorted(ends.items())
        if tasks[other].room is task.run
        and isinstance(end, Done)
        and end.record.empty_room
    ]
    return _results.room_result(task, served)
