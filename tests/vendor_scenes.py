"""Real sensor arrays of every vendor, with fields that MNE simulates on them."""

import shutil

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import null_space

FIL_STEM = "sub-noise_ses-001_task-noise220622_run-001_"
KIT_FILES = ("test.sqd", "test_mrk.sqd", "test_elp.txt", "test_hsp.txt")


def read_kit(data, **options):
    return mne.io.read_raw_kit(*(data / "kit" / name for name in KIT_FILES), **options)


def read_4d(data, head_shape="test_hs_linux", **options):
    folder = data / "4d"
    return mne.io.read_raw_bti(
        folder / "test_pdf_linux",
        folder / "test_config_linux",
        head_shape and folder / head_shape,
        **options,
    )


def write_fil(data, folder):
    """Give the FIL's tables, which come without samples, a file of noise."""
    for ending in ("channels.tsv", "positions.tsv", "meg.json"):
        shutil.copyfile(
            data / "opm/fil" / (FIL_STEM + ending), folder / (FIL_STEM + ending)
        )
    count = len((folder / f"{FIL_STEM}channels.tsv").read_text().split("\n")[1:-1])
    fname = folder / f"{FIL_STEM}meg.bin"
    (100 * np.random.default_rng(0).normal(size=(600, count))).astype(">f4").tofile(
        fname
    )
    return fname


def cerca_info(data, helmet="adult_L"):
    """A triaxial helmet, in the frame that its table gives."""
    fname = data / f"opm/cerca/M1p5_{helmet}_info.tsv"
    rows = [line.split("\t") for line in fname.read_text().splitlines()[1:]]
    info = mne.create_info([row[0] for row in rows], 200.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for ch, row in zip(info["chs"], rows, strict=True):
        place, normal = np.array(row[1:7], float).reshape(2, 3)
        normal /= np.linalg.norm(normal)
        across = null_space(normal[np.newaxis])[:, 0]
        ch["loc"] = np.r_[place, across, np.cross(normal, across), normal]
        ch["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    return info


def on_a_head(info):
    """Give an OPM helmet the transform that puts its centre in the middle of a head."""
    info = info.copy()
    info["dev_head_t"]["trans"][:3, 3] += [0, 0.01, 0.04] - brain_of(info)[0]
    return info


def placed_rows(info):
    """The MEG channels that have a position."""
    rows = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    return [row for row in rows if np.isfinite(info["chs"][row]["loc"]).all()]


def brain_of(info):
    """Return the centre and radius of a ball that fits well inside the sensors."""
    places = np.array([info["chs"][row]["loc"][:3] for row in placed_rows(info)])
    places = mne.transforms.apply_trans(info["dev_head_t"], places)
    worn = info["chs"][placed_rows(info)[0]]["coil_type"] // 1000 == 8
    center = np.array([0, 0.005, 0.04])
    if worn:
        fit = np.c_[2 * places, np.ones(len(places))]
        center = np.linalg.lstsq(fit, np.sum(places**2, axis=1), rcond=None)[0][:3]
        return center, np.linalg.norm(places - center, axis=1).min() - 0.02
    return center, min(0.06, np.linalg.norm(places - center, axis=1).min() - 0.025)


def forward(info, brain, count=30):
    """MNE's forward solution for dipoles in the upper half of that ball."""
    center, radius = brain
    rng = np.random.default_rng(0)
    rays = rng.standard_normal((count, 3))
    rays[:, 2] = np.abs(rays[:, 2])
    rays *= (
        radius * rng.uniform(0.6, 1, (count, 1)) / np.linalg.norm(rays, axis=1)[:, None]
    )
    src = mne.setup_volume_source_space(
        pos={"rr": center + rays, "nn": np.tile([0, 0, 1.0], (count, 1))}
    )
    # MNE models references only where they enter the data.
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=())
    rows = [*placed_rows(info), *(references if info.compensation_grade else ())]
    sphere = mne.make_sphere_model(center, None)
    return mne.make_forward_solution(
        mne.pick_info(info, sorted(rows)), None, src, sphere, eeg=False
    )


def fields(info, brain, n_times=400):
    """All channels by times: the dipoles' field on MEG channels, and else zeros."""
    fwd = forward(info, brain)
    moments = np.random.default_rng(1).standard_normal((fwd["sol"]["ncol"], n_times))
    data = np.zeros((info["nchan"], n_times))
    rows = [info["ch_names"].index(name) for name in fwd.ch_names]
    data[rows] = fwd["sol"]["data"] @ (1e-8 * moments)
    return data


def error(found, truth, info):
    """The relative error on the MEG channels, with 25 T/m counting as 1 T."""
    rows = placed_rows(info)
    scale = np.where(np.array(info.get_channel_types(rows)) == "grad", 0.04, 1)[:, None]
    return np.linalg.norm(scale * (found - truth)[rows]) / np.linalg.norm(
        scale * truth[rows]
    )
