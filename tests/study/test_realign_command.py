import shutil
import subprocess
import sys
import warnings
from html import unescape

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error, moved, recording
from pymatreader import read_mat
from scipy.io import savemat

import mne_realign as mr
from mne_realign.commands._main import make_parser
from mne_realign.commands._realign_flags import model_options
from mne_realign.viz import _render


@pytest.fixture
def runs(info, tmp_path):
    paths = tmp_path / "a_raw.fif", tmp_path / "b_raw.fif"
    for path, one in zip(paths, (info, moved(info)), strict=True):
        recording(one).set_meas_date(1e9).save(path)
    return paths


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from mne_realign.commands._main import make_parser; "
        "make_parser(); print(sorted({'numpy', 'mne', 'matplotlib', 'vtkmodules'} & "
        "set(sys.modules)))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    )


def test_every_public_name_resolves_and_is_documented():
    for module in (mr, mr.viz):
        for name in module.__all__:
            assert getattr(module, name).__doc__


def test_demo(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mne_realign_demo.png").write_text("mine")
    before, after = (
        float(line.split()[-1][:-1])
        for line in cli("demo").out.splitlines()
        if "Error" in line
    )
    assert after < before / 10
    assert (tmp_path / "mne_realign_demo.png").read_text() == "mine"
    assert (tmp_path / "mne_realign_demo_2.png").stat().st_size > 10_000


def test_runs_go_to_their_mean_and_nothing_is_overwritten(cli, runs, tmp_path):
    printed = cli("realign", *runs, "--save-operator").out
    assert printed.count("4.7 mm, 2.1 degrees") == 2
    assert "misfit" in printed
    assert printed.count("Verdict: good") == 2
    outs = [
        mne.io.read_raw_fif(tmp_path / f"{name}_realigned_raw.fif") for name in "ab"
    ]
    assert error(*outs) < 0.01
    op = mr.read_realignment(tmp_path / "b_realigned-realign.npz")
    assert error(op.apply(mne.io.read_raw_fif(runs[1])), outs[1]) < 1e-6
    mne.concatenate_raws(outs)
    assert "--overwrite" in cli("realign", *runs, status=1).err
    refusal = cli(
        "realign", runs[0], "-d", runs[1], "-o", runs[1], "--overwrite", status=1
    )
    assert "is an input" in refusal.err


def test_flags_reach_the_operator(cli, runs, info, tmp_path):
    epochs = scenes.epochs_of(mne.io.read_raw_fif(runs[1]))
    epochs.save(tmp_path / "b-epo.fif")
    flags = """
        --method knosche --sphere 0 10 40 85 --inwardshift 20 --spheremesh 162
        --pruneratio 0.01 --trials 2,4-5 --channel MEG*2 MEG*3 --bads MEG0113
        --no-verify
    """
    printed = cli(
        "realign", tmp_path / "b-epo.fif", "--template", runs[0], *flags.split()
    ).out
    assert "203 fitted" in printed
    assert "Residuals" not in printed
    epochs.info["bads"] = ["MEG 0113"]
    sphere = mr.SingleSphere((0, 0.01, 0.04), 0.085)
    wanted = mr.realign(
        epochs[[1, 3, 4]],
        info,
        method="knosche",
        bem=sphere,
        inward_shift=0.02,
        n_dipoles=162,
        prune_ratio=0.01,
        picks="grad",
    )
    assert error(mne.read_epochs(tmp_path / "b_realigned-epo.fif"), wanted) < 1e-4


def test_empty_room(cli, runs, tmp_path):
    room = mne.io.read_raw_fif(runs[1])
    room.info["dev_head_t"] = None
    room.save(tmp_path / "room_raw.fif")
    assert (
        "--source"
        in cli("realign", tmp_path / "room_raw.fif", "-d", runs[0], status=1).err
    )
    cli("realign", tmp_path / "room_raw.fif", "-d", runs[0], "--source", runs[1])
    assert (
        error(*map(mne.io.read_raw_fif, (tmp_path / "room_realigned_raw.fif", runs[0])))
        < 0.02
    )


def test_a_covariance_goes_with_its_run(cli, runs, tmp_path):
    raw = mne.io.read_raw_fif(runs[1])
    mne.compute_raw_covariance(raw, picks="meg", verbose="error").save(
        tmp_path / "b-cov.fif"
    )
    words = "realign", tmp_path / "b-cov.fif", "-d", runs[0]
    assert "as --source" in cli(*words, status=1).err
    cli(*words, "--source", runs[1])
    found = mne.read_cov(tmp_path / "b_realigned-cov.fif")
    wanted = mne.compute_raw_covariance(
        mne.io.read_raw_fif(runs[0]), picks="meg", verbose="error"
    )
    scale = np.outer(*[1 / np.sqrt(np.diag(wanted.data))] * 2)
    assert np.abs((found.data - wanted.data) * scale).mean() < 0.02


@pytest.mark.parametrize(
    ("words", "count"),
    [
        ("all", 306),
        ("-MEG0113", 305),
        ("all -mag -MEG011*", 202),
        ("grad MEG0111", 205),
    ],
)
def test_channels_as_fieldtrip_chooses_them(info, words, count):
    args = make_parser().parse_args(
        ["realign", "a", "--channel", *words.split(), "-dx"]
    )
    assert len(model_options(args)["picks"].expand(info)) == count
    assert args.destination == ["x"]


def test_a_report_replaces_no_other_file(cli, runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_render, "has_opengl", lambda: False)
    (tmp_path / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for victim in (runs[1], "notes.txt"):
        cli(
            "realign",
            runs[0],
            "-d",
            "neuromag",
            "--report",
            victim,
            "--overwrite",
            status=1,
        )
        cli("demo", "-o", victim, "--overwrite", status=1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    output = cli("realign", "--report", runs[0], "--position", 0, 0, 95, "--overwrite")
    assert runs[0].read_bytes() == before[runs[0]]
    html = unescape((tmp_path / "realignment.html").read_text())
    warnings = [line.partition("warning: ")[2] for line in output.err.splitlines()]
    assert any(warnings)
    assert all(warning in html for warning in warnings)


def test_a_later_failure_takes_back_the_earlier_outputs(cli, runs):
    raw = mne.io.read_raw_fif(runs[1], preload=True)
    raw[3, 500] = np.nan
    raw.save(runs[1], overwrite=True)
    assert "NaN" in cli("realign", *runs, "--save-operator", status=1).err
    assert sorted(runs[0].parent.iterdir()) == list(runs)


def test_conditions_share_what_is_learnt_and_a_room_learns_nothing(cli, info, tmp_path):
    raw = recording(moved(info), n_times=1200).pick("mag")
    raw[:] = raw.get_data() + 1e-15 * np.random.default_rng(0).normal(size=(102, 1200))
    info["dev_head_t"].save(tmp_path / "to-trans.fif")
    halves = raw.copy().crop(0, 2.9), raw.copy().crop(3)
    halves[1][7] = 1e-11 * np.random.default_rng(1).normal(size=600)
    paths = [tmp_path / f"{name}_raw.fif" for name in "ab"]
    for half, path in zip(halves, paths, strict=True):
        half.save(path)
    flags = "-d", tmp_path / "to-trans.fif", "--denoise", "--auto-bads"
    printed = cli("realign", *paths, *flags, "--save-operator").out
    assert printed.count(f"{raw.ch_names[7]} (rebuilt)") == 2
    first, second = map(mr.read_realignment, tmp_path.glob("*.npz"))
    np.testing.assert_array_equal(first.matrix, second.matrix)

    cli("realign", paths[0], *flags, "--source", paths[1], "-o", tmp_path / "c_raw.fif")
    op = mr.make_realignment(
        halves[1], info["dev_head_t"], denoise=True, auto_bads=True
    )
    assert (
        error(mne.io.read_raw_fif(tmp_path / "c_raw.fif"), op.apply(halves[0])) < 1e-3
    )


def test_kit_markers_place_each_recording(cli, data, tmp_path):
    kit = data / "kit"
    runs = [shutil.copy(kit / "test.sqd", tmp_path / f"{n}.sqd") for n in "ab"]
    markers = kit / "test_mrk_pre.sqd", kit / "test_mrk_post.sqd"
    points = kit / "test_elp.txt", kit / "test_hsp.txt"
    words = ["realign", runs[0], "-d", runs[1], "--elp", points[0], "--hsp", points[1]]
    assert "each need" in cli(*words, "--mrk", markers[0], status=1).err
    cli(*words, "--mrk", markers[0], "--mrk", markers[1])
    raws = (mne.io.read_raw_kit(runs[0], m, *points) for m in markers)
    with pytest.warns(RuntimeWarning, match="not marked as bad: MEG 065"):
        wanted = mr.realign(*raws)
    assert error(mne.io.read_raw_fif(tmp_path / "a_realigned_raw.fif"), wanted) < 1e-4


def test_fieldtrip_file(cli, runs, info, tmp_path):
    source, truth = scenes.evoked(moved(info)), scenes.evoked(info)
    grad = (
        mr.Grad.from_info(source.info, accuracy="normal")
        .to_coordsys("ctf")
        .to_dict("cm")
    )
    label = np.array([*source.ch_names[::-1], "EOG"], object)
    average = np.vstack([source.data[::-1], np.ones(60)])
    average[10], average[20] = np.nan, 1e-9  # FieldTrip's mark, and a channel to name
    savemat(
        tmp_path / "erf.mat",
        {
            "erf": {
                "label": label,
                "avg": average,
                "var": average**2,
                "time": source.times,
                "grad": grad,
                "dimord": "chan_time",
            }
        },
    )
    cli("realign", tmp_path / "erf.mat", "-d", runs[0], "--bads", label[20])
    out = read_mat(tmp_path / "erf_realigned.mat")["erf"]
    assert out["label"] == [*truth.ch_names, "EOG"]
    assert "var" not in out
    assert out["grad"]["coordsys"] == "ctf"
    assert error(mne.EvokedArray(out["avg"][:306], info), truth) < 0.03


@pytest.mark.parametrize("opengl", [False, True])
def test_report_keeps_names_as_text(cli, info, tmp_path, monkeypatch, opengl):
    if not opengl:
        monkeypatch.setattr(_render, "has_opengl", lambda: False)
    elif not _render.has_opengl():
        pytest.skip("no OpenGL")
    name = tmp_path / "<img src=x onerror=alert(1)>_raw.fif"
    recording(info).save(name)
    mne.chpi.write_head_pos(
        tmp_path / "run.pos", scenes.head_pos_table(info, [5, 6, 7], [0, 0.2, 1])
    )
    flags = "--head-pos", tmp_path / "run.pos", "--max-distance", 8, "--feedback"
    assert (
        "Marked as bad"
        in cli("realign", name, *flags, "--report", tmp_path / "r.html").out
    )
    html = (tmp_path / "r.html").read_text()
    assert "<img src=x" not in html
    assert "&lt;img src=x" in html
    assert html.count('src="data:image/png') >= 4
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("", 1, "Say where"),
        ("-d nowhere", 1, "neither a file"),
        ("-d neuromag --trials 1", 1, "no trials"),
        ("-d neuromag --channel XYZ", 1, "matches no channel"),
        ("-d neuromag -o out.txt", 1, "must end in"),
        ("-d neuromag --channel all -meg", 1, "leaves no MEG channel"),
        ("-d neuromag --max-distance 9", 1, "--head-pos, --max-distance"),
        ("-d neuromag --method knosche --reg 1", 1, "--method knosche"),
        ("--position 0 0 0.04", 1, "millimetres"),
        ("-d neuromag --inward-shift 0.025", 2, "millimetres"),
    ],
)
def test_mistakes_get_a_line_or_two(cli, runs, flags, status, message):
    lines = cli("realign", runs[0], *flags.split(), status=status).err.splitlines()
    assert len(lines) <= 2
    assert message in lines[0]
    assert sorted(runs[0].parent.iterdir()) == list(runs)


def test_a_failed_write_leaves_nothing(cli, runs):
    runs[0].write_bytes(runs[0].read_bytes()[:200])
    assert "Cannot read" in cli("realign", runs[0], "-d", runs[1], status=1).err
    raw = mne.io.read_raw_fif(runs[1], preload=True)
    raw[3, 500] = np.nan
    raw.save(runs[0], overwrite=True)
    assert "NaN" in cli("realign", runs[0], "-d", "neuromag", status=1).err
    assert sorted(runs[0].parent.iterdir()) == list(runs)


@pytest.mark.parametrize(
    "name",
    [
        "neuromag/test-ave.fif.gz",
        "neuromag/sample*sss.fif",
        "ctf/somMDYO-18av.ds",
        "ctf/test_ctf_comp_raw.fif",
        "ctf/testdata*",
        "4d/*.fif",
        "kit/*.con",
    ],
)
def test_real_recordings(cli, data, tmp_path, name):
    path = next(data.glob(name))
    read = (
        (lambda p: mne.read_evokeds(p, 0))
        if "-ave" in name
        else (lambda p: mne.io.read_raw(p, verbose="error"))
    )
    before = read(path)
    goal = moved(before.info, (0, 0, 0.004), (0.03, 0, 0))["dev_head_t"]
    goal.save(tmp_path / "goal-trans.fif")
    output = cli(
        "realign",
        path,
        "-d",
        tmp_path / "goal-trans.fif",
        "--out-dir",
        tmp_path / "out",
    )
    after = read(next((tmp_path / "out").iterdir()))
    assert after.ch_names == before.ch_names
    assert after.compensation_grade == before.compensation_grade
    np.testing.assert_allclose(
        after.info["dev_head_t"]["trans"], goal["trans"], atol=1e-6
    )
    before.info["bads"] = []
    inst = read(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert 0 < error(after, mr.realign(inst, goal)) < 1e-4
    for warning in caught:  # of noisy channels, which the command must name too
        assert str(warning.message).partition(". ")[0] in output.err
    assert mr.viz.plot_topographies(read(path), after, show=False).axes
    src = mne.setup_volume_source_space(
        pos={"rr": [[0.03, 0, 0.05]], "nn": [[0, 1, 0]]}
    )
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    assert mne.make_forward_solution(
        after.info, None, src, sphere, eeg=False, ignore_ref="kit" in name
    )


def test_real_fieldtrip_files(cli, data, tmp_path):
    for name in ("ctf_averaged_v7", "neuromag_epoched_v73"):
        path = data / f"fieldtrip/{name}.mat"
        cli(
            "realign",
            path,
            "-d",
            path if "ctf" in name else "neuromag",
            "--out-dir",
            tmp_path,
        )
    with mne.use_log_level("error"):
        before = mne.read_evoked_fieldtrip(data / "fieldtrip/ctf_averaged_v7.mat", None)
        after = mne.read_evoked_fieldtrip(
            tmp_path / "ctf_averaged_v7_realigned.mat", None
        )
        epochs = mne.read_epochs_fieldtrip(
            tmp_path / "neuromag_epoched_v73_realigned.mat", None
        )
    np.testing.assert_allclose(after.get_data(before.ch_names), before.data, rtol=1e-9)
    assert epochs.get_data("meg").shape == (3, 306, 6)
