import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr


@pytest.mark.parametrize("ch_type", ["grad", "mag", "eeg"])
def test_maps_follow_their_definitions(cli, fwd_file, fwd, cov, ch_type):
    projs = mr.cov2proj(cov, [1, 2], ch_type=ch_type, bads=["MEG 0032"])
    mne.write_proj("a-proj.fif", projs[:1])
    mne.write_proj("b-proj.fif", projs[1:])
    rows = [fwd.ch_names.index(name) for name in projs[0]["data"]["col_names"]]
    vectors = [proj["data"]["data"][0] for proj in projs]
    vectors += [np.ones(len(rows))] * (ch_type == "eeg")
    basis = np.linalg.qr(np.transpose(vectors))[0]
    gain = fwd["sol"]["data"][rows].reshape(len(rows), -1, 3).transpose(1, 0, 2)
    normals = np.vstack([space["nn"][space["vertno"]] for space in fwd["src"]])
    projected = gain - basis @ basis.T @ gain
    normal, left = (np.einsum("scd,sd->sc", g, normals) for g in (gain, projected))
    best = np.linalg.norm(projected, 2, axis=(1, 2))
    before, after, removed = (
        np.linalg.norm(g, axis=1) for g in (normal, left, normal @ basis)
    )
    maps = [best / best.max(), after / after.max(), after / best, 1 - after / best]
    maps += [removed / before, after / before, 1 - after / before]

    args = ["--fwd", fwd_file, "--proj", "a-proj.fif", "--proj", "b-proj.fif"]
    args += [] if ch_type == "grad" else [f"--{ch_type}"]
    for number, expected in enumerate(maps, 1):
        cli("sensitivity_map", *args, "--map", number, "--w", f"map{number}")
        stc = mne.read_source_estimate(f"map{number}-lh.w")
        assert_allclose(stc.data[:, 0], expected, atol=1e-4)
    assert_array_equal(stc.rh_vertno, fwd["src"][1]["vertno"])


@pytest.mark.parametrize("steps", [1, 4])
def test_smoothing_is_mnes(cli, fwd_file, fwd, subjects_dir, steps):
    cli("sensitivity_map", "--fwd", fwd_file, "--smooth", steps, "--w", "smooth")
    smooth, plain = mne.read_source_estimate("smooth-lh.w"), mr.sensitivity_map(fwd)
    expected = mne.compute_source_morph(
        plain, "toy", "toy", subjects_dir, spacing=None, smooth=steps, warn=False
    ).apply(plain)
    assert_array_equal(smooth.lh_vertno, np.flatnonzero(expected.lh_data))
    assert_allclose(smooth.data[:, 0], expected.data[expected.data != 0], rtol=1e-5)


def test_refusals(cli, fwd, fwd_file, evoked):
    for options, message in [
        ({"mode": 8}, "mode"),
        ({"mode": "angle"}, "Give projs"),
        ({"smooth": -1}, "smooth must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.sensitivity_map(fwd, **options)
    with pytest.raises(ValueError, match="no grad channels, only eeg"):
        mr.sensitivity_map(mne.pick_types_forward(fwd, eeg=True))
    evoked.save("a-ave.fif")
    args = ["sensitivity_map", "--w", "map", "--fwd"]
    assert "Cannot read a forward" in cli(*args, "a-ave.fif", status=1).err
    assert "no projectors" in cli(*args, fwd_file, "--proj", "a-ave.fif", status=1).err


def test_volume_matches_mne_c(cli, data):
    bem = data / "sample" / "bem"
    info = mne.io.read_info(data / "neuromag" / "test-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    info["bads"] = ["MEG 2443"]
    src = mne.setup_volume_source_space(pos=7.0, bem=bem / "sample-1280-bem.fif")
    trans = data / "sample" / "sample_audvis_trunc-trans.fif"
    fwd = mne.make_forward_solution(info, trans, src, bem / "sample-1280-bem-sol.fif")
    fwd.save("vol-fwd.fif")
    cli("sensitivity_map", "--fwd", "vol-fwd.fif", "--map", 1, "--w", "map")
    ours = mne.read_source_estimate("map-vol.w")
    theirs = mne.read_source_estimate(
        data / "mne-c" / "sample_audvis_trunc-grad-vol-7-fwd-sensmap-vol.w"
    )
    assert_array_equal(ours.vertices[0], theirs.vertices[0])
    assert_allclose(ours.data, theirs.data, rtol=0, atol=1e-5)


def test_volumes_have_no_normals(info):
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    src = mne.setup_volume_source_space(pos=30.0, sphere=sphere)
    fwd = mne.make_forward_solution(info, None, src, sphere, eeg=False)
    with pytest.warns(RuntimeWarning, match="no normal"):
        mr.sensitivity_map(fwd, mode=2)
    with pytest.raises(ValueError, match="can be smoothed"):
        mr.sensitivity_map(fwd, smooth=1)
    with pytest.raises(ValueError, match="no normal"):
        mr.simu(fwd, "all")
