"""What became of each run, for Python, the table and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .._errors import describe, reword
from .._names import list_names
from ..quality._agreement import Agreement
from ..quality._record import Quality
from ._folder import REPORT, STALE, TABLE, OutputFolder
from ._tasks import Done, Task

_MOST_PICTURED = 20  # runs in a report, which is built and opened in one piece
_WORST_FIRST = ("bad", "check", "good")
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
    warnings = [text for text in quality.warnings if text not in quality.reasons]
    between_arrays = dict.fromkeys(("movement_mm", "rotation_deg"), float("nan"))
    return RunResult(
        run.subject,
        run.path,
        task.stem.with_name(end.record.output),
        "up to date" if end.skipped else "done",
        " ".join(warnings + [kept_note(end.kept)] * bool(end.kept)),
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


def kept_note(kept: Sequence[Path], most: int = 5) -> str:
    """Tell the user which files were moved to stale/."""
    return (
        f"Kept {list_names([path.name for path in kept], most)} in {STALE}/, as "
        "changed since the study wrote there, or from another program or release."
    )


def summary_lines(task: Task, end: Done | Exception) -> list[str]:
    """Describe how a run went, for the terminal."""
    result = run_result(task, end)
    start = f"sub-{result.subject}, {result.input.name}: {result.status}."
    if result.quality is None or isinstance(end, Exception):
        return [f"{start} {result.message}"]
    notes = result.quality.reasons
    notes += [f"Warning: {x}" for x in result.quality.warnings if x not in notes]
    notes += [kept_note(end.kept)] if end.kept else []
    return [f"{start} Verdict: {result.verdict}", *(f"  - {note}" for note in notes)]


def write_results(
    folder: OutputFolder, tasks: Sequence[Task], results: Sequence[RunResult]
) -> None:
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
    folder.write_table(TABLE, rows)


def write_report(
    folder: OutputFolder,
    tasks: Sequence[Task],
    results: Sequence[RunResult],
    ends: Mapping[int, Done | Exception],
    agreements: Mapping[str, Agreement],
) -> None:
    """Write the study's report, which opens with the runs that need attention."""
    from ..viz._run_report import RunReport, write_run_report

    judged = [index for index, result in enumerate(results) if result.verdict]
    judged.sort(key=lambda index: _WORST_FIRST.index(results[index].verdict))
    pictured, reports = set(judged[:_MOST_PICTURED]), []
    for index, (task, result) in enumerate(zip(tasks, results, strict=True)):
        facts, end = {"Input": result.input.name}, ends.get(index)
        if isinstance(end, Done):
            pictures, figures = task.stem.parent.with_name("figures"), {}
            if index in pictured:
                figures = {
                    title: (pictures / Path(name).name).read_bytes()
                    for title, name in end.record.figures.items()
                }
            else:
                facts["Pictures"] = f"{pictures.relative_to(folder.path).as_posix()}/"
            facts |= {"Empty room": task.room.path.name} if task.room else {}
            reports.append(RunReport(task.run.label, result.quality, figures, facts))
        elif end is not None:
            failure = task.without_folders(result.message)
            reports.append(RunReport(task.run.label, facts=facts, failure=failure))
    with folder.replacing(REPORT) as path:
        write_run_report(
            path, "Realigned study", reports, agreements=agreements, overwrite=True
        )


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a cell for a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@")) else cell
