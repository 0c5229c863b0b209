import struct

import mne
import numpy as np
import pytest
from fif_bytes import NAMES, build, ints, make_raw, parse, read, save, snapshot
from numpy.testing import assert_array_equal

import mne_realign as mr
from mne_realign.tools.edits._trigger_list import read_triggers


def stored(tmp_path, codes, *, fmt="short", name="STI 014", range_=1.0, cal=1.0):
    """Write a file whose trigger channel stores these numbers from sample 98 on."""
    raw = make_raw(names=[*NAMES[:5], name])
    raw[5, 98 : 98 + len(codes)] = codes
    (path,) = save(raw, tmp_path / "x_raw.fif", fmt=fmt, overwrite=True)
    tags = parse(path)
    at = max(index for index, tag in enumerate(tags) if tag[0] == 203)
    record = tags[at][2]
    tags[at] = 203, 30, record[:12] + struct.pack(">2f", range_, cal) + record[20:]
    return build(path, tags)


def both(path, function, *args, **options):
    raw = mne.io.read_raw_fif(path)
    others = raw.get_data()[:5]
    assert function(raw, *args, **options) is raw
    function(path, *args, **options)
    saved = read(path)
    assert_array_equal(raw.get_data(), saved.get_data())
    assert mne.utils.object_diff(raw.info, saved.info) == ""
    assert_array_equal(saved.get_data()[:5], others)
    return saved.get_data()[5]


@pytest.mark.parametrize("fmt", ["short", "int", "single", "double"])
@pytest.mark.parametrize(("range_", "cal"), [(1, 1), (0.0003, 1), (0.5, 7)])
def test_fix_stim14(tmp_path, fmt, range_, cal):
    path = stored(tmp_path, [127, -128, -127, -1, 300], fmt=fmt, range_=range_, cal=cal)
    stim = both(path, mr.fix_stim14)
    assert stim[97:104].tolist() == [0, 127, 128, 129, 255, 300, 0]
    assert not mr.fix_stim14(path).written


def test_fix_stim14_survives_saving(tmp_path):
    raw = mr.fix_stim14(read(stored(tmp_path, [-127], range_=0.0003)))
    (path,) = save(raw, tmp_path / "y_raw.fif", fmt="short")
    assert read(path).get_data()[5, 98] == 129


@pytest.mark.parametrize(
    ("codes", "options"),
    [([128, 255, 256, 4097], {}), ([-32768], {}), ([5, 1500], {"cal": 0.2})],
)
def test_fix_stim14_leaves_correct_files(tmp_path, codes, options):
    path = stored(tmp_path, codes, **options)
    before, stim = path.read_bytes(), read(path).get_data()[5]
    assert_array_equal(both(path, mr.fix_stim14), stim)
    assert path.read_bytes() == before


@pytest.mark.parametrize("fmt", ["int", "single"])
@pytest.mark.parametrize("name", ["STI101", "STI201"])
def test_fix_stim14_32(tmp_path, fmt, name):
    path = stored(tmp_path, [-32768, -32767, -1, 40000, 65537], fmt=fmt, name=name)
    stim = both(path, mr.fix_stim14, bits32=True)
    assert stim[98:103].tolist() == [32768, 32769, 65535, 40000, 1]


@pytest.mark.parametrize(
    ("codes", "options", "bits32", "message"),
    [
        ([1], {"name": "STI101"}, False, "use --32"),
        ([1], {}, True, "leave out --32"),
        ([-5], {"name": "STI101"}, True, "int16"),
        ([-(2**30)], {"name": "STI101", "fmt": "single"}, True, "float32"),
        ([-0.7], {"fmt": "single"}, False, "plain trigger codes"),
    ],
)
def test_fix_stim14_refuses(tmp_path, codes, options, bits32, message):
    with pytest.raises(ValueError, match=message):
        mr.fix_stim14(stored(tmp_path, codes, **options), bits32=bits32)


@pytest.mark.parametrize("fmt", ["short", "int", "single", "double"])
def test_add_and_delete(tmp_path, fmt):
    path = stored(tmp_path, [], fmt=fmt)
    before, expected = path.read_bytes(), read(path).get_data()[5]
    triggers = [[0, 256], [11, 512], [11, 2], [100, 1], [299, 1024]]
    expected[[0, 11, 100, 299]] = 256, 519, 1, 1024
    assert_array_equal(both(path, mr.add_triggers, triggers), expected)
    both(path, mr.add_triggers, triggers, delete=True)
    assert path.read_bytes() == before


def test_samples_run_on_across_parts(tmp_path):
    raw = make_raw(1200)
    raw[5, 1100] = -100
    parts = save(raw, tmp_path / "x_raw.fif", parts=3)
    assert mr.fix_stim14(parts[0]).written == parts[2:]
    before, triggers = snapshot(tmp_path), [[n, 256] for n in range(0, 1200, 50)]
    stim = both(parts[0], mr.add_triggers, triggers)
    assert_array_equal(np.flatnonzero(stim >= 256), range(0, 1200, 50))
    assert stim[1100] == 256 + 156
    mr.add_triggers(parts[0], triggers, delete=True)
    assert snapshot(tmp_path) == before


def test_gaps_are_counted_as_mne_does(tmp_path):
    tags = parse(path := stored(tmp_path, []))
    first = next(index for index, tag in enumerate(tags) if tag[0] == 300)
    tags[first : first + 1] = ints(301, 5), tags[first], ints(301, 2)
    build(path, tags)
    assert np.flatnonzero(both(path, mr.add_triggers, [[300, 256]]) == 256) == [300]
    with pytest.raises(ValueError, match="gap"):
        mr.add_triggers(path, [[299, 256]])


@pytest.mark.parametrize(
    ("triggers", "options", "message"),
    [
        ([[1, 256], [11, 4]], {}, r"triggers\[1\].*shares bits"),
        ([[1, 256], [1, 256]], {}, "shares bits"),
        ([[1, 256]], {"delete": True}, "not there"),
        ([[300, 1]], {}, "past the last"),
        ([[-1, 1]], {}, "whole number"),
        ([[1.5, 1]], {}, "whole number"),
        ([[1, 0]], {}, "the code must"),
        ([[98, 256]], {}, "fix_stim14"),
        ([[1, 0, 0, 256]], {}, "three columns"),
        ([[1, 256]], {"stim_channel": "STI14"}, "nearest is 'STI 014'"),
    ],
)
def test_add_triggers_refuses(tmp_path, triggers, options, message):
    path = stored(tmp_path, [-3])
    raw, before = read(path), path.read_bytes()
    for inst in (raw, path):
        with pytest.raises(ValueError, match=message):
            mr.add_triggers(inst, triggers, **options)
    assert path.read_bytes() == before
    assert_array_equal(raw.get_data(), read(path).get_data())


def test_add_triggers_needs_room_and_plain_codes(tmp_path):
    with pytest.raises(ValueError, match="above 32767"):
        mr.add_triggers(stored(tmp_path, []), [[1, 32768]])
    with pytest.raises(ValueError, match="run fix_stim14"):
        mr.add_triggers(stored(tmp_path, [], range_=0.3), [[1, 256]])
    with pytest.raises(TypeError, match="continuous"):
        mr.add_triggers(make_raw().info, [[1, 256]])


@pytest.mark.parametrize(
    ("lines", "message"), [("1.000 256", "thousands"), ("# none", "no triggers")]
)
def test_doubtful_trigger_files(tmp_path, lines, message):
    (tmp_path / "trg").write_text(lines)
    with pytest.raises(ValueError, match=message):
        mr.add_triggers(make_raw(1200), tmp_path / "trg")


@pytest.mark.parametrize(
    "form", ["array", "x-eve.fif", "x-eve.fif.gz", "x.eve", "MNE-C"]
)
def test_add_triggers_takes_events(tmp_path, form):
    raw = make_raw(names=[*NAMES[:5], "STI 014"]).crop(0.4)
    raw[5, :] = 0
    (path,) = save(raw, tmp_path / "x_raw.fif")
    first = raw.first_samp
    given = events = np.array([[first + 5, 0, 256], [first + 20, 0, 512]])
    if form == "MNE-C":
        rows = [f"{sample} {sample / 100:.3f} 0 {code}\n" for sample, _, code in events]
        (given := tmp_path / "x.eve").write_text("".join(rows))
        with pytest.raises(ValueError, match="must begin with a row of code 0"):
            mr.add_triggers(path, given)
        given.write_text("".join([f"{first} 1.400 0 0\n", *rows]))
    elif form != "array":
        mne.write_events(given := tmp_path / form, events)
    both(path, mr.add_triggers, given)
    assert_array_equal(mne.find_events(read(path), shortest_event=1), events)
    with pytest.raises(ValueError, match="before the recording's first"):
        mr.add_triggers(path, [[first - 1, 0, 256]])


@pytest.mark.parametrize(
    ("text", "are_events"),
    [
        ("sample code\n100 256", False),
        ('My triggers\n"Code";"Sample"\n256;100', False),
        ("sample,previous,event_id\n100,0,256", True),
        ("onset\tduration\tvalue\tsample\n0.1\t0\t256\t100\n1\t2\tn/a\t1000", False),
    ],
)
def test_a_table_with_a_header(tmp_path, text, are_events):
    (path := tmp_path / "events.txt").write_text(text)
    (trigger,), includes_first_samp = read_triggers(path)
    assert (trigger[:2], includes_first_samp) == ((100, 256), are_events)
    path.write_text("seconds,code\n100,256")
    with pytest.raises(ValueError, match=r"line 1: .* names the columns sample"):
        read_triggers(path)
