"""Sound runs are good, and each way of spoiling one is named."""

import json
from dataclasses import replace
from functools import cache

import meg_scenes as scenes
import mne
import numpy as np
import pytest

import mne_realign as mr
from mne_realign.quality._assess import assess_quality
from mne_realign.quality._record import Quality

pytestmark = pytest.mark.filterwarnings(
    "ignore:(Large movement|Poor coverage|Noisy or|The source's sensors are)"
)


@cache
def recording(system="ctf151", brain=1.0):
    """Ten seconds of brain, sensor noise, and a room that is far louder than both."""
    info = scenes.head().make_info(system, shift=(0, 0, 0.003))
    rng = np.random.default_rng(0)
    data = brain * scenes.head().fields(info, *scenes.dipoles()) @ scenes.moments(2000)
    data += scenes.levels(info) * rng.normal(size=data.shape)
    grad = mr.Grad.from_info(info)
    shear = grad.tra @ (grad.coilori * grad.coilpos[:, ::-1])[:, ::2].sum(axis=1)
    return mne.io.RawArray(data + np.outer(shear, 1e-10 * rng.normal(size=2000)), info)


def judged(raw, destination=None, **options):
    destination = destination or scenes.moved(raw.info, (0, 0, 0.004))
    return assess_quality(mr.make_realignment(raw, destination, **options), raw)


def doubts(quality):
    return {f.name: f.verdict for f in quality.findings if f.verdict != "good"}


def mislabelled(shift=(0, 0, 0), turn=(0, 0, 0)):
    raw = recording().copy()
    raw.info["dev_head_t"] = scenes.moved(raw.info, shift, turn)["dev_head_t"]
    return raw


@pytest.mark.parametrize(
    ("system", "brain", "destination"),
    [("ctf151", 1, None), ("ctf151", 0, None), ("neuromag", 1, "ctf151")],
)
def test_a_sound_run_is_good_however_noisy(system, brain, destination):
    quality = judged(recording(system, brain), destination)
    assert (quality.verdict, quality.reasons) == ("good", [])
    assert str(quality).endswith("\nVerdict: good")
    assert quality.metrics["outside_percent"] < 10
    assert ("movement_mm" in quality.metrics) == (destination is None)


def test_data_without_noise_are_good(info):
    evoked = scenes.evoked(info)
    evoked.data = np.outer(evoked.data[:, 0], np.sin(np.arange(60) / 3))
    assert judged(evoked).verdict == "good"


@pytest.mark.parametrize(("mm", "verdict"), [(30, "check"), (45, "bad")])
def test_a_far_move(mm, verdict):
    raw = recording()
    quality = judged(raw, scenes.moved(raw.info, (0, 0, mm / 1e3), (0, 0, 0)))
    assert doubts(quality)["Movement"] == quality.verdict == verdict
    assert quality.metrics["movement_mm"] == pytest.approx(mm)
    assert f"{mm}.0 mm, 0.0 degrees (limit: 25 mm, 20 degrees)" in str(quality)
    assert "nearer destination" in quality.reasons[0]


@pytest.mark.parametrize(
    ("error", "name", "verdict"),
    [
        ({"shift": (0, 0, 0.03)}, "Outside the head", "check"),
        ({"shift": (0, 0, -0.05)}, "Head in helmet", "check"),
        ({"shift": (0.025, 0, 0)}, "Head in helmet", "check"),
        ({"turn": (0, 0, np.pi / 2)}, "Head in helmet", "bad"),
    ],
)
def test_a_wrong_position_or_frame_is_seen_without_any_movement(error, name, verdict):
    raw = mislabelled(**error)
    assert doubts(judged(raw, raw.info))[name] == verdict


def test_arrays_of_trials_in_ctf_axes_are_judged_like_a_recording():
    raw = mislabelled(shift=(0, 0, 0.055))  # without a head shape, it takes more
    grad = replace(mr.Grad.from_info(raw.info), info=None).to_coordsys("ctf")
    op = mr.make_realignment(grad, grad)
    trials = np.split(raw.get_data(op.ch_names_in), [300, 1000], axis=1)
    assert doubts(assess_quality(op, trials, source=grad)) == {
        "Outside the head": "check"
    }
    assert "Outside the head: not tested" in str(assess_quality(op, trials))
    with pytest.raises(TypeError, match="one Raw, Epochs or Evoked"):
        assess_quality(op, [raw])


def test_lost_tracking():
    raw = recording()
    table = scenes.head_pos_table(raw.info, np.arange(0, 10, 0.25), np.zeros(40))
    op = mr.make_moving_realignment(raw, "mean", table)
    assert assess_quality(op, raw).verdict == "good"
    table[10:26, 7] = 0.3
    op = mr.make_moving_realignment(raw, "mean", table)
    quality = assess_quality(op, raw)
    assert doubts(quality) == {"Marked as bad": "check"}
    marked = op.apply(raw).annotations.duration.sum()
    assert quality.metrics["bad_seconds"] == pytest.approx(marked, abs=0.01)
    assert marked == pytest.approx(4, abs=0.5)


def test_a_part_of_a_helmet_cannot_give_the_whole():
    raw = recording()
    left = [name for name in raw.ch_names if name.startswith("ML")]
    assert "Expected error" in doubts(judged(raw.copy().pick(left), "neuromag"))


def test_projectors_and_references_are_reported(info):
    evoked = scenes.evoked(info).add_proj([scenes.room_projector(info)])
    assert "Projectors:       1 of 1 kept" in str(judged(evoked))
    assert "0 of 1 kept; 1 do not hold" in str(judged(evoked, "ctf151"))
    ctf = scenes.evoked(scenes.compensated_info())
    assert "kept as recorded, compensation grade 3" in str(judged(ctf))
    assert "none in the output, compensation grade 0 (was 3)" in str(judged(ctf, info))


def test_the_record_survives_json_and_fills_a_row():
    quality = judged(mislabelled(shift=(0, 0, 0.03)), "ctf275").with_warnings("aba")
    assert quality.warnings == ("a", "b")
    stored = json.loads(json.dumps(quality.to_dict(), allow_nan=False))
    assert Quality.from_dict(stored) == quality
    row = quality.to_row()
    assert tuple(row) == Quality.COLUMNS
    assert set(quality.metrics) < set(row)
    assert (row["verdict"], row["movement_mm"]) == (quality.verdict, "n/a")
    assert "outside the head" in row["reasons"]
    assert "OUTSIDE" in " ".join(quality.reworded(str.upper).reasons)
    for damage in ({"version": 2}, {"findings": []}, {"metrics": {"rank": "many"}}):
        with pytest.raises(ValueError, match="cannot be read"):
            Quality.from_dict(stored | damage)


def test_real_recordings(data):
    for name in ("4d/exported4D_linux_raw.fif", "ctf/somMDYO-18av.ds"):
        assert judged(mne.io.read_raw(data / name), "ctf275").verdict == "good"
    for shape, wrong in [("test.hsp", False), ("test_hsp.txt", True)]:
        # The second head shape does not go with these digitised markers.
        files = ("test.sqd", "test_mrk.sqd", "test.elp", shape)
        kit = mne.io.read_raw_kit(*(data / "kit" / name for name in files))
        expected = {"Head in helmet", "Outside the head"} if wrong else set()
        kit.info["bads"] = ["MEG 065"]  # it shows noise, but no field
        assert set(doubts(judged(kit, kit.info))) == expected


def test_an_unmarked_channel_is_named_until_it_is_rebuilt():
    raw = recording().copy()
    name, noise = raw.ch_names[40], np.random.default_rng(1).normal(size=2000)
    raw.apply_function(lambda x: x + 5e-12 * noise, picks=[name])
    from_geometry = mr.make_realignment(raw.info, "ctf275")
    for quality in (judged(raw), assess_quality(from_geometry, raw)):
        assert doubts(quality) == {"Suspect channels": "check"}
        assert quality.suspects == (name,)
        assert quality.reasons[0].startswith("Noisy or flat, but not marked")
        assert name in quality.reasons[0]
    assert "Suspect channels: not tested" in str(assess_quality(from_geometry))
    rebuilt = judged(raw, auto_bads=True)
    assert (rebuilt.verdict, rebuilt.suspects) == ("good", ())
    assert f"{name} (rebuilt)" in str(rebuilt)
    raw.info["bads"] = [name]
    assert assess_quality(from_geometry, raw).verdict == "good"


@pytest.mark.filterwarnings("ignore:High noise gain")
def test_a_high_noise_gain_names_the_option_to_change():
    quality = judged(recording(), "ctf275", method="knosche", prune_ratio=1e-7)
    assert "Noise gain" in doubts(quality)
    assert "Raise prune_ratio" in " ".join(quality.reasons)


def test_denoising_is_judged_by_what_it_loses():
    sound = judged(recording(), denoise=True)
    assert sound.verdict == "good"
    assert "denoised" in str(sound)
    assert "(limit: 50 %)" in str(sound)


def test_real_data_after_sss_have_no_suspects(data):
    raw = mne.io.read_raw(data / "neuromag/sample_audvis_trunc_raw_sss.fif")
    assert (
        assess_quality(mr.make_realignment(raw.info, raw.info), raw).verdict == "good"
    )


def test_a_warning_reaches_the_verdict_in_python_in_a_file_and_in_the_command(
    cli, tmp_path
):
    info = scenes.opm_info()
    for ch in info["chs"]:  # as in the helmet's own frame
        ch["loc"][2] -= 0.06
    with info._unlock():
        info["dig"] = None
    raw = mne.io.RawArray(
        1e-13 * np.random.default_rng(0).normal(size=(info["nchan"], 400)), info
    )
    op = mr.make_realignment(
        raw, "neuromag", verbose="error"
    )  # so it is not even shown
    op.save(tmp_path / "op-realign.npz")
    for same in (op, mr.read_realignment(tmp_path / "op-realign.npz")):
        quality = assess_quality(same)
        assert doubts(quality)["Coregistration"] == "check"
        assert Quality.from_dict(quality.to_dict()) == quality
    raw.save(tmp_path / "opm_raw.fif")
    report = tmp_path / "r.html"
    flags = "-d", "neuromag", "--out-dir", tmp_path, "--report", report
    assert (
        "Coregistration:   in doubt"
        in cli("realign", tmp_path / "opm_raw.fif", *flags).out
    )
    page = report.read_text(encoding="utf-8")
    assert page.count("does not sit on the head") == page.count("Poor coverage") == 1
    assert "round trip" not in page


def test_data_that_the_operator_was_not_made_for():
    op = mr.make_realignment(
        recording(), scenes.moved(recording().info, (0, 0, 0.002), (0, 0, 0))
    )
    quality = assess_quality(op, op.apply(recording()))
    assert doubts(quality) == {"Operator": "check"}
    assert "realigned already" in quality.reasons[0]


def test_one_live_channel():
    raw = recording().copy().apply_function(lambda x: 0 * x, picks=range(1, 151))
    op = mr.make_realignment(raw.info, "ctf275")
    for data in (raw, raw.get_data()):
        assert doubts(assess_quality(op, data))["Signal"] == "bad"
    assert judged(raw, auto_bads=True).verdict == "bad"


def test_the_change_of_the_data_is_that_of_their_samples():
    raw = recording().copy()
    raw[:] = scenes.head().fields(raw.info, *scenes.dipoles()) @ scenes.moments(2000)
    op = mr.make_realignment(raw, scenes.moved(raw.info))
    before, metrics = raw.get_data(), assess_quality(op, raw).metrics
    change = 100 * np.linalg.norm(op(before) - before) / np.linalg.norm(before)
    assert metrics["change_percent"] == pytest.approx(change, rel=0.05)
    assert metrics["brain_change_percent"] == pytest.approx(change, rel=0.3)


def test_a_pattern_that_the_operator_blows_up():
    raw = recording().copy()
    goal = scenes.moved(raw.info, (0, 0, 0.002), (0, 0, 0))
    op = mr.make_realignment(raw.info, goal, reg=1e-9, verbose="error")
    worst = np.linalg.svd(op.matrix - np.eye(151))[2][0]
    drift = 1e-8 * np.sin(np.arange(2000) / 40)
    raw[:] = raw.get_data() + np.outer(worst, drift)
    quality = assess_quality(op, raw.get_data())
    assert doubts(quality)["Change"] == "check"
    assert " ".join(quality.reasons).count("Remove drifts") == 1
    gentle = mr.make_realignment(raw.info, goal)
    assert assess_quality(gentle, raw.get_data()).verdict == "good"


def test_a_wrong_coil_fit_is_named():
    raw, _ = scenes.localised_recording("chpi")
    op = mr.make_realignment(raw.info, raw.info)
    assert assess_quality(op, source=raw.info).metrics["coil_misfit_mm"] < 0.1
    turned = scenes.moved(raw.info, (0, 0, 0), (0, 0, np.pi / 2))
    turned["hpi_results"][0]["coord_trans"] = turned["dev_head_t"]
    quality = assess_quality(mr.make_realignment(turned, turned), source=turned)
    assert doubts(quality) == {"Coil fit": "check", "Head in helmet": "bad"}
    assert all("mne.chpi.refit_hpi" in reason for reason in quality.reasons)
    assert "axes" not in " ".join(quality.reasons)


def test_raw_maxshield_data():
    raw = recording("neuromag").copy()
    with raw.info._unlock():
        raw.info["maxshield"] = True
    assert doubts(judged(raw)) == {"Active shielding": "check"}
