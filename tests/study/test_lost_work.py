"""Neither a second pass nor a kill loses the user's work, or leaves a wrong output."""

import os
import signal
import subprocess
import sys
import warnings
from itertools import count
from pathlib import Path

import meg_scenes as scenes
import mne
import numpy as np
import pytest

import mne_realign as mr
from mne_realign.commands._main import main
from mne_realign.study._folder import open_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
RUN, QUICK = "sub-01_raw.fif", {"n_dipoles": 42}
# Every point takes a few minutes in all.
KILL_STEP = 1 if os.environ.get("MNE_REALIGN_EVERY_KILL") else 4


@pytest.fixture(autouse=True)
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    info = mne.pick_info(scenes.head().make_info("ctf151"), range(0, 151, 4))
    raw = scenes.recording(info).set_meas_date(1e9)
    raw.save(RUN)
    return raw


def study(folder="out", **options):
    return mr.realign_study([RUN], folder, **QUICK, **options)[0]


def contents(folder):
    paths = filter(Path.is_file, Path(folder).rglob("*"))
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in paths}


def clean(path):
    raw = mne.io.read_raw_fif(path, preload=True)
    raw.set_annotations(mne.Annotations(0.1, 0.1, "BAD_blink"))
    raw.save(path, overwrite=True)


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ("pattern", "change"),
    [("*.fif", clean), ("*.fif", cut), ("*channels.tsv", cut), ("*meg.json", cut)],
)
def test_a_changed_output_is_kept_and_redone(pattern, change):
    study()
    original = (path := next(Path("out").rglob(pattern))).read_bytes()
    change(path)
    changed = path.read_bytes()
    with pytest.warns(RuntimeWarning, match=f"Kept {path.name}.old in stale/"):
        result = study()
    assert result.status == "done" and f"{path.name}.old" in result.message
    assert path.read_bytes() == original
    assert study(overwrite=True).status == "done"
    assert contents("out/stale") == {f"{path.name}.old": changed}


@pytest.mark.parametrize("change", [clean, cut])
def test_overwrite_keeps_a_changed_output(cli, change):
    command = ["realign", RUN, "-d", RUN, "--n-dipoles", 42, "--overwrite"]
    cli(*command)
    assert "Kept" not in cli(*command).err
    change(output := Path("sub-01_realigned_raw.fif"))
    changed = output.read_bytes()
    assert f"as {output}.old" in cli(*command).err
    assert Path(f"{output}.old").read_bytes() == changed != output.read_bytes()


def test_the_users_own_files_stay():
    mine = {
        "participants.tsv": b"participant_id\nsub-01\nsub-02\n",
        "agreement.tsv": b"rater\tkappa\n",
        "report.html": b"<html>My notes</html>",
        "realignment.tsv": b"my\ttable\n",
    }
    Path("out").mkdir()
    for name, text in mine.items():
        Path("out", name).write_bytes(text)
    with pytest.raises(FileExistsError, match=r"realignment.tsv exists"):
        study()
    assert contents("out") == mine
    with pytest.warns(RuntimeWarning, match=r"Kept realignment.tsv.old"):
        study(overwrite=True)
    mine["stale/realignment.tsv.old"] = mine.pop("realignment.tsv")
    with pytest.raises(FileExistsError, match=r"report.html exists"):
        study(report=True)
    with Path("out/realignment.tsv").open("a") as table:
        table.write("A note of mine\n")
    with pytest.warns(RuntimeWarning, match=r"Kept realignment.tsv.2.old"):
        assert study().status == "up to date"
    assert mine.items() < contents("out").items()


def test_a_folder_takes_one_study_at_a_time():
    with open_folder(Path("out").absolute(), None, False) as folder:
        with pytest.raises(RuntimeError, match="Another study is writing"):
            study()
        folder.claim.check()
    with pytest.raises(RuntimeError, match="no longer holds"):
        folder.claim.check()
    with pytest.raises(ValueError, match="is an output in this folder"):
        mr.realign_study([study().output], "out")


def test_the_parts_of_split_epochs_are_realigned_once(cli, raw):
    trials = np.tile(raw.get_data()[:, :200], (100, 1, 1))
    parts = mne.EpochsArray(trials, raw.info).save("x-epo.fif", split_size="2MB")
    assert len(parts) > 1
    cli("realign", *reversed(parts), "-d", RUN, "--n-dipoles", 42)
    (output,) = Path().glob("*realigned*")
    np.testing.assert_allclose(mne.read_epochs(output).get_data(), trials, 1e-5, 1e-20)


def is_killed(words, point, number):
    """Run a command in a child, which gets a signal before its nth change of a name."""
    with warnings.catch_warnings(action="ignore"):  # of forking beside threads
        child = os.fork()
    if child:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != 0
    changes = count()

    def watch(event, _):
        if event in ("os.rename", "os.link", "os.mkdir") and next(changes) == point:
            signal.raise_signal(number)

    try:
        sys.addaudithook(watch)
        os._exit(main(words))
    finally:
        os._exit(1)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=str)
@pytest.mark.parametrize("command", ["realign", "study"])
def test_a_rerun_after_any_kill_equals_an_undisturbed_one(
    cli, raw, command, number, monkeypatch
):
    from mne_realign.study import _study, _workers

    monkeypatch.setattr(
        _study, "start_workers", lambda *_: _workers.start_workers(None, None)
    )
    x, y, z = 1e3 * raw.info["dev_head_t"]["trans"][:3, 3]

    def words(folder, height):
        flags = ["--out-dir", folder, "--n-dipoles", 42, "--position", x, y, z + height]
        return [*map(str, [command, RUN, *flags, "--overwrite"])]

    def lasting(folder):
        """Leave out what tells of one pass only, such as the files that it kept."""
        passing = ("logs/", ".cache/", "realignment.tsv")
        return {k: v for k, v in contents(folder).items() if not k.startswith(passing)}

    cli(*words("earlier", 1))
    output = next(Path("earlier").rglob("*.fif"))
    clean(output)
    cli(*words("undisturbed", 2))
    wanted = lasting("undisturbed")
    step = KILL_STEP if command == "study" else min(KILL_STEP, 2)
    for point in count(int(number == signal.SIGTERM and step // 2), step):
        subprocess.run(["cp", "-r", "earlier", folder := f"at{point}"], check=True)
        if not is_killed(words(folder, 2), point, number):
            break
        if number == signal.SIGTERM:
            assert not list(Path(folder).rglob(".partial-*"))
        cli(*words(folder, 2))
        found = lasting(folder)
        kept = [found.pop(name) for name in list(found) if name.endswith(".old")]
        assert (found, kept) == (wanted, [output.read_bytes()]), point
    assert point > 3


def test_workers_die_with_their_study():
    code = """if True:
        import sys, time
        from mne_realign.study._workers import start_workers
        def work(_):
            sys.stdout.write("started\\n")
            sys.stdout.flush()
            time.sleep(120)
        with start_workers(2, None) as workers:
            list(workers.map(work, [(0, 0), (1, 1)]))
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        assert [parent.stdout.readline() for _ in range(2)] == [b"started\n"] * 2
        parent.kill()
        # The pipe stays open for as long as any worker lives.
        parent.communicate(timeout=100)
