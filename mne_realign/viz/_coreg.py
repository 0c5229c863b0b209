"""The report on a coregistration."""

from .._errors import reword
from ..coreg._result import Coregistration
from ..io._files import PathLike
from ._report import Html, Section, to_png, verdict_banner, write_report
from ._scenes import plot_coregistration

_CAUTION = (
    "This method is experimental: its gain is shown in simulation only, and no check "
    "here sees a distorted MRI. Compare the correction with what else you know of the "
    "head's position."
)
_DOUBTFUL_CORTEX = (
    "The data do not confirm the cortex. Check that the MRI is this person's."
)


def report_coregistration(
    fname: PathLike, fit: Coregistration, name: str, *, overwrite: bool
) -> None:
    """Write the report on the fit to the recording called ``name``."""
    facts = {heading: reword(text) for heading, text in fit.describe().items()}
    banner = _verdict(fit, facts.pop("Outcome"), facts.pop("Doubt", ""))
    figures = {"Cortex in the helmet": to_png(plot_coregistration(fit, show=False))}
    if len(fit.history):
        figures["Score along each axis"] = to_png(fit.plot(show=False))
    section = Section(name, {"Method": fit.method} | facts, figures)
    write_report(fname, "Coregistration", [section], banner=banner, overwrite=overwrite)


def _verdict(fit: Coregistration, outcome: str, about_frames: str) -> Html:
    """Say whether to use the new transform, and why."""
    doubts = [about_frames] if about_frames else []
    if not fit.informative:
        heading = "Verdict: no correction"
        return verdict_banner("check", heading, [outcome, *doubts])
    if not fit.cortex_confirmed:
        doubts.append(_DOUBTFUL_CORTEX)
    verdict = "check" if doubts else "good"
    return verdict_banner(verdict, f"Verdict: {verdict}", [outcome, *doubts, _CAUTION])
