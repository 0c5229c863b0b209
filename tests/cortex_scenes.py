"""A made-up folded cortex, its recordings by MNE's forward, and its files."""

import struct
from functools import cache

import meg_scenes
import mne
import numpy as np
from mne.io.constants import FIFF
from mne.io.ctf.trans import _make_ctf_coord_trans_set
from mne.transforms import apply_trans, rotation, translation
from nibabel import freesurfer
from scipy.spatial import KDTree

from mne_realign._mne import get_ico_surface

# The truth. The simulated head's own frame serves as the MRI frame.
TRUE = mne.Transform("head", "mri")
START = mne.Transform(
    "head", "mri", translation(0.003, -0.003, 0.002) @ rotation(0.02, -0.01, 0.02)
)
SFREQ = 100.0


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def bem():
    return meg_scenes.head("bem").bem


@cache
def hemispheres(person=0):
    """Return two deeply folded balls inside the skull, as points and triangles."""
    rng, ico, halves = np.random.default_rng(person), get_ico_surface(4), {}
    skull = bem()["surfs"][0]["rr"]
    middle = (skull.min(0) + skull.max(0)) / 2
    skull = skull - middle
    for hemi, side in (("lh", -1), ("rh", 1)):
        waves = 11 * unit(rng.standard_normal((12, 3)))
        folds = np.tanh(
            np.sin(ico["rr"] @ waves.T + rng.uniform(0, 7, 12)).sum(1) / 2.5
        )
        rr = ico["rr"] * (0.8 + 0.2 * folds[:, None]) * [0.5, 0.85, 0.75]
        rr = rr + np.array([0.45 * side, 0, 0.1])
        # Stretch the unit ball to the skull, leaving room for the fluid.
        nearest = KDTree(unit(skull)).query(unit(rr), 12)[1]
        rr *= np.linalg.norm(skull, axis=1)[nearest].mean(axis=1, keepdims=True) - 0.008
        halves[hemi] = rr + middle, ico["tris"]
    return halves


@cache
def cortex(person=0):
    surfaces = [
        mne.surface.complete_surface_info({"rr": rr, "tris": tris})
        for rr, tris in hemispheres(person).values()
    ]
    joined = {key: np.vstack([s[key] for s in surfaces]) for key in ("rr", "nn")}
    return joined | {"coord_frame": FIFF.FIFFV_COORD_MRI}


@cache
def ctf_info(lowered=0.0):
    info = meg_scenes.head("bem").make_info("ctf151", sfreq=SFREQ)
    matrix = translation(z=lowered) @ info["dev_head_t"]["trans"]
    info["dev_head_t"] = mne.Transform("meg", "head", matrix)
    return info


@cache
def brain(lowered=0.0):
    """Return the covariance of 2,500 sources of unequal power, in T^2."""
    rng = np.random.default_rng(0)
    active = rng.choice(len(cortex()["rr"]), 2500, replace=False)
    fields = meg_scenes.head("bem").fields(
        ctf_info(lowered), cortex()["rr"][active], cortex()["nn"][active]
    )
    fields *= np.exp(rng.standard_normal(len(active)))
    return fields @ fields.T * (20e-15) ** 2 * len(fields) / np.sum(fields**2)


def recording(seconds=240, snr=50, seed=0, lowered=0.0):
    cov = snr * brain(lowered) + (20e-15) ** 2 * np.eye(151)
    white = np.random.default_rng(seed).standard_normal(
        (len(cov), int(seconds * SFREQ))
    )
    return mne.io.RawArray(np.linalg.cholesky(cov) @ white, ctf_info(lowered))


def error_mm(trans, truth=TRUE):
    places = [
        apply_trans(np.linalg.inv(t["trans"]), cortex()["rr"]) for t in (trans, truth)
    ]
    return 1e3 * np.linalg.norm(places[0] - places[1], axis=1).mean()


def write_subject(subjects_dir, name="ABCD"):
    """Lay out a FreeSurfer subject, whose first ten vertices are not cortex."""
    home = subjects_dir / name
    for folder in ("surf", "label", "bem"):
        (home / folder).mkdir(parents=True)
    for hemi, (rr, tris) in hemispheres().items():
        for surface in ("white", "pial"):
            freesurfer.write_geometry(home / f"surf/{hemi}.{surface}", 1e3 * rr, tris)
        kept = np.arange(10, len(rr))
        mne.Label(kept, rr[kept], hemi=hemi).save(home / f"label/cortex-{hemi}.label")
        (home / f"label/cortex-{hemi}.label").rename(
            home / f"label/{hemi}.cortex.label"
        )
        colors = np.array([[9, 9, 9, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
        parcels, names = 1 + (rr[:, 1] > 0), ["unknown", "back", "front"]
        freesurfer.write_annot(
            home / f"label/{hemi}.aparc.annot", parcels, colors, names
        )
    skull = bem()["surfs"][0]
    freesurfer.write_geometry(
        home / "bem/inner_skull.surf", 1e3 * skull["rr"], skull["tris"]
    )
    return home


def write_ds(path, raw):
    """Write the least that MNE reads as a CTF dataset, with the same head position."""
    path.mkdir()
    info, quantum = raw.info, 1e-16
    to_dewar = np.linalg.inv(
        _make_ctf_coord_trans_set(None, None)["t_ctf_dev_dev"]["trans"]
    )
    header = bytearray(1846)
    header[:7], header[778:786], header[1033:1043] = (
        b"MEG42RS",
        b"12:00:00",
        b"01/01/2019",
    )
    struct.pack_into(
        ">ih2xddh", header, 1288, raw.n_times, info["nchan"] + 1, SFREQ, 0, 1
    )
    # MNE insists on a reference channel and a table of weights, even at grade 0.
    names = [name.encode() for name in [*raw.ch_names, "BG1"]]
    sensors = [(5, ch["loc"]) for ch in info["chs"]] + [(0, 2 * info["chs"][0]["loc"])]
    header += b"".join(name.ljust(32, b"\0") for name in names)
    for kind, loc in sensors:
        pos, normal = (
            100 * apply_trans(to_dewar, loc[:3]),
            to_dewar[:3, :3] @ unit(loc[9:]),
        )
        coil = struct.pack(">3d8x3d8xh6xd", *pos, *-normal, 1, 2.5).ljust(640, b"\0")
        header += struct.pack(">h6x4d2h4x", kind, 1 / quantum, 1, 1, 0, 2, 0) + 2 * coil
    header += struct.pack(">h32s4s4xh1550s400x", 1, names[0], b"G1BR", 1, names[-1])
    (path / f"{path.stem}.res4").write_bytes(header)
    samples = np.round(np.pad(raw.get_data(), [(0, 1), (0, 0)]) / quantum).astype(">i4")
    (path / f"{path.stem}.meg4").write_bytes(b"MEG41CP\0" + samples.tobytes())

    # The head coils define both head frames, so they must lie on MNE's axes.
    coils = np.array([[0, 0.1, 0], [-0.075, 0, 0], [0.068, 0, 0]])
    origin = coils[1:].mean(axis=0)
    forward = unit(coils[0] - origin)
    axes = np.array([forward, np.cross([0, 0, 1], forward), [0, 0, 1]])
    in_dewar = apply_trans(to_dewar @ np.linalg.inv(info["dev_head_t"]["trans"]), coils)
    lines = [
        f"measured {name} coil position relative to {frame} (cm):\n"
        + "".join(
            f"\t{axis} = {100 * x:.6f}\n" for axis, x in zip("xyz", point, strict=True)
        )
        for frame, points in (("dewar", in_dewar), ("head", (coils - origin) @ axes.T))
        for name, point in zip(("nasion", "left ear", "right ear"), points, strict=True)
    ]
    (path / f"{path.stem}.hc").write_text("".join(lines))
    return path
