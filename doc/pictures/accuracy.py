"""Draw the error against the size of the move, from the benchmark's saved tables."""

import csv
import re
from pathlib import Path

import matplotlib.pyplot as plt

DOC = Path(__file__).parents[1]
STYLES = {
    "Nothing": ("0.6", ":"),
    "maxwell_filter": ("C1", "--"),
    "Field map": ("C2", "--"),
    "ft_megrealign": ("C4", "--"),
    "Denoise": ("C9", "-"),
    "Default": ("C0", "-"),
}
TITLES = {
    "noisy": "Single samples, with their noise",
    "clean": "Once the noise is averaged away",
}

fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (name, title) in zip(axes, TITLES.items(), strict=True):
    with (DOC / "results" / f"accuracy_{name}.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if "Neuromag," in row["Case"]]
    moves = [int(re.search(r"\d+", row["Case"])[0]) for row in rows]
    for method, (color, line) in STYLES.items():
        errors = [float(row[method]) for row in rows]
        ax.semilogy(moves, errors, line, color=color, marker=".", label=method)
    ax.set(title=title, xlabel="Move (mm), simulated on Neuromag", xticks=moves)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
axes[0].set_ylabel("Error of the field (%)")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
fig.savefig(DOC / "_static" / "accuracy.png", dpi=100)
