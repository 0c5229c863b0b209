"""Rerun the benchmarks behind the README, and rewrite its figures from their output.

With --all, run every benchmark of the manual and redraw its pictures. With --readme,
only rewrite the README. Set MNE_REALIGN_DATA, and leave the machine idle.
"""

import argparse
import csv
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
README, DOC = HERE.parent / "README.md", HERE.parent / "doc"
HEADLINES = (
    "realign_accuracy",
    "realign_sources",
    "realign_comparisons",
    "realign_benefit",
    "realign_movement",
    "realign_speed",
    "match_heads",
    "coreg_guard",
)
OTHERS = (
    "realign_denoise",
    "realign_real",
    "realign_suspects",
    "vendors",
    "quality_verdicts",
    "quality_verdicts --positions",
    "quality_agreement",
    "coreg_accuracy",
    "coreg_pooling",
    "coreg_real",
    "coreg_speed",
    "command_memory",
    "fif_edits",
    "patch_info",
)
REGION = re.compile(r"(<!-- From benchmarks/headlines.md -->\n).*?(<!-- End -->)", re.S)


def figure(reference):
    """Look up a saved ``KEY``, or ``TABLE; ROW; COLUMN`` in the first such row."""
    name, *cell = reference.split("; ")
    if cell:
        with (DOC / "results" / f"{name}.csv").open(encoding="utf-8") as file:
            header, *rows = csv.reader(file)
        row = next(row for row in rows if row[0] == cell[0])
        return row[header.index(cell[1])]
    saved = "".join(path.read_text("utf-8") for path in DOC.glob("results/*.txt"))
    (text,) = re.findall(rf"\|{name}\| replace:: (.*)", saved)
    return text


def with_figures(readme):
    """Return the README's text, with the saved figures in its marked region."""
    template = (HERE / "headlines.md").read_text("utf-8")
    filled = re.sub(r"\{(.+?)\}", lambda found: figure(found[1]), template)
    (_,) = REGION.findall(readme)
    return REGION.sub(lambda found: found[1] + filled + found[2], readme)


def run(script, *arguments):
    print(f"\n== {script.name}", *arguments, flush=True)
    # The ratios to peers are for one thread, unless a benchmark says otherwise.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, script, *arguments], env=environment, check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--readme", action="store_true")
    args = parser.parse_args()
    if not args.readme:
        for name, *arguments in map(str.split, HEADLINES + OTHERS * args.all):
            run(HERE / f"{name}.py", *arguments)
        for script in DOC.glob("pictures/*.py" if args.all else "pictures/accuracy.py"):
            run(script)
    README.write_text(with_figures(README.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
