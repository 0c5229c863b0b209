"""What the coregistration benchmarks share: two heads, their activity and errors.

The truth comes from MNE's BEM, for sources inside the triangles of fsaverage5, or with
stray normals on the cortex of MNE's sample subject. A fit gets only the vertices, a
dented skull, and channels whose gains are a little off. If COREG_CACHE names a folder,
the forward solutions are kept there.
"""

import os
import warnings
from functools import cache
from pathlib import Path

import joblib
import mne
import numpy as np
from _realign_common import real_file
from mne.transforms import apply_trans
from nilearn import datasets
from scipy.spatial.transform import Rotation

import mne_realign as mr

mne.set_log_level("ERROR")
warnings.filterwarnings("ignore", "The starting transform was kept")

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
TRUE = mne.Transform("head", "mri")
SIZE = 0.9  # fsaverage is larger than most heads
_TO_HEAD = np.linalg.inv(mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")["trans"])
on_disk = joblib.Memory(os.environ.get("COREG_CACHE"), verbose=0).cache


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def ripples(points, wavelength, rng):
    """Return a smooth random function of unit variance at some points."""
    waves = 2 * np.pi / wavelength * unit(rng.standard_normal((8, 3)))
    return np.cos(points @ waves.T + rng.uniform(0, 2 * np.pi, 8)).sum(axis=1) / 2


@cache
def cortex_mesh():
    left, right = datasets.load_fsaverage()["white_matter"].parts.values()
    rr = np.vstack([left.coordinates, right.coordinates]) / 1000
    tris = np.vstack([left.faces, right.faces + left.n_vertices])
    return SIZE * apply_trans(_TO_HEAD, rr), tris


def sample_to_head():
    trans = mne.read_trans(real_file("sample/sample_audvis_trunc-trans.fif"))
    return np.linalg.inv(trans["trans"]) if trans.from_str == "head" else trans["trans"]


@cache
def cortex(head="fsaverage"):
    """Return points and normals, and the triangles that only fsaverage has."""
    if head == "sample":
        points, to_head = (
            np.load(real_file("sample/cortex-points.npz")),
            sample_to_head(),
        )
        found = {
            "rr": apply_trans(to_head, points["rr"]),
            "nn": apply_trans(to_head, points["nn"], move=False),
        }
    else:
        found = dict(zip(("rr", "tris"), cortex_mesh(), strict=True))
        found["nn"] = mne.surface.complete_surface_info(found, copy=True)["nn"]
    return found | {"coord_frame": mne.io.constants.FIFF.FIFFV_COORD_MRI}


def wrong_cortex(head, kind, rng):
    """Return the head's cortex mirrored or warped, or the other head's in its place."""
    own = cortex(head)
    rr, middle = own["rr"], own["rr"].mean(axis=0)
    if kind == "mirrored":
        flip = np.array([-1, 1, 1])
        return own | {
            "rr": middle + 0.98 * (rr - middle) * flip,
            "nn": own["nn"] * flip,
        }
    if kind == "warped":  # by 5 mm, about as far as two people's sulci differ
        shift = np.column_stack([ripples(rr, 0.1, rng) for _ in range(3)])
        return own | {"rr": middle + 0.97 * (rr - middle) + 0.003 * shift}
    other = cortex("sample" if head == "fsaverage" else "fsaverage")
    box, target = (np.quantile(c["rr"], [0.02, 0.98], axis=0) for c in (other, own))
    scale = 0.97 * np.ptp(target, axis=0) / np.ptp(box, axis=0)
    rr = target.mean(axis=0) + (other["rr"] - box.mean(axis=0)) * scale
    return other | {"rr": rr, "nn": unit(other["nn"] / scale)}


@cache
@on_disk
def skull(dent=0.0, head="fsaverage"):
    """Return a one-layer BEM of 2,562 vertices, dented by this much on average."""
    surface = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif")[0]
    labels = {key: surface[key] for key in ("id", "sigma", "coord_frame")}
    if head == "sample":
        rr, tris = mne.read_surface(real_file("sample/bem/inner_skull.surf"))
        rr = apply_trans(sample_to_head(), rr / 1000)
    else:
        surface = mne.bem._ico_downsample(surface, 4)
        rr, tris = SIZE * apply_trans(_TO_HEAD, surface["rr"]), surface["tris"]
    depth = dent * (1 + ripples(rr, 0.12, np.random.default_rng(0)))
    rr = rr + depth[:, np.newaxis] * unit(rr - rr.mean(axis=0))
    surface = labels | {"rr": rr, "tris": tris, "np": len(rr), "ntri": len(tris)}
    return mne.make_bem_solution([surface])


@cache
@on_disk
def sources(system, head="fsaverage", lowered=0.0):
    """Return an array, and the places, normals and fields of 12,000 sources."""
    info, rng = mr.SimulatedHead(rng=0).make_info(system), np.random.default_rng(0)
    info["dev_head_t"]["trans"][2, 3] += lowered
    if head == "sample":
        drawn = rng.choice(len(cortex(head)["rr"]), 12000, replace=False)
        pos, ori = (cortex(head)[key][drawn] for key in ("rr", "nn"))
        ori = unit(ori + np.radians(8) * rng.standard_normal(ori.shape))
    else:
        rr, tris = cortex_mesh()
        corners = rr[rng.choice(tris, 12000, replace=False)]
        pos = np.einsum("tc,tck->tk", rng.dirichlet(np.ones(3), len(corners)), corners)
        ori = unit(np.cross(*(corners[:, k] - corners[:, 0] for k in (1, 2))))
    src = mne.setup_volume_source_space(pos={"rr": pos, "nn": ori})
    fwd = mne.make_forward_solution(info, TRUE, src, skull(0.0, head))
    pos, ori = (points[fwd["src"][0]["vertno"]] for points in (pos, ori))
    gain = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
    return info, pos, ori, np.einsum("cvk,vk->cv", gain, ori)


def mixing(system, snr, rng, head="fsaverage", lowered=0.0, noise=None):
    """Return the matrix that turns white noise into a random brain's recording.

    ``noise`` is a covariance in units of the nominal noise, by default nearly white.
    """
    info, pos, ori, fields = sources(system, head, lowered)
    levels = np.sqrt(mne.make_ad_hoc_cov(info).data)[:, np.newaxis]
    fields = fields / levels
    seeds = rng.choice(len(pos), rng.integers(50, 300), replace=False)
    reach = np.linalg.norm(pos[:, np.newaxis] - pos[seeds], axis=2)
    members = (reach < rng.uniform(0.002, 0.009, len(seeds))) & (ori @ ori[seeds].T > 0)
    patches = fields @ members * rng.lognormal(0, 0.5, len(seeds))
    background = fields * rng.lognormal(0.3 * ripples(pos, 0.1, rng), 0.5)
    share, cov = rng.uniform(0.3, 0.7), np.diag(rng.lognormal(0, 0.2, len(fields)))
    cov = cov if noise is None else noise.copy()
    for part, power in ((patches, share), (background, 1 - share)):
        cov += snr * power * part @ part.T / np.mean(np.sum(part**2, axis=1))
    return levels * rng.normal(1, 0.01, levels.shape) * np.linalg.cholesky(cov)


def real_room(info):
    """Return a real room's covariance in units of the nominal noise, and its mixing."""
    room = mne.read_cov(real_file("neuromag/test_erm-cov.fif"))
    names = [name.replace(" ", "") for name in room.ch_names]
    rows = [names.index(name.replace(" ", "")) for name in info.ch_names]
    levels = np.sqrt(mne.make_ad_hoc_cov(info).data)
    noise = room.data[np.ix_(rows, rows)] / np.outer(levels, levels)
    noise = noise / np.median(np.diag(noise)) + 0.01 * np.eye(len(rows))
    return noise, levels[:, np.newaxis] * np.linalg.cholesky(noise)


def recording(info, matrix, minutes, rng, sfreq=60.0):
    """Return white activity, of which the fit takes 17 to 25 Hz."""
    info = info.copy()
    with info._unlock():
        info.update(sfreq=sfreq, lowpass=sfreq / 2)
    white = rng.standard_normal((len(matrix), round(60 * minutes * sfreq)))
    return mne.io.RawArray(matrix @ white, info)


def sampled_cov(info, matrix, n_samples, rng):
    samples = matrix @ rng.standard_normal((len(matrix), n_samples))
    return mne.Covariance(np.cov(samples), info.ch_names, [], [], n_samples)


def distance_mm(first, second, points):
    """Return how far two head-to-MRI transforms disagree on the place of points."""
    change = first["trans"] @ np.linalg.inv(second["trans"])
    return 1e3 * np.linalg.norm(apply_trans(change, points) - points, axis=1).mean()


def wrong_start(mm, rng):
    """Return a transform that misplaces the cortex by about this much."""
    middle, matrix = cortex_mesh()[0].mean(axis=0), np.eye(4)
    shift, axis = unit(rng.standard_normal((2, 3)))
    turn = Rotation.from_rotvec(0.65 * mm * axis, degrees=True)
    matrix[:3, :3] = turn.as_matrix()
    matrix[:3, 3] = middle - turn.apply(middle) + 8.5e-4 * mm * shift
    return mne.Transform("head", "mri", matrix)


def end_of_search(fit):
    """Return the transform that the fit would give without its guard."""
    return mne.Transform("head", "mri", fit.start["trans"] @ fit.candidate["trans"])
