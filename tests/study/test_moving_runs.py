"""Head positions, from the commands' flags to their files."""

import meg_scenes as scenes
import mne
import moving_scenes
from meg_scenes import error
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.study import _steps


def test_a_room_and_a_saved_operator_follow_the_run(cli, tmp_path):
    raw, still = moving_scenes.jumping()
    raw.save(run := tmp_path / "run_raw.fif")
    raw.info["dev_head_t"] = None  # with the run's samples, it must end as the run does
    raw.save(room := tmp_path / "room_raw.fif")
    mne.chpi.write_head_pos(tmp_path / "run.pos", moving_scenes.jump_table())
    flags = "-d", run, "--head-pos", tmp_path / "run.pos", "--interp", "zero"
    cli("realign", run, *flags, "--save-operator")
    cli("realign", room, *flags, "--source", run)
    op = mr.read_realignment(tmp_path / "run_realigned-realign.npz")
    out = mne.io.read_raw_fif(tmp_path / "run_realigned_raw.fif")
    assert error(out, still) < error(raw, still) / 3
    assert error(op.apply(mne.io.read_raw_fif(run)), out) < 1e-5
    moved = mne.io.read_raw_fif(tmp_path / "room_realigned_raw.fif")
    for span in ((0, 9.8), (10.2, None)):  # a room has its own clock, so skip the jump
        assert error(*(x.copy().crop(*span) for x in (moved, out))) < 1e-5


def test_a_study_finds_the_head_once_and_saves_its_positions(tmp_path, monkeypatch):
    raw, table = scenes.localised_recording("ctf")
    raw.save(run := tmp_path / "sub-01_raw.fif")
    mr.realign_study([run], tmp_path / "out", head_pos="ctf")
    saved = mne.chpi.read_head_pos(next(tmp_path.rglob("*_headpos.pos")))
    assert_allclose(saved[-1, 4:7], table[-1, 4:7], atol=1e-4)
    monkeypatch.delattr(_steps, "follow_head")
    (result,) = mr.realign_study([run], tmp_path / "out", head_pos="ctf")
    assert result.status == "up to date"
