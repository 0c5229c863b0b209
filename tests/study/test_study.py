import csv
import json
import os
import signal
import threading
import time

import meg_scenes as scenes
import mne
import mne_bids
import numpy as np
import pytest
from meg_scenes import error, moved, recording
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.study._runs import find_runs
from mne_realign.study._workers import workers
from mne_realign.viz import _render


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


def test_bids_study_with_moving_heads(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(_render, "has_opengl", lambda: False)
    root = tmp_path / "bids"
    for subject, task in (("01", "listen"), ("02", "listen"), ("02", "noise")):
        raw = recording(scenes.head().make_info()).set_meas_date(1e9)
        raw.info["bads"] = ["MEG 0113"]
        path = mne_bids.BIDSPath(subject, "a", task, datatype="meg", root=root)
        path = mne_bids.write_raw_bids(
            raw, path, format="FIF", allow_preload=True, verbose="error"
        )
        positions = scenes.head_pos_table(raw.info, [5, 6, 7], [0, 0.1, 0.2])
        mne.chpi.write_head_pos(
            str(path.fpath).replace("meg.fif", "headpos.pos"), positions
        )
    cli("study", root, "-d", "neuromag", "--head-pos", "files", "--report")

    folder = root / "derivatives/mne_realign"
    assert (
        json.loads((folder / "dataset_description.json").read_text())["DatasetType"]
        == "derivative"
    )
    rows = table(folder)
    assert [row["status"] for row in rows] == ["done", "done", "empty room"]
    assert float(rows[0]["max_movement_mm"]) > float(rows[0]["movement_mm"]) > 0
    paths = mne_bids.find_matching_paths(folder, suffixes="meg", extensions=".fif")
    outs = [mne_bids.read_raw_bids(path, verbose="error") for path in paths]
    assert [out.info["bads"] for out in outs] == [[], []]
    assert list(outs[0].annotations.description) == ["look"]
    assert (
        mne.grand_average([scenes.epochs_of(out).average() for out in outs]).nave == 2
    )
    assert (folder / "report.html").read_text().count('src="data:image/png') >= 8
    assert "another dataset" in cli("study", root, "-o", root, status=1).err


def test_a_failure_is_contained_and_a_second_pass_skips(cli, files, tmp_path):
    broken, out = tmp_path / "s2/=cmd_raw.fif", tmp_path / "out"
    broken.write_text("not FIF")
    assert "1 of 5 runs failed" in cli("study", *files, broken, "-o", out, status=1).err
    rows = table(out)
    assert [row["status"] for row in rows] == ["done"] * 4 + ["failed"]
    assert (rows[4]["input"], rows[0]["movement_mm"]) == ("'=cmd_raw.fif", "1.67")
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


def test_foreign_files_are_not_replaced(files, tmp_path):
    theirs = tmp_path / "out/sub-s1/meg/sub-s1_task-run1_desc-realigned_meg.fif"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("precious")
    assert [r.status for r in mr.realign_study(files[:2], tmp_path / "out")] == [
        "failed",
        "done",
    ]
    assert theirs.read_text() == "precious"


def test_a_local_crash_fails_one_task_only():
    def task(number):
        return os._exit(1) if number == 1 else number

    with workers(2, None) as parallel_map:
        results = dict(parallel_map(task, range(3)))
    assert isinstance(results.pop(1), RuntimeError)
    assert results == {0: 0, 2: 2}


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


@pytest.mark.parametrize(
    "text", ["subject,path\n01,a_raw.fif\n", "path;subject\n a_raw.fif ; 01\n"]
)
def test_columns_of_a_list_in_either_order(tmp_path, text):
    listing = tmp_path / "runs.csv"
    listing.write_text(text)
    (run,) = find_runs(listing)
    assert (run.subject, run.path) == ("01", tmp_path / "a_raw.fif")
    listing.write_text(text + "02,control,b_raw.fif\n")
    with pytest.raises(ValueError, match="line 3: found 3 columns"):
        find_runs(listing)


def test_a_listed_4d_folder_is_no_header(tmp_path):
    for name in ("01", "4d_run"):
        (tmp_path / name).mkdir()
    (tmp_path / "runs.csv").write_text("01,4d_run\n02,a_raw.fif\n")
    found = [(run.subject, run.path.name) for run in find_runs(tmp_path / "runs.csv")]
    assert found == [("01", "4d_run"), ("02", "a_raw.fif")]
