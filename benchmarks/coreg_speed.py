"""Processor time and memory of one coregistration."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import coreg_scenes as scenes
import mne
import numpy as np
from _results import save_figures

import mne_realign as mr


def main():
    rng = np.random.default_rng(0)
    info, matrix = (
        scenes.sources("ctf275", "fsaverage", 0.0)[0],
        scenes.mixing("ctf275", 20, rng),
    )
    samples = matrix @ rng.standard_normal((len(matrix), int(300 * info["sfreq"])))
    start, src, bem = (
        scenes.wrong_start(8, rng),
        scenes.cortex(),
        scenes.skull(0.001, "fsaverage"),
    )
    with tempfile.TemporaryDirectory() as folder:
        mne.io.RawArray(samples, info).save(Path(folder, "rest_raw.fif"))
        raw = mne.io.read_raw(Path(folder, "rest_raw.fif"))

        def fit():
            found = mr.coregister(raw, start, src, bem, rng=0)
            assert found.informative, found.reason

        clock = time.process_time()
        fit()
        seconds = time.process_time() - clock
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
    save_figures(
        "coreg_speed", seconds=f"{seconds:.0f} s", memory=f"{peak / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    main()
