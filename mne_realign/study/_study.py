"""Realign a whole study."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal

import mne
from mne.utils import logger

from .._mne import check_option, warn
from .._typing import CovarianceLike, Picks, TransformLike, Verbose
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..io._files import PathLike, check_input
from ..io._scratch import unwinding_on_signals
from ..movement._options import LOCALISERS, Interp, Limit, Offsets, Tracking
from ..pipeline._read import share_kit_files
from ..realignment._options import Method, Options, Reg
from ..realignment.arrays._destination import (
    Destination,
    is_word,
    load_destination,
    split_planar,
)
from ..realignment.arrays.heads._frame import MatchHeads
from . import _results
from ._comparison import compare_subjects, comparison_of
from ._folder import AGREEMENT, REPORT, OutputFolder, open_folder
from ._heads import coordsystem_files, with_transforms
from ._inputs import import_mne_bids
from ._pass import Ends, Pass
from ._results import RunResult
from ._runs import Recordings, Run, find_runs
from ._stale import clear_stale
from ._tasks import Done, Task
from ._workers import Workers, start_workers


@mne.verbose
@Options.document
@Tracking.document
def realign_study(
    recordings: Recordings,
    out_dir: PathLike,
    destination: Destination = "mean",
    *,
    stage: str | None = None,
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
    match_heads: MatchHeads = "auto",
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
    stage : str | None
        Which files of a BIDS folder to take. Among mne-bids-pipeline's derivatives,
        ``"clean_raw"`` is ``*_proc-clean_raw.fif``, and ``"epo"`` is ``*_epo.fif``
        without ``proc-``. None takes the raw data, or else the cleaned ones.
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
        Whether to redo finished runs, and move to ``stale/`` any files in the way that
        the study did not write.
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
    runs = _with_kit_files(find_runs(recordings, stage), mrk, elp, hsp)
    runs, options = with_transforms(runs, options, is_for_all)
    if runs[0].sidecar_root is not None:
        import_mne_bids()
    path = Path(out_dir).expanduser().absolute()
    _check_not_outputs(runs, path)
    with unwinding_on_signals(), ExitStack() as stack:
        workers = stack.enter_context(start_workers(n_jobs, scheduler))
        folder = stack.enter_context(open_folder(path, runs[0].bids_root, overwrite))
        stack.callback(workers.close)  # before the folder is swept and given up
        if report:
            folder.require_free(REPORT)
        heads = [run for run in runs if not run.is_empty_room]
        if len(set(map(comparison_of, heads))) < len(heads):
            folder.require_free(AGREEMENT)
        tasks = [
            Task(
                run=run,
                claim=folder.claim,
                head_pos=head_pos,
                options=options,
                tracking=tracking,
                figures=report,
                overwrite=overwrite,
                progress=logger.isEnabledFor(logging.INFO),
            )
            for run in runs
        ]
        ends = Pass(tasks, workers).run(destination, is_for_all)
        return _conclude(folder, tasks, ends, workers)


def _conclude(
    folder: OutputFolder, tasks: list[Task], ends: Ends, workers: Workers
) -> list[RunResult]:
    """Write what concerns all the runs, and return their results."""
    finished = {i: end for i, end in sorted(ends.items()) if isinstance(end, Done)}
    done = [(tasks[index], end.record) for index, end in finished.items()]
    clear_stale(tasks, done)
    described = [(task.run, task.coordsystem) for task, _ in done]
    folder.write_coordsystems(coordsystem_files(described))
    agreements = compare_subjects(folder, done, workers)
    results = [_result(tasks, index, ends) for index in range(len(tasks))]
    _results.write_results(folder, tasks, results)
    if tasks[0].figures:
        _results.write_report(folder, tasks, results, ends, agreements)
    folder.list_contents()
    if kept := [path for end in finished.values() for path in end.kept] + folder.kept:
        warn(_results.kept_note(kept, most=20))
    return results


def _check_not_outputs(runs: list[Run], folder: Path) -> None:
    outputs = {(folder / run.stem).parent.resolve() for run in runs}
    for run in runs:
        if "_desc-realigned_" in run.path.name and run.path.parent.resolve() in outputs:
            raise ValueError(
                f"{run.path} is an output in this folder. Leave it out, or give "
                "another out_dir=."
            )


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


def _result(tasks: list[Task], index: int, ends: Ends) -> RunResult:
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
