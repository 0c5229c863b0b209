"""What the coregistration benchmarks share: two heads, their activity and errors.

The truth comes from MNE's BEM, for sources inside the triangles of fsaverage5, or with
stray normals on the cortex of MNE's sample subject. A fit gets only the vertices, a
dented skull, and channels whose gains are a little off. If COREG_CACHE names a folder,
the forward solutions and the fits are kept there; empty it when the package changes.
"""

import os
import warnings
from functools import cache
from pathlib import Path

import joblib
import mne
import numpy as np
from _realign_common import own_noise, real_file, room_covariance
from mne.transforms import apply_trans
from nilearn import datasets
from scipy import sparse
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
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


def convex_hull(bem):
    """Return a BEM's skull blown up to its convex hull, as SAM's conductor is."""
    rr = bem["surfs"][0]["rr"]
    rays = rr - rr.mean(axis=0)
    faces = ConvexHull(rays).equations
    nearness = (rays @ faces[:, :3].T / -faces[:, 3]).max(axis=1, keepdims=True)
    return mr.SingleShell(rr.mean(axis=0) + rays / nearness)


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


def mixing(system, snr, rng, head="fsaverage", lowered=0.0):
    """Return the matrix that turns white noise into a random brain's recording.

    The brain is 50 to 1,000 coherent discs, each correlated with another, on a diffuse
    background. ``snr`` is its power over the empty room's at the median gradiometer.
    """
    info, pos, ori, fields = sources(system, head, lowered)
    levels = own_noise(info)
    fields, room = fields / levels, room_covariance(info) / levels / levels.T
    seeds = rng.choice(len(pos), round(50 * 20 ** rng.random()), replace=False)
    near = cdist(pos, pos[seeds]) < rng.uniform(0.002, 0.012, len(seeds))
    discs = sparse.csc_array(near & (ori @ ori[seeds].T > 0))
    patches = fields @ discs * rng.lognormal(0, 0.5, len(seeds))
    patches += rng.uniform(0, 0.4) * rng.permutation(patches, axis=1)
    background = fields * rng.lognormal(0.3 * ripples(pos, 0.1, rng), 0.5)
    rows, share = levels[:, 0] == levels.max(), rng.uniform(0.3, 0.8)
    brain = sum(
        power * part @ part.T / np.sum(part[rows] ** 2)
        for part, power in ((patches, share), (background, 1 - share))
    )
    brain *= snr / np.median((np.diag(brain) / np.diag(room))[rows])
    gains = rng.normal(1, 0.01, levels.shape)
    return levels * np.linalg.cholesky(gains * brain * gains.T + room)


def empty_room(info, rng):
    """Return two minutes of the noise that :func:`mixing` adds."""
    levels = own_noise(info)
    root = np.linalg.cholesky(room_covariance(info) / levels / levels.T)
    return recording(info, levels * root, 2, rng)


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
