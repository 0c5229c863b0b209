"""What a second run adds, and whether to fit the states of a task apart.

Two runs of 2.5 minutes share their sources, with the head 8 mm lower in the second. The
task has four states of 75 s, each with its own sources. Another band is like another
state.
"""

import argparse

import coreg_scenes as scenes
import mne
import numpy as np
from _results import save_table

import mne_realign as mr

SYSTEM, SNR = "ctf275", 5


def recordings(case):
    rng = np.random.default_rng([1, case])

    def record(brain, minutes, lowered=0.0):
        info = scenes.sources(SYSTEM, "fsaverage", lowered)[0]
        sources = np.random.default_rng([2, case, brain])
        matrix = scenes.mixing(SYSTEM, SNR, sources, lowered=lowered)
        return scenes.recording(info, matrix, minutes, rng)

    runs = [record(0, 2.5), record(0, 2.5, 0.008)]
    states = [record(brain, 1.25) for brain in range(4)]
    return {
        "One run of 2.5 minutes": runs[0],
        "With a second, 8 mm lower in the helmet": runs,
        "A task's four states of 75 s, as one recording": mne.concatenate_raws(
            [state.copy() for state in states]
        ),
        "The same, as a list of four": states,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2)
    errors, src, bem = {}, scenes.cortex(), scenes.skull(0.001, "fsaverage")
    for case in range(parser.parse_args().cases):
        start = scenes.wrong_start(5, np.random.default_rng(case))
        for name, inst in recordings(case).items():
            fit = mr.coregister(inst, start, src, bem, rng=0)
            error = scenes.distance_mm(fit.trans, scenes.TRUE, src["rr"])
            errors.setdefault(name, []).append(error)
            print(f"  {name}: {error:.2f} mm, stated {fit.error_mm:.2f}", flush=True)
    rows = [[name, ", ".join(f"{e:.1f}" for e in x)] for name, x in errors.items()]
    save_table("coreg_pooling", ["Data", "Error in each scene (mm)"], rows)


if __name__ == "__main__":
    main()
