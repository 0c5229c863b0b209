"""Accuracy of the coregistration in simulation, and coverage of its uncertainty."""

import argparse
import time

import coreg_scenes as scenes
import mne
import numpy as np

import mne_realign as mr
from mne_realign.coreg._pose import matrix_pose

SYSTEMS = ("ctf275", "neuromag", "ctf151")


def cortex_for(kind, rng):
    rr, tris = scenes.cortex_mesh()
    if kind == "flipped":
        return scenes.source_space(rr * [-1, 1, 1], tris[:, ::-1])
    if (
        kind == "warped"
    ):  # by 6 mm on average, about as far as two people's sulci differ
        shift = np.column_stack([scenes.ripples(rr, 0.1, rng) for _ in range(3)])
        return scenes.source_space(0.97 * rr + 0.0037 * shift)
    return scenes.source_space()


def run(args, case):
    rng, system = np.random.default_rng([args.seed, case]), SYSTEMS[case % len(SYSTEMS)]
    info, rr = scenes.sources(system)[0], scenes.cortex_mesh()[0]
    snr = rng.uniform(10, 30) if args.snr is None else args.snr
    cov = scenes.sampled_cov(
        info, scenes.mixing(system, snr, rng), round(2 * 8 * 60 * args.minutes), rng
    )
    start, bem = scenes.wrong_start(rng.uniform(3, 8), rng), scenes.skull(0.001)
    if args.model == "nolte":
        bem = bem["surfs"]
    elif args.model == "sphere":
        bem = mne.make_sphere_model(rr.mean(axis=0), None)
    src, clock = cortex_for(args.cortex, rng), time.process_time()
    fit = mr.coregister(
        info, start, src, bem, method=args.method, data_cov=cov, rng=rng
    )
    seconds = time.process_time() - clock
    errors = [
        scenes.distance_mm(trans, scenes.TRUE, rr)
        for trans in (start, scenes.end_of_search(fit), fit.trans)
    ]
    print(
        f"  {system:8} SNR {snr:2.0f}: {errors[0]:.1f} -> {errors[1]:.2f} mm, "
        f"{'accepted' if fit.informative else 'declined'}, margins "
        f"{fit.margins.mean():.3f} +/- {fit.margins.std(ddof=1):.3f} and "
        f"{fit.local_margins.mean():.4f}, {seconds:.0f} s",
        flush=True,
    )
    truth = matrix_pose(np.linalg.inv(start["trans"]), fit.pivot)
    return errors, fit.informative, (fit.pose - truth) / fit.uncertainty


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=18)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="evidence", choices=("evidence", "sam"))
    parser.add_argument("--model", default="bem", choices=("bem", "nolte", "sphere"))
    parser.add_argument("--cortex", default="own", choices=("own", "warped", "flipped"))
    parser.add_argument("--minutes", type=float, default=5, help="of an 8 Hz band")
    parser.add_argument("--snr", type=float, help="brain over noise power (10 to 30)")
    args = parser.parse_args(argv)
    errors, accepted, z = map(
        np.array, zip(*(run(args, case) for case in range(args.cases)), strict=True)
    )
    for name, column in zip(("start", "search", "result"), errors.T, strict=True):
        print(f"{name}: median {np.median(column):.2f} mm, worst {column.max():.2f} mm")
    print(f"accepted: {accepted.sum()} of {len(accepted)}")
    if accepted.any():
        z = np.abs(z[accepted])
        print(f"within 1 and 2 SE: {np.mean(z < 1):.0%}, {np.mean(z < 2):.0%}")
        print(f"root mean square z of each axis: {np.sqrt(np.mean(z**2, 0)).round(2)}")


if __name__ == "__main__":
    main()
