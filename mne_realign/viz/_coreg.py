"""The report on a coregistration."""

from ..coreg._result import Coregistration
from ..io._files import PathLike
from ._report import Section, to_png, write_report
from ._scenes import plot_coregistration


def report_coregistration(
    fname: PathLike, fit: Coregistration, name: str, *, overwrite: bool
) -> None:
    """Write the report on the fit to the recording called ``name``."""
    facts = {"Method": fit.method, "Outcome": fit.summary().splitlines()[0]}
    if fit.informative:
        facts |= fit._describe_axes()
    figures = {"Cortex in the helmet": to_png(plot_coregistration(fit, show=False))}
    if fit._score is not None:
        figures["Score along each axis"] = to_png(fit.plot(show=False))
    write_report(
        fname, "Coregistration", [Section(name, facts, figures)], overwrite=overwrite
    )
