import gzip
import struct
from datetime import UTC, date, datetime, timedelta

import mne
import numpy as np
import pytest
from fif_bytes import (
    END,
    OPENING,
    RECORDED,
    block,
    build,
    content,
    insert,
    ints,
    make_raw,
    parse,
    read,
    save,
    snapshot,
    text,
    without,
)
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr

MARK = "Zqxw"
FIXED = datetime(2000, 1, 1, tzinfo=UTC)
SECONDS = 1_300_000_123


def marked(*kinds):
    return [text(kind, f"/home/{MARK}/x") for kind in kinds]


def an_id(kind):
    return kind, 31, struct.pack(">i8s2i", 0x10003, MARK.encode() * 2, SECONDS, 0)


def numbers(*kinds):
    return [(kind, 3, MARK.encode()) for kind in kinds]


STAMP = ints(204, SECONDS, 0)
CROSS_TALK = block(501, an_id(103), STAMP)
HISTORY = block(900, *block(901, an_id(103), STAMP, *marked(212), *CROSS_TALK))
PLACES = {
    "subject": block(
        106,
        *marked(400, 401, 402, 403, 409, 410),
        *numbers(405, 406, 407, 408),
        (404, 6, MARK.encode()),
    ),
    "people": marked(205, 206, 212),
    "project": [*numbers(500), *block(111, *marked(501, 502, 503, 504))],
    "ids": [an_id(109), an_id(110)],
    "misplaced id": block(108, (103, 31, MARK.encode() * 5)),
    "device": [*marked(159), *block(124, text(152, "TRIUX"), *marked(154, 155))],
    "helium": block(125, *marked(158), STAMP),
    "environment": block(358, an_id(103), *marked(3550, 3551)),
    "paths": [*marked(3508, 3598, 1101, 2020), *block(354, *marked(118))],
    "acquisition": [*block(117, *marked(150, 151)), *marked(227)],
    "event comments": block(361, (3566, 1, MARK.encode())),
    "source space": block(351, *marked(410)),
    "morph map": block(362, *marked(3571, 3572)),
    "history": HISTORY,
    "vendor": block(7000, *marked(7001)),
    "free": [(107, 0, MARK.encode()), (108, 0, MARK.encode())],
}


@pytest.mark.parametrize("place", PLACES)
def test_each_place_is_found_and_cleared(tmp_path, place):
    (path,) = save(make_raw(), tmp_path / "x_raw.fif")
    mr.anonymize(path)
    assert not mr.anonymize(path, check=True).changes
    before = insert(path, 101, *PLACES[place]).read_bytes()
    assert mr.anonymize(path, check=True, his=True).changes
    assert path.read_bytes() == before
    mr.anonymize(path, his=True)
    assert MARK.encode() not in path.read_bytes()
    assert SECONDS.to_bytes(4) not in path.read_bytes()


@pytest.mark.parametrize("daysback", [None, 35000])
@pytest.mark.parametrize("name", ["x_raw.fif", "x_raw.fif.gz"])
def test_no_marker_in_any_part(tmp_path, name, daysback):
    (folder := tmp_path / MARK).mkdir()  # MNE writes this path into later parts
    raw = make_raw(1200)
    raw.annotations.append(9, 1, f"BAD_{MARK} coughs")
    parts = save(raw, folder / name, parts=3)
    for part in parts:
        insert(part, 101, *(tag for tags in PLACES.values() for tag in tags))
        data = part.read_bytes() + MARK.encode()
        data = data.replace(b"EEG 001\0\0\0\0\0", b"EEG 001\0" + MARK.encode())
        with part.open("wb") as file:
            if name.endswith(".gz"):
                with gzip.GzipFile(MARK, "wb", fileobj=file, mtime=SECONDS) as packed:
                    packed.write(data)
            else:
                file.write(data)

    mr.anonymize(parts[0], his=True, daysback=daysback)
    assert sorted(folder.iterdir()) == sorted(parts)
    for part in parts:
        for secret in (
            MARK.encode(),
            SECONDS.to_bytes(4),
            SECONDS.to_bytes(4, "little"),
        ):
            assert secret not in part.read_bytes() + content(part)
    clean = read(parts[0])
    assert_array_equal(clean.get_data(), raw.get_data())
    assert clean.annotations.onset == [9]
    assert clean.annotations.description[0].startswith("BAD_anon")
    assert not mr.anonymize(parts[0], his=True, check=True).changes

    before = snapshot(folder)
    assert not mr.anonymize(parts[1], his=True, daysback=daysback).changes
    assert snapshot(folder) == before


def personal():
    raw = make_raw()
    raw.info["subject_info"] = {
        "id": 3,
        "his_id": "H17",
        "first_name": "Ada",
        "last_name": MARK,
        "birthday": date(1980, 2, 3),
        "sex": 2,
    }
    raw.info["experimenter"] = raw.info["description"] = MARK
    raw.info["device_info"] = {"type": "TRIUX", "serial": MARK, "site": MARK}
    raw.info["helium_info"] = {"orig_file_guid": MARK, "meas_date": RECORDED}
    raw.annotations.append(
        [8, 9], 0.5, ["Ada: adapts", "BAD_x"], extras=[{"by": f"Dr{MARK}"}, {}]
    )
    raw.set_eeg_reference(projection=True)
    raw.info["projs"][0]["desc"] = f"/data/{MARK}/ecg.fif : PCA-v1"
    return raw


@pytest.mark.parametrize("daysback", [None, 0, 1000, -10])
@pytest.mark.parametrize("his", [False, True])
def test_file_and_object_agree(tmp_path, daysback, his):
    (path,) = save(personal(), tmp_path / "x_raw.fif")
    raw = read(insert(path, 100, *HISTORY))
    assert mr.anonymize(raw, daysback=daysback, his=his) is raw
    report = str(mr.anonymize(path, daysback=daysback, his=his))
    saved = read(path)
    saved.info["subject_info"] = saved.info["subject_info"] or None
    assert mne.utils.object_diff(raw.info, saved.info) == ""
    assert raw.annotations == saved.annotations

    shifted = FIXED if daysback is None else RECORDED - timedelta(daysback)
    assert saved.info["meas_date"] == saved.annotations.orig_time == shifted
    assert saved.info["subject_info"] == (None if his else {"his_id": "H17"})
    assert list(saved.annotations.description) == ["anon1: adapts", "BAD_x"]
    assert list(saved.annotations.onset) == [8, 9]
    (record,) = saved.info["proc_history"]
    assert record["max_info"]["sss_ctc"]["date"][0] == FIXED.timestamp()
    if daysback is not None:
        assert record["date"][0] == SECONDS - daysback * 86400
    assert "annotations: 'anon1: adapts'" in report and "'x_raw.fif'" in report
    assert ("his=True" in report) != his
    for file in (path, *save(raw, tmp_path / "y_raw.fif")):
        assert MARK.encode() not in file.read_bytes()


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # MNE's use of pandas
def test_epochs_and_evoked_stay_usable(tmp_path):
    pandas = pytest.importorskip("pandas")
    epochs = mne.Epochs(
        personal(),
        np.array([[720, 0, 1], [760, 0, 2], [900, 0, 2]]),
        {f"{MARK}/left": 1, "Ada/left": 2},
        metadata=pandas.DataFrame({"who": [MARK, "x", "y"], "rt": [0.1, np.nan, 0.3]}),
        preload=True,
    )
    evoked = epochs[0].average()
    epochs.save(epo := tmp_path / "x-epo.fif")
    evoked.save(ave := tmp_path / "x-ave.fif")
    for inst in (epochs, evoked, epo, ave):
        mr.anonymize(inst)
    assert MARK.encode() not in epo.read_bytes() + ave.read_bytes()
    for inst in (epochs, mne.read_epochs(epo)):
        assert inst.event_id == {"anon2/left": 1, "anon1/left": 2}
        assert list(inst.metadata["who"]) == ["anon2", "x"]
        assert_allclose(inst.metadata["rt"], [0.1, np.nan])
    assert evoked.comment == mne.read_evokeds(ave)[0].comment == "anon2/left"


@pytest.mark.parametrize("daysback", [None, 30000])
@pytest.mark.parametrize(
    "stamp",
    [
        [ints(204, 0, 0)],
        [ints(204, 0, 2**31 - 1)],
        [ints(204, -(2**31), -5)],
        [ints(204, 2**31 - 1, 2**31 - 1)],
        [ints(204, SECONDS)],
        [(204, 5, struct.pack(">2d", np.nan, np.inf))],
        [text(204, "Monday")],
        [],
    ],
)
def test_odd_dates(tmp_path, stamp, daysback):
    (path,) = save(make_raw(), tmp_path / "x_raw.fif")
    insert(build(path, without(parse(path), 204)), 101, *stamp)
    mr.anonymize(path, daysback=daysback)
    when = read(path).info["meas_date"]
    assert when is None or when <= FIXED
    assert not mr.anonymize(path, check=True).changes


def test_a_shift_that_does_not_fit_changes_nothing():
    raw = personal()
    with pytest.raises(ValueError, match="at most 39902"):
        mr.anonymize(raw, daysback=39903)
    with pytest.raises(TypeError, match="whole number"):
        mr.anonymize(raw, daysback=1.5)
    assert raw.info["experimenter"] == MARK
    assert mr.anonymize(raw, daysback=39902).info["meas_date"].year == 1901


def test_dates_added_after_the_shift_are_not_trusted(tmp_path):
    (path,) = save(make_raw(), tmp_path / "x_raw.fif")
    mr.anonymize(path, daysback=100)
    mr.anonymize(insert(path, 100, *HISTORY), daysback=100)
    assert SECONDS.to_bytes(4) not in path.read_bytes()
    assert read(path).info["meas_date"] == RECORDED - timedelta(100)


def test_what_may_show_the_face_is_listed(tmp_path):
    tags = [*OPENING, *block(107), *block(311), *block(200, ints(7000, 1)), END]
    report = str(mr.anonymize(build(tmp_path / "x.fif", tags)))
    for kept in ("head shape", "surfaces", "MRI", "'7000'"):
        assert kept in report
