"""The coregistration of MNE's sample subject, against the stored transform.

There are two short stretches of one run, and no empty room of that day. The controls
simulate as much data on the same cortex: they show what could be hoped for if the model
were right. A refit of the head shape shows how sure the stored transform is.
"""

import coreg_scenes as scenes
import mne
import numpy as np
from _realign_common import own_noise, real_file, room_covariance, sample_info
from _results import save_figures, save_table
from mne.transforms import apply_trans
from scipy.optimize import least_squares
from scipy.spatial import KDTree

import mne_realign as mr
from mne_realign.coreg._pose import matrix_pose, pose_matrix

# The baseline's spectrum is that of a brain of this power over the noise's. Slow waves
# dominate it, so that it has about this many independent samples.
SNR, N_INDEPENDENT = 1.7, 1300
N_CONTROLS = 3


def real_trials(rng):
    info, rest = sample_info(), mne.read_cov(real_file("sample/sample_audvis-cov.fif"))
    info["bads"] = ["MEG 2443"]
    task = mne.read_cov(real_file("neuromag/test_erm-cov.fif"))  # no empty room
    levels = own_noise(info)
    root = levels * np.linalg.cholesky(room_covariance(info) / levels / levels.T)
    return {
        "Real: 27 s of baseline": (info, rest),
        "Real: 24 s of the task": (info, task),
        "Another day's empty room": (info, sampled(info, root, 4800, rng)),
    }


def sampled(info, matrix, n_independent, rng):
    cov = scenes.sampled_cov(info, matrix, n_independent, rng)
    cov["nfree"] *= info["sfreq"] / 2 / (info["lowpass"] - info["highpass"])
    return cov


def control(rng):
    info = scenes.sources("neuromag", "sample", 0.0)[0]
    matrix = scenes.mixing("neuromag", SNR, rng, "sample")
    return info, sampled(info, matrix, N_INDEPENDENT, rng)


def refit_head_shape(info, pivot):
    """Return the pose that puts the digitised points best on the MRI's scalp."""
    scalp = mne.read_bem_surfaces(real_file("sample/bem/sample-head.fif"))[0]
    to_head = scenes.sample_to_head()
    tree = KDTree(apply_trans(to_head, scalp["rr"]))
    normals = apply_trans(to_head, scalp["nn"], move=False)
    extra = mne.io.constants.FIFF.FIFFV_POINT_EXTRA
    points = np.array([point["r"] for point in info["dig"] if point["kind"] == extra])

    def heights_mm(pose):
        moved = apply_trans(pose_matrix(pose, pivot), points)
        nearest = tree.query(moved)[1]
        return 1e3 * np.sum((moved - tree.data[nearest]) * normals[nearest], axis=1)

    return least_squares(heights_mm, np.zeros(6), loss="soft_l1", f_scale=2).x


def main():
    rng = np.random.default_rng(0)
    src, bem = scenes.cortex("sample"), scenes.skull(0.001, "sample")
    pivot, rows, poses = src["rr"].mean(axis=0), [], []

    def distance_mm(pose):
        moved = mne.Transform("head", "mri", pose_matrix(pose, pivot))
        return scenes.distance_mm(moved, scenes.TRUE, src["rr"])

    def add(name, pose, *more):
        poses.append(pose)
        shift, turn = (
            ", ".join(f"{x:.1f}" for x in part) for part in np.split(pose, 2)
        )
        rows.append([name, f"{distance_mm(pose):.1f} mm", shift, turn, *more])
        print(*rows[-1], sep="  ", flush=True)

    trials = real_trials(rng)
    trials |= {f"Simulated baseline {k + 1}": control(rng) for k in range(N_CONTROLS)}
    for name, (info, cov) in trials.items():
        # The anatomy is in the head frame that the stored transform gives.
        skull = scenes.skull(0.0, "sample") if name.startswith("Real") else bem
        fit = mr.coregister(info, scenes.TRUE, src, skull, data_cov=cov, rng=0)
        add(
            name,
            matrix_pose(fit.candidate["trans"], pivot),
            f"{fit.margins.mean():.2f}",
            f"moved by {fit.distance_mm:.1f} mm" if fit.informative else "kept",
        )
    add("Head shape, refitted", refit_head_shape(sample_info(), pivot), "", "")
    header = ["Data", "Ends away by", "Shift (mm)", "Pitch, roll, yaw (°)", "Margin"]
    save_table("coreg_real", [*header, "Start"], rows)
    controls = [distance_mm(pose) for pose in poses[-1 - N_CONTROLS : -1]]
    save_figures(
        "coreg_real",
        apart=f"{distance_mm(poses[0] - poses[1]):.0f} mm",
        angle=f"{np.linalg.norm(poses[0][3:] - poses[1][3:]):.0f} degrees",
        pitch=f"{abs(poses[0][3] - poses[1][3]):.0f} degrees",
        controls=f"{min(controls):.1f} to {max(controls):.1f} mm",
        reference=f"{distance_mm(poses[-1]):.1f} mm",
    )


if __name__ == "__main__":
    main()
