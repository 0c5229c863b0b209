import pytest

from mne_realign.pipeline._bids import find_markers
from mne_realign.study._inputs import read_sidecars
from mne_realign.study._runs import Run, find_runs


def listed(folder, text, encoding="utf-8"):
    (folder / "runs.csv").write_text(text, encoding=encoding)
    return find_runs(folder / "runs.csv")


@pytest.mark.parametrize(
    "text",
    [
        "subject,path\n01,a_raw.fif\n",
        "path;subject\n a_raw.fif ; 01\n",
        'My study\nage,Participant ID,note,file\n31,01,"tired, moved",a_raw.fif\n',
        "weight;subject;meg\n70,5;01;a_raw.fif\n",
        "note\tsubject\tpath\tage\n\t01\ta_raw.fif\t\n",
        "control,sub-01,a_raw.fif\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_columns_in_any_order(tmp_path, text, encoding):
    (run,) = listed(tmp_path, text, encoding)
    assert (run.subject, run.path) == ("01", tmp_path / "a_raw.fif")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01,a_raw.fif\n02,control,b_raw.fif", "line 2: found 3 columns"),
        ("subject,group,path\n,control,a_raw.fif", "line 2: expected a subject"),
        ("Müller,a_raw.fif", "Müller cannot be a subject's label"),
        ("田中/a_raw.fif", "田中 cannot be a subject's label"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        listed(tmp_path, text)


def test_a_listed_4d_folder_is_no_header(tmp_path):
    for name in ("01", "4d_run"):
        (tmp_path / name).mkdir()
    runs = listed(tmp_path, "01,4d_run\n02,a_raw.fif\n")
    assert [(r.subject, r.path.name) for r in runs] == [
        ("01", "4d_run"),
        ("02", "a_raw.fif"),
    ]


def test_a_list_can_name_markers(tmp_path):
    text = "subject,mrk,path,elp,hsp\n01,m.sqd,a.sqd,a.elp,a.hsp\n02,,b_raw.fif,,\n"
    first, second = listed(tmp_path, text)
    assert [path.name for path in first.kit.paths] == ["m.sqd", "a.elp", "a.hsp"]
    assert (first.path.name, second.kit) == ("a.sqd", None)


def test_a_run_gets_its_own_markers(tmp_path):
    for name in ("a", "a_acq-run1pre", "a_acq-run1post", "a_acq-run10", "b_run-2"):
        (tmp_path / f"sub-01_task-{name}_markers.sqd").touch()

    def found(name):
        paths = find_markers(tmp_path / f"sub-01_task-{name}_meg.con")
        return [path.name[12:-12] for path in paths]

    assert found("a_run-01") == ["a_acq-run1post", "a_acq-run1pre"]
    assert found("a_run-2") == ["a"]
    assert found("b_run-2") == ["b_run-2"]
    assert found("b_run-1") == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'\xef\xbb\xbf"onset"\t"duration"\r\n\r\n0,5\t\r\n', None),
        (b"onset;duration\n0.5;0", "line 1: expected a header with onset"),
        (b"onset\tduration\ns\ts", "line 2: expected a number"),
        (b"onset\tduration\ttrial_type\n1\t0\t\xe9", "line 2: the encoding"),
    ],
)
def test_events_as_people_save_them(tmp_path, content, message):
    (tmp_path / "task-a_events.tsv").write_bytes(content)
    run = Run(tmp_path / "sub-1/meg/sub-1_task-a_meg.fif", {"sub": "1"}, tmp_path)
    if message is None:
        assert read_sidecars(run).events == [{"onset": "0.5", "duration": "n/a"}]
    else:
        with pytest.raises(ValueError, match=message):
            read_sidecars(run)
