"""One head, digitised anew on each day. Its true frame is that of meg_scenes."""

from functools import cache
from pathlib import Path

import meg_scenes as scenes
import mne
import numpy as np
from mne.transforms import apply_trans, get_ras_to_neuromag_trans

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
MIDDLE = np.array([0, 0.01, 0.04])
FIDUCIALS = np.array([[0, 0.104, 0], [-0.073, 0, 0], [0.075, 0, 0]])  # nasion first
# How each day's are marked, in millimetres. The frames are 6 mm or more apart.
MARKING = [
    np.zeros((3, 3)),
    np.array([[2, 0, 4], [1, 4, -3], [0, -2, -4]]),
    np.array([[-3, 1, -3], [0, -4, 4], [-1, -3, -2]]),
]


@cache
def _triangles():
    scalp = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif")[0]
    to_head = np.linalg.inv(mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")["trans"])
    return 0.9 * apply_trans(to_head, scalp["rr"])[scalp["tris"]]


def scalp_points(count, seed, lowest=0.0):
    """Points on the scalp and nose, with an error of 1 mm."""
    rng, corners = np.random.default_rng(seed), _triangles()
    x, y, z = corners.mean(axis=1).T
    areas = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1)
    areas *= (z > lowest) + 4 * ((abs(x) < 0.012) & (y > 0.09) & (z > -0.035))
    chosen = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
    points = np.einsum("kj,kjd->kd", rng.dirichlet([1, 1, 1], count), chosen)
    return points + rng.normal(0, 1e-3, points.shape)


def lifted(points, heights):
    outward = (points - MIDDLE) / np.linalg.norm(points - MIDDLE, axis=1)[:, None]
    return points + np.reshape(heights, (-1, 1)) * outward


def stranger_points(count, seed):
    return (scalp_points(count, seed) - MIDDLE) * (1.07, 0.94, 1.0) + MIDDLE


def frame_of(day):
    """From the true head frame to that day's."""
    return get_ras_to_neuromag_trans(*FIDUCIALS + MARKING[day] / 1000)


def trans_of(day):
    """From that day's head frame to the MRI's, which is the true one."""
    return mne.Transform("head", "mri", np.linalg.inv(frame_of(day)))


def digitised(info, day, points=None, electrodes=()):
    """Restate an Info of the true frame as it would be recorded on a day."""
    points = scalp_points(300, day) if points is None else points
    change, info = frame_of(day), info.copy()
    marks = apply_trans(change, FIDUCIALS + MARKING[day] / 1000)
    places = apply_trans(change, np.reshape(electrodes, (-1, 3)))
    montage = mne.channels.make_dig_montage(
        {f"E{k}": place for k, place in enumerate(places)},
        *marks,
        hsp=apply_trans(change, points) if len(points) else None,
        coord_frame="head",
    )
    with info._unlock():
        info["dig"] = montage.dig
    info["dev_head_t"] = mne.Transform(
        "meg", "head", change @ info["dev_head_t"]["trans"]
    )
    return info


def on_day(inst, day, points=None):
    """The same for a recording."""
    inst = inst.copy()
    inst.info = digitised(inst.info, day, points)
    return inst


@cache
def _evokeds():
    info = scenes.head().make_info()
    shifts = [(0, 0, 0), (0.002, 0.001, 0.003), (-0.002, 0.002, 0.002)]
    return [scenes.evoked(scenes.moved(info, shift, (0.02, 0, 0))) for shift in shifts]


def evoked_on(day, points=None):
    """The same activity on each day, at slightly different head positions."""
    return on_day(_evokeds()[day], day, points)


def millimetres(change, other):
    """How far two changes of frame put the brain's surface apart, as an RMS."""
    brain = MIDDLE + 0.07 * np.vstack([np.eye(3), -np.eye(3)])
    gaps = apply_trans(change, brain) - apply_trans(other, brain)
    return 1e3 * np.sqrt(np.mean(np.sum(gaps**2, axis=1)))
