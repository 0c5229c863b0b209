"""The head's movement over time, and what it costs."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from mne.viz.utils import plt_show

from ..movement._operator import MovingRealignment


def plot_movement(op: MovingRealignment, inst: Any = None, *, show: bool = True) -> Any:
    """Plot the head's distance, the noise gain and the residual over time.

    Parameters
    ----------
    op : MovingRealignment
        The operator.
    inst : Raw | Epochs | None
        The data before realignment. Without them there is no residual.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure, with bad stretches shaded.
    """
    curves = [
        ("Distance (mm)", op.times, 1e3 * op.distances),
        ("Noise gain", op.times, op.position_noise_gain),
    ]
    if inst is not None:
        curves.append(("Misfit (%)", *op.residuals_over_time(inst)))
    fig, axes = plt.subplots(
        len(curves),
        figsize=(8, 0.6 + 1.6 * len(curves)),
        sharex=True,
        layout="constrained",
    )
    for ax, (label, times, values) in zip(axes, curves, strict=True):
        ax.plot(times, values, ".-", markersize=3)
        ax.set(ylabel=label, ylim=(0, 1.15 * np.nanmax(values) or 1))
    axes[0].axhline(1e3 * op.max_distance, color="C3", linestyle="--", label="Limit")
    axes[0].set(
        ylim=(0, 1150 * max(op.max_distance, op.distances.max())),
        title="Head position, against the destination",
    )
    span = axes[0].get_xlim()
    labels = {stretch["description"] for stretch in op.annotations}
    colors = dict(zip(sorted(labels), ("C3", "C7"), strict=False))
    for stretch in op.annotations:
        name, onset = stretch["description"], stretch["onset"]
        for ax in axes:
            legend = name if name in labels and ax is axes[0] else None
            ax.axvspan(
                onset,
                min(onset + stretch["duration"], span[1]),
                color=colors[name],
                alpha=0.15,
                label=legend,
            )
        labels.discard(name)
    axes[0].legend(loc="upper left", fontsize="small", ncols=3)
    axes[-1].set(xlabel="Time (s)", xlim=span)
    plt_show(show)
    return fig
