"""Draw the score of a coregistration along each axis."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from mne.viz.utils import plt_show
from scipy.interpolate import CubicSpline

from ._pose import AXES

_LABELS = {
    "evidence": "Misfit (lower is better)",
    "sam": "SAM's score (higher is better)",
}


def plot_profiles(
    places: np.ndarray,
    scores: np.ndarray,
    pose: np.ndarray,
    errors: np.ndarray,
    halves: np.ndarray,
    *,
    method: str,
    title: str,
    show: bool,
) -> Figure:
    """Draw one panel per axis. ``places`` and ``scores`` have a row for each."""
    fig, panels = plt.subplots(2, 3, sharey=True, figsize=(8, 5), layout="constrained")
    for axis, panel in enumerate(panels.flat):
        if np.isfinite(scores[axis]).all():
            dense = np.linspace(*places[axis, [0, -1]])
            panel.plot(dense, CubicSpline(places[axis], scores[axis])(dense), "0.6")
        panel.plot(places[axis], scores[axis], "k.")
        panel.axvline(0, color="C1", linestyle="--", label="Start")
        for index, value in enumerate(halves[:, axis]):
            label = None if index else "Halves of the data"
            panel.axvline(value, color="C2", linestyle=":", label=label)
        if np.isfinite(errors[axis]):
            panel.axvline(pose[axis], color="C0", label="Correction")
            band = pose[axis] + 2 * errors[axis] * np.array([-1, 1])
            panel.axvspan(*band, color="C0", alpha=0.2, lw=0, label="2 standard errors")
        panel.set_xlabel(f"{AXES[axis]} ({'mm' if axis < 3 else 'degrees'})")
    fig.supylabel(_LABELS[method], fontsize="medium")
    fig.legend(
        *panel.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    fig.suptitle(title)
    plt_show(show)
    return fig
