"""Arrays and recordings for the tests, whose truth is MNE's forward model."""

from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.io.ctf.trans import _make_ctf_coord_trans_set
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

import mne_realign as mr

MOVED = {"shift": (0.003, -0.004, 0.008), "turn": (0.06, 0.03, -0.03)}


@cache
def head(conductor="sphere", size=1.0):
    return mr.SimulatedHead(size, conductor=conductor, rng=1)


@cache
def dipoles(size=1.0):
    return mr.SimulatedHead(size, rng=1).random_dipoles(40)


def moments(n_times=60, seed=0):
    return 2e-8 * np.random.default_rng(seed).standard_normal((40, n_times))


def meg_rows(info):
    return mne.pick_types(info, meg=True, ref_meg=False, exclude=())


def levels(info):
    kinds = np.array(info.get_channel_types(meg_rows(info)))
    return np.where(kinds == "grad", 5e-13, 20e-15)[:, np.newaxis]


def own_noise(info):
    """The noise of the sensors themselves, in the ratio of real Neuromag systems."""
    return np.where(levels(info) == 5e-13, 88 * 20e-15, 20e-15)


def evoked(info, conductor="sphere", size=1.0):
    data = np.zeros((info["nchan"], 60))
    data[meg_rows(info)] = (
        head(conductor, size).fields(info, *dipoles(size)) @ moments()
    )
    return mne.EvokedArray(data, info, nave=10)


def error(inst, truth):
    """The relative error on the MEG channels, each in units of its nominal noise."""
    found, wanted = (
        x.get_data(meg_rows(x.info)) / levels(x.info) for x in (inst, truth)
    )
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def moved(info, shift=MOVED["shift"], turn=MOVED["turn"]):
    motion, center = np.eye(4), np.array([0, 0, 0.04])
    motion[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    motion[:3, 3] = center - motion[:3, :3] @ center + shift
    info = info.copy()
    info["dev_head_t"] = mne.Transform(
        "meg", "head", motion @ info["dev_head_t"]["trans"]
    )
    return info


def recording(info, n_times=600, first_samp=1000, seed=0):
    """A Raw with EEG, a trigger channel and annotations."""
    meg = head().fields(info, *dipoles()) @ moments(n_times, seed)
    raw = mne.io.RawArray(meg, info, first_samp)
    others = 1e-5 * np.random.default_rng(seed).standard_normal((3, n_times))
    others[2] = 0
    others[2, 50:-50:100] = 1
    more = mne.create_info(
        ["Cz", "Pz", "STI 014"], info["sfreq"], ["eeg", "eeg", "stim"]
    )
    raw.add_channels(
        [mne.io.RawArray(others, more, first_samp)], force_update_info=True
    )
    return raw.set_annotations(mne.Annotations([0.5], [0.25], ["look"]))


def epochs_of(raw, **options):
    options = {"tmin": -0.1, "tmax": 0.2, "baseline": None, "preload": True} | options
    return mne.Epochs(raw, mne.find_events(raw), **options)


def array_of(places, normals, coil_type, like):
    """An Info with sensors given in the head frame."""
    info = mne.create_info([f"S{k}" for k in range(len(places))], like["sfreq"], "mag")
    for ch, place, normal in zip(info["chs"], places, normals, strict=True):
        across = null_space(normal[np.newaxis])[:, 0]
        ch.update(
            loc=np.r_[place, across, np.cross(normal, across), normal],
            coil_type=coil_type,
        )
    info["dev_head_t"] = mne.Transform("meg", "head")
    with info._unlock():
        info["dig"] = like["dig"]
    return info


def opm_info(size=1.0):
    """Radial OPMs 7 mm above the digitised scalp."""
    like = head(size=size).make_info()
    scalp = np.array([point["r"] for point in like["dig"][3:]])
    normals = scalp - size * np.array([0, 0.013, 0.04])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return array_of(
        scalp + 0.007 * normals, normals, FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2, like
    )


def compensated_info(grade=3):
    """A CTF 151 with six references and made-up weights for one grade."""
    info = head().make_info("ctf151")
    rng = np.random.default_rng(0)
    places = np.array([0, 0, 0.2]) + 0.03 * rng.standard_normal((6, 3))
    refs = array_of(
        places, np.vstack([np.eye(3)] * 2), FIFF.FIFFV_COIL_CTF_REF_MAG, info
    )
    names = [f"B{kind}{axis}-606" for kind in "GP" for axis in "123"]
    for ch, name in zip(refs["chs"], names, strict=True):
        ch.update(kind=FIFF.FIFFV_REF_MEG_CH, ch_name=name)
    weights = 0.3 * rng.standard_normal((151, 6))
    table = {
        "nrow": 151,
        "ncol": 6,
        "row_names": list(info["ch_names"]),
        "col_names": names,
        "data": weights,
    }
    comp = {
        "kind": grade,
        "ctfkind": grade,
        "save_calibrated": True,
        "rowcals": np.ones(151),
        "colcals": np.ones(6),
        "data": table,
    }
    for ch in info["chs"]:
        ch["coil_type"] += grade << 16
    with info._unlock(update_redundant=True, check_after=True):
        info["chs"] += refs["chs"]
        info["comps"] = [comp]
    return info


def room_projector(info, seed=0):
    """One vector on the magnetometers: what a uniform field gives."""
    mags = [ch for ch in info["chs"] if ch["coil_type"] == FIFF.FIFFV_COIL_VV_MAG_T3]
    vector = np.array([ch["loc"][9:] for ch in mags]) @ np.random.default_rng(
        seed
    ).standard_normal(3)
    data = {
        "nrow": 1,
        "ncol": len(mags),
        "row_names": None,
        "col_names": [ch["ch_name"] for ch in mags],
        "data": vector[np.newaxis] / np.linalg.norm(vector),
    }
    return mne.Projection(data=data, desc=f"room-{seed}")


def head_pos_table(info, times, fractions):
    """Positions along the way to twice the usual movement."""
    table = np.zeros((len(times), 10))
    table[:, 0], table[:, 7] = times, 1
    for row, fraction in zip(table, fractions, strict=True):
        matrix = moved(info, *(2 * fraction * np.array(v) for v in MOVED.values()))[
            "dev_head_t"
        ]["trans"]
        row[1:4], row[4:7] = mne.transforms.rot_to_quat(matrix[:3, :3]), matrix[:3, 3]
    return table


def to_ctf(points):
    """From MNE's device frame to CTF's dewar frame."""
    to_device = _make_ctf_coord_trans_set(None, None)["t_ctf_dev_dev"]
    return mne.transforms.apply_trans(
        mne.transforms.invert_transform(to_device), points
    ).ravel()


def localised_recording(kind):
    """A recording with continuous localisation, and the positions that it follows."""
    info = head().make_info("neuromag" if kind == "chpi" else "ctf151", sfreq=600.0)
    table = head_pos_table(info, [0, 0.2, 0.8], [0, 0, 0.2])
    marks = np.array([info["dig"][index]["r"] for index in range(3)])
    coils = marks if kind == "ctf" else np.vstack([marks, [0, -0.05, 0.09]])
    points = [
        {
            "kind": FIFF.FIFFV_POINT_HPI,
            "ident": k + 1,
            "r": r,
            "coord_frame": FIFF.FIFFV_COORD_HEAD,
        }
        for k, r in enumerate(coils)
    ]
    in_device = mne.transforms.apply_trans(
        np.linalg.inv(info["dev_head_t"]["trans"]), coils
    )
    fitted = [
        p | {"r": r, "coord_frame": FIFF.FIFFV_COORD_DEVICE}
        for p, r in zip(points, in_device, strict=True)
    ]
    with info._unlock():
        info["dig"] = info["dig"] + points
        info["hpi_results"] = [
            {
                "dig_points": fitted,
                "order": np.arange(len(coils)) + 1,
                "used": np.arange(len(coils)) + 1,
                "coord_trans": info["dev_head_t"],
            }
        ]
        info["hpi_meas"] = [
            {
                "hpi_coils": [
                    {"number": k + 1, "coil_freq": 83.0 + 40 * k}
                    for k in range(len(coils))
                ]
            }
        ]
    raw = mne.io.RawArray(
        1e-3
        * levels(info)
        * np.random.default_rng(0).standard_normal((info["nchan"], 1200)),
        info,
    )
    if kind == "chpi":
        return mne.simulation.add_chpi(raw, table), table
    last = (mne.transforms.quat_to_rot(table[-1, 1:4]).T @ (coils - table[-1, 4:7]).T).T
    names = [f"HLC00{coil}{axis}" for coil in "213" for axis in "123"]
    places = np.repeat(np.column_stack([to_ctf(in_device), to_ctf(last)]), 600, axis=1)
    raw.add_channels(
        [mne.io.RawArray(places, mne.create_info(names, 600.0))], force_update_info=True
    )
    return raw, table
