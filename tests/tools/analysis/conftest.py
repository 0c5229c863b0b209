"""A small folded cortex under a small helmet, which needs no real files."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull

CENTRE = np.array([0.0, 0.0, 0.04])


def _directions(n, lowest=-1.0):
    z = np.linspace(1, lowest, 2 * n + 1)[1::2]
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(n)
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


@pytest.fixture(scope="session")
def subjects_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    (folder / "toy" / "surf").mkdir(parents=True)
    for hemi, side, n in (("lh", -1, 1500), ("rh", 1, 1400)):
        unit = _directions(n)
        tris = ConvexHull(unit).simplices
        inward = np.linalg.det(unit[tris]) < 0
        tris[inward] = tris[inward, ::-1]
        radius = 22 + 7 * np.sin(9 * unit[:, 1:2]) * np.cos(7 * unit[:, 2:])
        white = radius * unit + [32 * side, 0, 45]
        mne.write_surface(folder / "toy" / "surf" / f"{hemi}.white", white, tris)
        for name in ("sphere", "sphere.reg"):
            mne.write_surface(
                folder / "toy" / "surf" / f"{hemi}.{name}", 100 * unit, tris
            )
    return folder


@pytest.fixture(scope="session")
def _src(subjects_dir):
    return mne.setup_source_space(
        "toy", "oct4", subjects_dir=subjects_dir, add_dist=False
    )


@pytest.fixture
def src(_src):
    return _src.copy()


@pytest.fixture(scope="session")
def _info():
    names = [f"MEG {site:03d}{kind}" for site in range(1, 13) for kind in (2, 3, 1)]
    names += [f"EEG {number:03d}" for number in range(1, 13)]
    info = mne.create_info(names, 200.0, ["grad", "grad", "mag"] * 12 + ["eeg"] * 12)
    for index, normal in enumerate(_directions(12, 0)):
        x = np.cross(normal, [0, 1, 0])
        x /= np.linalg.norm(x)
        y = np.cross(normal, x)
        for ch, axes in zip(
            info["chs"][3 * index :], ((x, y), (y, -x), (x, y)), strict=False
        ):
            ch["loc"][:] = np.r_[CENTRE + 0.11 * normal, *axes, normal]
            ch["coord_frame"] = FIFF.FIFFV_COORD_DEVICE
    places = dict(zip(names[36:], CENTRE + 0.09 * _directions(12, 0), strict=True))
    fiducials = {"nasion": [0, 0.09, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    info.set_montage(
        mne.channels.make_dig_montage(places, coord_frame="head", **fiducials)
    )
    info["dev_head_t"] = mne.Transform("meg", "head")
    info["bads"] = ["MEG 0032"]
    return info


@pytest.fixture
def info(_info):
    return _info.copy()


@pytest.fixture
def evoked(info):
    scales = np.where(np.arange(48) < 36, 1e-12, 1e-5)[:, np.newaxis]
    data = scales * (np.random.default_rng(0).standard_normal((48, 61)) + 3)
    return mne.EvokedArray(data, info, tmin=-0.1, comment="first", nave=7)


@pytest.fixture(scope="session")
def fwd_file(_info, _src, tmp_path_factory):
    sphere = mne.make_sphere_model(CENTRE, 0.09)
    path = tmp_path_factory.mktemp("forward") / "toy-fwd.fif"
    trans = mne.Transform("head", "mri")
    mne.make_forward_solution(_info, trans, _src, sphere).save(path)
    return path


@pytest.fixture
def fwd(fwd_file):
    return mne.read_forward_solution(fwd_file)


@pytest.fixture
def cov(_info):
    """Correlated noise of rank 40, whose MEG is 1e7 times smaller than its EEG."""
    scales = np.where(np.arange(48) < 36, 1e-13, 1e-6)[:, np.newaxis]
    mixing = scales * np.random.default_rng(1).standard_normal((48, 40))
    return mne.Covariance(mixing @ mixing.T, list(_info.ch_names), [], [], 1000)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
