"""The head's movement over time, and what it costs."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from mne.viz.utils import plt_show

from ._course import Course
from .tracking._screening import UNKNOWN

_MOST_DOTS = 200  # more would hide the line


def draw_movement(
    course: Course,
    gains: np.ndarray,
    misfit: tuple[np.ndarray, np.ndarray] | None,
    show: bool,
) -> Figure:
    """Draw the distance, the noise gain and any misfit, with bad stretches shaded."""
    trajectory, limit = course.trajectory, 1e3 * course.options.max_distance
    times, spans, bad = trajectory.times, trajectory.spans, trajectory.bad
    curves = [
        ("Distance (mm)", times, 1e3 * course.distances),
        ("Noise gain", times, gains),
    ]
    if misfit is not None:
        curves.append(("Misfit (%)", *misfit))
    fig, axes = plt.subplots(
        len(curves),
        figsize=(8, 0.9 + 1.6 * len(curves)),
        sharex=True,
        layout="constrained",
    )
    for ax, (label, x, values) in zip(axes, curves, strict=True):
        ax.plot(x, values, ".-" if len(x) < _MOST_DOTS else "-", markersize=3)
        ax.set(ylabel=label, ylim=(0, 1.15 * np.nanmax(values) or 1))
    axes[0].set_title("Head position, against the destination")
    if limit < axes[0].get_ylim()[1]:
        axes[0].axhline(limit, color="k", linestyle="--", linewidth=1, label="Limit")
    kinds = sorted({stretch.description for stretch in bad})
    for number, kind in enumerate(kinds):
        bars = [(a, b - a) for a, b, description in bad if description == kind]
        for ax in axes:
            ax.broken_barh(
                bars,
                (0, 1),
                transform=ax.get_xaxis_transform(),
                color="C7" if kind == UNKNOWN else f"C{number + 1}",
                alpha=0.3,
                label=kind if ax is axes[0] else None,
            )
    if axes[0].get_legend_handles_labels()[0]:
        fig.legend(loc="outside lower center", fontsize="small", ncols=3, frameon=False)
    axes[-1].set(xlabel="Time (s)", xlim=(spans.min(), spans.max()))
    plt_show(show)
    return fig
