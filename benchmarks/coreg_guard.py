"""The guard's two errors: refusing a good correction, and letting harm pass.

Scenes alternate between two heads and two systems. One in four gives the fit a wrong
cortex. None of them was used to set the guard's limits.
"""

import argparse

import coreg_scenes as scenes
import numpy as np

import mne_realign as mr
from mne_realign.coreg._pose import matrix_pose

WRONG = ("mirrored", "other", "warped")
HARM_MM = 0.5


@scenes.on_disk
def run(seed, case, stretch=1.0):
    """Fit one scene, with its recording made this many times as long."""
    rng = np.random.default_rng([seed, case])
    head, system = (
        ("sample", "fsaverage")[case % 2],
        ("neuromag", "ctf275")[case // 2 % 2],
    )
    kind = WRONG[case // 16 % 3] if case // 4 % 4 == 3 else "own"
    snr, minutes = np.exp(rng.uniform(0, np.log([15, 10])))
    start = scenes.wrong_start(rng.uniform(0.5, 8), rng)
    src = scenes.cortex(head) if kind == "own" else scenes.wrong_cortex(head, kind, rng)
    info, noise, room = scenes.sources(system, head, 0.0)[0], None, None
    if system == "neuromag":
        noise, matrix = scenes.real_room(info)
        room = scenes.recording(info, matrix, 2, rng)
    matrix = scenes.mixing(system, snr, rng, head, noise=noise)
    raw = scenes.recording(info, matrix, stretch * minutes, rng)
    fit = mr.coregister(
        raw, start, src, scenes.skull(0.001, head), noise_cov=room, rng=rng
    )
    before, search, after = (
        scenes.distance_mm(trans, scenes.TRUE, scenes.cortex(head)["rr"])
        for trans in (start, scenes.end_of_search(fit), fit.trans)
    )
    truth = matrix_pose(np.linalg.inv(start["trans"]), fit.pivot)
    return {
        "scene": f"{head:9} {system:8} {kind:8} SNR {snr:4.1f} {fit.minutes:4.1f} min",
        "own": kind == "own",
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
        "needed": fit.minutes_needed,
    }


def show(row):
    print(
        "{scene}: {before:.1f} -> {after:.2f} mm (search {search:.2f}, stated "
        "{stated:.2f}, halves {halves:.2f}), risk {risk:.2f}, confirmed {confirmed}, "
        "kept {kept}, needs {needed:.1f} min".format(**row),
        flush=True,
    )
    return row


def summarise(rows):
    found = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    own, kept, before, search, after = (
        found[key] for key in ("own", "kept", "before", "search", "after")
    )
    halving, harm = search <= before / 2, after > before + HARM_MM
    for name, chosen in (
        ("all", own | ~own),
        ("own cortex", own),
        ("wrong cortex", ~own),
    ):
        print(
            f"{name}: {chosen.sum()} scenes; kept {(kept & halving)[chosen].sum()} of "
            f"{halving[chosen].sum()} that halve the error; "
            f"harmed {harm[chosen].sum()}, "
            f"unguarded {(search > before + HARM_MM)[chosen].sum()}; confirmed "
            f"{found['confirmed'][chosen].sum()}; "
            f"medians {np.median(before[chosen]):.1f}"
            f" -> {np.median(after[chosen]):.2f} mm, worst {after[chosen].max():.1f} mm"
        )
    z = np.abs(found["z"][own & kept])
    print(
        f"within 1 and 2 SE: {np.mean(z < 1):.0%}, {np.mean(z < 2):.0%}; root mean "
        f"square z {np.sqrt(np.mean(z**2)):.2f}; halves apart over stated error: "
        f"median {np.nanmedian((found['halves'] / found['stated'])[own]):.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--longer", type=int, default=0, help="refit so many at the length advised"
    )
    args = parser.parse_args()
    rows = [show(run(args.seed, case)) for case in range(args.cases)]
    summarise(rows)
    weak = [
        k for k, row in enumerate(rows) if row["own"] and 0 < row["needed"] < np.inf
    ]
    for case in weak[: args.longer]:
        show(
            run(args.seed, case, np.ceil(rows[case]["needed"]) / rows[case]["minutes"])
        )


if __name__ == "__main__":
    main()
