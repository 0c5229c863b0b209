"""Measure the peak memory of ``study`` and of ``realign`` on Epochs, on Linux.

python benchmarks/command_memory.py [study] [epochs]

The studies have four short averages for each subject, at random positions. A
small layer of dipoles keeps them quick. The largest has few channels and no
report, since a run's pictures take a second. They take about eight CPU minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from _results import save_table

RUNS_PER_SUBJECT = 4
# The flags, the channels, and the numbers of runs.
STUDIES = (
    ("-d mean", slice(2, None, 9), (20, 1000)),
    ("-d grand-mean --report", slice(None), (20, 60)),
)


def peak_megabytes(*words):
    """Run a command, and return the peak of the largest of its processes."""
    command = [sys.executable, "-m", "mne_realign", *map(str, words)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert not process.returncode, words
    return usage.ru_maxrss * 1024 / 1e6


def apart(function, *args):
    """Work in another process, since a command inherits this one's peak."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


def simulate(n_times):
    import mne

    import mne_realign as mr

    mne.set_log_level("ERROR")
    head = mr.SimulatedHead(conductor="sphere", rng=0)
    info = head.make_info()
    return info, 1e-8 * head.fields(info, *head.random_dipoles(n_times))


def write_runs(folder, count, picks):
    import mne
    import numpy as np

    info, fields = simulate(20)
    evoked, rng = mne.EvokedArray(fields, info).pick(picks), np.random.default_rng(0)
    home, paths = info["dev_head_t"]["trans"][:3, 3].copy(), []
    for index in range(count):
        subject, run = divmod(index, RUNS_PER_SUBJECT)
        evoked.info["dev_head_t"]["trans"][:3, 3] = home + rng.normal(0, 0.002, 3)
        paths.append(folder / f"sub-{subject}_task-a_run-{run}-ave.fif")
        evoked.save(paths[-1], overwrite=True)
    return paths, len(evoked.ch_names)


def write_epochs(path, n_trials):
    import mne
    import numpy as np

    info, fields = simulate(20)
    moments = np.random.default_rng(0).standard_normal((n_trials, 20, 1000))
    mne.EpochsArray(fields @ moments, info).save(path)


def measure_studies(folder):
    rows = []
    for flags, picks, counts in STUDIES:
        paths, n_channels = apart(write_runs, folder, max(counts), picks)
        peaks = []
        for count in counts:
            words = ["-o", folder / f"out{len(rows)}", "--n-dipoles", 162]
            words += flags.split()
            peaks.append(peak_megabytes("study", *paths[:count], *words))
            figures = f"{peaks[-1]:.0f}", f"{peaks[-1] / peaks[0]:.2f}"
            rows.append([f"``{flags}``", n_channels, count, *figures])
            print(*rows[-1], flush=True)
    header = ["Flags", "Channels", "Runs", "Peak (MB)", "Over that of 20"]
    save_table("memory_study", header, rows)


def measure_epochs(folder):
    rows = []
    for n_trials in (36, 362):
        apart(write_epochs, path := folder / f"trials{n_trials}-epo.fif", n_trials)
        size = path.stat().st_size / 1e6
        peak = peak_megabytes("realign", path, "--position", 0, 10, 45)
        rows.append([f"{size:.0f}", f"{peak:.0f}", f"{peak / (2 * size):.2f}"])
    header = ["File (MB)", "Peak (MB)", "Over the data in double precision"]
    save_table("memory_epochs", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", nargs="*", default=["study", "epochs"])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if "study" in args.what:
            measure_studies(Path(scratch))
        if "epochs" in args.what:
            measure_epochs(Path(scratch))
