import pickle

import cortex_scenes as scenes
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr
from mne_realign.coreg._anatomy import as_conductor, as_cortex
from mne_realign.coreg._pose import matrix_pose

QUICK_SAM = {"num_verts": 150, "line_steps": 2, "end_displacement": 0.001}


def coregister(inst, trans=scenes.START, src=None, bem=None, **options):
    src, bem = src or scenes.cortex(), bem or scenes.bem()
    return mr.coregister(inst, trans, src, bem, **{"rng": 0} | options)


def assert_start_kept(fit, start=scenes.START):
    assert not fit.informative
    assert_array_equal(fit.trans["trans"], start["trans"])
    assert_array_equal(fit.dev_head_t["trans"], fit.info["dev_head_t"]["trans"])
    assert fit.distance_mm == 0
    assert np.isinf(fit.uncertainty).all()
    assert "start kept" in repr(fit)


def test_finds_the_truth(fit):
    assert fit.informative
    assert scenes.error_mm(scenes.START) > 4
    assert scenes.error_mm(fit.trans) < 0.8
    truth = matrix_pose(np.linalg.inv(scenes.START["trans"]), fit.pivot)
    assert (np.abs(fit.pose - truth) < 3 * fit.uncertainty).all()
    assert (fit.uncertainty < 1).all()
    assert_allclose(fit.distance_mm, scenes.error_mm(fit.trans, scenes.START))
    assert fit.history[-1, 6] < fit.history[0, 6]
    assert "head-to-MRI transform changed" in fit.summary()


def test_either_transform_carries_the_correction(fit, raw):
    assert_allclose(
        fit.trans["trans"] @ raw.info["dev_head_t"]["trans"],
        fit.start["trans"] @ fit.dev_head_t["trans"],
        atol=1e-12,
    )


def test_save_and_pickle(fit, tmp_path):
    path = tmp_path / "new-trans.fif"
    pickle.loads(pickle.dumps(fit)).save(path)
    assert_allclose(mne.read_trans(path)["trans"], fit.trans["trans"], atol=1e-6)
    with pytest.raises(FileExistsError):
        fit.save(path)


def test_plot_has_its_minimum_at_the_fit(fit):
    panels = fit.plot(show=False).axes
    assert [panel.lines[1].get_ydata().argmin() for panel in panels] == [2] * 6


def test_repeatable_in_threads_and_from_the_inverse_transform(fit, raw):
    again = coregister(raw, mne.transforms.invert_transform(scenes.START), n_jobs=2)
    assert scenes.error_mm(again.trans, fit.trans) < 0.01
    assert_allclose(again.margins, fit.margins, atol=1e-3)


def test_interference_bad_channels_and_projectors(raw):
    rng, info = np.random.default_rng(1), raw.info
    patterns = 1e-13 * rng.standard_normal((151, 6))
    room = scenes.recording(60, snr=0, seed=1).get_data()
    dirty, room = (
        mne.io.RawArray(x + patterns @ rng.standard_normal((6, x.shape[1])), info)
        for x in (raw.get_data(), room)
    )
    dirty.apply_function(lambda x: 1e3 * x[::-1], picks=[7])
    dirty.info["bads"] = [dirty.ch_names[7]]
    dirty.add_proj(mne.compute_proj_raw(dirty, n_mag=2, n_grad=2)).apply_proj()
    cov = mne.compute_raw_covariance(dirty)
    fit = coregister(dirty.info, data_cov=cov, noise_cov=room)
    assert scenes.error_mm(fit.trans) < 0.8


def test_noise_alone_keeps_the_start():
    with pytest.warns(RuntimeWarning, match="shuffled"):
        assert_start_kept(coregister(scenes.recording(snr=0)))


def test_another_cortex_keeps_the_start(raw):
    with pytest.warns(RuntimeWarning, match="shuffled"):
        assert_start_kept(coregister(raw, src=scenes.cortex(person=1)))


def test_the_search_is_bounded(raw):
    with pytest.warns(RuntimeWarning, match="limit of 3.5 mm"):
        fit = coregister(raw, max_distance=0.0035)
    assert_start_kept(fit)
    end = mne.Transform("head", "mri", fit.start["trans"] @ fit.candidate["trans"])
    assert scenes.error_mm(end, fit.start) < 3.55


@pytest.mark.parametrize("method", ["evidence", "sam"])
@pytest.mark.parametrize("bad_seconds", [230, 240])
def test_too_little_data_keeps_the_start(raw, method, bad_seconds):
    raw = raw.copy().set_annotations(mne.Annotations(0, bad_seconds, "bad"))
    with pytest.warns(RuntimeWarning, match="too little data"):
        fit = coregister(raw, method=method)
    assert_start_kept(fit)
    with pytest.raises(RuntimeError, match="too little data"):
        fit.plot()


def test_sam_may_not_spoil_a_right_start(raw):
    with pytest.warns(RuntimeWarning, match="was kept"):
        fit = coregister(raw, scenes.TRUE, method="sam", method_params=QUICK_SAM)
    assert_start_kept(fit, scenes.TRUE)
    assert fit.history.shape == (2 * 6 * 5, 7)
    assert_allclose(fit._sam.values, fit._sam.passes.mean(axis=0))
    assert not np.allclose(*(np.sort(s.z2) for s in fit._sam.scatters), rtol=0.01)
    assert len(fit.plot(show=False).axes) == 6


def test_real_empty_room_keeps_the_start(data):
    info = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    trans = data / "sample/sample_audvis_trunc-trans.fif"
    points = np.load(data / "sample/cortex-points.npz")
    src = mne.setup_volume_source_space(pos={k: v[::10] for k, v in points.items()})
    with pytest.warns(RuntimeWarning, match="shuffled"):
        fit = coregister(
            info,
            trans,
            src,
            data / "sample/bem/sample-1280-bem-sol.fif",
            data_cov=data / "neuromag/test_erm-cov.fif",
        )
    assert_start_kept(fit, fit.start)


def test_forms_of_anatomy(study, raw):
    to_head, subjects = np.linalg.inv(scenes.START["trans"]), study / "subjects"
    expected = as_cortex(scenes.cortex(), raw.info, to_head, None, "white")
    assert_allclose(
        expected.rr, mne.transforms.apply_trans(to_head, scenes.cortex()["rr"])
    )
    src = mne.setup_source_space("ABCD", "all", subjects_dir=subjects, add_dist=False)
    for space in src:
        space["vertno"] = space["vertno"][::10]
    assert_allclose(
        as_cortex(src, raw.info, to_head, None, "white").rr, expected.rr, atol=1e-6
    )
    named = as_cortex("ABCD", raw.info, to_head, subjects, "white")
    assert len(named.rr) == len(expected.rr) - 20
    assert np.median(np.sum(named.nn[:2000] * expected.nn[10:2010], axis=1)) > 0.99
    for skull in (subjects / "ABCD/bem/inner_skull.surf", scenes.bem()["surfs"]):
        assert_allclose(
            as_conductor(skull, raw.info, to_head).rr,
            mne.transforms.apply_trans(to_head, scenes.bem()["surfs"][0]["rr"]),
            atol=1e-6,
        )


def changed(**changes):
    return scenes.cortex() | {k: f(scenes.cortex()[k]) for k, f in changes.items()}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "icp"}, ValueError, "method"),
        ({"trans": None}, ValueError, "Give the head-to-MRI"),
        (
            {"trans": mne.Transform("head", "mri", np.diag([1.1, 1, 1, 1]))},
            ValueError,
            "scales",
        ),
        (
            {"trans": mne.Transform("head", "mri", mne.transforms.translation(z=0.2))},
            ValueError,
            "helmet",
        ),
        ({"src": changed(rr=lambda rr: 1e3 * rr)}, ValueError, "in metres"),
        (
            {"src": changed(rr=lambda rr: rr - [0, 0, 0.04])},
            ValueError,
            "outside the head model",
        ),
        ({"src": changed(nn=np.ones_like)}, ValueError, "no normals"),
        ({"src": changed(nn=np.zeros_like)}, ValueError, "0 vertices"),
        ({"src": 5}, TypeError, "src must be"),
        ({"src": "missing-src.fif"}, FileNotFoundError, "does not exist"),
        ({"fmin": 60, "fmax": 80}, ValueError, "Change fmin"),
        ({"fmin": 25, "fmax": 17}, ValueError, "Change fmin"),
        ({"max_distance": 15}, ValueError, "max_distance"),
        ({"picks": [0, 1]}, ValueError, "2 good MEG channels"),
        ({"noise_cov": np.eye(151)}, TypeError, "noise_cov must be"),
        ({"data_cov": mne.make_ad_hoc_cov(scenes.ctf_info())}, ValueError, "diagonal"),
        ({"method_params": {"min_z": 0}}, ValueError, "method='sam'"),
        ({"method": "sam", "method_params": {"MinZ": 0}}, ValueError, "min_z"),
        ({"method": "sam", "method_params": {"min_z": 4}}, ValueError, "min_z must be"),
    ],
)
def test_bad_input(raw, options, error, message):
    with pytest.raises(error, match=message):
        coregister(raw, **options)


def test_recordings_that_cannot_serve(raw):
    with pytest.raises(TypeError, match="data_cov"):
        coregister(raw.info)
    room = raw.copy()
    room.info["dev_head_t"] = None
    with pytest.raises(ValueError, match="belongs in noise_cov"):
        coregister(room)
    with pytest.raises(ValueError, match="Missing from noise_cov"):
        coregister(raw, noise_cov=room.drop_channels(room.ch_names[:1]))
