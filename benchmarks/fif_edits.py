"""Time each edit of a raw file against copying and syncing it, and trace its memory.

python benchmarks/fif_edits.py [--megabytes 500] [--folder DIR]
"""

import argparse
import os
import shutil
import tempfile
import time
import tracemalloc
from pathlib import Path

import mne
import numpy as np
from _results import save_table

import mne_realign as mr

SFREQ = 1000


def make_recording(path, megabytes, buffer):
    """Write 306 sensors and a trigger channel, with a faulty trigger each second."""
    names = [f"MEG {number:04}" for number in range(306)]
    info = mne.create_info([*names, "STI 014"], SFREQ, ["mag"] * 306 + ["stim"])
    for ch in info["chs"][:-1]:
        ch["coil_type"] = 3022
    second = np.random.default_rng(0).standard_normal((307, SFREQ))
    second[-1] = 0
    second[-1, 100:120] = -127
    seconds = round(megabytes * 1e6 / second.size / 4)
    raw = mne.io.RawArray(np.tile(second, seconds), info).set_meas_date(1e9)
    raw.save(path, buffer_size_sec=buffer)
    return seconds


def copy_and_sync(source, target):
    shutil.copyfile(source, target)
    with target.open("rb+") as file:
        os.fsync(file.fileno())


def read_and_save(source, target):
    raw = mne.io.read_raw_fif(source)
    raw.info["bads"] = ["MEG 0001"]
    raw.save(target)
    with target.open("rb+") as file:
        os.fsync(file.fileno())


def make_jobs(seconds):
    triggers = [[second * SFREQ, 256] for second in range(seconds)]
    edits = {
        mr.mark_bad_channels: [["MEG 0001"]],
        mr.fix_mag_coil_types: [],
        mr.rename_channels: [{"MEG 0001": "front"}],
        mr.anonymize: [],
        mr.add_triggers: [triggers],
        mr.fix_stim14: [],
    }
    jobs = {"copy and sync": copy_and_sync, "MNE read and save": read_and_save}
    for edit, args in edits.items():
        jobs[edit.__name__] = lambda old, new, f=edit, a=args: f(old, *a, out=new)
    return jobs


def measure(folder, megabytes, buffer, repeats):
    source, target = folder / f"{megabytes}_raw.fif", folder / "out_raw.fif"
    jobs = make_jobs(make_recording(source, megabytes, buffer))
    times, peaks = {name: [] for name in jobs}, {}
    for name, job in jobs.items():
        tracemalloc.start()
        job(source, target)
        peaks[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        target.unlink()
    for _ in range(repeats):  # in turns, so that a busy moment hits all alike
        for name, job in jobs.items():
            start = time.perf_counter()
            job(source, target)
            times[name].append(time.perf_counter() - start)
            target.unlink()
    copy = np.median(times["copy and sync"])
    print(f"{megabytes} MB are copied and synced in {copy:.3f} s")
    return {
        name: (f"{np.median(times[name]) / copy:.1f}", f"{peaks[name] / 1e6:.1f}")
        for name in jobs
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--megabytes", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", help="a folder on the disk to measure")
    args = parser.parse_args()
    mne.set_log_level("ERROR")
    # Megabytes, and seconds a buffer.
    cases = [(args.megabytes // 10, 1), (args.megabytes, 1), (args.megabytes, 0.05)]
    columns = []
    for size, buffer in cases:
        with tempfile.TemporaryDirectory(dir=args.folder) as scratch:
            columns.append(measure(Path(scratch), size, buffer, args.repeats))
    header = [
        "Edit",
        *(f"{size} MB, buffers of {buffer:g} s" for size, buffer in cases),
    ]
    rows = [
        [name, *("{} ({} MB)".format(*column[name]) for column in columns)]
        for name in columns[0]
    ]
    save_table("fif_edits", header, rows)
