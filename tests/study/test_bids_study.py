import csv
import json
import shutil

import meg_scenes as scenes
import mne
import mne_bids
import numpy as np
import pytest
from meg_scenes import error, moved, recording
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign._mne import StreamedRaw
from mne_realign.viz import _render


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def small(shift=0.0):
    info = mne.pick_info(scenes.head().make_info("ctf151"), range(0, 151, 2))
    return moved(info, (0, 0, shift), (0, 0, 0))


def add(root, raw, subject="01", task="listen", **entities):
    path = mne_bids.BIDSPath(subject, task=task, datatype="meg", root=root, **entities)
    return mne_bids.write_raw_bids(
        raw.set_meas_date(1e9),
        path,
        event_id={"look": 17},
        format="FIF",
        allow_preload=True,
        verbose="error",
    )


def read_back(path, **options):
    """Read a derivative. Any warning of mne-bids' fails the test."""
    return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path), **options)


def test_moving_heads_keep_their_events_and_bad_stretches(tmp_path, monkeypatch):
    monkeypatch.setattr(_render, "has_opengl", lambda: False)
    root, out = tmp_path / "bids", tmp_path / "out"
    raw = recording(small())
    raw.info["bads"] = raw.ch_names[:1]
    path = add(root, raw, session="a").fpath
    positions = scenes.head_pos_table(raw.info, [5, 6, 7], [0, 0.1, 0.6])
    mne.chpi.write_head_pos(str(path).replace("meg.fif", "headpos.pos"), positions)
    (root / "task-listen_meg.json").write_text('{"TaskDescription": "“Beep”"}', "utf-8")
    (result,) = mr.realign_study(
        root, out, raw.info, head_pos="files", max_distance=0.008, report=True
    )

    found, codes = read_back(result.output, return_event_dict=True)
    assert codes == {"look": 17}
    stored = mne.io.read_raw_fif(result.output).annotations
    assert [name[:3] for name in stored.description] == ["loo", "BAD"]
    assert list(found.annotations.description) == list(stored.description)
    assert_allclose(found.annotations.onset, stored.onset, atol=1e-4)
    assert found.info["bads"] == []
    assert found.get_channel_types() == raw.get_channel_types()
    channels = rows_of(next(out.rglob("*_channels.tsv")))
    assert {row["type"] for row in channels} == {"MEGGRADAXIAL", "EEG", "TRIG"}
    sidecar = json.loads(result.output.with_suffix(".json").read_text())
    assert sidecar["TaskDescription"] == "“Beep”"

    (row,) = rows_of(out / "realignment.tsv")
    assert float(row["max_movement_mm"]) > float(row["movement_mm"]) > 0
    assert row["verdict"] == result.verdict != "good"
    html = (out / "report.html").read_text()
    assert f"Verdict: {result.verdict}" in html
    assert html.count('src="data:image/png') >= 4
    with pytest.raises(ValueError, match="another dataset"):
        mr.realign_study(root, root)


def test_each_run_gets_its_empty_room(tmp_path):
    root = tmp_path / "bids"
    for run, shift in ((1, 0), (2, 0.01)):
        add(root, recording(small(shift)), run=run)
    # With the field of the second run, the room must come out as that run does.
    room = recording(small(0.01)).set_annotations(None)
    room.info["dev_head_t"] = None
    add(root, room, "emptyroom", "noise", session="20010909")
    first, second, listed = mr.realign_study(root, tmp_path / "out")
    assert (listed.status, listed.output) == ("empty room", None)
    assert "run-1, sub-01_task-listen_run-2" in listed.message
    assert error(read_back(second.empty_room), read_back(second.output)) < 1e-5
    assert error(read_back(first.empty_room), read_back(first.output)) > 0.05
    named = mne_bids.get_bids_path_from_fname(second.output).find_empty_room()
    assert named.fpath == second.empty_room

    room[0, 5] = np.nan  # a spoiled room costs a warning, and its stale copies
    room.set_meas_date(1e9).save(listed.input, overwrite=True)
    first, _, listed = mr.realign_study(root, tmp_path / "out")
    assert (first.status, first.empty_room) == ("done", None)
    assert "was not realigned" in first.message
    assert listed.message == "No run was realigned with it."
    assert not list((tmp_path / "out").rglob("*task-noise*"))


def test_a_second_pass_sees_inherited_sidecars_and_spares_the_annex(tmp_path):
    root, out = tmp_path / "bids", tmp_path / "out"
    add(root, recording(small()), run=1)
    shared = next(root.rglob("*_channels.tsv")).rename(
        root / "task-listen_channels.tsv"
    )
    output = mr.realign_study(root, out, small(0.005))[0].output
    store = out / ".git/annex/objects"
    store.mkdir(parents=True)
    for path in [*output.parent.iterdir(), out / "realignment.tsv"]:
        path.symlink_to(path.rename(store / path.name))
    stored = {path: path.read_bytes() for path in store.iterdir()}

    (root / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    assert mr.realign_study(root, out, small(0.005))[0].status == "up to date"
    shared.write_bytes(shared.read_bytes().replace(b"good", b"bad", 1))
    (result,) = mr.realign_study(root, out, small(0.005))
    assert (result.status, result.metrics["rank"]) == ("done", 75)
    assert not output.is_symlink()
    assert {path: path.read_bytes() for path in store.iterdir()} == stored


def test_a_split_derivative_is_named_as_bids_orders_it(tmp_path, monkeypatch):
    root, out = tmp_path / "bids", tmp_path / "out"
    add(root, recording(small(), n_times=4000))
    whole = mne.io.read_raw_fif(
        mr.realign_study(root, out, small(0.005))[0].output, preload=True
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            StreamedRaw,
            "save",
            lambda *a, **k: mne.io.BaseRaw.save(*a, **k, split_size=1_600_000),
        )
        (result,) = mr.realign_study(root, out, small(0.005), overwrite=True)
    parts = sorted(out.rglob("*.fif"))
    assert [part.name for part in parts] == [
        f"sub-01_task-listen_split-0{n}_desc-realigned_meg.fif" for n in (1, 2, 3)
    ]
    np.testing.assert_array_equal(read_back(result.output).get_data(), whole.get_data())
    assert not any(str(tmp_path).encode() in part.read_bytes() for part in parts)
    mr.realign_study(root, out, small(0.004))
    assert len(list(out.rglob("*.fif"))) == 1


@pytest.mark.filterwarnings("ignore:Noisy or flat.*MEG 065")  # it holds no field
def test_kit_and_4d_runs_are_placed(data, tmp_path):
    root, kit = tmp_path / "bids", data / "kit"
    raws = []
    for run, markers in ((1, "test_mrk_pre.sqd"), (2, "test_mrk_post.sqd")):
        names = "test.sqd", markers, "test_elp.txt", "test_hsp.txt"
        raws.append(mne.io.read_raw_kit(*(kit / name for name in names)))
        where = mne_bids.BIDSPath("01", task="a", run=run, root=root, datatype="meg")
        mne_bids.write_raw_bids(raws[-1], where, overwrite=True, verbose="error")
    folder = root / "sub-02/meg/sub-02_task-a_meg"
    folder.mkdir(parents=True)
    for old, new in (("pdf", "c,rfDC"), ("config", "config"), ("hs", "hs_file")):
        shutil.copy(data / f"4d/test_{old}_linux", folder / new)
    (folder.parent / "sub-02_task-a_events.tsv").write_text(
        "onset\tduration\tvalue\n0.1\t0\t7\n"
    )
    (folder.parent / "sub-02_task-a_channels.tsv").write_text(
        "name\ttype\tunits\tstatus\nMEG 005\tMEGMAG\tT\tbad\n"
    )
    (folder.parent / "sub-02_task-b_meg.kdf").write_bytes(b"\0\1")

    results = mr.realign_study(root, tmp_path / "out")
    assert [result.status for result in results] == ["done"] * 3 + ["failed"]
    outs = mr.realign(raws, "mean")
    for result, wanted in zip(results, outs, strict=False):
        assert error(read_back(result.output), wanted) < 1e-4
    raw, codes = read_back(results[2].output, return_event_dict=True)
    assert len(raw.info["dig"]) > 100
    assert (codes, results[2].metrics["rank"]) == ({"7": 7}, 247)


def test_a_subjects_runs_agree_better_afterwards(cli, tmp_path):
    root, out = tmp_path / "bids", tmp_path / "out"
    paths = [
        add(root, recording(small(shift), 4000, seed=run), run=run).fpath
        for run, shift in ((1, 0), (2, 0.015))
    ]
    add(root, recording(small()), task="other")
    mr.realign_study(root, out)
    (row,) = rows_of(out / "agreement.tsv")
    assert row["task"] == "listen"
    assert float(row["agreement_after"]) > float(row["agreement_before"])
    assert "Realignment helped" in cli("realign", *paths, "--out-dir", tmp_path).out
