"""Time and memory for ten minutes of 306 channels at 1 kHz, with a still head."""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from _realign_common import displaced, fastest, own_noise

import mne_realign as mr

# A child's peak includes what it inherits, so a small process starts the command.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, "
    "stdout=-3); print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
)
COMMAND = [sys.executable, "-m", "mne_realign"]


def main():
    rng = np.random.default_rng(0)
    head = mr.SimulatedHead(rng=0)
    target = head.make_info(sfreq=1000.0)
    source = displaced(target, 0.01, rng)
    brain = head.fields(source, *head.random_dipoles(30))
    data = brain @ rng.normal(0, 3e-8, (30, 600_000))
    data += own_noise(target) * rng.standard_normal(data.shape)
    raw = mne.io.RawArray(data, source)
    first = fastest(lambda: mr.make_realignment(raw, target), 1)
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
    # They take turns, so that a busy spell on the machine slows all alike.
    rounds = [[fastest(job, 1) for job in jobs] for _ in range(3)]
    build, product, apply, whole, denoised, peer = np.min(rounds, axis=0)
    usage = fastest(
        lambda: subprocess.run([*COMMAND, "--help"], capture_output=True), 5
    )
    print(
        f"building: {build:.2f} s ({first:.2f} s the first time, with imports); "
        f"--help: {usage:.2f} s"
    )
    print(f"bare product {product:.2f} s, maxwell_filter {peer:.2f} s")
    for name, seconds in (
        ("op.apply", apply),
        ("realign", whole),
        ("denoise", denoised),
    ):
        print(
            f"{name}: {seconds:.2f} s, {seconds / product:.2f} x the product, "
            f"{peer / seconds:.1f} x as fast as maxwell_filter"
        )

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
            ]
            megabytes = float(subprocess.check_output(command))
            print(f"the command on {minutes} minutes: peak memory {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
