"""``denoise=True``, on dipoles that MNE simulates, under noise."""

from functools import cache

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error, moved
from numpy.testing import assert_allclose

import mne_realign as mr

STRONG, WEAK = [-0.045, 0.01, 0.06], [-0.04, -0.02, 0.07]


def noise(info, n_times=2000, seed=0):
    """Uneven sensor noise, a uniform field, and one pattern that no model expects."""
    rng = np.random.default_rng(seed)
    size, rows = info["nchan"], np.random.default_rng(1)
    level = 4 * scenes.own_noise(info) * rows.lognormal(0, 0.2, (size, 1))
    normals = np.array(
        [ch["loc"][9:] * (ch["coil_type"] == 3024) for ch in info["chs"]]
    )
    patterns = np.c_[5e-13 * normals, level[:, 0] * rows.standard_normal(size)]
    return level * rng.standard_normal(
        (size, n_times)
    ) + patterns @ rng.standard_normal((4, n_times))


@cache
def scene(system="neuromag", to="neuromag"):
    """A noisy recording of five dipoles, and their clean field at the destination."""
    start, goal = moved(scenes.head().make_info(system)), scenes.head().make_info(to)
    pos, ori = (x[:5] for x in scenes.dipoles())
    moments = 3 * scenes.moments(2000)[:5]
    fields = [scenes.head().fields(info, pos, ori) @ moments for info in (start, goal)]
    return mne.io.RawArray(fields[0] + noise(start), start), mne.io.RawArray(
        fields[1], goal
    )


@pytest.mark.parametrize(
    "systems", [("neuromag", "neuromag"), ("ctf275", "ctf275"), ("neuromag", "ctf151")]
)
def test_noise_is_removed(systems):
    raw, truth = scene(*systems)
    plain, denoised = (mr.realign(raw, truth, denoise=flag) for flag in (False, True))
    assert error(denoised, truth) < error(plain, truth) / 2.5


def test_a_long_recording_is_learnt_from_in_steps(monkeypatch):
    raw, truth = scene()
    whole = error(mr.realign(raw, truth, denoise=True), truth)
    monkeypatch.setattr(
        "mne_realign.realignment.screening._sampling._ENOUGH_SAMPLES", 1000
    )
    stepped = error(mr.realign(raw, truth, denoise=True), truth)
    assert stepped != whole
    assert stepped == pytest.approx(whole, rel=0.2)


def test_an_empty_room_helps(tmp_path):
    raw, truth = scene()
    room = mne.io.RawArray(noise(raw.info, seed=5), raw.info)
    room.info["dev_head_t"], room.info["bads"] = None, ["MEG 0113"]
    room.save(tmp_path / "room_raw.fif")
    alone, helped = (
        error(mr.realign(raw, truth, denoise=True, noise_cov=given), truth)
        for given in (None, tmp_path / "room_raw.fif")
    )
    assert helped < alone


def test_one_matrix_serves_files_and_covariances(tmp_path):
    raw, truth = scene()
    raw.save(tmp_path / "raw.fif")
    cov = mne.compute_raw_covariance(raw)
    op = mr.make_realignment(
        mne.io.read_raw_fif(tmp_path / "raw.fif"), truth, denoise=True
    )
    op.save(tmp_path / "op-realign.npz")
    op = mr.read_realignment(tmp_path / "op-realign.npz")
    out = op.apply(raw)
    assert_allclose(
        op.apply(cov).data, mne.compute_raw_covariance(out).data, 1e-6, 1e-32
    )
    assert mne.compute_rank(out)["meg"] == mr.read_rank(out)["meg"] == op.rank < 150
    from_cov = mr.realign(raw, truth, denoise=True, data_cov=cov)
    assert error(from_cov, out) < 0.01


@pytest.mark.parametrize("state", ["unapplied", "applied", "sss"])
def test_after_ssp_and_sss_without_movement(state):
    raw = scene()[0].copy()
    pos, ori = (x[:5] for x in scenes.dipoles())
    clean = scenes.head().fields(raw.info, pos, ori) @ (3 * scenes.moments(2000)[:5])
    truth = mne.io.RawArray(clean, raw.info)
    if state == "sss":
        raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0.01, 0.04))
    else:
        for inst in (raw, truth):
            inst.add_proj(scenes.room_projector(raw.info))
            if state == "applied":
                inst.apply_proj()
    out = mr.realign(raw, raw.info["dev_head_t"], denoise=True)
    assert error(out, truth) < error(raw, truth) / 2
    if state == "applied":
        vector = out.info["projs"][0]["data"]["data"]
        assert (
            np.abs(vector @ out.get_data("mag")).max()
            < 1e-6 * np.abs(out.get_data("mag")).max()
        )


def test_data_without_noise_stay_right(info):
    out = mr.realign(scenes.evoked(moved(info)), info, denoise=True)
    assert error(out, scenes.evoked(info)) < 0.03


def test_a_weak_source_keeps_its_amplitude_and_place(info):
    """It has a tenth of its neighbour's amplitude, 3 cm away."""
    ori = [[0, 1, 0], [0, 1, 0]]
    before, after = (
        scenes.head().fields(i, [STRONG, WEAK], ori) for i in (moved(info), info)
    )
    moments = np.array([[5e-7], [5e-8]]) * np.random.default_rng(0).standard_normal(
        (2, 2000)
    )
    raw = mne.io.RawArray(before @ moments + noise(info), moved(info))
    op = mr.make_realignment(raw, info, denoise=True)
    weak, level = op(before)[:, 1], scenes.own_noise(info)[:, 0]
    amplitude = np.linalg.lstsq(after / level[:, None], weak / level, rcond=None)[0][1]
    assert amplitude == pytest.approx(1, abs=0.1)
    fit, _ = mne.fit_dipole(
        mne.EvokedArray(1e-8 * weak[:, None], info),
        mne.make_ad_hoc_cov(info),
        mne.make_sphere_model(scenes.head().bem["r0"], 0.09),
    )
    assert np.linalg.norm(fit.pos - WEAK) < 0.003


def test_a_null_contrast_stays_null(info):
    """Conditions of 10 and of 200 trials end with the very same response."""
    response = 0.2 * scenes.evoked(moved(info)).data
    conditions = [
        mne.EvokedArray(
            np.hstack([response + noise(info, 60, n) / n**0.5, response]), moved(info)
        )
        for n in (10, 200)
    ]
    together = mr.realign(conditions, info, denoise=True)
    apart = [mr.realign(one, info, denoise=True) for one in conditions]
    assert error(*(out.crop(0.3) for out in together)) < 1e-9
    assert error(*(out.crop(0.3) for out in apart)) > 0.05  # why they share an operator


def test_noise_alone_draws_a_warning(info):
    white = scenes.own_noise(info) * np.random.default_rng(0).standard_normal(
        (306, 2000)
    )
    with pytest.warns(RuntimeWarning, match=r"Weak signal.* \d+% of the brain's field"):
        out = mr.realign(mne.io.RawArray(white, info), info, denoise=True)
    assert out.get_data("grad").std() < 0.3 * scenes.own_noise(info).max()


def test_a_moving_head(info):
    table = scenes.head_pos_table(info, [0, 2, 4, 6, 8], [0, 0.1, 0.3, 0.5, 0.5])
    pos, ori = (x[:5] for x in scenes.dipoles())
    raw, truth = (
        scenes.head().make_raw(
            info, pos, ori, 3 * scenes.moments(2000)[:5], head_pos=pos_
        )
        for pos_ in (table, None)
    )
    raw = mne.io.RawArray(raw.get_data() + noise(info), info)
    plain, denoised = (
        mr.realign(raw, info, head_pos=table, denoise=f) for f in (False, True)
    )
    assert error(denoised, truth) < error(plain, truth) / 3


def test_what_cannot_be_learnt_from(info):
    silent = mne.io.RawArray(np.zeros((306, 100)), info)
    partial = mne.make_ad_hoc_cov(info).pick_channels(info["ch_names"][1:])
    for source, options, message in [
        (info, {"denoise": True}, "source has none"),
        (silent, {"denoise": True}, "do not vary"),
        (info, {"denoise": True, "data_cov": partial}, "MEG 0113"),
        (info, {"data_cov": partial}, "denoise=True"),
        (silent, {"denoise": True, "method": "knosche"}, "not denoise"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.make_realignment(source, info, **options)
