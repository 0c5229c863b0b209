import pickle
import warnings

import cortex_scenes as scenes
import head_shapes
import meg_scenes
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
    assert fit.cortex_confirmed
    assert 0 < fit.halves_apart_mm < 2 * fit.data_error_mm
    assert (np.abs(fit.halves - truth) < 3 * np.sqrt(2) * fit.uncertainty).all()
    assert (round(fit.minutes), fit.minutes_needed) == (4, 0)


def test_either_transform_carries_the_correction(fit, raw):
    assert_allclose(
        fit.trans["trans"] @ raw.info["dev_head_t"]["trans"],
        fit.start["trans"] @ fit.dev_head_t["trans"],
        atol=1e-12,
    )
    other = scenes.ctf_info(0.008)
    assert_allclose(
        fit.trans["trans"] @ other["dev_head_t"]["trans"],
        fit.start["trans"] @ fit.dev_head_t_of(other)["trans"],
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


def test_a_strong_source_off_the_cortex_does_not_drag_the_pose(raw):
    rr = scenes.cortex()["rr"]
    top = rr[rr[:, 2].argmax()] + [0, 0, 0.003]
    field = meg_scenes.head("bem").fields(raw.info, [top], [[1.0, 0, 0]])
    field *= 2 * np.sqrt(np.sum(raw.get_data().var(axis=1))) / np.linalg.norm(field)
    activity = np.random.default_rng(5).standard_normal(raw.n_times)
    fit = coregister(mne.io.RawArray(raw.get_data() + field * activity, raw.info))
    assert scenes.error_mm(fit.trans) < 0.8


def test_a_head_that_moved_shows_in_the_halves(raw):
    moved = scenes.recording(60, seed=1, lowered=0.008).get_data()
    joined = mne.io.RawArray(np.hstack([raw.get_data(stop=6000), moved]), raw.info)
    with warnings.catch_warnings(action="ignore"):
        fit = coregister(joined)
    assert_allclose(fit.halves[1, 2] - fit.halves[0, 2], 8, atol=2)
    assert fit.data_error_mm > 3


def test_bands_share_a_correction_and_a_short_run_is_left_out(raw):
    runs = [raw.copy().crop(0, 60), raw.copy().crop(100, 105)]
    with pytest.warns(RuntimeWarning, match="Run 2, .* Hz, is left out"):
        fit = coregister(runs, fmin=[17, 30], fmax=[25, 40])
    assert scenes.error_mm(fit.trans) < 0.8
    assert round(fit.minutes, 1) == 1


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
    if bad_seconds < 240:  # three samples a channel, at 16 a second
        assert_allclose(fit.minutes_needed, 3 * 151 / 16 / 60, rtol=0.1)
    with pytest.raises(RuntimeError, match="too little data"):
        fit.plot()


def test_sam_may_not_spoil_a_right_start(raw):
    with pytest.warns(RuntimeWarning, match="was kept"):
        fit = coregister(raw, scenes.TRUE, method="sam", method_params=QUICK_SAM)
    assert_start_kept(fit, scenes.TRUE)
    assert fit.history.shape == (2 * 6 * 5, 7)
    assert fit.sam_trials.shape == (2 * 6 * 5, 8)
    assert not np.allclose(*(np.sort(s[:, 1]) for s in fit.sam_scatters), rtol=0.01)
    assert len(fit.plot(show=False).axes) == 6


@pytest.mark.parametrize("kind", ["empty room", "24 s of a task"])
def test_real_data_that_cannot_tell_keep_the_start(data, kind):
    info = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    trans = data / "sample/sample_audvis_trunc-trans.fif"
    points = np.load(data / "sample/cortex-points.npz")
    src = mne.setup_volume_source_space(pos={k: v[::10] for k, v in points.items()})
    cov = data / "neuromag/test_erm-cov.fif"  # the subject, despite its name
    if kind == "empty room":
        fname = data / "neuromag/test_move_anon_erm_raw.fif"
        room = mne.io.read_raw_fif(fname, allow_maxshield="yes").pick("meg")
        samples = room.load_data().apply_proj().get_data()
        names = mne.pick_info(info, mne.pick_types(info, meg=True)).ch_names
        cov = mne.Covariance(np.cov(samples), names, [], room.info["projs"], 10**4)
    bem = data / "sample/bem/sample-1280-bem-sol.fif"
    with pytest.warns(RuntimeWarning, match="was kept"):
        fit = coregister(info, trans, src, bem, data_cov=cov)
    assert_start_kept(fit, fit.start)


def test_sessions_of_two_days_are_fitted_in_one_head_frame(raw):
    runs = [
        head_shapes.on_day(raw.copy().crop(120 * day, 120 * day + 119), day + 1)
        for day in (0, 1)
    ]
    truths = [head_shapes.trans_of(day) for day in (1, 2)]
    assert scenes.error_mm(*truths) > 5
    start = mne.Transform("head", "mri", scenes.START["trans"] @ truths[0]["trans"])
    fit = coregister(runs, start)
    assert "first run's" in fit.summary()
    assert_array_equal(fit.trans_of(runs[0])["trans"], fit.trans["trans"])
    for run, truth in zip(runs, truths, strict=True):
        assert scenes.error_mm(fit.trans_of(run), truth) < 1.2
        assert_allclose(
            fit.trans_of(run)["trans"] @ run.info["dev_head_t"]["trans"],
            fit.start["trans"] @ fit.dev_head_t_of(run)["trans"],
            atol=1e-12,
        )
    with pytest.raises(ValueError, match="none of them"):
        fit.trans_of(raw)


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
    for cortex in (named, as_cortex(src, raw.info, to_head, None, "white")):
        first, second = cortex.links.nonzero()
        assert len(first) > 5.9 * len(cortex.rr)
        assert (
            np.linalg.norm(cortex.rr[first] - cortex.rr[second], axis=1).max() < 0.025
        )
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
        ({"src": scenes.cortex() | {"tris": [[0, 1, 10**6]]}}, ValueError, "corners"),
        ({"start_error": "good"}, ValueError, "headshape"),
        ({"start_error": (2, 1)}, ValueError, "within 0.03 m"),
        ({"fmin": [10, 17], "fmax": [20, 25]}, ValueError, "overlap"),
        ({"fmin": [10, 17]}, ValueError, "as many"),
        ({"fmin": [9, 17], "fmax": [12, 25], "method": "sam"}, ValueError, "one band"),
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
    with pytest.raises(ValueError, match="given twice"):
        coregister([raw, raw])
    room = raw.copy()
    room.info["dev_head_t"] = mne.Transform("meg", "head")
    with pytest.raises(ValueError, match="is the identity"):
        coregister([raw, room])
    room.info["dev_head_t"] = None
    with pytest.raises(ValueError, match="belongs in noise_cov"):
        coregister(room)
    with pytest.raises(ValueError, match="Missing from noise_cov"):
        coregister(raw, noise_cov=room.drop_channels(room.ch_names[:1]))
