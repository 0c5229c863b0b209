"""Draw a simulated movement, and a steady response before and after following it."""

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr

mne.set_log_level("ERROR")
head = mr.SimulatedHead(conductor="sphere", rng=0)
info, rng = head.make_info(sfreq=100.0), np.random.default_rng(0)

seconds = np.arange(60)
depths = np.interp(
    seconds, [0, 10, 22, 34, 38, 42, 46, 59], [0, 1, 9, 12, 27, 27, 8, 6]
)
depths = 1e-3 * (depths + 0.3 * rng.standard_normal(60) * (seconds > 0))
table = np.zeros((60, 10))
for row, (second, depth) in enumerate(zip(seconds, depths, strict=True)):
    moved = head.make_info(shift=(0, 0, depth), turn=(4 * depth, 0, 0))
    matrix = moved["dev_head_t"]["trans"]
    table[row, :8] = (
        second,
        *mne.transforms.rot_to_quat(matrix[:3, :3]),
        *matrix[:3, 3],
        1,
    )

moments = 5e-8 * np.sin(2 * np.pi * 10 * np.arange(6000) / 100)[np.newaxis]
raw = head.make_raw(
    info, [[0.03, 0.01, 0.08]], [[0, 1, 0]], moments, head_pos=table, noise=0.2
)
table[16:18, 4] += 0.02  # two fits go astray
table = np.delete(table, np.s_[51:55], axis=0)  # and four fail
op = mr.make_moving_realignment(raw, info, table)

fig, (top, bottom) = plt.subplots(
    2, figsize=(7.5, 4.2), sharex=True, layout="constrained"
)
top.plot(op.times, 1e3 * op.distances, "k.-", markersize=3, linewidth=1)
top.set(ylabel="From the\ndestination (mm)", ylim=(0, 38))
strongest = raw.get_data("grad").std(axis=1).argmax()
for inst, label in ((raw, "As recorded"), (op.apply(raw), "Realigned")):
    sizes = inst.get_data("grad")[strongest].reshape(60, -1).std(axis=1)
    bottom.plot(seconds + 0.5, 1e13 * sizes, label=label)
bottom.set(xlabel="Time (s)", ylabel="A steady response\n(fT/cm, RMS)", xlim=(0, 60))
bottom.set_ylim(0, 1.15 * bottom.get_ylim()[1])
bottom.legend(loc="lower left", frameon=False)
for mark, text in zip(op.annotations, ("outliers", "too far", "lost"), strict=True):
    start, length = mark["onset"], mark["duration"]
    top.text(start + length / 2, 34, text, ha="center")
    for ax in (top, bottom):
        ax.axvspan(start, start + length, color="0.88", zorder=0)
fig.savefig(Path(__file__).parents[1] / "_static" / "movement.png", dpi=100)
