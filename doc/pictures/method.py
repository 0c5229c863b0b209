"""Draw the method's steps, in a slice through a simulated head, seen from the right."""

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr

mne.set_log_level("ERROR")
head = mr.SimulatedHead(rng=0)
source = head.make_info("ctf275", shift=(0, -0.006, 0.016), turn=(0.15, 0, 0))
destination = head.make_info("ctf275")
pos, ori = np.array([[0, -0.01, 0.085]]), np.array([[1.0, 0, 0]])
recorded = head.fields(source, pos, ori)
op = mr.make_realignment(source, destination)
layer = op.source_pos
lead = mr.compute_lead_field(
    mr.Grad.from_info(source), layer, head.bem, trans=head.trans
)
lead = lead.reshape(len(recorded), -1)
gram = lead @ lead.T
moments = lead.T @ np.linalg.solve(
    gram + 3e-3 * gram.diagonal().mean() * np.eye(len(gram)), recorded
)
strengths, limit = (
    np.linalg.norm(moments.reshape(-1, 3), axis=1),
    np.abs(op(recorded)).max(),
)


def near_midline(points, width):
    return np.abs(points[:, 0]) < width


def draw_sensors(ax, info, field=None):
    places = mr.Grad.from_info(info).chanpos
    shown = near_midline(places, 0.02)
    colors = {"c": "0.85"}
    if field is not None:
        colors = {
            "c": field[shown],
            "cmap": "RdBu_r",
            "vmin": -limit,
            "vmax": limit,
            "edgecolors": "k",
        }
    ax.scatter(*places[shown, 1:].T, s=70, marker="s", linewidths=0.4, **colors)


fig, axes = plt.subplots(
    1, 3, figsize=(10, 3.1), sharex=True, sharey=True, layout="constrained"
)
titles = (
    "1. The field as recorded",
    "2. A layer of dipoles explains it",
    "3. Their field at the destination",
)
shown = near_midline(layer, 0.015)
for ax, title in zip(axes, titles, strict=True):
    ax.fill(
        *layer[shown][
            np.argsort(np.arctan2(*(layer[shown] - layer.mean(0))[:, 1:].T)), 1:
        ].T,
        color="0.94",
    )
    draw_sensors(ax, source, None if ax is axes[2] else recorded[:, 0])
    ax.set(title=title, aspect="equal")
    ax.axis("off")
axes[0].plot(*pos[0, 1:], "ko")
axes[0].annotate(
    "a source", pos[0, 1:], (0, -16), textcoords="offset points", ha="center"
)
for ax in axes[1:]:
    ax.scatter(
        *layer[shown, 1:].T, s=2 + 70 * strengths[shown] / strengths.max(), c="C2"
    )
draw_sensors(axes[2], destination, op(recorded)[:, 0])
fig.savefig(Path(__file__).parents[1] / "_static" / "method.png", dpi=100)
