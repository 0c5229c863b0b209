"""The score of a coregistration along each axis, and its report."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from mne.viz.utils import plt_show
from scipy.interpolate import CubicSpline

from ..coreg._pose import AXES, matrix_pose
from ..coreg._result import Coregistration
from ..io._files import PathLike
from ._report import Section, to_png, write_report
from ._scenes import plot_coregistration

_LABELS = {
    "evidence": "Misfit (lower is better)",
    "sam": "SAM's score (higher is better)",
}


def plot_profiles(
    fit: Coregistration, places: np.ndarray, scores: np.ndarray, *, show: bool
) -> Any:
    """Draw one panel per axis. ``places`` and ``scores`` have a row for each."""
    fig, panels = plt.subplots(2, 3, sharey=True, figsize=(8, 5), layout="constrained")
    end = matrix_pose(fit.candidate["trans"], fit.pivot)
    for axis, panel in enumerate(panels.flat):
        if np.isfinite(scores[axis]).all():
            dense = np.linspace(*places[axis, [0, -1]])
            panel.plot(dense, CubicSpline(places[axis], scores[axis])(dense), "0.6")
        panel.plot(places[axis], scores[axis], "k.")
        panel.axvline(0, color="C1", linestyle="--", label="Start")
        panel.axvline(end[axis], color="C0", label="End of the search")
        if fit.informative:
            band = end[axis] + 2 * fit.uncertainty[axis] * np.array([-1, 1])
            panel.axvspan(*band, color="C0", alpha=0.2, lw=0, label="2 standard errors")
        panel.set_xlabel(f"{AXES[axis]} ({'mm' if axis < 3 else 'degrees'})")
    fig.supylabel(_LABELS[fit.method], fontsize="medium")
    fig.legend(
        *panel.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    fig.suptitle(
        f"Head to MRI changed by {fit.distance_mm:.1f} mm and {fit.angle_deg:.1f}°"
        if fit.informative
        else "Not informative: the start was kept"
    )
    plt_show(show)
    return fig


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
