"""Realign two simulated runs, and keep what the command prints and its report's top.

The picture is taken by Chromium or Chrome, which must be on the path.
"""

import contextlib
import io
import shutil
import subprocess
import tempfile
from pathlib import Path

import mne
import numpy as np
from PIL import Image

import mne_realign as mr
from mne_realign.commands._main import main

DOC = Path(__file__).resolve().parents[1]
COMMAND = "realign run1_raw.fif run2_raw.fif --report report.html"


def write_runs():
    """Record one head at two positions, the second time with a noisy channel."""
    head, rng = mr.SimulatedHead(rng=0), np.random.default_rng(0)
    dipoles = head.random_dipoles(40)
    for number, x in enumerate((-0.005, 0.005), 1):
        moments = 2e-8 * rng.standard_normal((40, 8000))
        info = head.make_info(shift=(x, 0, 0.005))
        raw = head.make_raw(info, *dipoles, moments, noise=1)
        if number == 2:
            raw.apply_function(
                lambda x: x + 3e-10 * rng.normal(size=x.size), "MEG 1142"
            )
        raw.save(f"run{number}_raw.fif")


def photograph(page, picture):
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (browser := next(filter(None, browsers), None)) is None:
        raise SystemExit("Install Chromium, which takes the picture of the report.")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking"
    shot = ["--hide-scrollbars", "--window-size=1200,1380", "--screenshot=shot.png"]
    subprocess.run([browser, *flags.split(), *shot, page.as_uri()], check=True)
    Image.open("shot.png").convert("RGB").quantize(64).save(picture, optimize=True)


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_runs()
        with contextlib.redirect_stdout(text := io.StringIO()):
            main(COMMAND.split())
        printed = f"$ mne_realign {COMMAND}\n{text.getvalue()}"
        (DOC / "results/report.out").write_text(printed, encoding="utf-8")
        photograph(Path("report.html").resolve(), DOC / "_static/report.png")
