"""Time add_patch_info beside mne.add_source_space_distances, and compare distances.

The cortex is the fsaverage5 white surface that nilearn ships, subdivided to 327,684
vertices, with 8,196 sources. MNE's limit is along the surface, so to find the same
pairs it is given the longest of our paths, which a user could not know beforehand.
Times are processor times, on one core.
"""

import argparse
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from _results import save_table
from nilearn.datasets import load_fsaverage

import mne_realign as mr


def subdivide(points, tris):
    """Split each triangle into four."""
    edges = np.sort(tris[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, number = np.unique(edges, axis=0, return_inverse=True)
    a, b, c = tris.T
    ab, bc, ca = len(points) + number.reshape(-1, 3).T
    quarters = [(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)]
    return np.vstack([points, points[edges].mean(axis=1)]), np.hstack(quarters).T


def make_cortex():
    meshes = load_fsaverage("fsaverage5")
    with tempfile.TemporaryDirectory() as subjects_dir:
        folder = Path(subjects_dir, "dense", "surf")
        folder.mkdir(parents=True)
        for hemi, side in (("lh", "left"), ("rh", "right")):
            white, sphere = (meshes[n].parts[side] for n in ("white_matter", "sphere"))
            both = np.hstack([white.coordinates, sphere.coordinates])
            points, tris = subdivide(*subdivide(both, white.faces))
            order = np.argsort(
                points[:, 1]
            )  # back to front, as FreeSurfer numbers them
            points, tris = points[order], np.argsort(order)[tris]
            mne.write_surface(folder / f"{hemi}.white", points[:, :3], tris)
            mne.write_surface(folder / f"{hemi}.sphere", points[:, 3:], tris)
        return mne.setup_source_space(
            "dense", "oct6", subjects_dir=subjects_dir, add_dist=False
        )


def timed(function, src, repeats, **options):
    seconds = []
    for _ in range(repeats):
        result, start = src.copy(), time.process_time()
        function(result, **options)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def largest_difference(ours, theirs):
    worst = 0.0
    for mine, other in zip(ours, theirs, strict=True):
        if other["nearest"] is not None:
            worst = max(
                worst, np.abs(mine["nearest_dist"] - other["nearest_dist"]).max()
            )
        if mine["dist"] is not None:
            shared = other["dist"] * (mine["dist"] > 0)
            worst = max(worst, abs(mine["dist"] - shared).max())
    return worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--dist",
        type=float,
        nargs="+",
        default=[0, 7],
        help="radii in mm; 0 is patches alone, and inf takes MNE some ten minutes",
    )
    radii = parser.parse_args().dist
    mne.set_log_level("ERROR")
    src = make_cortex()
    print(
        f"{sum(s['np'] for s in src)} vertices, {sum(s['nuse'] for s in src)} sources"
    )
    rows = []
    for radius in radii:
        repeats = 1 if radius else 5
        ours, seconds = timed(
            mr.add_patch_info, src, repeats, dist=radius / 1e3 or None
        )
        limit = radius and 1.000001 * max(float(s["dist"].max()) for s in ours)
        for peer_limit in [limit] + [radius / 1e3] * (0 < radius < np.inf):
            theirs, peer_seconds = timed(
                mne.add_source_space_distances, src, repeats, dist_limit=peer_limit
            )
            if peer_limit == limit:
                agreement = f"ours, within {largest_difference(ours, theirs):.0e} m"
            else:
                found, wanted = (sum(s["dist"].nnz for s in x) for x in (theirs, ours))
                agreement = f"{found / wanted:.0%} of the pairs"
            task = f"--dist {radius:g}" if radius else "Patches alone"
            times = f"{seconds:.2f}", f"{peer_seconds:.2f}"
            rows.append([task, f"{1e3 * peer_limit:.0f}", *times, agreement])
    header = ["Task", "MNE's limit (mm)", "Ours (s)", "MNE (s)", "MNE's result"]
    save_table("patch_info", header, rows)


if __name__ == "__main__":
    main()
