from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_realign as mr


def vectors(projs):
    return np.vstack([proj["data"]["data"] for proj in projs])


@pytest.mark.parametrize(
    ("flag", "ch_type"), [("--megmag", "mag"), ("--meggrad", "grad"), ("--eeg", "eeg")]
)
def test_projectors_are_mnes_and_apply(cli, evoked, flag, ch_type):
    evoked.info["bads"] = ["MEG 0032", "EEG 004"]
    Path("bad.txt").write_text("EEG 004\nEEG 099\n")
    product = evoked.data @ evoked.data.T
    mne.Covariance(product, evoked.ch_names, ["MEG 0032"], [], 60).save("a-cov.fif")
    args = ["--cov", "a-cov.fif", "--proj", "a-proj.fif", "--bad", "bad.txt", flag]
    output = cli("cov2proj", *args, "--include", "1:2", "--include", 4)
    assert "not in the covariance: EEG 099" in output.err
    ours = mne.read_proj("a-proj.fif")
    counts = {"n_grad": 0, "n_mag": 0, "n_eeg": 0, f"n_{ch_type}": 4}
    theirs = mne.compute_proj_evoked(evoked, **counts)
    del theirs[2]
    assert ours[0]["data"]["col_names"] == theirs[0]["data"]["col_names"]
    assert_allclose(np.abs(vectors(ours) @ vectors(theirs).T), np.eye(3), atol=1e-5)
    assert_allclose(ours[2]["explained_var"], theirs[2]["explained_var"], rtol=1e-5)
    cleaned = evoked.add_proj(ours).apply_proj().get_data(ours[0]["data"]["col_names"])
    assert np.abs(vectors(ours) @ cleaned).max() < 1e-5 * np.abs(cleaned).max()


def test_other_systems_need_an_info(cov, info):
    cov["names"] = [f"MEG {number:03d}" for number in range(48)]
    info.rename_channels(dict(zip(info.ch_names, cov.ch_names, strict=True)))
    with pytest.raises(ValueError, match="give a recording as info"):
        mr.cov2proj(cov, 1, ch_type="mag")
    [proj] = mr.cov2proj(cov, 1, ch_type="mag", info=info)
    assert proj["data"]["col_names"] == cov.ch_names[2:36:3]


def test_refusals(cli, cov):
    assert mr.cov2proj(cov, 36, ch_type="meg")[0]["data"]["ncol"] == 36
    for include in (0, 13, range(1, 10**12)):
        with pytest.raises(ValueError, match="count from 1 to 12"):
            mr.cov2proj(cov, include, ch_type="eeg")
    with pytest.warns(RuntimeWarning, match="decomposed together"):
        mr.cov2proj(cov, 1)
    args = ["cov2proj", "--cov", "a", "--proj", "b", "--include", "3:1"]
    assert "1:3" in cli(*args, status=2).err


def test_real_covariance(data):
    cov = mne.read_cov(data / "neuromag" / "test-cov.fif")
    info = mne.io.read_info(data / "neuromag" / "test-ave.fif.gz")
    for ch_type in ("mag", "grad", "eeg"):
        [by_name] = mr.cov2proj(cov, 1, ch_type=ch_type)
        [by_info] = mr.cov2proj(cov, 1, ch_type=ch_type, info=info)
        assert by_name["data"]["col_names"] == by_info["data"]["col_names"]
        part = mne.pick_channels_cov(cov, by_name["data"]["col_names"]).data
        vector = by_name["data"]["data"][0]
        assert_allclose(vector @ part @ vector, np.linalg.norm(part, 2))
