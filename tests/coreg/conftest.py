import cortex_scenes as scenes
import mne
import pytest

import mne_realign as mr


@pytest.fixture(scope="session")
def raw():
    return scenes.recording()


@pytest.fixture(scope="session")
def fit(raw):
    return mr.coregister(raw, scenes.START, scenes.cortex(), scenes.bem(), rng=0)


@pytest.fixture(scope="session")
def study(tmp_path_factory, raw):
    """A FreeSurfer subject, a recording as FIF and as CTF, and a wrong transform."""
    folder = tmp_path_factory.mktemp("study")
    scenes.write_subject(folder / "subjects")
    scenes.write_ds(folder / "ABCD_rest_20190101_01.ds", raw)
    raw.save(folder / "rest_raw.fif")
    mne.write_trans(folder / "start-trans.fif", scenes.START)
    return folder


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty working and home folder, so that no one's own SAM settings count."""
    for name in ("ds", "param", "mridir"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "home"
