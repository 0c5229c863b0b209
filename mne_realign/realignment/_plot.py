"""The map of an operator's noise gain."""

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from mne.viz.utils import plt_show

from ..sensors._layout import flatten, merge_sites
from ._records import Operator, channel_gains, fitted_matrix, gains_by_type

_TITLES = {"mag": "Magnetometers or axial gradiometers", "grad": "Planar gradiometers"}


def draw_noise_gain(op: Operator, show: bool) -> Figure:
    """Draw each output sensor's noise gain, with a panel for each channel type."""
    info, gains = op.outputs.info, channel_gains(op, fitted_matrix(op))
    by_name = dict(zip(op.outputs.names, gains, strict=True))
    by_type = gains_by_type(op, gains)
    fig, axes = plt.subplots(
        1,
        len(by_type),
        figsize=(1 + 3.6 * len(by_type), 3.8),
        squeeze=False,
        layout="constrained",
    )
    norm = CenteredNorm(1, 1)
    for ax, (kind, gain) in zip(axes[0], by_type.items(), strict=True):
        picks = mne.pick_types(info, meg=kind, ref_meg=False, exclude=())
        values = np.array([by_name[info["ch_names"][pick]] for pick in picks])
        places, values = merge_sites(flatten(info, picks), values)
        dots = ax.scatter(
            *places.T,
            c=values,
            s=70,
            cmap="RdBu_r",
            norm=norm,
            edgecolors="0.5",
            linewidths=0.4,
        )
        title = f"{_TITLES[kind]}\n{gain:.2f} overall, up to {values.max():.1f}"
        ax.set(title=title, aspect="equal")
        ax.title.set_fontsize("medium")
        ax.set_axis_off()
    fig.colorbar(dots, ax=axes, label="Noise after / before", extend="max", shrink=0.8)
    fig.suptitle("Noise gain (from above, nose up)")
    plt_show(show)
    return fig
