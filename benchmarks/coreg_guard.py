"""The coregistration's accuracy, and its guard's two errors: refusal and harm.

Scenes alternate between two heads and two systems. The guard's limits were set on those
of seeds 0 and 100, so the default ones are a test. Only those are saved for the manual.
"""

import argparse
import time

import coreg_scenes as scenes
import numpy as np
from _results import save_figures, save_table
from scipy.stats import binomtest

import mne_realign as mr
from mne_realign.coreg._pose import matrix_pose

SEED, N_OWN, N_WRONG = 2, 60, 12
WRONG = ("mirrored", "other", "warped")
HARM_MM = 0.5
STRONG = 20  # brain over noise power, times minutes


def make_scene(seed, case):
    """Return what describes a scene, and the arguments of its fit."""
    rng = np.random.default_rng([seed, case])
    head = ("sample", "fsaverage")[case % 2]
    system = ("neuromag", "ctf275")[case // 2 % 2]
    kind = "own" if case < N_OWN else WRONG[case % 3]
    snr, minutes = np.exp(rng.uniform(np.log([1, 1.2]), np.log([15, 10])))
    info = scenes.sources(system, head, 0.0)[0]
    matrix = scenes.mixing(system, snr, rng, head)
    src = scenes.cortex(head) if kind == "own" else scenes.wrong_cortex(head, kind, rng)
    return {"head": head, "system": system, "cortex": kind, "snr": snr}, {
        "inst": scenes.recording(info, matrix, minutes, rng),
        "trans": scenes.wrong_start(rng.uniform(0.5, 8), rng),
        "src": src,
        "bem": scenes.skull(0.001, head),
        "noise_cov": scenes.empty_room(info, rng) if system == "neuromag" else None,
        "rng": rng,
    }


@scenes.on_disk
def run(seed, case, conductor="bem", **options):
    scene, arguments = make_scene(seed, case)
    if conductor == "hull":
        arguments["bem"] = scenes.convex_hull(arguments["bem"])
    clock = time.process_time()
    fit = mr.coregister(**arguments | options)
    seconds = time.process_time() - clock
    before, search, after = (
        scenes.distance_mm(trans, scenes.TRUE, scenes.cortex(scene["head"])["rr"])
        for trans in (fit.start, scenes.end_of_search(fit), fit.trans)
    )
    truth = matrix_pose(np.linalg.inv(fit.start["trans"]), fit.pivot)
    return scene | {
        "before": before,
        "search": search,
        "after": after,
        "kept": fit.informative,
        "z": (fit.pose - truth) / fit.uncertainty,
        "stated": fit.data_error_mm,
        "confirmed": fit.cortex_confirmed,
        "risk": fit.risk,
        "halves": fit.halves_apart_mm,
        "minutes": fit.minutes,
        "seconds": seconds,
    }


def show(row):
    print(
        "{head:9} {system:8} {cortex:8} SNR {snr:4.1f} {minutes:4.1f} min: "
        "{before:.1f} -> {after:.2f} mm (search {search:.2f}, stated {stated:.2f}, "
        "halves {halves:.2f}), risk {risk:.2f}, confirmed {confirmed}, "
        "kept {kept}".format(**row),
        flush=True,
    )
    return row


def describe(rows):
    """Return the table's column for some scenes."""
    before, search, after, kept, confirmed = (
        np.array([row[key] for row in rows])
        for key in ("before", "search", "after", "kept", "confirmed")
    )
    useful = search <= before / 2
    return {
        "Scenes": len(rows),
        "Cortex confirmed": confirmed.sum(),
        "Corrected": kept.sum(),
        "Useful fits kept": f"{(kept & useful).sum()} of {useful.sum()}",
        "Harmed": np.sum(after > before + HARM_MM),
        "Harmed without the guard": np.sum(search > before + HARM_MM),
        "Median error at the start": f"{np.median(before):.1f} mm",
        "Median error of the result": f"{np.median(after):.1f} mm",
        "Worst error of the result": f"{after.max():.1f} mm",
        "Largest loss": f"{max(np.max(after - before), 0):.1f} mm",
    }


def save(rows):
    own = [row for row in rows if row["cortex"] == "own"]
    groups = {
        "Own cortex": own,
        "Of those, strong data": [r for r in own if r["snr"] * r["minutes"] >= STRONG],
        "Of those, weak data": [r for r in own if r["snr"] * r["minutes"] < STRONG],
        "Wrong cortex": [row for row in rows if row["cortex"] != "own"],
    }
    columns = [describe(group) for group in groups.values()]
    lines = [[key, *(column[key] for column in columns)] for key in columns[0]]
    save_table("coreg_guard", ["", *groups], lines)
    whole, strong, weak, wrong = columns
    harmed = int(whole["Harmed"] + wrong["Harmed"])
    z = np.abs([row["z"] for row in own if row["kept"]])
    save_figures(
        "coreg",
        scenes=len(own),
        wrong_scenes=wrong["Scenes"],
        start=whole["Median error at the start"],
        result=whole["Median error of the result"],
        result_strong=strong["Median error of the result"],
        result_weak=weak["Median error of the result"],
        kept=whole["Useful fits kept"],
        kept_wrong=wrong["Useful fits kept"],
        harmed=f"{harmed} of {len(rows)}",
        harm_bound=f"{binomtest(harmed, len(rows)).proportion_ci(0.9).high:.0%}",
        within_one=f"{np.mean(z < 1):.0%}",
        within_two=f"{np.mean(z < 2):.0%}",
        seconds=f"{np.median([row['seconds'] for row in own]):.0f} s",
        halves=f"{np.nanmedian([row['halves'] / row['stated'] for row in own]):.1f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    seed = parser.parse_args().seed
    rows = [show(run(seed, case)) for case in range(N_OWN + N_WRONG)]
    if seed == SEED:
        save(rows)
    else:
        print(describe(rows[:N_OWN]), describe(rows[N_OWN:]), sep="\n")


if __name__ == "__main__":
    main()
