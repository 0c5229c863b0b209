"""Interrupt edits that must not be made twice, at every step that touches the disk."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from itertools import count

import pytest
from fif_bytes import make_raw, read, save, snapshot

import mne_realign as mr
from mne_realign.io.fif import _copier

SWAP = {"EEG 001": "EEG 002", "EEG 002": "EEG 001"}
EDITS = {
    "swap": lambda path: mr.rename_channels(path, SWAP),
    "shift": lambda path: mr.anonymize(path, daysback=100),
    "triggers": lambda path: mr.add_triggers(path, [[1, 256], [1199, 512]]),
}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "work").mkdir()
    assert len(save(make_raw(1200), folder / "x_raw.fif", parts=3)) == 3
    return folder


@contextmanager
def before_each_step(action):
    busy = False

    def wrap(function):
        def step(*args, **kwargs):
            nonlocal busy
            if not busy:
                busy = True
                try:
                    action()
                finally:
                    busy = False
            return function(*args, **kwargs)

        return step

    with pytest.MonkeyPatch.context() as patch:
        for name in ("open", "fsync", "replace", "unlink"):
            patch.setattr(os, name, wrap(getattr(os, name)))
        patch.setattr(_copier.Edits, "write", wrap(_copier.Edits.write))
        yield


def assert_whole(folder, old, new):
    now = snapshot(folder)
    assert all(now[name] in (old[name], new[name]) for name in old)


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_kill(folder, tmp_path, edit):
    """A kill leaves the folder as it is at that moment, so each moment is copied."""
    old, moments = snapshot(folder), []
    with before_each_step(
        lambda: moments.append(shutil.copytree(folder, tmp_path / str(len(moments))))
    ):
        edit(folder / "x_raw.fif")
    new = snapshot(folder)
    assert len(moments) > 15
    assert new.keys() == old.keys() and new != old
    for moment in moments:
        assert_whole(moment, old, new)
        edit(moment / "x_raw.fif")
        assert snapshot(moment) == new


def test_kill_while_writing_a_copy(folder, tmp_path):
    (out := tmp_path / "out").mkdir()
    moments = []
    with before_each_step(
        lambda: moments.append(shutil.copytree(out, tmp_path / str(len(moments))))
    ):
        mr.rename_channels(folder / "x_raw.fif", SWAP, out=out / "y_raw.fif")
    for moment in moments:
        mr.rename_channels(folder / "x_raw.fif", SWAP, out=moment / "y_raw.fif")
        assert snapshot(moment) == snapshot(out)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_disk_turns_full_or_read_only(folder, tmp_path, code):
    old = snapshot(folder)
    EDITS["swap"](shutil.copytree(folder, tmp_path / "new") / "x_raw.fif")
    new = snapshot(tmp_path / "new")
    for first_failure in count():
        work, steps = shutil.copytree(folder, tmp_path / str(first_failure)), count()

        def fail(steps=steps, first_failure=first_failure):
            step = next(steps)
            # A full disk still lets us tidy up; a read-only one does not.
            if step == first_failure or (step > first_failure and code == errno.EROFS):
                raise OSError(code, os.strerror(code))

        try:
            with before_each_step(fail):
                EDITS["swap"](work / "x_raw.fif")
        except OSError as error:
            assert os.strerror(code) in str(error)
            assert_whole(work, old, new)
            if code == errno.ENOSPC and "Nothing was changed" in str(error):
                assert snapshot(work) == old
            EDITS["swap"](work / "x_raw.fif")
        assert snapshot(work) == new
        if next(steps) <= first_failure:
            break
    assert first_failure > 15


@pytest.fixture
def interrupted(folder):
    """A swap whose process really died after the first of three renames."""
    script = f"""
import os, mne_realign
replace = os.replace
os.replace = lambda *args: (replace(*args), os._exit(9))
mne_realign.rename_channels({str(folder / "x_raw.fif")!r}, {SWAP})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    return folder / "x_raw.fif"


def test_another_edit_first_finishes_the_interrupted_one(interrupted):
    with pytest.raises(RuntimeError, match="interrupted"):
        mr.anonymize(interrupted, check=True)
    report = mr.mark_bad_channels(interrupted, ["EEG 003"])
    assert "interrupted" in report.changes[0]
    raw = read(interrupted)
    assert (raw.ch_names[2], raw.info["bads"]) == ("EEG 002", ["EEG 003"])
    assert len(snapshot(interrupted.parent)) == 3


def test_newer_work_is_not_replaced_by_an_interrupted_edit(interrupted):
    interrupted.write_bytes(newer := interrupted.read_bytes() + b"newer")
    with pytest.raises(RuntimeError, match="has changed since"):
        EDITS["swap"](interrupted)
    assert interrupted.read_bytes() == newer


def test_a_file_that_changes_during_the_edit_is_left(folder, monkeypatch):
    path, write = folder / "x_raw.fif", _copier.Edits.write

    def meddle(*args, **kwargs):
        write(*args, **kwargs)
        path.write_bytes(path.read_bytes() + b"newer")

    monkeypatch.setattr(_copier.Edits, "write", meddle)
    with pytest.raises(RuntimeError, match="changed during the edit"):
        EDITS["swap"](path)
    assert path.read_bytes().endswith(b"newer") and len(snapshot(folder)) == 3
