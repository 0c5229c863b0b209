"""Sketch the device, head and MRI frames around a head, seen from the right."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Arc, Ellipse, Polygon, Rectangle

fig, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
skin = {"facecolor": "0.93", "edgecolor": "0.6"}
ax.add_patch(Polygon([(85, 15), (118, -28), (80, -35)], **skin))
ax.add_patch(Ellipse((5, 25), 200, 200, **skin))
ax.add_patch(
    Arc((0, 35), 270, 240, angle=12, theta1=15, theta2=205, color="C0", lw=6, alpha=0.4)
)
ax.add_patch(
    Rectangle((-112, -90), 245, 225, angle=0, fill=False, edgecolor="C2", ls=":")
)


def draw_axes(origin, degrees, name, color, label_at):
    for turn, letter in ((degrees, "y"), (degrees + 90, "z")):
        step = np.array([np.cos(np.radians(turn)), np.sin(np.radians(turn))])
        ax.arrow(*origin, *(28 * step), color=color, head_width=4)
        ax.text(*(origin + 42 * step), letter, color=color, ha="center", va="center")
    ax.text(*np.add(origin, label_at), name, color=color, weight="bold", ha="right")


draw_axes(np.array([-35, 62]), 12, "device", "C0", (-6, -3))
draw_axes(np.array([0, 0]), 0, "head", "C3", (-8, -3))
draw_axes(np.array([-20, -62]), 0, "MRI", "C2", (-6, -3))
ax.plot([0, 102], [0, 0], "o", color="C3")
ax.text(106, 4, "nasion", color="C3")
ax.text(6, -12, "ears", color="C3")
for y, color, text in (
    (110, "C0", "device: fixed to the helmet"),
    (25, "C3", "head: defined by three fiducials"),
    (-60, "C2", "MRI: fixed to the image"),
):
    ax.text(170, y, text, color=color, weight="bold", va="center")
for y, style, text in (
    (67, "<-", "dev_head_t, which\nrealignment replaces"),
    (-18, "<->", "trans, which\ncoregister refines"),
):
    ax.annotate("", (185, y + 30), (185, y - 30), arrowprops={"arrowstyle": style})
    ax.text(195, y, text, va="center")
ax.set(xlim=(-145, 350), ylim=(-95, 165), aspect="equal")
ax.axis("off")
fig.savefig(Path(__file__).parents[1] / "_static" / "frames.png", dpi=100)
