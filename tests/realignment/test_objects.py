"""What must hold for the MNE objects that go in and come out."""

from pathlib import Path

import meg_scenes as scenes
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meg_scenes import epochs_of, error, evoked, moved, recording
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import mne_realign as mr
from mne_realign.realignment import _storage
from mne_realign.realignment.arrays._mean import mean_position


@pytest.fixture(scope="module")
def op():
    info = scenes.head().make_info()
    return mr.make_realignment(recording(moved(info)), info)


@pytest.fixture
def raw(info):
    return recording(moved(info))


@pytest.mark.parametrize("ssp", ["none", "unapplied", "applied"])
def test_no_movement_changes_nothing(raw, ssp):
    if ssp != "none":
        raw.add_proj(scenes.room_projector(raw.info))
    if ssp == "applied":
        raw.apply_proj()
    for destination in (raw, raw.info["dev_head_t"], mr.Grad.from_info(raw.info)):
        out = mr.realign(raw, destination)
        assert_allclose(out.get_data(), raw.get_data(), rtol=1e-12)
        assert mne.utils.object_diff(out.info["projs"], raw.info["projs"]) == ""


@pytest.mark.parametrize("dated", [False, True])
def test_everything_else_survives_in_raw(raw, op, tmp_path, dated):
    raw.set_meas_date(1e9 if dated else None)
    raw.annotations.append(
        raw.first_time + 1, 0.1, "BAD_jump", ch_names=[["MEG 0113", "Cz"]]
    )
    raw.info["bads"], raw.info["description"] = ["Pz"], "as typed"
    before = raw.copy()
    op.apply(raw).save(tmp_path / "out_raw.fif")
    assert_array_equal(raw.get_data(), before.get_data())
    assert mne.utils.object_diff(raw.info, before.info) == ""
    out = mne.io.read_raw_fif(tmp_path / "out_raw.fif")
    assert (out.ch_names, out.first_samp) == (raw.ch_names, raw.first_samp)
    assert (out.info["bads"], out.info["description"]) == (["Pz"], "as typed")
    assert_allclose(
        out.get_data(["eeg", "stim"]), raw.get_data(["eeg", "stim"]), rtol=1e-6
    )
    assert_allclose(out.annotations.onset, raw.annotations.onset, atol=1e-6)
    assert list(out.annotations.ch_names) == list(raw.annotations.ch_names)
    assert len(out.info["dig"]) == len(raw.info["dig"])
    assert "regularized, by 9.4 mm" in out.info["proc_history"][0]["creator"]
    out.anonymize()


@pytest.mark.parametrize(
    "options", [{}, {"preload": False}, {"proj": "delayed"}, {"proj": False}]
)
def test_commutes_with_epoching_and_averaging(raw, info, options):
    raw.add_proj(scenes.room_projector(info))
    op = mr.make_realignment(raw, info["dev_head_t"])
    epochs = epochs_of(
        raw, baseline=(None, 0), metadata=pd.DataFrame({"n": range(5)}), **options
    )
    out = op.apply(epochs)
    assert out.metadata.equals(epochs.metadata)
    assert (out.baseline, out.event_id, out.drop_log) == (
        epochs.baseline,
        epochs.event_id,
        epochs.drop_log,
    )
    assert_array_equal(out.events, epochs.events)
    average = op.apply(epochs.average())
    assert (average.nave, average.comment) == (5, "1")
    assert error(out.average(), average) < 1e-10
    assert (
        error(
            epochs_of(op.apply(raw), baseline=(None, 0), **options).average(), average
        )
        < 1e-10
    )


def test_covariance_commutes(raw, op):
    wanted = mne.compute_raw_covariance(op.apply(raw), verbose="error")
    found = op.apply(mne.compute_raw_covariance(raw, verbose="error"))
    assert (found.ch_names, found.nfree) == (wanted.ch_names, wanted.nfree)
    scale = np.sqrt(np.outer(*[np.diag(wanted.data)] * 2))
    assert_allclose(found.data / scale, wanted.data / scale, atol=1e-9)


def test_apply_function(raw, op):
    for inst in (raw, epochs_of(raw), epochs_of(raw).average()):
        if not mne.utils.check_version("mne", "1.13"):  # whose Epochs ignore picks
            inst = inst.copy().pick("meg")
        wanted = op.apply(inst)
        inst = inst.copy().reorder_channels(inst.ch_names[::-1])
        if not mne.utils.check_version("mne", "1.13"):
            inst.reorder_channels(op.ch_names_in)
        inst.apply_function(op, picks=op.ch_names_in, channel_wise=False)
        assert error(inst.reorder_channels(wanted.ch_names), wanted) < 1e-12
    with pytest.raises(ValueError, match=r"picks=op\.ch_names_in"):
        raw.apply_function(op, channel_wise=False)


def test_channels_match_by_name(raw, op, info):
    shuffled = raw.copy().reorder_channels(
        list(np.random.default_rng(0).permutation(raw.ch_names))
    )
    shuffled.rename_channels(lambda name: name.replace("MEG ", "MEG"))
    for out in (op.apply(shuffled), mr.realign(shuffled, info)):
        assert error(out, op.apply(raw)) < 1e-6
        assert_array_equal(out.get_data(["Cz"]), raw.get_data(["Cz"]))


def test_a_raw_on_disk_is_streamed(raw, op, tmp_path):
    raw.add_proj(scenes.room_projector(raw.info)).save(
        tmp_path / "in_raw.fif", fmt="double"
    )
    op = mr.make_realignment(raw, op.info["dev_head_t"])
    on_disk = mne.io.read_raw_fif(tmp_path / "in_raw.fif").crop(0.5)
    out, wanted = op.apply(on_disk), op.apply(raw).crop(0.5)
    on_disk.crop(1).pick("eeg")  # what happens to the input now must not matter
    assert not out.preload
    assert out.first_samp == wanted.first_samp
    for change in (
        lambda r: r,
        lambda r: r.crop(0.2, 1.5),
        lambda r: r.pick("mag"),
        lambda r: r.apply_proj(),
    ):
        assert error(change(out), change(wanted)) < 1e-6
    with pytest.raises(ValueError, match="same file"):
        out.save(tmp_path / "in_raw.fif", overwrite=True)


def test_runs_that_differ_can_be_joined(info, tmp_path):
    first, second = recording(info), recording(moved(info), seed=1)
    first.info["bads"], second.info["bads"] = ["MEG 0113", "Cz"], ["MEG 2443"]
    for run in (first, second):
        run.set_meas_date(1e9)
    shared = scenes.room_projector(info)
    first.add_proj([shared, scenes.room_projector(info, 1)]).apply_proj()
    second.add_proj(shared).apply_proj().drop_channels("MEG 0122")
    second.save(tmp_path / "second_raw.fif")
    runs = [first, mne.io.read_raw_fif(tmp_path / "second_raw.fif")]
    joined = mne.concatenate_raws(mr.realign(runs, "mean"))
    assert [p["desc"] for p in joined.info["projs"]] == ["room-0"]
    assert joined.info["bads"] == ["Cz"]
    there = moved(info)
    there["dev_head_t"] = joined.info["dev_head_t"]
    fields = np.hstack([recording(there, seed=seed).get_data("meg") for seed in (0, 1)])
    truth = mne.io.RawArray(fields, there).add_proj(shared).apply_proj()
    assert error(joined, truth) < 0.03
    epochs = mr.realign([epochs_of(run).set_annotations(None) for run in runs], "mean")
    assert len(mne.concatenate_epochs(epochs)) == 10
    assert mne.grand_average([e.average("meg") for e in epochs]).nave == 2


def test_the_mean_is_weighted_by_good_time(info):
    near, far = recording(info), recording(moved(info, (0, 0, 0.012), (0, 0, 0)))
    far.annotations.append(
        far.first_time, 2.0, "BAD_noise"
    )  # one second of three is left
    for runs in ([near, far], [far, near]):
        assert mr.make_realignment(near, runs).distance == pytest.approx(0.003)


@given(st.integers(0, 1000), st.permutations(range(4)))
def test_the_mean_is_rigid_and_independent_of_order(seed, order):
    rng = np.random.default_rng(seed)
    positions, weights = np.tile(np.eye(4), (4, 1, 1)), rng.uniform(0.1, 1, 4)
    positions[:, :3, :3] = Rotation.from_rotvec(rng.normal(0, 0.2, (4, 3))).as_matrix()
    positions[:, :3, 3] = rng.normal(0, 0.01, (4, 3))
    mean = mean_position(positions, weights)
    assert_allclose(mean, mean_position(positions[order], weights[order]), atol=1e-12)
    assert_allclose(mean[:3, :3] @ mean[:3, :3].T, np.eye(3), atol=1e-12)


def test_empty_room(raw, op):
    room = raw.copy().pick("meg")
    with pytest.raises(ValueError, match=r"9\.4 mm from"):
        op.apply(op.apply(room))
    room.info["dev_head_t"] = None
    with pytest.raises(ValueError, match="empty room"):
        mr.realign(room, "neuromag")
    assert error(mr.realign(room, op.info, source=raw), op.apply(raw)) < 1e-9
    room.info["bads"] = ["MEG 0113"]
    room[0] = np.nan
    with pytest.warns(RuntimeWarning, match="rank 305, but .* rank 306"):
        out = op.apply(room)
    assert out.info["dev_head_t"] == op.info["dev_head_t"]
    assert error(out, op.apply(raw)) < 0.02
    with pytest.raises(ValueError, match="projectors"):
        op.apply(raw.add_proj(scenes.room_projector(raw.info)).apply_proj())


def test_standard_errors_are_refused(raw, op):
    with pytest.raises(ValueError, match="standard error"):
        op.apply(epochs_of(raw).standard_error())


@pytest.mark.parametrize("case", ["ssp", "bads", "sss", "ctf275"])
def test_output_whitens_at_its_rank_and_localises(info, case, tmp_path):
    pos, ori = np.array([[0.045, 0.01, 0.06]]), np.array([[0, 1.0, 0]])
    moments = np.r_[np.zeros(3000), np.full(50, 5e-8)][np.newaxis]
    raw = scenes.head().make_raw(moved(info), pos, ori, moments, noise=1)
    if case == "ssp":
        raw.add_proj(scenes.room_projector(info)).apply_proj()
    elif case == "bads":
        raw.info["bads"] = info["ch_names"][:4]
    elif case == "sss":
        raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0.01, 0.04))
    op = mr.make_realignment(raw, case if case == "ctf275" else info["dev_head_t"])
    out = op.apply(raw)
    assert mr.read_rank(out).popitem()[1] == op.rank
    cov = mne.compute_raw_covariance(out, tmax=14.9)
    assert (
        mne.compute_rank(cov, info=out.info, proj=False).popitem()[1] == op.rank < 306
    )
    response = mne.EvokedArray(
        out.get_data(start=3000).mean(1, keepdims=True), out.info, nave=50
    )
    dipole, _ = mne.fit_dipole(
        response, cov, mne.make_sphere_model(scenes.head().bem["r0"], 0.09)
    )
    assert np.linalg.norm(dipole.pos - pos) < 0.002


def test_saving_an_operator(raw, op, tmp_path, monkeypatch):
    fname = tmp_path / "run-realign.npz"
    op.save(fname)
    read = mr.read_realignment(fname)
    assert repr(read) == repr(op)
    assert read.verify(raw) == op.verify(raw)
    assert_array_equal(read.apply(raw).get_data(), op.apply(raw).get_data())
    mne.concatenate_raws([read.apply(raw), op.apply(raw)])
    with pytest.raises(FileExistsError):
        op.save(fname)
    monkeypatch.setattr(_storage, "VERSION", 0)
    with pytest.raises(ValueError, match="upgrade"):
        mr.read_realignment(fname)
    fname.write_bytes(fname.read_bytes()[:1000])
    with pytest.raises(ValueError, match="Cannot read"):
        mr.read_realignment(fname)


def test_version_1_files_keep_opening():
    """The file holds 20 channels of a CTF 151, turned by 0.05 rad about z."""
    op = mr.read_realignment(Path(__file__).with_name("version1-realign.npz"))
    info = mne.pick_info(scenes.head().make_info("ctf151"), range(20))
    source = evoked(moved(info, (0, 0, 0), (0, 0, 0.05)))
    assert op.angle == pytest.approx(0.05)
    assert error(op.apply(source), evoked(info)) < error(source, evoked(info)) / 2
    assert op.verify(source).misfit < 1


def test_real_neuromag(data):
    evoked = mne.read_evokeds(data / "neuromag/test-ave.fif.gz", 3, baseline=(None, 0))
    cov = mne.read_cov(data / "neuromag/test-cov.fif")
    evoked.info["bads"] = cov["bads"] = ["MEG 2443", "EEG 053"]
    evoked.crop(0.09, 0.09).pick("meg")
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    before = mne.fit_dipole(evoked, cov, sphere)[0]
    assert before.gof > 40  # the one response in this file that a dipole explains
    for destination in (moved(evoked.info), "ctf275"):
        op = mr.make_realignment(evoked, destination)
        after = mne.fit_dipole(
            op.apply(evoked), op.apply(cov), sphere, rank={"meg": op.rank}
        )[0]
        assert np.linalg.norm(after.pos - before.pos) < 0.003


def test_real_empty_room_is_not_amplified(data):
    room = mne.io.read_raw_fif(
        data / "neuromag/test_move_anon_erm_raw.fif", allow_maxshield="yes"
    )
    run = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    with run._unlock():
        run["projs"] = []
    out = mr.make_realignment(run, moved(run)).apply(room)
    for kind in ("mag", "grad"):
        assert (
            out.get_data(kind).var(1).mean()
            < 1.5**2 * room.get_data(kind).var(1).mean()
        )


@pytest.mark.parametrize("step", [1, -1])  # reversed rows are no slice of the output
def test_blocks_leave_no_seam(raw, op, monkeypatch, step):
    raw = raw.copy().reorder_channels(raw.ch_names[::step])
    whole = op.apply(raw).get_data("meg")
    monkeypatch.setattr("mne_realign.realignment.output._binding._BLOCK_SAMPLES", 7)
    assert raw.preload and raw.n_times > 7
    np.testing.assert_allclose(
        op.apply(raw).get_data("meg"), whole, rtol=0, atol=1e-12 * np.abs(whole).max()
    )
