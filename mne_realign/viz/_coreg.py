"""The report on a coregistration."""

from .._errors import reword
from ..coreg._result import Coregistration
from ..io._files import PathLike
from ._report import Section, to_png, write_report
from ._scenes import plot_coregistration

_CAUTION = (
    "The gain in accuracy is proven in simulation only. Halves that agree do not rule "
    "out an error that both share, such as a distorted MRI. Compare the correction "
    "with what else you know of the head's position."
)


def report_coregistration(
    fname: PathLike, fit: Coregistration, name: str, *, overwrite: bool
) -> None:
    """Write the report on the fit to the recording called ``name``."""
    facts = {"Method": fit.method} | {
        heading: reword(text) for heading, text in fit.describe().items()
    }
    facts["Caution"] = _CAUTION
    figures = {"Cortex in the helmet": to_png(plot_coregistration(fit, show=False))}
    if len(fit.history):
        figures["Score along each axis"] = to_png(fit.plot(show=False))
    write_report(
        fname, "Coregistration", [Section(name, facts, figures)], overwrite=overwrite
    )
