"""What the realignment benchmarks share: heads, errors and timing."""

import os
import time
from functools import cache
from pathlib import Path

import mne
import numpy as np
from scipy.spatial.transform import Rotation

import mne_realign as mr

mne.set_log_level("ERROR")

ROOM_PATTERNS = 20


def real_file(name):
    """Return the path of a real file, or stop with the reason."""
    if "MNE_REALIGN_DATA" not in os.environ:
        raise SystemExit("Set MNE_REALIGN_DATA to the folder that holds data/.")
    return Path(os.environ["MNE_REALIGN_DATA"], "data", name)


def sample_info():
    """Return the sample subject's MEG channels, without projectors."""
    evoked = mne.read_evokeds(real_file("neuromag/test-ave.fif.gz"), 0, proj=False)
    info = evoked.pick("meg").info
    with info._unlock():
        info.update(projs=[], sfreq=1000.0)
    return info


def sample_head():
    """Return that subject's BEM, and the transform from head to MRI."""
    return (
        mne.read_bem_solution(real_file("sample/bem/sample-1280-bem-sol.fif")),
        mne.read_trans(real_file("sample/sample_audvis_trunc-trans.fif")),
    )


def cortical_sources(count, rng):
    """Draw points and normals from that subject's cortex."""
    cortex = np.load(real_file("sample/cortex-points.npz"))
    chosen = rng.choice(len(cortex["rr"]), count, replace=False)
    return mne.setup_volume_source_space(
        pos={k: cortex[k][chosen].astype(float) for k in ("rr", "nn")}
    )


def displaced(info, distance, rng):
    """Move the head at random but mostly down, turning half a degree for each mm."""
    shift, axis = rng.standard_normal((2, 3))
    shift[2] = abs(shift[2]) + 1
    turn = Rotation.from_rotvec(
        500 * distance * axis / np.linalg.norm(axis), degrees=True
    )
    motion, center = np.eye(4), np.array([0, 0, 0.04])
    motion[:3, :3] = turn.as_matrix()
    motion[:3, 3] = (
        center - turn.apply(center) + distance * shift / np.linalg.norm(shift)
    )
    info = info.copy()
    info["dev_head_t"] = mne.Transform(
        "meg", "head", motion @ info["dev_head_t"]["trans"]
    )
    return info


def levels(info):
    return np.sqrt(mne.make_ad_hoc_cov(info).data)[:, np.newaxis]


def own_noise(info):
    """Return the sensors' own noise, as in real Neuromag empty rooms."""
    return np.where(levels(info) > 1e-13, 88, 1) * 4.5e-14


def type_rows(info):
    kinds = np.array(info.get_channel_types("meg"))
    return [kinds == kind for kind in np.unique(kinds)]


def relative_error(found, truth, info):
    """Return the RMS of the errors of the channel types, each over its own field."""
    powers = [
        np.sum((found - truth)[rows] ** 2) / np.sum(truth[rows] ** 2)
        for rows in type_rows(info)
    ]
    return np.sqrt(np.mean(powers))


@cache
def _empty_room():
    """Return the channels and covariance of a real Neuromag empty room.

    The recording lasts one second, too short for a full covariance. Its strongest
    patterns are kept, and the rest of each channel's power is taken as its own noise.
    The unit is the median of that noise. The room's projectors and the mains are out.
    """
    fname = real_file("neuromag/test_move_anon_erm_raw.fif")
    room = mne.io.read_raw_fif(fname, allow_maxshield="yes", preload=True)
    samples = (room.pick("meg").apply_proj().get_data() / own_noise(room.info)).T
    phases = 2 * np.pi * np.outer(room.times, np.arange(60, 301, 60))
    hum = np.column_stack([np.ones(len(phases)), np.sin(phases), np.cos(phases)])
    samples -= hum @ np.linalg.lstsq(hum, samples, rcond=None)[0]
    _, sizes, patterns = np.linalg.svd(samples, full_matrices=False)
    excess = np.sqrt(sizes[:ROOM_PATTERNS] ** 2 - sizes[ROOM_PATTERNS] ** 2)
    factors = patterns[:ROOM_PATTERNS].T * excess
    own = np.sum(samples**2, axis=0) - np.sum(factors**2, axis=1)
    cov = (factors @ factors.T + np.diag(own)) / np.median(own)
    return [name.replace(" ", "") for name in room.ch_names], cov


def room_covariance(info):
    """Return a real empty room's covariance for Neuromag, and else the sensors' own."""
    known, cov = _empty_room()
    names = [name.replace(" ", "") for name in info["ch_names"]]
    if set(names) <= set(known):
        rows = [known.index(name) for name in names]
        return own_noise(info) * cov[np.ix_(rows, rows)] * own_noise(info).T
    return np.diag(own_noise(info)[:, 0] ** 2)


def room_noise(info, n_times, rng):
    """Draw samples with the covariance of ``room_covariance``."""
    level = own_noise(info)
    root = np.linalg.cholesky(room_covariance(info) / level / level.T)
    return level * (root @ rng.standard_normal((info["nchan"], n_times)))


def normal_fields(info, trans, src, bem):
    """Return MNE's fields of the dipoles that lie 5 mm or more inside the skull."""
    fwd = mne.make_forward_solution(info, trans, src, bem, eeg=False, mindist=5)
    gain, space = fwd["sol"]["data"].reshape(info["nchan"], -1, 3), fwd["src"][0]
    return np.einsum("cvk,vk->cv", gain, space["nn"][space["vertno"]])


def maxwell_matrix(info, **options):
    """Return the matrix of maxwell_filter, and the Info of its output.

    It runs with its defaults, but goes on where it finds a move badly conditioned.
    """
    impulses = mne.io.RawArray(np.diag(own_noise(info)[:, 0]), info)
    out = mne.preprocessing.maxwell_filter(impulses, bad_condition="ignore", **options)
    return out.get_data() / own_noise(info).T, out.info


def other_helmet(info, system):
    """Return a named helmet around a recording's head, as if it had recorded it."""
    other = mr.make_realignment(info, system).info
    with other._unlock():
        other["proc_history"] = []
    return other


def fastest(function, repeats=3):
    """Return the least of several wall-clock times."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
