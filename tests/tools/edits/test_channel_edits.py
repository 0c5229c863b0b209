import mne
import numpy as np
import pytest
from fif_bytes import (
    NAMES,
    block,
    build,
    insert,
    ints,
    make_raw,
    parse,
    read,
    save,
    text,
)
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr

LONG = [*NAMES[:2], "a very long name, one", "a very long name, two", *NAMES[4:]]
POSITIONS = np.array([[0.01, 0.09, 0.03], [-0.07, 0.0, 0.05], [0.0, -0.06, 0.08]])


def both(raw, tmp_path, function, *args, **options):
    """Edit a file and an object, hold them to one result, and return the file's."""
    (path,) = save(raw, tmp_path / "x_raw.fif", overwrite=True)
    raw = read(path)
    assert function(raw, *args, **options) is raw
    function(path, *args, **options)
    saved = read(path)
    assert mne.utils.object_diff(raw.info, saved.info) == ""
    assert list(raw.annotations.ch_names) == list(saved.annotations.ch_names)
    assert_array_equal(raw.get_data(), saved.get_data())
    return saved


@pytest.mark.parametrize("names", [NAMES, LONG, ["a:b", *NAMES[1:]]])
def test_mark_bad_channels_replaces_and_clears(tmp_path, names):
    raw = make_raw(names=names)
    raw.info["bads"] = [names[2]]
    bads = [names[3], names[0]]
    assert both(raw, tmp_path, mr.mark_bad_channels, bads).info["bads"] == bads
    assert both(raw, tmp_path, mr.mark_bad_channels, None).info["bads"] == []


def test_clearing_uncovers_no_older_list(tmp_path):
    (path,) = save(make_raw(), tmp_path / "x_raw.fif")
    clean = path.read_bytes()
    for where, name in ((101, "EEG 001"), (101, "EEG 002"), (100, "EEG 003")):
        insert(path, where, *block(359, text(3507, name)))
    assert "No longer bad: EEG 002" in mr.mark_bad_channels(path, []).changes
    assert path.read_bytes() == clean


def test_bad_input_changes_nothing():
    raw = mr.mark_bad_channels(make_raw(), "EEG 001")
    with pytest.raises(ValueError, match="nearest is 'EEG 003'"):
        mr.mark_bad_channels(raw, ["EEG 002", "eeg0003"])
    with pytest.raises(ValueError, match="apply to a file"):
        mr.mark_bad_channels(raw, [], dry_run=True)
    with pytest.raises(TypeError, match="not list"):
        mr.mark_bad_channels([raw], [])
    assert raw.info["bads"] == ["EEG 001"]


@pytest.mark.parametrize("names", [NAMES, LONG])
@pytest.mark.parametrize(
    ("old", "magnes", "new"),
    [(3022, False, 3024), (3023, False, 3023), (4001, False, 4001), (4001, True, 4002)],
)
def test_fix_mag_coil_types(tmp_path, names, old, magnes, new):
    raw = make_raw(names=names)
    raw.info["chs"][0]["coil_type"] = old
    chs = both(raw, tmp_path, mr.fix_mag_coil_types, magnes=magnes).info["chs"]
    assert [ch["coil_type"] for ch in chs] == [new, 3012, 1, 1, 1, 0]
    record = next(tag[2] for tag in parse(tmp_path / "x_raw.fif") if tag[0] == 203)
    assert record[20:24] == new.to_bytes(4)


def test_an_evoked_set_with_channels_of_its_own(tmp_path):
    raw, path = make_raw(), tmp_path / "x-ave.fif"
    mne.EvokedArray(raw.get_data(), raw.info, comment="a").save(path)
    insert(path, 104, ints(200, 6), *(tag for tag in parse(path) if tag[0] == 203))
    mr.fix_mag_coil_types(path)
    mr.rename_channels(path, {"MEG 0111": "front"})
    records = [tag[2] for tag in parse(path) if tag[0] == 203]
    assert records[:6] == records[6:]
    ch = mne.io.read_info(path)["chs"][0]
    assert (ch["ch_name"], ch["coil_type"]) == ("front", 3024)


def referring(names):
    raw = make_raw(names=names).set_eeg_reference(projection=True)
    raw.info["bads"] = [names[2]]
    raw.annotations.append(8, 1, "blink", ch_names=[[names[2], names[4]]])
    return raw


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        (NAMES, "Fz", "Cz"),
        (NAMES, NAMES[3], NAMES[2]),
        (NAMES, LONG[2], LONG[3]),
        (LONG, LONG[3], LONG[2]),
        (LONG, "Fz", "Cz"),
        (LONG, "a very long n-1", LONG[3]),
    ],
)
def test_rename_carries_references_along(tmp_path, names, first, second):
    alias = {names[2]: first, names[3]: second}
    raw = both(referring(names), tmp_path, mr.rename_channels, alias)
    assert raw.ch_names == [*names[:2], first, second, *names[4:]]
    assert raw.info["bads"] == [first]
    assert raw.info["projs"][0]["data"]["col_names"] == [first, second, names[4]]
    assert raw.annotations.ch_names[0] == (first, names[4])
    assert both(raw, tmp_path, mr.rename_channels, alias, revert=True).ch_names == names


@pytest.mark.parametrize("kind", [202, "eog"])
def test_rename_changes_only_the_kind(tmp_path, kind):
    alias = {LONG[2]: ("VEOG", kind)}
    ch = both(make_raw(names=LONG), tmp_path, mr.rename_channels, alias).info["chs"][2]
    assert (ch["kind"], ch["coil_type"], ch["unit"]) == (202, 1, 107)


def test_rename_epochs(tmp_path):
    raw, path = referring(NAMES), tmp_path / "x-epo.fif"
    raw[3, 50] = 1e6
    epochs = mne.make_fixed_length_epochs(raw, preload=True, proj=False)
    epochs.drop_bad({"eeg": 1e5}).save(path)
    for inst in (epochs, path):
        mr.rename_channels(inst, {"EEG 002": ("eye", 202)})
    for inst in (epochs, mne.read_epochs(path)):
        assert inst.drop_log[0] == ("eye",)
        assert len(inst.drop_bad({"eog": 1e-9, "eeg": 1e5}, verbose="error")) == 0


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("EEG 001:EEG 002", "line 1: two channels would be called 'EEG 002'"),
        ("EEG 001:a\nEEG 002:a", "line 2: two channels"),
        ("EEG 001:a\nEEG 001:b", "line 2: .* another name"),
        ("\nEEG 01:a", "line 2: .* nearest is 'EEG 001'"),
        ("# empty", "lists no channels"),
        ("EEG 001 Fz", "expected an old name"),
        ("EEG 001:a:7", "kind must be"),
        ("EEG 001:a:1", "not a magnetic"),
        ("MEG 0111:a:2", "is a magnetic"),
        ("EEG 001:Fü", "ASCII"),
    ],
)
def test_rename_refuses(tmp_path, lines, message):
    (tmp_path / "alias").write_text(lines, encoding="utf-8")
    (path,) = save(raw := make_raw(), tmp_path / "x_raw.fif")
    before = path.read_bytes()
    for inst in (raw, path):
        with pytest.raises(ValueError, match=message):
            mr.rename_channels(inst, tmp_path / "alias")
    assert (raw.ch_names, path.read_bytes()) == (NAMES, before)


def test_rename_onto_a_dropped_channel(tmp_path):
    raw = referring(NAMES).drop_channels("EEG 003")
    (path,) = save(raw, tmp_path / "x_raw.fif")
    for inst in (raw, path):
        with pytest.raises(ValueError, match="dropped channel 'EEG 003'"):
            mr.rename_channels(inst, {"EEG 002": "EEG 003"})
    build(path, [text(3507, "gone") if t[0] == 3507 else t for t in parse(path)])
    mr.rename_channels(path, {"EEG 002": "gone"})
    assert read(path).info["bads"] == []


def digitised(lost, positions=POSITIONS, names=NAMES):
    raw = make_raw()
    ch_pos = dict(zip(NAMES[2:5], positions, strict=True), EEG000=[0, 0.1, -0.03])
    raw.set_montage(mne.channels.make_dig_montage(ch_pos, coord_frame="head"))
    for index, value in lost.items():
        raw.info["chs"][index]["loc"][:6] = value
    return raw.rename_channels(dict(zip(NAMES, names, strict=True)))


def locations(raw):
    return np.array([ch["loc"][:6] for ch in raw.info["chs"] if ch["kind"] == 2])


@pytest.mark.parametrize("names", [NAMES, LONG])
def test_eeg_locations_are_found_and_fixed(tmp_path, names):
    raw = digitised({3: 0, 4: np.nan}, names=names)
    (path,) = save(raw, tmp_path / "x_raw.fif")
    assert mr.check_eeg_locations(raw) == mr.check_eeg_locations(path) == names[3:5]
    fixed = both(raw, tmp_path, mr.check_eeg_locations, fix=True)
    assert_allclose(locations(fixed), locations(digitised({})), atol=1e-8)
    assert mr.check_eeg_locations(path) == []
    assert not mr.check_eeg_locations(path, fix=True).written


def test_eeg_locations_from_another_file(tmp_path):
    (dig,) = save(digitised({}, POSITIONS * 1.1), tmp_path / "dig_raw.fif")
    fixed = both(digitised({4: 0}), tmp_path, mr.check_eeg_locations, dig=dig, fix=True)
    assert_allclose(locations(fixed)[:, :3], POSITIONS * 1.1, atol=1e-8)


def test_eeg_locations_after_picking(tmp_path):
    raw = digitised({3: 0}).reorder_channels(["EEG 003", "EEG 001", "EEG 002"])
    fixed = both(raw, tmp_path, mr.check_eeg_locations, fix=True)
    assert_allclose(locations(fixed)[:, :3], POSITIONS[[2, 0, 1]], atol=1e-8)

    raw = digitised({3: 0}).drop_channels("EEG 001")
    for number, ch in enumerate(raw.info["chs"][2:4], 2):
        ch["logno"] = number
    fixed = both(raw, tmp_path, mr.check_eeg_locations, fix=True)
    assert_allclose(locations(fixed)[:, :3], POSITIONS[1:], atol=1e-8)


def test_eeg_locations_are_never_guessed():
    shuffled = digitised({4: 0})
    shuffled.info["chs"][2]["loc"][:3] = POSITIONS[2]
    for raw in (digitised({3: 0, 4: 0}).drop_channels("EEG 001"), shuffled):
        with pytest.raises(ValueError, match="Cannot tell"):
            mr.check_eeg_locations(raw, fix=True)
    with pytest.raises(ValueError, match="no digitised"):
        mr.check_eeg_locations(make_raw(), fix=True)


@pytest.mark.parametrize("present", [[], block(900)])
def test_copy_processing_history(tmp_path, present):
    record = block(
        901, text(113, "maxfilter"), *block(502, ints(278, 64), ints(7777, 1))
    )
    history = block(900, *record)
    (source,) = save(make_raw(), tmp_path / "source_raw.fif")
    (path,) = save(make_raw(), tmp_path / "x_raw.fif")
    tags, raw = parse(path), read(path)
    assert not mr.copy_processing_history(path, source).written
    insert(source, 100, *history)
    insert(path, 100, *present)
    mr.copy_processing_history(path, source)
    at = tags.index(ints(105, 101)) + 1
    assert parse(path) == [*tags[:at], *history, *tags[at:]]
    assert not mr.copy_processing_history(path, source).written
    for origin in (source, read(source)):
        copied = mr.copy_processing_history(raw.copy(), origin).info["proc_history"]
        assert copied == read(path).info["proc_history"] != []
