"""Draw the picture of the README and the front page."""

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr
from mne_realign.sensors._layout import flatten

mne.set_log_level("WARNING")
head = mr.SimulatedHead(rng=0)
pos, ori = [[-0.048, 0.012, 0.055], [0.046, 0.02, 0.055]], [[0, 0.4, -1], [0, 0.3, -1]]
infos = (
    head.make_info(),
    head.make_info(shift=(0.009, -0.006, 0.01), turn=(0.1, 0.06, 0.1)),
)
first, second = (
    mne.EvokedArray(head.fields(info, pos, ori) @ [[4e-8], [4e-8]], info)
    for info in infos
)
op = mr.make_realignment(second, first)
wanted, before, after = (
    1e15 * evoked.get_data("mag")[:, 0] for evoked in (first, second, op.apply(second))
)


def error(field):
    return f"{np.linalg.norm(field - wanted) / np.linalg.norm(wanted):.0%}"


maps = {
    "Run 1": wanted,
    f"Run 2: {1e3 * op.distance:.0f} mm and {np.degrees(op.angle):.0f}° away": before,
    "Run 2, realigned": after,
    f"Difference before: {error(before)}": before - wanted,
    f"Difference after: {error(after)}": after - wanted,
}
fig, axes = plt.subplots(1, len(maps), figsize=(11, 2.6), layout="constrained")
places, limit = (
    flatten(first.info, mne.pick_types(first.info, meg="mag")),
    np.abs(wanted).max(),
)
for ax, (title, field) in zip(axes, maps.items(), strict=True):
    image, _ = mne.viz.plot_topomap(
        field,
        places,
        axes=ax,
        sphere=np.pi / 2,
        vlim=(-limit, limit),
        contours=0,
        show=False,
    )
    ax.set_title(title, fontsize="medium")
fig.colorbar(image, ax=axes, label="fT", shrink=0.7)
fig.supxlabel(
    "A simulated auditory response on Neuromag's magnetometers, without noise",
    fontsize="small",
)
fig.savefig(Path(__file__).parents[1] / "_static" / "before_after.png", dpi=110)
