"""Sessions that were digitised apart, through every way to realign them."""

from dataclasses import replace

import head_shapes as heads
import meg_scenes as scenes
import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

import mne_realign as mr

TRANSFORMS = [heads.trans_of(day) for day in range(3)]


def points_of(info):
    return np.array([point["r"] for point in info["dig"]])


def in_true_frame(out):
    """What the sensors of a result would record, if its head frame is the true one."""
    return scenes.evoked(out.info)


@pytest.fixture(scope="module")
def days():
    return [heads.evoked_on(day) for day in (0, 1)]


@pytest.fixture(scope="module")
def matched(days):
    return mr.realign(days, "mean")


def test_sessions_agree_only_if_they_are_matched(days, matched):
    assert scenes.error(*mr.realign(days, "mean", match_heads=False)) > 0.1
    assert scenes.error(*matched) < 0.05
    assert scenes.error(matched[1], in_true_frame(matched[1])) < 0.05
    first, second = (out.info for out in matched)
    assert np.array_equal(first["dev_head_t"]["trans"], second["dev_head_t"]["trans"])
    assert np.array_equal(points_of(first), points_of(days[0].info))
    assert np.array_equal(points_of(first)[:3], points_of(second)[:3])
    assert np.abs(points_of(second)[3:] - heads.scalp_points(300, 1)).max() < 0.003
    assert "head frame moved by" in second["proc_history"][0]["creator"]


def test_one_digitisation_or_two_heads_change_nothing_to_the_bit(days):
    for points in (None, heads.stranger_points(300, 1)):
        other = days[1].copy()
        other.info = heads.digitised(other.info, 0, points)
        auto, plain = (
            mr.realign(other, days[0], match_heads=choice) for choice in ("auto", False)
        )
        assert np.array_equal(auto.data, plain.data)
        assert not mne.utils.object_diff(auto.info, plain.info)


def test_results_are_not_matched_again(matched):
    op = mr.make_realignment(matched[1], matched[0])
    assert op.distance < 1e-9


def test_a_destination_lends_its_frame_and_the_operator_keeps_it(days, tmp_path):
    with mne.utils.catch_logging("INFO") as log:
        op = mr.make_realignment(days[1].info, days[0])
    assert "into that of the destination" in log.getvalue()
    op.save(tmp_path / "day-realign.npz")
    op = mr.read_realignment(tmp_path / "day-realign.npz")
    out = op.apply(days[1])
    assert scenes.error(out, days[0]) < 0.05
    assert np.array_equal(points_of(out.info)[:3], points_of(days[0].info)[:3])
    quality = mr.assess_quality(op, days[1])
    assert quality.verdict == "good"
    assert quality.metrics["frame_change_mm"] == pytest.approx(6, abs=1.5)
    assert 0.5 < quality.metrics["frame_error_mm"] < 2
    with pytest.raises(ValueError, match="realigned already"):
        op.apply(out)


def test_a_list_as_the_destination_is_matched_before_its_mean(days, matched):
    out = mr.realign(days[1], days)
    assert scenes.error(out, matched[1]) < 1e-6


def test_fiducials_alone_are_to_be_checked_until_transforms_are_given():
    days = [heads.evoked_on(day, ()) for day in (0, 1)]
    with pytest.warns(RuntimeWarning, match="cannot be matched"):
        quality = mr.assess_quality(mr.make_realignment(days[1], days[0]))
    assert quality.verdict == "check"
    (reason,) = quality.reasons
    assert "-trans.fif as match_heads=" in reason
    out = mr.realign(days[1], days[0], match_heads=TRANSFORMS[1::-1])
    assert scenes.error(out, days[0]) < 0.02
    cov = mne.Covariance(np.cov(days[1].data), days[1].ch_names, [], [], 59)
    found = mr.realign([cov] * 2, days[0], source=days, match_heads=TRANSFORMS[:2])[1]
    assert np.allclose(np.diag(found.data) / np.diag(np.cov(out.data)), 1, atol=1e-3)
    with pytest.raises(ValueError, match="then for the destination"):
        mr.realign(days[1], days[0], match_heads=TRANSFORMS[1:2])


def test_a_destination_from_the_list_needs_no_transform_of_its_own(days):
    outs = mr.realign(days, days[1], match_heads=TRANSFORMS[:2])
    assert max(scenes.error(out, days[1]) for out in outs) < 0.02
    assert np.array_equal(points_of(outs[0].info)[:3], points_of(days[1].info)[:3])


def test_sessions_on_another_array_share_their_patterns(days):
    outs = mr.realign(days, "ctf151", match_heads=TRANSFORMS[:2])
    assert scenes.error(*outs) < 0.03
    noise = [days[0].copy(), days[1].copy()]
    for seed, one in enumerate(noise):
        values = np.random.default_rng(seed).standard_normal(one.data.shape)
        one.data = scenes.levels(one.info) * values
    joined = np.hstack([out.data for out in mr.realign(noise, "ctf151")])
    assert np.linalg.matrix_rank(joined) == 100 < joined.shape[1]


@pytest.mark.parametrize("kind", ["sphere", "shell", "bem", "headshape"])
def test_a_head_model_is_in_the_recordings_own_frame(kind):
    """It gives the operator that the same head would without a change of frame."""
    true = scenes.head().make_info()
    destination, change = scenes.moved(true), heads.frame_of(1)
    bem = scenes.head("bem").bem
    skull = bem["surfs"][0]

    def model(to_frame):
        rr = apply_trans(to_frame, skull["rr"])
        return {
            "sphere": {"bem": mr.SingleSphere(rr.mean(axis=0), 0.08)},
            "shell": {"bem": mr.SingleShell(rr, skull["tris"])},
            "bem": {"bem": bem, "trans": mne.Transform("mri", "head", to_frame)},
            "headshape": {"headshape": (rr, skull["tris"]), "inward_shift": 0.01},
        }[kind] | {"n_dipoles": 162}

    points, destination = heads.scalp_points(300, 0), heads.digitised(destination, 0)
    plain = mr.make_realignment(
        heads.digitised(true, 0), destination, **model(np.eye(4))
    )
    op = mr.make_realignment(
        heads.digitised(true, 1, points), destination, **model(change)
    )
    assert np.allclose(op.source_pos, apply_trans(change, plain.source_pos), atol=1e-5)
    assert np.linalg.norm(op.matrix - plain.matrix) < 1e-3 * np.linalg.norm(
        plain.matrix
    )


@pytest.mark.parametrize("surf_ori", [False, True])
def test_a_forward_model_follows_into_the_common_frame(
    days, matched, surf_ori, tmp_path
):
    pos, ori = scenes.dipoles()
    src, bem = (
        mne.setup_volume_source_space(pos={"rr": pos, "nn": ori}),
        scenes.head("bem").bem,
    )

    def model(info, trans):
        fwd = mne.make_forward_solution(info, trans, src, bem, eeg=False)
        return mne.convert_forward_solution(fwd, surf_ori=surf_ori)

    run = mr.realign(days, "mean", match_heads=TRANSFORMS[:2])[1]
    out = mr.realign(model(days[1].info, TRANSFORMS[1]), run, source=days[1])
    truth = model(run.info, TRANSFORMS[0])
    assert np.allclose(out["source_rr"], truth["source_rr"], atol=1e-6)
    normals = np.s_[2::3] if surf_ori else np.s_[:]
    assert np.allclose(
        out["source_nn"][normals], truth["source_nn"][normals], atol=1e-4
    )
    mne.write_forward_solution(
        tmp_path / "day-fwd.fif", mne.convert_forward_solution(out, surf_ori=False)
    )
    saved = mne.read_forward_solution(tmp_path / "day-fwd.fif")
    assert np.allclose(saved["mri_head_t"]["trans"], np.eye(4), atol=1e-5)
    saved = mne.convert_forward_solution(saved, surf_ori=surf_ori)
    wanted = (truth["sol"]["data"] / scenes.levels(run.info))[:, normals]
    for found in (out, saved):
        gain = (found["sol"]["data"] / scenes.levels(run.info))[:, normals]
        assert np.linalg.norm(gain - wanted) < 0.02 * np.linalg.norm(wanted)


def test_an_empty_room_and_a_covariance_take_their_runs_operator(days, matched):
    empty = mne.io.RawArray(days[1].data, days[1].info)
    empty.info["dev_head_t"] = None
    out = mr.realign(empty, matched[1], source=days[1])
    assert scenes.error(mne.EvokedArray(out.get_data(), out.info), matched[1]) < 1e-5
    assert not mne.utils.object_diff(
        out.info["dev_head_t"], matched[1].info["dev_head_t"]
    )
    cov = mne.Covariance(np.cov(days[1].data), days[1].ch_names, [], [], 59)
    found, wanted = (
        mr.realign(cov, matched[1], source=days[1]).data,
        np.cov(matched[1].data),
    )
    assert np.linalg.norm(found - wanted) < 1e-5 * np.linalg.norm(wanted)


def test_a_moving_heads_table_is_in_its_own_frame(info):
    table = scenes.head_pos_table(info, [0, 0.1, 0.2], [0, 0.2, 0.4])
    true = scenes.head().make_raw(
        info, *scenes.dipoles(), scenes.moments(), head_pos=table
    )
    change, own = heads.frame_of(1), table.copy()
    own[:, 1:4] = mne.transforms.rot_to_quat(
        change[:3, :3] @ mne.transforms.quat_to_rot(table[:, 1:4])
    )
    own[:, 4:7] = apply_trans(change, table[:, 4:7])
    options = {"interp": "hann", "add_positions": True}
    destination = heads.digitised(info, 0)
    plain = mr.make_moving_realignment(
        heads.on_day(true, 0), destination, table, **options
    )
    raw = heads.on_day(true, 1, heads.scalp_points(300, 0))
    op = mr.make_moving_realignment(raw, destination, own, **options)
    assert np.allclose(op.distances, plain.distances, rtol=0.03)
    out, wanted = op.apply(raw), plain.apply(heads.on_day(true, 0))
    assert scenes.error(out, wanted) < 1e-3
    assert np.allclose(out.get_data("chpi"), wanted.get_data("chpi"), atol=1e-6)
    assert scenes.error(out, scenes.evoked(info)) < 0.03


def test_denoised_sessions_are_matched_too(days):
    raws = []
    for seed, day in enumerate(days):
        noise = np.random.default_rng(seed).standard_normal((306, 1200))
        data = np.tile(day.data, 20) + 0.05 * scenes.own_noise(day.info) * noise
        raws.append(mne.io.RawArray(data, day.info))
    assert scenes.error(*mr.realign(raws, "mean", denoise=True)) < 0.06


def test_worn_sensors_whose_position_is_in_their_channels():
    true = scenes.evoked(scenes.opm_info())
    days = [heads.on_day(true, day) for day in (0, 1)]
    change = heads.frame_of(1)
    days[1].info["dev_head_t"] = mne.Transform("meg", "head")
    for ch in days[1].info["chs"]:
        axes = ch["loc"][3:].reshape(3, 3) @ change[:3, :3].T
        ch["loc"] = np.r_[apply_trans(change, ch["loc"][:3]), axes.ravel()]
    for out in mr.realign(days, "mean", match_heads=TRANSFORMS[:2]):
        assert scenes.error(out, true) < 0.01
        assert scenes.error(out, in_true_frame(out)) < 0.01


def test_a_fieldtrip_array_has_nothing_to_match(days):
    grad = replace(mr.Grad.from_info(days[0].info), info=None)
    with pytest.raises(ValueError, match="no digitised points"):
        mr.make_realignment(grad, grad, match_heads=True)
