import gzip
import struct
from pathlib import Path

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr
from mne_realign.io.fif._copier import Edits, copy_fif
from mne_realign.io.fif._reader import FifFile
from mne_realign.io.fif._tags import NewTag

COMMAND = ["change_baselines", "--in", "in-ave.fif"]


@pytest.fixture
def sets(evoked):
    evoked.set_eeg_reference(projection=True)  # which must stay unapplied
    second, error = evoked.copy().apply_baseline((0.1, 0.2)), evoked.copy()
    error.kind = "standard_error"
    mne.write_evokeds("in-ave.fif", [evoked, second, error])
    return read("in-ave.fif")


def read(fname):
    return mne.read_evokeds(fname, proj=False, allow_maxshield="yes")


def assert_same(actual, expected):
    scale = np.abs(expected).max(axis=1, keepdims=True) + 1e-30
    assert_allclose(actual / scale, expected / scale, atol=1e-5)


def other_tags(fname):
    with FifFile(fname) as fif:
        skipped = (FIFF.FIFF_EPOCH, FIFF.FIFF_DIR_POINTER)
        return [(t.kind, t.type, t.kind in skipped or fif.read(t)) for t in fif.tags]


def test_function(evoked):
    expected = evoked.copy().apply_baseline((None, 0))
    before = evoked.data.copy()
    same, values = mr.change_baselines(evoked, (None, 0), return_values=True)
    assert same is evoked
    assert_same(evoked.data, expected.data)
    assert evoked.baseline == expected.baseline
    mr.change_baselines(evoked, {name: -value for name, value in values.items()})
    assert_same(evoked.data, before)
    assert evoked.baseline is None
    with pytest.warns(RuntimeWarning, match="Only part"):
        mr.change_baselines(evoked, (-100, 0))


def test_window_for_all_averages(cli, sets):
    cli(*COMMAND, "--bmin", -100, "--bmax", 0, "--out", "out-ave.fif")
    out = read("out-ave.fif")
    for new, old in zip(out[:2], sets, strict=False):
        assert_same(new.data, old.data - old.data[:, :21].mean(axis=1, keepdims=True))
    assert_allclose(out[1].baseline, (-0.1, 0), atol=1e-7)
    assert_array_equal(out[2].data, sets[2].data)


def test_listed_values_apply_to_another_set(cli, sets):
    window = ["--bmin", -100, "--bmax", 0]
    cli(*COMMAND, "--baselines", "unread", *window, "--set", 1, "--list", "values.txt")
    printed = cli(*COMMAND, *window, "--set", 1).out
    assert printed == "# Set 1\n" + Path("values.txt").read_text()
    in_place = ["--out", "in-ave.fif", "--overwrite"]
    cli(*COMMAND, *window, "--baselines", "values.txt", "--set", 2, *in_place)
    out = read("in-ave.fif")
    assert_array_equal(out[0].data, sets[0].data)
    assert_same(out[1].data, sets[1].data - sets[0].data[:, :21].mean(1, keepdims=True))
    assert out[1].baseline is None


@pytest.mark.parametrize("packed", [True, False])
def test_one_tag_for_each_channel(cli, evoked, packed):
    evoked.save("matrix-ave.fif")
    kind, head = (23, struct.pack(">ff", 5, 2)) if packed else (2, b"")
    samples = np.arange(61, dtype=">i2").tobytes()
    with FifFile("matrix-ave.fif") as fif:
        edits, old = Edits(fif), fif.root.find(FIFF.FIFFB_ASPECT)[0].tag(302)
        edits.drop(old)
        edits.insert_after(old, [NewTag(302, kind, head + samples)] * 48)
        copy_fif(edits, "in-ave.fif", overwrite=False)
    cli(*COMMAND, "--bmin", -100, "--bmax", -95, "--out", "out-ave.fif")
    expected = (1 + packed) * (np.arange(61) - 0.5)
    assert_allclose(read("out-ave.fif")[0].data, [expected] * 48)
    assert (samples in Path("out-ave.fif").read_bytes()) == packed


def test_value_file_as_typed(evoked):
    Path("values.txt").write_bytes(' "EEG 002" : 1,5e-6\r\n\r\n'.encode("utf-16"))
    expected = evoked.data.copy()
    expected[37] -= 1.5e-6
    assert_array_equal(mr.change_baselines(evoked, "values.txt").data, expected)


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("--bmin 0", "", "both --bmin and --bmax"),
        ("--bmin 900 --bmax 999", "", "No sample"),
        ("--bmin 0 --bmax 9 --set 0", "", "Choose 1 to 3"),
        ("--bmin 0 --bmax 9 --set 3", "", "Only averages"),
        ("--bmin 0 --bmax 9 --list x", "", "Choose it with --set"),
        ("--bmin 0 --bmax 9 --set 1 --list in-ave.fif --overwrite", "", "named twice"),
        ("--baselines v", "EEG 001 1", "line 1: expected a channel's name, a colon"),
        ("--baselines v", "EEG 01:1", "line 1: there is no channel"),
        ("--baselines v", "EEG 001:1\nEEG 001:2", "line 2: EEG 001 has a baseline"),
        ("--baselines v", "EEG 001:nan", "expected a number"),
    ],
)
def test_refusals(cli, sets, flags, text, message):
    Path("v").write_text(text)
    assert message in cli(*COMMAND, *flags.split(), "--out", "out.fif", status=1).err
    assert not Path("out.fif").exists()


@pytest.mark.parametrize("name", ["test_elekta-ave.fif", "test-ave.fif.gz"])
def test_real_files_keep_their_other_tags(cli, data, name):
    source = data / "neuromag" / name
    if name.endswith(".gz"):  # unpacked, it is read several times sooner
        name, content = source.stem, gzip.decompress(source.read_bytes())
        source = Path("in-ave.fif")
        source.write_bytes(content)
    cli(
        "change_baselines",
        "--in",
        source,
        "--bmin",
        -40.5,
        "--bmax",
        -1.5,
        "--out",
        name,
    )
    assert other_tags(name) == other_tags(source)
    for new, old in zip(read(name), read(source), strict=True):
        assert_same(new.data, old.apply_baseline((-0.0405, -0.0015)).data)
