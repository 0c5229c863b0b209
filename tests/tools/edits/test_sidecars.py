import datetime

import mne
import numpy as np
import pytest

import mne_realign as mr


@pytest.fixture
def recording(tmp_path):
    (folder := tmp_path / "sub-01/meg").mkdir(parents=True)
    raw = mne.io.RawArray(np.zeros((1, 9)), mne.create_info(["A"], 100.0, "eeg"))
    raw.set_meas_date(datetime.datetime(2021, 3, 4, tzinfo=datetime.UTC))
    raw.info["subject_info"] = {"last_name": "Surname", "his_id": "sub-01"}
    raw.save(path := folder / "sub-01_task-a_meg.fif")
    (tmp_path / "dataset_description.json").write_text("{}")
    return path


@pytest.mark.parametrize(
    ("name", "text", "found"),
    [
        (
            "sub-01/sub-01_scans.tsv",
            "filename\tacq_time\nx\t2021-03-04T00:00",
            "a date",
        ),
        ("sub-01/sub-01_scans.tsv", "filename\tacq_time\nx\t1920-03-04T00:00", None),
        ("sub-01/sub-01_scans.tsv", "filename\tacq_time\nsub-01_x\tn/a", None),
        ("participants.tsv", "participant_id\tname\r\nsub-01\tX\r\n", "personal"),
        ("participants.tsv", "participant_id\tname\nsub-01\tn/a\nsub-02\tX", None),
        ("task-a_meg.json", '{"Notes": "SURNAME slept"}', "the subject's name (Notes)"),
        ("sub-01/sub-01_sessions.tsv", '"acq_time"\n"04.03.2021 10:00"', "a date"),
        ("task-b_meg.json", '{"Notes": "SURNAME slept"}', None),
        ("task-a_meg.json", '{"AssociatedEmptyRoom": "x/ses-20210304/y"}', "a date"),
        ("task-a_meg.json", '{"InstitutionName": "X"}', "the site"),
        ("task-a_meg.json", "{", "unreadable"),
    ],
)
def test_sidecars_that_identify_are_named(tmp_path, recording, name, text, found):
    (tmp_path / name).write_bytes(content := text.encode("utf-8-sig"))
    for options in ({"check": True}, {"daysback": 36000}):
        report = str(mr.anonymize(recording, his=True, **options))
        assert f"{name}: {found}" in report if found else "BIDS" not in report
    assert (tmp_path / name).read_bytes() == content
    fails = bool(mr.anonymize(recording, his=True, check=True).changes)
    # Once the file has lost the name, there is nothing to recognise it by.
    assert fails == (found not in (None, "the site", "the subject's name (Notes)"))
