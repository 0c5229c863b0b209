"""Measure how well each subject's runs of a task agree, before and after."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from mne.utils import logger

from .._errors import describe
from ..io._recording import read_recording
from ..pipeline._bids import entities_of
from ..quality._agreement import Agreement, compare_runs
from ..realignment.screening._sampling import thin_out
from ._folder import AGREEMENT, CACHE, OutputFolder
from ._inputs import read_json, read_run
from ._record import Record, fingerprint
from ._runs import Run
from ._sidecars import write_json
from ._steps import quietly
from ._tasks import Task
from ._workers import Workers

_MOST_RUNS = 16  # of one subject and task, which are in memory together


def comparison_of(run: Run) -> tuple[str, str]:
    """Return the subject and task. Outside BIDS, a run's task is only its name."""
    return run.subject, entities_of(run.path.name).get("task", "")


def compare_subjects(
    folder: OutputFolder, done: Iterable[tuple[Task, Record]], workers: Workers
) -> dict[str, Agreement]:
    """Log and tabulate the agreement of every set of runs that can be compared."""
    groups = defaultdict(list)
    for task, record in done:
        groups[comparison_of(task.run)].append((task, record))
    several = (
        (key, [group[i] for i in thin_out(np.arange(len(group)), _MOST_RUNS)])
        for key, group in groups.items()
        if len(group) > 1
    )
    results = dict(workers.map(_compare, several))
    found, rows = {}, []
    for (subject, name), result in sorted(results.items(), key=lambda item: item[0]):
        label = f"sub-{subject}" + (name and f"_task-{name}")
        if isinstance(result, Agreement):
            found[label] = result
            rows.append({"subject": subject, "task": name} | result.to_row())
            logger.info(f"{label}: " + "\n".join(result.lines()))
        else:
            logger.info(f"{label}: the runs were not compared. {result}")
    folder.write_table(AGREEMENT, rows)
    return found


def _compare(group: list[tuple[Task, Record]]) -> Agreement | Exception:
    """Compare runs, unless an earlier pass has. It never raises."""
    key = fingerprint([record.key for _, record in group])
    cache = group[0][0].folder / CACHE / f"{key}.json"
    with suppress(OSError, ValueError):
        return Agreement.from_dict(read_json(cache))
    try:
        with quietly():
            before = [read_run(task.run).inst for task, _ in group]
            outputs = (task.stem.with_name(record.output) for task, record in group)
            after = [read_recording(path, preload_epochs=False)[0] for path in outputs]
            agreement = compare_runs(before, after)
        cache.parent.mkdir(exist_ok=True)
        cache.unlink(missing_ok=True)
        write_json(cache, agreement.to_dict())
    except Exception as error:
        return RuntimeError(describe(error))
    return agreement
