"""Print a benchmark's results, and save them where the manual takes them from.

A page shows a table with ``.. csv-table::`` and ``:file: results/NAME.csv``, and a
single figure as the substitution ``|KEY|``. No figure is typed into the manual.
"""

import csv
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[1] / "doc" / "results"


def save_table(name, header, rows):
    """Print a table whose cells are formatted already, and save it as NAME.csv."""
    table = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print()
    for row in table:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def save_figures(name, **figures):
    """Print formatted figures, and save each as the substitution ``|NAME_KEY|``."""
    print()
    for key, text in figures.items():
        print(f"{key}: {text}")
    lines = [f".. |{name}_{key}| replace:: {text}\n" for key, text in figures.items()]
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.txt").write_text("".join(lines), encoding="utf-8")
