import shutil

import mne
import pytest
from fif_bytes import (
    END,
    OPENING,
    block,
    build,
    insert,
    ints,
    make_raw,
    read,
    save,
    snapshot,
    text,
)
from numpy.testing import assert_array_equal

import mne_realign as mr

COMMANDS = {
    "mark_bad_channels": (["--bad", "bad.txt"], {"bads": "bad.txt"}, "bad: EEG 002"),
    "fix_stim14": ([], {}, "mended 1 sample"),
    "fix_mag_coil_types": ([], {}, "3022 -> 3024 in 1 channel"),
    "check_eeg_locations": (
        ["--fix", "--file"],
        {"fix": True},
        "location of 1 channel",
    ),
    "rename_channels": (
        ["--alias", "alias.txt", "--revert", "--fif"],
        {"alias": "alias.txt", "revert": True},
        "EEG 003: renamed to eye, EEG -> EOG",
    ),
    "add_triggers": (
        ["--trg", "trg.txt", "--raw"],
        {"triggers": "trg.txt"},
        "added 2 triggers",
    ),
    "anonymize": (["--his", "--daysback", 9, "--file"], {"daysback": 9}, "9 days"),
    "copy_processing_history": (
        ["--from", "sss_raw.fif", "--to"],
        {"source": "sss_raw.fif"},
        "history of 1 record",
    ),
}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = make_raw()
    ch_pos = {f"EEG 00{n}": [0.01 * n, 0, 0.09] for n in (1, 2, 3)}
    raw.set_montage(mne.channels.make_dig_montage(ch_pos, coord_frame="head"))
    raw.info["chs"][4]["loc"][:3] = 0
    raw[5, 50] = -127
    (path,) = save(raw, tmp_path / "x_raw.fif")
    history = block(900, *block(901, *block(502, ints(278, 64))))
    insert(shutil.copy(path, "sss_raw.fif"), 100, *history)
    (tmp_path / "bad.txt").write_text("EEG 002 \r\n", encoding="utf-16")
    (tmp_path / "alias.txt").write_text("# eyes\neye : EEG 003 : 202\n")
    (tmp_path / "trg.txt").write_text("20 256\n30\t512\n")
    return path


@pytest.mark.parametrize("name", COMMANDS)
def test_command_and_function_agree(cli, path, tmp_path, name):
    flags, options, said = COMMANDS[name]
    raw, before = getattr(mr, name)(read(path), **options), snapshot(tmp_path)
    assert said in cli(name, *flags, path, "--dry-run").out
    assert snapshot(tmp_path) == before
    assert said in cli(name, *flags, path, "--out", "y_raw.fif").out
    assert path.read_bytes() == before[path.name]
    assert said in cli(name, *flags, path).out
    assert path.read_bytes() == (tmp_path / "y_raw.fif").read_bytes()
    assert mne.utils.object_diff(raw.info, read(path).info) == ""
    assert_array_equal(raw.get_data(), read(path).get_data())

    path.write_bytes(path.read_bytes()[:-40])
    error = cli(name, *flags, path, status=1).err
    assert "truncated" in error and error.count("\n") == 1


def test_several_files_and_parts(cli, path, tmp_path):
    parts = save(make_raw(1200), tmp_path / "split_raw.fif", parts=3)
    cli("mark_bad_channels", "--bad", "bad.txt", path, "lost.fif", status=1)
    assert read(path).info["bads"] == []
    output = cli("mark_bad_channels", "--bad", "bad.txt", path, *sorted(parts)).out
    assert output.count("Marked as bad") == 2
    assert "No longer bad: EEG 002" in cli("mark_bad_channels", path).out
    assert "one input" in cli("fix_stim14", path, parts[0], "--out", "y", status=1).err


def test_checks_write_nothing(cli, path):
    before = path.read_bytes()
    assert (
        "1 of 3 EEG channels: EEG 003" in cli("check_eeg_locations", "--file", path).out
    )
    assert "Found dates" in cli("anonymize", "--file", path, "--check", status=1).out
    assert path.read_bytes() == before
    cli("anonymize", "--file", path)
    assert "head shape" in cli("anonymize", "--file", path, "--check").out


def test_other_flags(cli, path):
    assert "Nothing to change" in cli("fix_mag_coil_types", "--magnes", path).out
    assert "STI101" in cli("fix_stim14", "--32", path, status=1).err
    before, flags = path.read_bytes(), ["--raw", path, "--trg", "trg.txt"]
    cli("add_triggers", *flags, "--stim-channel", "STI 014")
    assert "trg.txt, line 1" in cli("add_triggers", *flags, status=1).err
    cli("add_triggers", *flags, "--delete")
    assert path.read_bytes() == before
    cli("check_eeg_locations", "--file", path, "--dig", "sss_raw.fif", "--fix")
    assert mr.check_eeg_locations(path) == []


def test_show_fiff(cli, tmp_path):
    inner = block(101, ints(200, 306), ints(220, 1, 2), text(206, "\x1b" + "x" * 99))
    path = build(tmp_path / "x.fif", [*OPENING, *block(100, *inner), END])

    def show(*flags):
        return cli("show_fiff", "--in", path, *flags).out.splitlines()

    assert show()[3:6] == [
        "104 = block_start: 100 = meas",
        "   104 = block_start: 101 = meas_info",
        "      200 = nchan",
    ]
    assert show("--blocks", "--indent", 1) == ["100 = meas", " 101 = meas_info"]
    assert show("--verbose", "--tag", 200, "--tag", 220, "--tag", 206) == [
        "200 = nchan: 306",
        "220 = bad_chs: vector of int, 8 bytes",
        f"206 = comment: '\\x1b{'x' * 79}' ...",
    ]
    assert show("--verbose", "--long", "--tag", 206)[0].endswith("x" * 99 + "'")
    assert show("--verbose")[0].endswith("0000000700000008, 2011-03-13 07:06:40 UTC")


def test_list_versions(cli):
    versions = dict(
        line.split(maxsplit=1) for line in cli("list_versions").out.splitlines()
    )
    assert versions == mr.list_versions()
    assert (versions["mne"], versions["mne_realign"]) == (
        mne.__version__,
        mr.__version__,
    )
