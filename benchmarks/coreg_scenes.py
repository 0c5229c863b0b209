"""What the coregistration benchmarks share: a head, its activity and its errors.

The truth comes from MNE's BEM, for sources inside the triangles of fsaverage5. A fit
gets only the vertices, a dented skull, and channels whose gains are a little off.
"""

import warnings
from functools import cache
from pathlib import Path

import mne
import numpy as np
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


def source_space(rr=None, tris=None):
    """Return the vertices and normals of the cortex, or of a changed copy."""
    mesh = dict(zip(("rr", "tris"), cortex_mesh(), strict=True))
    mesh.update({k: v for k, v in (("rr", rr), ("tris", tris)) if v is not None})
    mesh = mne.surface.complete_surface_info(mesh, do_neighbor_tri=False)
    return mne.setup_volume_source_space(pos={k: mesh[k] for k in ("rr", "nn")})


@cache
def skull(dent=0.0):
    """Return a one-layer BEM of 2,562 vertices, dented by this much on average."""
    surface = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif")[0]
    surface = mne.bem._ico_downsample(surface, 4) | {
        k: surface[k] for k in ("id", "sigma", "coord_frame")
    }
    rr = SIZE * apply_trans(_TO_HEAD, surface["rr"])
    depth = dent * (1 + ripples(rr, 0.12, np.random.default_rng(0)))
    surface["rr"] = rr + depth[:, np.newaxis] * unit(rr - rr.mean(axis=0))
    return mne.make_bem_solution([surface])


@cache
def sources(system):
    """Return an array, and the places, normals and fields of 12,000 sources."""
    info, rng = mr.SimulatedHead(rng=0).make_info(system), np.random.default_rng(0)
    rr, tris = cortex_mesh()
    corners = rr[rng.choice(tris, 12000, replace=False)]
    pos = np.einsum("tc,tck->tk", rng.dirichlet(np.ones(3), len(corners)), corners)
    ori = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    src = mne.setup_volume_source_space(pos={"rr": pos, "nn": ori})
    gain = mne.make_forward_solution(info, TRUE, src, skull())["sol"]["data"]
    return info, pos, ori, np.einsum("cvk,vk->cv", gain.reshape(len(gain), -1, 3), ori)


def mixing(system, snr, rng):
    """Return the matrix that turns white noise into a random brain's recording."""
    info, pos, ori, fields = sources(system)
    levels = np.sqrt(mne.make_ad_hoc_cov(info).data)[:, np.newaxis]
    fields = fields / levels
    seeds = rng.choice(len(pos), rng.integers(50, 300), replace=False)
    reach = np.linalg.norm(pos[:, np.newaxis] - pos[seeds], axis=2)
    members = (reach < rng.uniform(0.002, 0.009, len(seeds))) & (ori @ ori[seeds].T > 0)
    patches = fields @ members * rng.lognormal(0, 0.5, len(seeds))
    background = fields * rng.lognormal(0.3 * ripples(pos, 0.1, rng), 0.5)
    share, cov = rng.uniform(0.3, 0.7), np.diag(rng.lognormal(0, 0.2, len(fields)))
    for part, power in ((patches, share), (background, 1 - share)):
        cov += snr * power * part @ part.T / np.mean(np.sum(part**2, axis=1))
    return levels * rng.normal(1, 0.01, levels.shape) * np.linalg.cholesky(cov)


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
