"""Time and memory of one coregistration, beside one of MNE's forward solutions."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import coreg_scenes as scenes
import mne
import numpy as np
from threadpoolctl import threadpool_limits

import mne_realign as mr


def timed(function):
    """Return seconds by the clock, and seconds of CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    function()
    return np.array([time.perf_counter(), time.process_time()]) - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int)
    args, rng = parser.parse_args(), np.random.default_rng(0)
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
            found = mr.coregister(raw, start, src, bem, rng=0, n_jobs=args.n_jobs)
            assert found.informative, found.reason

        ours = timed(fit)
        space = mne.setup_volume_source_space(pos={k: src[k] for k in ("rr", "nn")})
        with threadpool_limits(1):
            peer = timed(lambda: mne.make_forward_solution(info, start, space, bem))
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
    print(f"coregister: {ours[0]:.1f} s, {ours[1]:.1f} s of CPU, {peak / 1e6:.0f} MB")
    print(f"make_forward_solution: {peer[0]:.1f} s, {peer[1]:.1f} s of CPU")
    print(f"ratio of CPU: {ours[1] / peer[1]:.2f}")


if __name__ == "__main__":
    main()
