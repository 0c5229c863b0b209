import shutil
from pathlib import Path

import cortex_scenes as scenes
import head_shapes
import mne
import numpy as np
import pytest

import mne_realign as mr

DATASET = "ABCD_rest_20190101_01"
XFM = Path(f"{DATASET}.ds/SAM/Transform.xfm")


@pytest.fixture
def subject(study):
    return "-t", study / "start-trans.fif", "-s", "ABCD", "-d", study / "subjects"


@pytest.fixture
def sam_folder(home, study, subject, cli):
    shutil.copytree(study / f"{DATASET}.ds", f"{DATASET}.ds")
    cli("make_sam_atlas", *subject, "-r", f"{DATASET}.ds", "-o", "mri/ABCD")
    Path("coreg.param").write_text(
        "Atlas atlas.txt\nSurfaceType pial\nModel Nolte 10\nMRIDirectory mri\n"
        "CovBand 17 25\nNumVerts 150\nLineSteps 2\nEndDisplacement 1\n"
    )


def test_coreg(home, study, subject, cli):
    arguments = study / "rest_raw.fif", *subject, "-o", "new-trans.fif", "-q"
    output = cli("coreg", "--report", *arguments).out
    assert "head-to-MRI transform changed" in output
    page = Path("coregistration.html").read_text(encoding="utf-8")
    for text in (
        "transform changed",
        "Cortex in the helmet",
        "Score along each axis",
        "mm apart",
        "Risk",
        "in simulation only",
    ):
        assert text in page
    assert page.index("Verdict: good") < page.index("Risk")
    assert scenes.error_mm(mne.read_trans("new-trans.fif")) < 0.8
    assert "exists" in cli("coreg", *arguments, status=1).err


def test_coreg_with_two_runs_8_mm_apart(home, study, subject, cli):
    scenes.recording(seed=1, lowered=0.008).save("run2_raw.fif")
    runs, start = (study / "rest_raw.fif", "run2_raw.fif"), ("--start-error", "3,2")
    assert (
        "8.0 minutes"
        in cli("coreg", *runs, *subject, *start, "-o", "new-trans.fif", "-q").out
    )
    # With one head position for both, it would be 4 mm.
    assert scenes.error_mm(mne.read_trans("new-trans.fif")) < 1


def test_coreg_destroys_nothing_and_leaves_nothing(
    home, raw, subject, cli, monkeypatch
):
    raw.copy().crop(0, 5).save("short_raw.fif")
    shutil.copy("short_raw.fif", "named-trans.fif")
    before = Path("short_raw.fif").read_bytes()
    arguments = "coreg", "short_raw.fif", *subject, "--overwrite", "-o"
    for outputs, message in [
        (["named-trans.fif"], "never replaced"),
        (["new-trans.fif", "--report=named-trans.fif"], "never replaced"),
        (["new-trans.fif", "--report=short_raw.fif"], "named twice"),
        ([subject[1]], "named twice"),
    ]:
        assert message in cli(*arguments, *outputs, status=1).err
    assert Path("short_raw.fif").read_bytes() == before
    assert Path("named-trans.fif").read_bytes() == before

    def fail(*args, **kwargs):
        raise OSError("The disk is full.")

    monkeypatch.setattr(mne.Report, "save", fail)
    assert "is full" in cli(*arguments, "new-trans.fif", "--report", status=1).err
    assert not Path("new-trans.fif").exists()


def test_coreg_says_when_two_days_cannot_be_matched(home, raw, subject, cli):
    for day in (0, 1):
        run = head_shapes.on_day(raw.copy().crop(0, 5), day, np.empty((0, 3)))
        run.save(f"day{day}_raw.fif")
    arguments = "coreg", "day0_raw.fif", "day1_raw.fif", *subject, "--overwrite"
    arguments += "-o", "new-trans.fif"
    assert "cannot be matched" in cli(*arguments).err
    assert "cannot be matched" in cli(*arguments, "--match-heads=yes", status=1).err
    assert "matched" not in cli(*arguments, "--match-heads=no").err


def test_coreg_reads_the_parts_of_a_split_file_once(home, raw, subject, cli):
    parts = raw.save("long_raw.fif", split_size="10MB")
    assert len(parts) > 1
    arguments = *subject, "-o", "new-trans.fif", "--band", 20, 20.2
    output = cli("coreg", *parts, *arguments).out
    assert "Run 1" in output
    assert "Run 2" not in output


def test_coreg_needs_the_markers_of_kit(home, data, subject, cli):
    kit = data / "kit"
    arguments = "coreg", kit / "test.sqd", *subject, "-o", "new-trans.fif"
    assert "--mrk" in cli(*arguments, status=1).err
    files = "--mrk", kit / "test_mrk.sqd", "--elp", kit / "test_elp.txt"
    assert (
        "too little data" in cli(*arguments, *files, "--hsp", kit / "test_hsp.txt").err
    )


def test_coreg_when_the_data_cannot_tell(home, raw, subject, cli):
    mne.make_fixed_length_epochs(raw.copy().crop(0, 5)).save("short-epo.fif")
    arguments = "coreg", "short-epo.fif", *subject, "-o", "new-trans.fif"
    strict = "--strict", "--report", "why.html"
    assert "too little data" in cli(*arguments, *strict, status=3).err
    assert not Path("new-trans.fif").exists()
    page = Path("why.html").read_text(encoding="utf-8")
    assert "Verdict: no correction" in page
    assert page.count("too little data") == 1
    assert "equal to the start" in cli(*arguments).out
    assert scenes.error_mm(mne.read_trans("new-trans.fif"), scenes.START) < 1e-3


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["-o", "new.fif"], "must end in -trans.fif"),
        (["-s", "nobody"], "nobody does not exist"),
        (["--surface", "smoothwm"], "lh.smoothwm does not exist"),
        (["--max-distance", "50"], "30 mm"),
        (["--report", "nowhere/r.html"], "nowhere does not exist"),
        (["--noise", __file__], "takes a covariance or a recording"),
        (["--band", 8, 12, "--fmin", 9], "either --band"),
        (["--band", 8, 20, "--band", 17, 25], "overlap"),
    ],
)
def test_coreg_refuses(home, study, subject, cli, extra, message):
    arguments = "coreg", study / "rest_raw.fif", *subject, "-o", "new-trans.fif"
    assert message in cli(*arguments, *extra, status=1).err


def test_sam_coreg_with_the_default_method(sam_folder, cli):
    arguments = "sam_coreg", "-r", DATASET, "-m", "coreg", "--method", "evidence"
    output = cli(*arguments, "--Offset", 2, 0, -1)
    assert output.out == output.err == ""
    correction = mr.read_sam_transform(XFM, mne.io.read_raw_ctf(f"{DATASET}.ds").info)
    found = mne.transforms.combine_transforms(correction, scenes.START, "head", "mri")
    assert scenes.error_mm(found) < 1.5
    assert np.loadtxt(XFM.with_suffix(".txt")).shape[1] == 8
    assert "exists" in cli(*arguments, status=1).err


def test_sam_coreg_with_sams_score(sam_folder, cli):
    arguments = "sam_coreg", "-r", f"{DATASET}.ds/", "-m", "coreg.param"
    assert "Wrote" in cli(*arguments, "-v", "-p", "--no-guard").out
    trials = np.loadtxt(XFM.with_suffix(".txt"))
    assert trials.shape == (2 * 6 * 5, 8)
    # Each line search moves half way to its best trial, and the passes are averaged.
    lines = trials.reshape(2, 6, 5, 8)[:, -1]
    ends = [(line[0] + line[line[:, 7].argmax()])[1:7] / 2 for line in lines]
    np.testing.assert_allclose(np.loadtxt(XFM), np.mean(ends, axis=0), atol=1e-6)
    for number in (1, 2):
        assert np.loadtxt(XFM.with_name(f"Mesh0{number}.txt")).shape == (150, 2)


def test_sam_coreg_moves_nothing_if_it_cannot_tell(sam_folder, cli):
    output = cli("sam_coreg", "-r", DATASET, "-m", "coreg", "--CovBand", 20, 20.5)
    assert "too little data" in output.err
    assert not np.loadtxt(XFM).any()


def test_sam_coreg_refuses(sam_folder, cli):
    Path("spheres").write_text("Model MultiSphere\n%include coreg")
    for arguments, message in [
        (["-m", "coreg"], "with -r"),
        (["-r", DATASET], "No atlas"),
        (["-r", DATASET, "-m", "spheres"], "must be Nolte"),
        (["-r", DATASET, "-m", "coreg", "-H", "gone"], "gone does not exist"),
        (["-r", DATASET, "-m", "coreg", "--NumVerts", 9000], "NumVerts"),
    ]:
        assert message in cli("sam_coreg", *arguments, status=1).err
    assert not XFM.parent.exists()
