"""What became of each run, for Python, the table and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .._errors import describe, reword
from ..quality._agreement import Agreement
from ..quality._record import Quality
from ._sidecars import write_table
from ._tasks import Done, Task

TABLE, REPORT = "realignment.tsv", "report.html"
# The table's first columns, in the order that scripts know. The rest follow.
_COLUMNS = (
    "subject",
    "input",
    "status",
    "movement_mm",
    "rotation_deg",
    "max_movement_mm",
    "bad_seconds",
    "misfit_percent",
    "noise_gain",
    "rank",
    "message",
    "output",
    *Quality.COLUMNS,
    "empty_room",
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
        ``"done"``, ``"up to date"``, ``"failed"``, or ``"empty room"``, which has no
        output of its own but is realigned with each of its runs.
    message : str
        Why it failed, or its warnings.
    metrics : dict
        The figures of the study's table, by column.
    quality : Quality | None
        The verdict, its reasons, and each figure beside its limit.
    empty_room : pathlib.Path | None
        The run's empty room, realigned just as the run was.
    """

    subject: str
    input: Path
    output: Path | None
    status: str
    message: str
    metrics: dict[str, float]
    quality: Quality | None = None
    empty_room: Path | None = None

    @property
    def verdict(self) -> str | None:
        """``"good"``, ``"check"`` or ``"bad"``, or None if there is no output."""
        return self.quality.verdict if self.quality else None


def run_result(task: Task, end: Done | Exception) -> RunResult:
    """Describe a run that has been realigned, or has failed."""
    run = task.run
    if isinstance(end, Exception):
        return RunResult(
            run.subject, run.path, None, "failed", reword(describe(end)), {}
        )
    quality, room = end.quality.reworded(reword), end.record.empty_room
    between_arrays = dict.fromkeys(("movement_mm", "rotation_deg"), float("nan"))
    return RunResult(
        run.subject,
        run.path,
        task.stem.with_name(end.record.output),
        "up to date" if end.skipped else "done",
        " ".join(quality.warnings),
        between_arrays | quality.metrics,
        quality,
        task.stem.with_name(room) if room else None,
    )


def room_result(room: Task, served: Sequence[Task]) -> RunResult:
    """Describe an empty room, given the runs that it was realigned with."""
    message = "No run was realigned with it."
    if served:
        message = f"Realigned with {', '.join(task.run.label for task in served)}."
    return RunResult(room.run.subject, room.run.path, None, "empty room", message, {})


def summary_lines(result: RunResult) -> list[str]:
    """Put a run's end into words, for the terminal."""
    if result.quality is None:
        return [f"{result.input.name}: {result.status}. {result.message}"]
    notes = result.quality.reasons + [f"Warning: {x}" for x in result.quality.warnings]
    return [
        f"{result.input.name}: {result.status}. Verdict: {result.verdict}",
        *(f"  - {note}" for note in notes),
    ]


def write_results(tasks: Sequence[Task], results: Sequence[RunResult]) -> None:
    """Write the study's table."""
    rows = []
    for task, result in zip(tasks, results, strict=True):
        row = dict.fromkeys(_COLUMNS, "")
        row |= result.quality.to_row() if result.quality else {}
        row |= {
            "subject": result.subject,
            "input": result.input.name,
            "status": result.status,
            "message": task.without_folders(result.message),
        }
        for name, path in (
            ("output", result.output),
            ("empty_room", result.empty_room),
        ):
            row[name] = path.relative_to(task.folder).as_posix() if path else ""
        rows.append({name: _as_text(cell) for name, cell in row.items()})
    write_table(tasks[0].folder / TABLE, rows)


def write_report(
    tasks: Sequence[Task],
    results: Sequence[RunResult],
    ends: Mapping[int, Done | Exception],
    agreements: Mapping[str, Agreement],
) -> None:
    """Write the study's report, which opens with the runs that need attention."""
    from ..viz._run_report import RunReport, write_run_report

    reports = []
    for index, (task, result) in enumerate(zip(tasks, results, strict=True)):
        facts, end = {"Input": result.input.name}, ends.get(index)
        if isinstance(end, Done):
            folder = task.stem.parent.with_name("figures")
            figures = {
                title: (folder / Path(name).name).read_bytes()
                for title, name in end.record.figures.items()
            }
            facts |= {"Empty room": task.room.path.name} if task.room else {}
            reports.append(RunReport(task.run.label, result.quality, figures, facts))
        elif end is not None:
            failure = task.without_folders(result.message)
            reports.append(RunReport(task.run.label, facts=facts, failure=failure))
    write_run_report(
        tasks[0].folder / REPORT,
        "Realigned study",
        reports,
        agreements=agreements,
        overwrite=True,
    )


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a cell for a formula, or a quote as its start."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", '"')) else cell
