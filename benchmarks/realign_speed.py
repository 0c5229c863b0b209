"""Time and memory for ten minutes of 306 channels at 1 kHz, with a still head."""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from _realign_common import displaced, fastest, own_noise
from _results import save_figures, save_table
from threadpoolctl import threadpool_limits

import mne_realign as mr

# A child's peak includes what it inherits, so a small process starts the command.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, "
    "stdout=-3); print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
)
COMMAND = [sys.executable, "-m", "mne_realign"]
JOBS = (
    "``make_realignment``",
    "Bare float64 matrix product",
    "``op.apply``",
    "``realign``, which builds and applies",
    "``realign`` with ``denoise=True``",
    "``maxwell_filter(destination=...)``",
)


def main():
    rng = np.random.default_rng(0)
    head = mr.SimulatedHead(rng=0)
    target = head.make_info(sfreq=1000.0)
    source = displaced(target, 0.01, rng)
    brain = head.fields(source, *head.random_dipoles(30))
    data = brain @ rng.normal(0, 3e-8, (30, 600_000))
    data += own_noise(target) * rng.standard_normal(data.shape)
    raw = mne.io.RawArray(data, source)
    op = mr.make_realignment(raw, target)
    jobs = (
        lambda: mr.make_realignment(raw, target),
        lambda: op.matrix @ data,
        lambda: op.apply(raw),
        lambda: mr.realign(raw, target),
        lambda: mr.realign(raw, target, denoise=True),
        lambda: mne.preprocessing.maxwell_filter(
            raw, (0, 0.01, 0.04), destination=target["dev_head_t"]
        ),
    )
    columns = []
    for threads in (1, 2):
        # They take turns, so that other load on the machine slows all alike.
        with threadpool_limits(threads):
            rounds = [[fastest(job, 1) for job in jobs[:4]] for _ in range(4)]
            slow = [fastest(job, 1) for job in jobs[4:]]
        times = np.r_[np.min(rounds, axis=0), slow]
        columns.append([f"{x:.2f} s ({x / times[1]:.2f})" for x in times])
    rows = zip(JOBS, *columns, strict=True)
    save_table("speed", ["Job", "One thread", "Two threads"], rows)
    figures = {"realign": f"{times[3]:.1f}", "maxwell": f"{times[5]:.1f}"}

    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short_raw.fif"), Path(folder, "long_raw.fif")
        raw.save(short)
        mne.concatenate_raws([mne.io.read_raw_fif(short) for _ in range(10)]).save(long)
        for minutes, path in ((10, short), (100, long)):
            command = [
                sys.executable,
                "-c",
                PEAK,
                *COMMAND,
                "realign",
                path,
                "-d",
                "neuromag",
                "--trust-position",  # the long file joins copies
            ]
            megabytes = float(subprocess.check_output(command))
            figures[f"memory_{minutes}"] = f"{megabytes:.0f}"
    save_figures("speed", **figures)


if __name__ == "__main__":
    main()
