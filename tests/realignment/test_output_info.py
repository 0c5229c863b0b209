"""The output's Info is true: tables, hardware, layouts and rank."""

import datetime
import warnings

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import evoked, moved, recording
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr

RANK_ADVICE = "The realigned MEG data have rank"


def ctf_raw(info, seed=0):
    data = 1e-13 * np.random.default_rng(seed).standard_normal((info["nchan"], 50))
    return mne.io.RawArray(data, info)


def other_machine(info):
    info = info.copy()
    info.rename_channels(lambda name: name.replace("-606", "-707"))
    info["comps"][0]["data"]["data"] *= 2
    return info


def saved(raw, tmp_path):
    raw.save(tmp_path / "out_raw.fif", overwrite=True)
    return mne.io.read_raw_fif(tmp_path / "out_raw.fif", preload=True)


def caught(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        return call(), [str(warning.message) for warning in found]


@pytest.fixture(scope="module")
def after_sss():
    pos, ori = scenes.dipoles()
    info = scenes.head().make_info()
    raw = scenes.head().make_raw(info, pos, ori, scenes.moments(600), noise=1)
    return mne.preprocessing.maxwell_filter(raw, origin=(0, 0.01, 0.04))


def test_references_keep_their_own_tables(tmp_path):
    raw = ctf_raw(scenes.compensated_info()).apply_gradient_compensation(0)
    destination = raw.copy().drop_channels(raw.ch_names[0]).info
    destination["comps"][0]["data"]["data"] *= 2  # the machine was tuned since
    for ch in destination["chs"]:
        ch["cal"] = 1e-15
    out = saved(mr.realign(raw, destination), tmp_path).apply_gradient_compensation(3)
    wanted = raw.apply_gradient_compensation(3).get_data(out.ch_names)
    assert_allclose(out.get_data(), wanted, atol=1e-18)


@pytest.mark.parametrize("named", [False, True])
def test_references_never_get_another_machines_tables(named, tmp_path):
    raw = ctf_raw(scenes.compensated_info()).apply_gradient_compensation(0)
    out = saved(
        mr.realign(raw, "ctf151" if named else other_machine(raw.info)), tmp_path
    )
    assert not out.info["comps"]
    assert "ref_meg" not in out


def test_another_machines_references_are_predicted():
    info = scenes.compensated_info()
    source, destination = evoked(info), other_machine(info)
    source.data[151:] = 1e-9  # the room, as this machine's references read it
    out = mr.realign(source, destination)
    assert np.abs(out.data[151:]).max() < 1e-11
    assert scenes.error(out, evoked(destination)) < 0.05


def test_only_hardware_comes_from_the_destination(info, tmp_path):
    when = datetime.datetime(2021, 3, 4, tzinfo=datetime.UTC)
    info["helium_info"] = {
        "he_level_raw": 1.0,
        "orig_file_guid": "SECRET",
        "meas_date": when,
    }
    info["device_info"] = {
        "type": "TRIUX",
        "model": "neo",
        "serial": "SECRET",
        "site": "SECRET",
    }
    info["description"] = info["experimenter"] = "SECRET"
    op = mr.make_realignment(scenes.head().make_info("ctf151"), info)
    op.save(tmp_path / "op-realign.npz")
    out = saved(op.apply(ctf_raw(scenes.head().make_info("ctf151"))), tmp_path)
    assert out.info["device_info"] == {"type": "TRIUX", "model": "neo"}
    assert out.info["helium_info"] is None
    assert all(b"SECRET" not in path.read_bytes() for path in tmp_path.iterdir())


def test_a_named_system_can_be_saved_as_integers(info, tmp_path):
    out = mr.realign(recording(info).pick("meg"), "ctf151")
    out.save(tmp_path / "out_raw.fif", fmt="int")
    assert scenes.error(mne.io.read_raw_fif(tmp_path / "out_raw.fif"), out) < 0.01


def test_planar_goes_with_any_destination():
    info = scenes.head().make_info("ctf151")
    runs, there = [evoked(info), evoked(moved(info))], moved(info)["dev_head_t"]
    mean = mr.realign(runs, "mean")[0].info["dev_head_t"]
    for out, position in [
        (mr.realign(runs[0], "planar"), info["dev_head_t"]),
        (mr.realign(runs[0], ["planar", there]), there),
        (mr.realign(runs, "planar")[1], mean),
        (mr.realign(runs, ["planar", there])[0], there),
    ]:
        assert out.get_channel_types() == ["grad"] * 302
        assert out.info["dev_head_t"] == position
        assert scenes.error(out, evoked(out.info)) < 0.2


def test_neuromags_layouts_work_whatever_came_first():
    raw = recording(scenes.head().make_info("ctf151"))
    out = mr.realign(raw.reorder_channels(["Cz", *raw.ch_names[:151]]), "neuromag")
    assert set(mne.find_layout(out.info).names) == set(out.ch_names) - {"Cz"}
    assert_array_equal(out.get_data("Cz"), raw.get_data("Cz"))


@pytest.mark.parametrize("preload", [False, True])
def test_a_list_joins_whatever_its_other_channels_are_called(tmp_path, preload):
    info = scenes.head().make_info("ctf151")
    runs = []
    for name, cal in (("UADC001-606", 1.0), ("UADC001", 0.3)):
        raw = recording(info).rename_channels({"Cz": name})
        raw.info["chs"][-3]["cal"] = raw._cals[-3] = cal
        raw.save(tmp_path / f"{name}_raw.fif")
        runs.append(mne.io.read_raw_fif(tmp_path / f"{name}_raw.fif", preload=preload))
    joined = mne.concatenate_raws(mr.realign(runs, "mean"))
    wanted = np.hstack([run.get_data() for run in runs])
    assert_allclose(joined.get_data(), wanted, rtol=1e-6, atol=1e-20)


def test_a_list_of_grades_and_machines_joins():
    info = scenes.compensated_info()
    runs = [
        ctf_raw(x).apply_gradient_compensation(0) for x in (info, other_machine(info))
    ]
    assert mne.concatenate_raws(mr.realign(runs, "mean")).n_times == 100
    runs[0].apply_gradient_compensation(3)
    assert mne.concatenate_raws(mr.realign(runs, "mean")).compensation_grade == 3


def test_mnes_defaults_survive_after_sss(after_sss, tmp_path):
    out, said = caught(lambda: mr.realign(after_sss, moved(after_sss.info)))
    assert not said
    wanted = mne.compute_rank(after_sss, rank="info")
    assert mne.compute_rank(out, tol=1e-6, tol_kind="relative") == wanted
    out = saved(out, tmp_path)
    assert mne.compute_rank(out, rank="info") == mr.read_rank(out) == wanted
    with pytest.raises(RuntimeError, match="already been applied"):
        mne.preprocessing.maxwell_filter(out, origin=(0, 0, 0.04))


def test_the_rank_of_sss_follows_to_another_array(after_sss, tmp_path):
    (rank,) = mne.compute_rank(after_sss, rank="info").values()
    with pytest.warns(RuntimeWarning, match=f"rank={{'mag': {rank}}}"):
        out = saved(mr.realign(after_sss, "ctf275"), tmp_path)
    assert mr.read_rank(tmp_path / "out_raw.fif") == {"mag": rank}
    assert not any(any(r["max_info"].values()) for r in out.info["proc_history"])
    assert "mne-python" in out.info["proc_history"][1]["creator"]
    assert mr.read_rank(mr.realign(out, moved(out.info))) == {"mag": rank}


def test_a_rank_that_the_info_cannot_state_is_told_once(info, tmp_path):
    raw = scenes.head().make_raw(info, *scenes.dipoles(), scenes.moments(900), noise=1)
    raw.info["bads"] = info["ch_names"][:2]
    op = mr.make_realignment(raw, moved(info))
    (out, _), said = caught(lambda: [op.apply(raw), op.apply(raw)])
    assert [text.startswith(f"{RANK_ADVICE} 304") for text in said] == [True]
    for step in (None, "add", "apply"):
        if step == "add":
            out.add_proj(scenes.room_projector(info))
        elif step == "apply":
            out.apply_proj()
        saved(out, tmp_path)
        assert mr.read_rank(tmp_path / "out_raw.fif") == {"meg": 303 if step else 304}
    assert mne.compute_rank(out, tol=1e-8, tol_kind="relative")["meg"] >= 303


def test_a_list_warns_once_of_its_ranks(info):
    runs = [evoked(info), evoked(moved(info))]
    runs[0].info["bads"], runs[1].info["bads"] = (
        info["ch_names"][:1],
        info["ch_names"][:3],
    )
    _, said = caught(lambda: mr.realign(runs, "mean"))
    assert [text.startswith(f"{RANK_ADVICE} 303 to 305") for text in said] == [True]


def test_an_empty_room_must_end_with_its_runs_rank(after_sss, info):
    with pytest.warns(RuntimeWarning, match=r"rank \d\d, but .* rank 306"):
        mr.make_realignment(info, moved(info)).apply(after_sss)
    # Unfiltered data end in the same multipoles, and so with the same rank.
    op = mr.make_realignment(after_sss, moved(info))
    assert mr.read_rank(op.apply(evoked(info))) == {"meg": op.rank}


def test_a_covariances_own_bads_are_rebuilt(info):
    room = ctf_raw(info)
    room[7] = 1e-9 * np.random.default_rng(1).standard_normal(50)
    room.info["bads"] = [info["ch_names"][7]]
    cov = mne.Covariance(
        np.cov(room.get_data()), room.ch_names, room.info["bads"], [], 49
    )
    found, wanted = (
        caught(lambda x=x: mr.realign(x, moved(info), source=info)) for x in (cov, room)
    )
    assert_allclose(found[0].data, np.cov(wanted[0].get_data()), atol=1e-35)
    assert not found[0]["bads"]
    assert found[1] == wanted[1] != []
