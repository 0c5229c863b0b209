"""The report of realigned runs, which opens with those that need attention."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import mne

from .._typing import Instance
from ..io._files import PathLike
from ..movement._operator import MovingRealignment
from ..quality._agreement import Agreement
from ..quality._assess import AnyOperator, still_operator, suspects_in_use
from ..quality._record import RESIDUALS, Quality
from ._heads import draw_head_shapes
from ._instant import event_averages
from ._report import (
    COLORS,
    Html,
    add_section,
    bullets,
    element,
    join,
    new_report,
    save_report,
    table,
    to_png,
    verdict_banner,
)
from ._scenes import plot_alignment
from ._topography import plot_topographies

_OVERVIEW = {
    "movement_mm": ("Movement (mm)", ".1f"),
    "max_movement_mm": ("At most (mm)", ".1f"),
    "bad_percent": ("Bad time (%)", ".0f"),
    "expected_error_percent": ("Expected error (%)", ".1f"),
    "noise_gain": ("Noise gain", ".2f"),
    "rank": ("Rank", ".0f"),
}


@dataclass(frozen=True)
class RunReport:
    """What a report shows of one run."""

    title: str
    quality: Quality | None = None
    figures: Mapping[str, bytes] = field(default_factory=dict)  # PNG images by title
    facts: Mapping[str, str] = field(default_factory=dict)  # such as the files' names
    failure: str = ""  # why there is no output

    @property
    def outcome(self) -> str:
        """The verdict, or why there is none."""
        if self.failure:
            return "failed"
        return "not judged" if self.quality is None else self.quality.verdict

    @property
    def reasons(self) -> list[str]:
        """What is wrong, and what to do next."""
        if self.failure:
            return [self.failure]
        return [] if self.quality is None else self.quality.reasons


def draw_run(
    op: AnyOperator, before: Instance | None, after: Instance | None
) -> dict[str, bytes]:
    """Make the pictures of one run, as PNG images by title."""
    still, figures = still_operator(op), {}
    if before is not None and after is not None:
        pair = (before, after)
        if isinstance(op, MovingRealignment):
            pair = (op.course.to_judge(before), after)
        if isinstance(before, mne.io.BaseRaw):
            pair = event_averages(*pair)
        noisy = suspects_in_use(op)
        figures["Field"] = to_png(plot_topographies(*pair, exclude=noisy, show=False))
    if isinstance(op, MovingRealignment):
        figures["Movement"] = to_png(op.plot(before, show=False))
    if len(still.head_frame.points) and len(still.head_frame.owner_points):
        figures["Head shapes"] = to_png(draw_head_shapes(still.head_frame))
    figures["Sensors and sources"] = to_png(plot_alignment(op, show=False))
    title = "Noise gain" if op is still else "Noise gain of the mean position"
    return figures | {title: to_png(still.plot(show=False))}


def write_run_report(
    fname: PathLike,
    title: str,
    runs: Sequence[RunReport],
    *,
    agreements: Mapping[str, Agreement] | None = None,
    overwrite: bool,
) -> None:
    """Write the report. ``agreements`` holds what ``compare_runs`` gave, by subject."""
    report = new_report(title)
    if len(runs) == 1:
        report.add_html(_banner(runs[0]), "Verdict", tags="verdict")
    else:
        report.add_html(_attention(runs), "Verdicts", tags="verdict")
    if agreements:
        report.add_html(_agreement(agreements), "Did it help?", tags="agreement")
    if len(runs) > 1:
        report.add_html(_overview(runs), "All runs", tags="overview")
    titles: Counter[str] = Counter()
    for index, run in enumerate(runs):
        titles[run.title] += 1  # MNE would merge sections of one name
        count = titles[run.title]
        summary = join(
            element("div", id=f"run-{index}", style="scroll-margin-top: 12rem"),
            _banner(run, reasons=False) if len(runs) > 1 else "",
            _details(run),
        )
        name = run.title if count == 1 else f"{run.title} ({count})"
        tag = f"verdict-{run.outcome}".replace(" ", "-")
        add_section(report, name, summary, run.figures, tag)
    save_report(report, fname, overwrite)


def _badge(outcome: str) -> Html:
    ink = "text-dark" if outcome == "check" else "text-white"
    return element("span", outcome, css=f"badge bg-{COLORS[outcome]} {ink}")


def _link(index: int, run: RunReport) -> Html:
    return element("a", run.title, href=f"#run-{index}")


def _banner(run: RunReport, *, reasons: bool = True) -> Html:
    """Give the verdict, its reasons unless they stand above, and the other warnings."""
    listed = run.reasons if reasons else []
    if run.failure or run.quality is None:
        return verdict_banner(run.outcome, run.outcome.capitalize(), listed)
    more = [] if run.reasons else ["Every figure is within its limit."]
    if run.reasons and not reasons:
        more = [element("a", "Why, and what to do", href="#reasons")]
    if others := _other_warnings(run):
        label = element("p", element("strong", "Warnings"), css="mt-2 mb-0")
        more += [label, bullets(others)]
    return verdict_banner(run.outcome, f"Verdict: {run.outcome}", listed, *more)


def _other_warnings(run: RunReport) -> list[str]:
    warnings = run.quality.warnings if run.quality else ()
    return [text for text in warnings if text not in run.reasons]


def _attention(runs: Sequence[RunReport]) -> Html:
    """Count the verdicts, and list the failed and doubtful runs, the worst first."""
    counts = Counter(run.outcome for run in runs)
    present = [outcome for outcome in COLORS if counts[outcome]]
    tally = ", ".join(
        f"{counts[outcome]} {'to check' if outcome == 'check' else outcome}"
        for outcome in present
    )
    rows = [
        (_badge(outcome), _link(index, run), join(*_paragraphs(run.reasons)))
        for outcome in ("failed", "bad", "check")
        for index, run in enumerate(runs)
        if run.outcome == outcome
    ]
    worst = present[0] if runs else "not judged"
    banner = verdict_banner(worst, f"{len(runs)} runs: {tally}")
    header = ("Verdict", "Run", "Why, and what to do")
    anchor = element("div", id="reasons", style="scroll-margin-top: 12rem")
    return join(anchor, banner, table(rows, header) if rows else "")


def _paragraphs(texts: Sequence[str]) -> list[Html]:
    return [element("p", text, css="mb-1") for text in texts]


def _agreement(agreements: Mapping[str, Agreement]) -> Html:
    rows = [
        (
            subject,
            str(len(found.after_by_run)),
            *found.to_row().values(),
            found.conclusion,
        )
        for subject, found in agreements.items()
    ]
    header = ("Subject", "Runs", "By", "Before", "After", "Halves", "")
    first = 0 if any(agreements) else 1
    note = (
        "The correlation between a person's runs. That between the two halves of one "
        "run is the best that can be hoped for. Smoothing gets no credit."
    )
    return join(element("p", note), table([r[first:] for r in rows], header[first:]))


def _overview(runs: Sequence[RunReport]) -> Html:
    metrics = [run.quality.metrics if run.quality else {} for run in runs]
    names = [name for name in _OVERVIEW if any(name in found for found in metrics)]
    rows = [
        (
            _link(index, run),
            _badge(run.outcome),
            *(format(found[n], _OVERVIEW[n][1]) if n in found else "" for n in names),
            str(len(_other_warnings(run))) if run.quality else "",
        )
        for index, (run, found) in enumerate(zip(runs, metrics, strict=True))
    ]
    header = ("Run", "Verdict", *(_OVERVIEW[name][0] for name in names), "Warnings")
    return table(rows, header)


def _details(run: RunReport) -> Html:
    rows = [(name, text, "", "") for name, text in run.facts.items()]
    if run.quality is None:
        return table([row[:2] for row in rows])
    rows += [
        (name, value, limit, _badge(verdict) if limit or reason else "")
        for name, value, limit, verdict, reason in run.quality.findings
        if name != RESIDUALS
    ]
    return table(rows, ("", "Found", "Limit", ""))
