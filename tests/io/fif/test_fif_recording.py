import os
import shutil
import stat

import mne
import pytest
from fif_bytes import build, make_raw, parse, read, save, snapshot, text, without
from numpy.testing import assert_array_equal

import mne_realign as mr
from mne_realign.io.fif._transaction import locked

RAW = make_raw(1200)
BADS = ["EEG 002"]


@pytest.fixture
def parts(tmp_path):
    parts = save(RAW, tmp_path / "x_raw.fif", parts=3)
    assert len(parts) == 3
    return parts


def assert_marked(parts):
    assert [mne.io.read_info(part)["bads"] for part in parts] == [BADS] * len(parts)
    assert_array_equal(read(parts[0]).get_data(), RAW.get_data())


@pytest.mark.filterwarnings("ignore:This filename")  # MNE makes x_raw.fif-1.gz
@pytest.mark.parametrize("given", [0, 2])
@pytest.mark.parametrize(
    ("name", "naming"),
    [("x_raw.fif", "neuromag"), ("x_raw.fif.gz", "neuromag"), ("x_meg.fif", "bids")],
)
def test_all_parts_are_edited(tmp_path, name, naming, given):
    parts = save(RAW, tmp_path / name, parts=3, split_naming=naming)
    report = mr.mark_bad_channels(parts[given], BADS)
    assert report.written == parts == report.parts
    assert report.changes == ["Marked as bad: EEG 002"]
    assert_marked(parts)
    assert sorted(tmp_path.iterdir()) == sorted(parts)


def test_split_epochs(tmp_path):
    raw = make_raw(100_000)
    epochs = mne.make_fixed_length_epochs(raw, 100, preload=True)
    parts = epochs.save(tmp_path / "x-epo.fif", split_size="2MB")
    report = mr.mark_bad_channels(parts[0], BADS, out=tmp_path / "y-epo.fif")
    assert len(report.written) == len(parts) > 1
    for part in parts:
        part.unlink()
    assert_array_equal(mne.read_epochs(report.written[0]).get_data(), epochs.get_data())


def test_parts_that_are_only_numbered(parts, tmp_path):
    for part in parts:
        build(part, without(parse(part), 118))
    mr.mark_bad_channels(parts[2], BADS)
    assert_marked(parts)
    assert_marked(
        mr.mark_bad_channels(parts[0], BADS, out=tmp_path / "y_raw.fif").written
    )


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("y_raw.fif", "y_raw-2.fif"),
        ("y_raw.fif.gz", "y_raw-2.fif.gz"),
        ("y_split-01_meg.fif", "y_split-03_meg.fif"),
    ],
)
def test_out_stands_alone(parts, tmp_path, first, last):
    before = snapshot(tmp_path)
    (tmp_path / "out").mkdir()
    report = mr.mark_bad_channels(parts[0], BADS, out=tmp_path / "out" / first)
    assert report.written[-1].name == last
    assert snapshot(tmp_path) == before
    for part in parts:
        part.unlink()
    assert_marked(report.written)


def test_out_replaces_nothing_unasked(parts, tmp_path):
    (tmp_path / "y_raw-2.fif").write_text("precious")
    before = snapshot(tmp_path)
    for out in ("y_raw.fif", "x_raw.fif"):
        with pytest.raises(FileExistsError):
            mr.mark_bad_channels(parts[0], BADS, out=tmp_path / out)
    with pytest.raises(ValueError, match="part of the input"):
        mr.mark_bad_channels(parts[0], BADS, out=parts[1], overwrite=True)
    assert snapshot(tmp_path) == before
    out = tmp_path / "y_raw.fif"
    assert_marked(mr.mark_bad_channels(parts[0], BADS, out=out, overwrite=True).written)


@pytest.mark.parametrize(("lost", "given"), [(2, 0), (1, 0), (0, 1)])
def test_a_missing_part_stops_the_edit(parts, tmp_path, lost, given):
    parts[lost].unlink()
    before = snapshot(tmp_path)
    with pytest.raises(FileNotFoundError, match=parts[lost].name):
        mr.mark_bad_channels(parts[given], BADS)
    assert snapshot(tmp_path) == before


def test_a_copy_never_leads_back_to_the_original(parts, tmp_path):
    with pytest.raises(ValueError, match=r"belongs to x_raw\.fif"):
        mr.mark_bad_channels(shutil.copy(parts[0], tmp_path / "z_raw.fif"), BADS)
    before = snapshot(tmp_path)
    (folder := tmp_path / "copy").mkdir()
    copies = [shutil.copy(part, folder) for part in parts]
    mr.mark_bad_channels(copies[2], BADS)  # it holds the full path of the part before
    assert_marked(copies)
    assert snapshot(tmp_path) == before


def test_parts_in_a_loop(parts):
    tags = parse(parts[1])
    tags[tags.index(text(118, parts[2].name))] = text(118, parts[0].name)
    build(parts[1], tags)
    with pytest.raises(ValueError, match="loop"):
        mr.mark_bad_channels(parts[0], BADS)


def test_a_loop_over_parts_cannot_swap_twice(parts):
    with pytest.raises(ValueError, match="Give the first part"):
        mr.rename_channels(parts[1], {"EEG 001": "EEG 002", "EEG 002": "EEG 001"})


def test_nothing_is_written_without_need(parts, tmp_path):
    before, inode = snapshot(tmp_path), parts[0].stat().st_ino
    assert mr.mark_bad_channels(parts[0], BADS, dry_run=True).changes
    assert not mr.mark_bad_channels(parts[0], []).written
    assert (snapshot(tmp_path), parts[0].stat().st_ino) == (before, inode)


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and locks")
class TestPosix:
    def test_links_and_permissions(self, parts, tmp_path):
        parts[0].chmod(0o640)
        (folder := tmp_path / "links").mkdir()
        (link := folder / "link_raw.fif").symlink_to(parts[0])
        (folder / "hard").hardlink_to(parts[1])
        old = parts[1].read_bytes()
        report = mr.mark_bad_channels(link, BADS)
        assert link.is_symlink()
        assert_marked(parts)
        assert stat.S_IMODE(parts[0].stat().st_mode) == 0o640
        assert (folder / "hard").read_bytes() == old
        assert "x_raw-1.fif has another hard link" in str(report)

    def test_a_copy_is_as_private_as_its_source(self, parts, tmp_path):
        parts[0].chmod(0o400)
        mr.mark_bad_channels(parts[0], BADS, out=tmp_path / "y_raw.fif")
        assert stat.S_IMODE((tmp_path / "y_raw.fif").stat().st_mode) == 0o600

    def test_one_edit_at_a_time(self, parts):
        with locked(parts[0]), pytest.raises(RuntimeError, match="Another process"):
            mr.mark_bad_channels(parts[1], BADS)


def test_a_read_only_file_is_respected(parts, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: path != parts[1])
    with pytest.raises(PermissionError, match="read-only"):
        mr.mark_bad_channels(parts[0], BADS)
