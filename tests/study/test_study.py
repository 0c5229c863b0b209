import csv
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error, moved, recording
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.pipeline import _messages
from mne_realign.study import _steps
from mne_realign.study._workers import start_workers


def table(folder):
    with (folder / "realignment.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def small_run(fraction):
    info = mne.pick_info(scenes.head().make_info("ctf151"), range(0, 151, 2))
    return recording(moved(info, (0, 0, 0.01 * fraction), (0, 0, 0))).set_meas_date(1e9)


@pytest.fixture
def files(tmp_path):
    paths = [
        tmp_path / subject / f"run{run}_raw.fif"
        for subject in ("s1", "s2")
        for run in (1, 2)
    ]
    for index, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        small_run(index / 3).save(path)
    return paths


def test_a_failure_is_contained_and_a_second_pass_skips(
    cli, files, tmp_path, monkeypatch
):
    broken, out = tmp_path / "s2/=cmd_raw.fif", tmp_path / "out"
    broken.write_text("not FIF")
    assert "1 of 5 runs failed" in cli("study", *files, broken, "-o", out, status=1).err
    rows = table(out)
    assert [row["status"] for row in rows] == ["done"] * 4 + ["failed"]
    assert (rows[4]["input"], rows[0]["movement_mm"]) == ("'=cmd_raw.fif", "1.67")
    assert [row["verdict"] for row in rows] == ["good"] * 4 + ["n/a"]
    assert "Cannot read" in rows[4]["message"]
    first, second = (mne.io.read_raw_fif(out / row["output"]) for row in rows[:2])
    assert error(first, second) < 0.02

    def statuses(**options):
        return [result.status for result in mr.realign_study(files, out, **options)]

    assert statuses() == ["up to date"] * 4
    assert table(out)[0] == rows[0] | {"status": "up to date"}
    small_run(0.5).save(files[3], overwrite=True)  # this moves its subject's mean too
    assert statuses() == ["up to date"] * 2 + ["done"] * 2
    (out / rows[0]["output"]).unlink()
    assert statuses() == ["done"] + ["up to date"] * 3
    assert statuses(reg=1e-3) == ["done"] * 4
    monkeypatch.setattr(_steps, "program_hash", lambda: "an upgrade")
    assert statuses(reg=1e-3) == ["done"] * 4


def test_a_list_file_and_the_grand_mean(files, tmp_path):
    lines = [
        f"{'ab'[k // 2]}\t{path.relative_to(tmp_path)} " for k, path in enumerate(files)
    ]
    (tmp_path / "runs.txt").write_text(
        "\r\n\r\n".join(["subject,path", *lines]), encoding="utf-8-sig"
    )
    results = mr.realign_study(tmp_path / "runs.txt", tmp_path / "out", "grand-mean")
    assert [result.subject for result in results] == list("aabb")
    assert_allclose(
        [r.metrics["movement_mm"] for r in results], [5, 5 / 3, 5 / 3, 5], rtol=1e-4
    )
    with pytest.raises(ValueError, match="one file"):
        mr.realign_study({"a": files}, tmp_path / "out")
    with pytest.raises(ValueError, match="both be subject s1"):
        mr.realign_study({"s_1": files[:1], "s-1": files[1:2]}, tmp_path / "out")


def test_planar_gradiometers_at_the_grand_mean(files, tmp_path):
    results = mr.realign_study(files[::3], tmp_path / "out", ["planar", "grand-mean"])
    first, second = (mne.io.read_raw_fif(result.output) for result in results)
    assert set(first.get_channel_types("meg")) == {"grad"}
    wanted = small_run(0.5).info["dev_head_t"]["trans"]
    assert_allclose(first.info["dev_head_t"]["trans"], wanted, atol=1e-6)
    assert error(first, second) < 0.1


def test_an_unmeasured_position_needs_trust(cli, info, tmp_path):
    raw = recording(info).pick("mag")
    raw.info["dev_head_t"] = mne.Transform("meg", "head")
    for path in (paths := [tmp_path / f"sub-01_{name}_raw.fif" for name in "ab"]):
        raw.save(path)
    assert "--trust-position" in cli("realign", *paths, status=1).err
    cli("realign", *paths, "--trust-position")
    for trust, status in ((False, "failed"), (True, "done")):
        (result,) = mr.realign_study(paths[:1], tmp_path / "out", trust_position=trust)
        assert result.status == status


def test_foreign_files_are_not_replaced(files, tmp_path):
    theirs = tmp_path / "out/sub-s1/meg/sub-s1_task-run1_desc-realigned_meg.fif"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("precious")
    assert [r.status for r in mr.realign_study(files[:2], tmp_path / "out")] == [
        "failed",
        "done",
    ]
    assert theirs.read_text() == "precious"


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_local_crash_fails_one_task_only(n_jobs):
    def task(number):
        return os._exit(1) if number == 1 else number

    with start_workers(n_jobs, None) as workers:
        results = dict(workers.map(task, zip("abc", range(3), strict=True)))
    assert "died" in str(results.pop("b"))
    assert results == {"a": 0, "c": 2}


def test_stale_outputs_are_set_aside_and_others_stay(files, tmp_path):
    out = tmp_path / "out"

    def outputs():
        return [path.name.split("_desc")[0] for path in sorted(out.rglob("*.fif"))]

    for path in files[:3]:  # as a cluster's jobs would, one after another
        mr.realign_study([path], out, files[0])
    assert len(outputs()) == 3
    renamed = files[1].rename(files[1].with_name("rest_raw.fif"))
    with pytest.warns(RuntimeWarning, match="Moved sub-s1_task-run2"):
        mr.realign_study([renamed], out, files[0])
    assert outputs() == ["sub-s1_task-rest", "sub-s1_task-run1", "sub-s2_task-run1"]

    kept = next(out.rglob("sub-s1_task-rest*.fif")).read_bytes()
    renamed.write_bytes(renamed.read_bytes()[:2000])
    with pytest.warns(RuntimeWarning, match="Moved sub-s1_task-rest"):
        mr.realign_study([files[0], renamed], out, files[0])
    assert outputs() == ["sub-s1_task-run1", "sub-s2_task-run1"]
    assert next(out.glob("stale/*rest*.fif.old")).read_bytes() == kept
    for path in out.rglob("*.*"):  # the error names its file, in the table and the log
        assert path.is_dir() or str(tmp_path).encode() not in path.read_bytes()


def test_a_version_1_study_opens_and_is_redone(files, tmp_path):
    sidecar = tmp_path / "out/sub-s1/meg/sub-s1_task-run1_desc-realigned_meg.json"
    sidecar.parent.mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("version1_meg.json"), sidecar)
    mr.realign(small_run(1), small_run(0.5)).save(sidecar.with_suffix(".fif"))
    with pytest.warns(RuntimeWarning, match="Kept .*_meg.fif.old"):
        (result,) = mr.realign_study(files[:1], tmp_path / "out")
    assert (result.status, result.output) == ("done", sidecar.with_suffix(".fif"))
    assert error(mne.io.read_raw_fif(result.output), small_run(0)) < 1e-4
    sidecar.write_text(sidecar.read_text().replace('"version": 3', '"version": 4'))
    (result,) = mr.realign_study(files[:1], tmp_path / "out")
    assert "newer mne_realign" in result.message
    assert sidecar.with_suffix(".fif").exists()


def test_an_unwritable_folder_gets_a_remedy(cli, files, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # root may write anywhere
    refusal = cli("study", files[0], "-o", tmp_path / "out", status=1).err
    assert "read-only, give --out-dir" in refusal


def test_progress_shows_within_a_run(files, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_messages, "_SECONDS_BETWEEN_LINES", 0)
    mr.realign_study(files[:1], tmp_path / "out", files[1], verbose=True)
    assert "sub-s1_task-run1: 66 %" in capsys.readouterr().err


def test_dask_outlives_a_killed_worker(files, tmp_path):
    from distributed import Client, LocalCluster

    local = mr.realign_study(files, tmp_path / "local", n_jobs=2)
    out, killed = tmp_path / "dask", []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)

        def kill_a_busy_worker():
            deadline = time.monotonic() + 120
            while not killed and time.monotonic() < deadline:
                time.sleep(0.005)
                if any(out.glob("sub-*/meg/*.json")):
                    busy = [
                        a for a, w in cluster.scheduler.workers.items() if w.processing
                    ]
                    for address in busy[:1]:
                        os.kill(pids[address], signal.SIGKILL)
                        killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        remote = mr.realign_study(files, out, scheduler=cluster.scheduler_address)
        killer.join()
    assert killed
    assert not list(out.rglob(".partial-*"))
    for here, there in zip(local, remote, strict=True):
        assert there.status in ("done", "up to date")
        np.testing.assert_array_equal(
            *(mne.io.read_raw_fif(r.output).get_data() for r in (here, there))
        )
