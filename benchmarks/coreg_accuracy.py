"""Accuracy of the coregistration with each conductor and method, on strong data."""

import argparse
import time

import coreg_scenes as scenes
import mne
import numpy as np
from scipy.spatial import ConvexHull

import mne_realign as mr
from mne_realign.coreg._pose import matrix_pose

SYSTEMS = ("ctf275", "neuromag", "ctf151")


def conductor(model):
    bem, rr = scenes.skull(0.001, "fsaverage"), scenes.cortex_mesh()[0]
    if model == "sphere":
        return mne.make_sphere_model(rr.mean(axis=0), None)
    if model == "hull":  # convex, as SAM's is
        skull = bem["surfs"][0]["rr"]
        rays, faces = skull - skull.mean(axis=0), ConvexHull(skull - skull.mean(axis=0))
        nearness = rays @ faces.equations[:, :3].T / -faces.equations[:, 3]
        return mr.SingleShell(
            skull.mean(axis=0) + rays / nearness.max(1, keepdims=True)
        )
    return bem["surfs"] if model == "skull" else bem


def run(args, case):
    rng, system = np.random.default_rng([args.seed, case]), SYSTEMS[case % len(SYSTEMS)]
    info, rr = scenes.sources(system, "fsaverage", 0.0)[0], scenes.cortex_mesh()[0]
    snr = rng.uniform(10, 30) if args.snr is None else args.snr
    cov = scenes.sampled_cov(
        info, scenes.mixing(system, snr, rng), round(2 * 8 * 60 * args.minutes), rng
    )
    start, bem = scenes.wrong_start(rng.uniform(3, 8), rng), conductor(args.model)
    src, clock = scenes.cortex(), time.process_time()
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
        f"{'accepted' if fit.informative else 'declined'}, {seconds:.0f} s",
        flush=True,
    )
    truth = matrix_pose(np.linalg.inv(start["trans"]), fit.pivot)
    return errors, fit.informative, (fit.pose - truth) / fit.uncertainty


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="evidence", choices=("evidence", "sam"))
    parser.add_argument(
        "--model", default="bem", choices=("bem", "skull", "hull", "sphere")
    )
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
