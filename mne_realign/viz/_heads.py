"""Two sessions' head shapes, before and after their frames are matched."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from mne.transforms import apply_trans

from .._geometry import HEAD_CENTER
from ..realignment.arrays.heads._frame import HeadFrame

# Each view: the axis that it looks along, and those to the right and upward.
_VIEWS = {"From the side": (0, 1, 2), "From behind": (1, 0, 2), "From above": (2, 0, 1)}
_HALF_SLICE = 0.02  # metres; a whole head's points would hide its outline
_ABOVE_EARS = HEAD_CENTER + np.array([0, 0, 0.015])


def draw_head_shapes(frame: HeadFrame) -> Figure:
    """Draw three slices through the points of a session and of the frame's owner."""
    fig, rows = plt.subplots(2, 3, figsize=(9, 6), layout="constrained")
    matched = apply_trans(frame.change, frame.points)
    for axes, when, points in zip(
        rows, ("Before", "After"), (frame.points, matched), strict=True
    ):
        for ax, (title, (depth, *plane)) in zip(axes, _VIEWS.items(), strict=True):
            # Both rows show the same points, so that the eye can follow them.
            for shown, chosen_by, label, style in (
                (frame.owner_points, frame.owner_points, "Common frame", "oC0"),
                (points, matched, "This session", "xC1"),
            ):
                near = np.abs(chosen_by - _ABOVE_EARS)[:, depth] < _HALF_SLICE
                ax.plot(*1e3 * shown[near][:, plane].T, style, ms=3.5, label=label)
            ax.set(aspect="equal", title=f"{when}, {title.lower()}")
            ax.set(xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
    for before, after in rows.T:
        after.sharex(before)
        after.sharey(before)
        before.autoscale()
    fig.legend(
        *rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2
    )
    error = f" ± {1e3 * frame.error:.1f}" if np.isfinite(frame.error) else ""
    fig.suptitle(f"The head frames were {1e3 * frame.distance:.1f}{error} mm apart")
    return fig
