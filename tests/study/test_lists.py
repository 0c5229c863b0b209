from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from mne_realign.pipeline._bids import find_markers
from mne_realign.study._inputs import read_sidecars
from mne_realign.study._runs import Run, find_runs
from mne_realign.study._sidecars import write_table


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


def test_a_guessed_code_page_is_named(tmp_path):
    text = "onset\tduration\ttrial_type\n1\t0\tGlück"
    (tmp_path / "task-a_events.tsv").write_text(text, "cp1252")
    run = Run(tmp_path / "sub-1/meg/sub-1_task-a_meg.fif", {"sub": "1"}, tmp_path)
    with pytest.warns(RuntimeWarning, match="read as Western European"):
        assert read_sidecars(run).events[0]["trial_type"] == "Glück"


@pytest.mark.parametrize(
    "text",
    [
        "id,subject,path\n1,07,a.fif\n2,07,b.fif",
        "patient,Subject #,path\nyes,07,a.fif\nno,07,b.fif",
        "#,subject,path # by hand\n1,07,a.fif\n#2,08,c.fif\n3,07,b.fif # late, tired",
        "# subject;path\n07;a.fif\n07;b.fif#again",
        "path,note,subject\na.fif,take #2,07\nb.fif,see # 3,07",
        "group,path\nx,sub-07/a.fif\ny,sub-07/b.fif",
        "id,path\n1,sub-07/a.fif\n2,sub-07\\b.fif",
        "id,path\n07,a.fif\n07,b.fif\n07,a.fif",
    ],
)
def test_the_best_heading_names_the_subject(tmp_path, text):
    runs = [(run.subject, run.path.name) for run in listed(tmp_path, text)]
    assert runs == [("07", "a.fif"), ("07", "b.fif")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("group,path\nx,a.fif\nx,b.fif", "none of 'group', 'path'"),
        ("id,path\n1,a.fif\n2,b.fif", "may only number the rows"),
        ("name,path\nx,1/a.fif\ny,1/b.fif\nx,2/c.fif", "may name runs or tasks"),
        ("subj,participant,path\n1,1,a.fif\n1,2,b.fif", "disagree"),
        ("x,sub-1/a.fif\nx,sub-2/b.fif", "one subject, x, of sub-2 and sub-1"),
        ("subject,path\n#N/A,a.fif", "spreadsheet's error"),
        ("subject,path\n", "Looked for .* saw subject, path"),
    ],
)
def test_an_unclear_subject_is_asked_for(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        listed(tmp_path, text)


@pytest.mark.parametrize(
    ("folder", "encoding"),
    [
        ("#1", "utf-8"),
        ("day #2", "utf-8"),
        ("take # two", "utf-8"),
        ("Anna\u2019s", "cp1252"),
        ("Müller", "cp1252"),
        ("Müller", "cp850"),
        ("Łódź", "cp1250"),
        ("測定", "cp932"),
    ],
)
def test_paths_as_people_name_them(tmp_path, folder, encoding):
    (tmp_path / folder).mkdir()
    (path := tmp_path / folder / "a_raw.fif").touch()
    (run,) = listed(tmp_path, f"path,subject\n{folder}/a_raw.fif,01 # ok", encoding)
    assert (run.subject, run.path) == ("01", path)


def test_the_stages_of_a_pipeline(tmp_path):
    (folder := tmp_path / "sub-01/meg").mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text("{}")
    (folder / "notes.txt").touch()
    with pytest.raises(ValueError, match=r"Looked in .* saw sub-01/meg/notes.txt"):
        find_runs(tmp_path)

    def add(*endings):
        for ending in endings:
            (folder / f"sub-01_task-x_{ending}.fif").touch()

    def found(stage=None):
        return [run.path.name[14:-4] for run in find_runs(tmp_path, stage)]

    add("epo")
    assert found() == ["epo"]
    add("run-1_proc-filt_raw")
    with pytest.raises(ValueError, match=r"stage= among: epo \(1\), filt_raw \(1\)"):
        found()
    add("proc-clean_epo", *(f"proc-clean_split-0{n}_raw" for n in (1, 2)))
    assert found() == ["proc-clean_split-01_raw"]
    assert found("proc-clean_epo") == found("clean_epo") == ["proc-clean_epo"]
    (tmp_path / "sub-02/meg").mkdir(parents=True)
    (tmp_path / "sub-02/meg/sub-02_task-x_epo.fif").touch()
    with pytest.warns(RuntimeWarning, match="Left out sub-02"):
        found()


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
@pytest.mark.parametrize("name", ["x_meg.fif", "x_epo.fif", "x_epo.fif.gz"])
def test_the_parts_of_a_split_file_are_one_run(tmp_path, name, naming):
    inst = mne.io.RawArray(np.zeros((3, 220_000)), mne.create_info(3, 1000.0, "eeg"))
    if "epo" in name:
        inst = mne.make_fixed_length_epochs(inst, preload=True)
    first, *later = inst.save(tmp_path / name, split_size="2MB", split_naming=naming)
    assert later
    (run,) = find_runs({"01": [*later, first]})
    assert run.path == Path(first)


def test_text_reads_back_from_a_table(tmp_path):
    texts = ['"Ja', 'she said "no" ', "5\u00a0\u201cµV\u201d", "'tis #1", "a,b", '"']
    write_table(path := tmp_path / "x.tsv", [{"text": t, "n": "1"} for t in texts])
    assert pd.read_csv(path, sep="\t")["text"].tolist() == texts

    events = tmp_path / "task-a_events.tsv"
    original = "onset\tduration\ttrial_type\n" + "".join(
        f"1\t0\t{text}\n" for text in ('"face" left', "'x'", *texts[2:5])
    )
    events.write_text(original, "utf-8")
    run = Run(tmp_path / "sub-1/meg/sub-1_task-a_meg.fif", {"sub": "1"}, tmp_path)
    write_table(path, read_sidecars(run).events)
    assert path.read_text("utf-8") == original
