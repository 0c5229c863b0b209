"""The quality record of one run, which Python, the terminal, TSV and HTML all show."""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

from .._doubts import Doubt

Verdict: TypeAlias = Literal["good", "check", "bad"]

VERDICTS: tuple[Verdict, ...] = ("good", "check", "bad")
RESIDUALS = "Residuals"  # the name of the line that only the terminal shows
_FORMAT_VERSION = 1
_WIDTH = 86  # of the terminal's text, which the commands indent by two more
_METRICS = (
    "movement_mm",
    "rotation_deg",
    "max_movement_mm",
    "frame_change_mm",
    "frame_error_mm",
    "bad_seconds",
    "bad_percent",
    "expected_error_percent",
    "clearance_mm",
    "outside_percent",
    "misfit_percent",
    "noise_gain",
    "noise_gain_mag",
    "noise_gain_grad",
    "rank",
    "coil_misfit_mm",
    "change_percent",
    "brain_change_percent",
    "growth",
)


class Finding(NamedTuple):
    """One line of a quality record: what was measured, beside its limit."""

    name: str
    """What was looked at, such as "Movement"."""
    value: str
    """What was found, with its unit."""
    limit: str = ""
    """What is allowed. It is empty for a line that only informs."""
    verdict: Verdict = "good"
    """What this line alone makes of the run."""
    reason: str = ""
    """Unless it is good: what is wrong, and what to do next."""


@dataclass(frozen=True, repr=False)
class Quality:
    """Whether one realigned run can be trusted, from :func:`assess_quality`.

    Printing it gives the lines that a report shows. :doc:`/quality` explains each.

    Attributes
    ----------
    findings : tuple of tuple
        One for each thing that was looked at, with the fields ``name``, ``value``,
        ``limit``, ``verdict`` and ``reason``, all text.
    metrics : dict
        The figures as numbers, by their column in a study's table. The name ends in
        the unit. Those that do not apply are left out.
    suspects : tuple of str
        Noisy or flat channels that were used, and so spoil their neighbours.
    warnings : tuple of str
        The warnings that were given on the way.
    """

    findings: tuple[Finding, ...]
    metrics: dict[str, float]
    suspects: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    COLUMNS: ClassVar[tuple[str, ...]] = ("verdict", "reasons", *_METRICS, "suspects")

    def __repr__(self) -> str:
        doubts = ", ".join(finding.name.lower() for finding in self._doubts())
        return f"<Quality | {self.verdict}{doubts and ': '}{doubts}>"

    def __str__(self) -> str:
        return "\n".join(self.lines(residuals=False))

    @property
    def verdict(self) -> Verdict:
        """``"good"``, ``"check"`` or ``"bad"``: the worst of the findings."""
        return max((f.verdict for f in self.findings), key=VERDICTS.index)

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is not good, and what to do next; the gravest first."""
        return [finding.reason for finding in self._doubts()]

    def lines(self, *, residuals: bool = True) -> list[str]:
        """Put the record into words, for a terminal.

        Parameters
        ----------
        residuals : bool
            Whether to include the figures of :meth:`Realignment.verify`.

        Returns
        -------
        lines : list of str
            Each finding beside its limit, then the verdict and its reasons. The
            warnings are left out, since they were shown as they arose.
        """
        lines = []
        for name, value, limit, verdict, _ in self.findings:
            if residuals or name != RESIDUALS:
                mark = "" if verdict == "good" else f"  <- {verdict}"
                limit = limit and f" (limit: {limit})"
                lines.append(f"{name + ':':17} {value}{limit}{mark}")
        lines.append(f"Verdict: {self.verdict}")
        for reason in self.reasons:
            lines += textwrap.wrap(
                reason,
                _WIDTH,
                initial_indent="- ",
                subsequent_indent="  ",
                break_on_hyphens=False,
            )
        return lines

    def to_row(self) -> dict[str, str]:
        """Return the record as one row of a table.

        Returns
        -------
        row : dict
            Text for each of ``Quality.COLUMNS``, with BIDS's "n/a" for what is absent.
        """
        row = {name: f"{round(value, 2):g}" for name, value in self.metrics.items()}
        row["verdict"], row["reasons"] = self.verdict, " ".join(self.reasons)
        row["suspects"] = ", ".join(self.suspects)
        return {name: row.get(name) or "n/a" for name in self.COLUMNS}

    def to_dict(self) -> dict[str, Any]:
        """Return the record in the types that JSON holds.

        Returns
        -------
        record : dict
            For :meth:`from_dict`.
        """
        return {
            "version": _FORMAT_VERSION,
            "verdict": self.verdict,
            "findings": [finding._asdict() for finding in self.findings],
            "metrics": dict(self.metrics),
            "suspects": list(self.suspects),
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """Rebuild a record.

        Parameters
        ----------
        record : dict
            From :meth:`to_dict`.

        Returns
        -------
        quality : Quality
            The record.
        """
        with reading(record, "quality record", _FORMAT_VERSION, "Realign the run"):
            findings = tuple(Finding(**entry) for entry in record["findings"])
            if not findings or any(f.verdict not in VERDICTS for f in findings):
                raise ValueError("its verdicts are damaged")
            return cls(
                findings,
                finite_metrics(record["metrics"]),
                tuple(record["suspects"]),
                tuple(record["warnings"]),
            )

    def with_warnings(self, messages: Iterable[str]) -> Self:
        """Return a copy that also holds some warnings, each once.

        Parameters
        ----------
        messages : iterable of str
            The warnings' text. Only those of this package that say that the result may
            be wrong change the verdict, to "check" at best.

        Returns
        -------
        quality : Quality
            The copy.
        """
        messages, findings = list(messages), self.findings
        for message in messages:
            if isinstance(message, Doubt):
                findings = _with_doubt(findings, message)
        warnings = dict.fromkeys([*self.warnings, *map(str, messages)])
        return replace(self, findings=findings, warnings=tuple(warnings))

    def reworded(self, function: Callable[[str], str]) -> Self:
        """Return a copy whose reasons and warnings have passed through a function.

        Parameters
        ----------
        function : callable
            From text to text. The commands use it to name their flags.

        Returns
        -------
        quality : Quality
            The copy.
        """
        findings = tuple(f._replace(reason=function(f.reason)) for f in self.findings)
        warnings = tuple(map(function, self.warnings))
        return replace(self, findings=findings, warnings=warnings)

    def _doubts(self) -> list[Finding]:
        doubts = [finding for finding in self.findings if finding.verdict != "good"]
        return sorted(doubts, key=lambda finding: -VERDICTS.index(finding.verdict))


@contextmanager
def reading(
    record: Mapping[str, Any], what: str, newest: int, remedy: str
) -> Iterator[None]:
    """Check a saved record's version, and report a missing or wrong entry in it."""
    try:
        if (version := record["version"]) not in range(1, newest + 1):
            raise ValueError(f"it has version {version}, and we know up to {newest}")
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"This {what} cannot be read ({error}). {remedy} again."
        ) from None


def _with_doubt(findings: tuple[Finding, ...], doubt: Doubt) -> tuple[Finding, ...]:
    """Make a doubt the reason of the line that measures its topic, or add a line."""
    if doubt in [finding.reason for finding in findings]:
        return findings
    for index, finding in enumerate(findings):
        if finding.name == doubt.topic and not isinstance(finding.reason, Doubt):
            verdict = max(finding.verdict, "check", key=VERDICTS.index)
            doubted = finding._replace(verdict=verdict, reason=doubt)
            return (*findings[:index], doubted, *findings[index + 1 :])
    return (*findings, Finding(doubt.topic, "in doubt", "", "check", doubt))


def finite_metrics(metrics: Mapping[str, float]) -> dict[str, float]:
    """Drop NaN, which JSON lacks, and turn NumPy's numbers into Python's."""
    return {
        name: value if isinstance(value, int) else float(value)
        for name, value in metrics.items()
        if math.isfinite(value)
    }
