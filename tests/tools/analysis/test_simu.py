from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import mne_realign as mr


@pytest.fixture
def labels():
    return [
        mne.Label(np.arange(100), hemi="lh", name="top-lh"),
        mne.Label(np.arange(600, 800), hemi="rh", name="belt-rh"),
    ]


def expected_signals(fwd, info, labels, waveforms):
    """Simulate with MNE, giving each source of a label that label's waveform."""
    vertices = [space["vertno"] for space in fwd["src"]]
    parts = [
        np.isin(own, label.vertices)[:, np.newaxis] * waveform
        for own, label, waveform in zip(vertices, labels, waveforms, strict=True)
    ]
    stc = mne.SourceEstimate(np.vstack(parts), vertices, 0, 1e-3)
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    return mne.apply_forward(fixed, stc, info).data


def assert_same_signals(actual, expected):
    scale = np.abs(expected).max(axis=1, keepdims=True)
    assert_allclose(actual / scale, expected / scale, atol=1e-5)


def test_default_pulses(fwd, info, labels):
    evoked = mr.simu(fwd, labels)
    pulses = np.zeros((2, 201))
    for k, (space, label) in enumerate(zip(fwd["src"], labels, strict=True)):
        p = np.arange(101)
        peak = 50e-9 / np.isin(space["vertno"], label.vertices).sum()
        pulses[k, 100 * k + p] = peak * np.cos(np.pi * p / 100 - np.pi / 2) ** 2
    assert_same_signals(evoked.data, expected_signals(fwd, info, labels, pulses))
    assert (evoked.info["sfreq"], evoked.tmin, evoked.nave) == (600, 0, 1)
    assert evoked.info["bads"] == ["MEG 0032"]


def test_last_time_course_is_reused(fwd, info, labels):
    evoked = mr.simu(fwd, labels, timecourses="q = 1e-9*x")
    assert_allclose(evoked.times, np.arange(-200, 501) / 1000)
    expected = expected_signals(fwd, info, labels, [1e-9 * evoked.times] * 2)
    assert_same_signals(evoked.data, expected)
    joined = mr.simu(fwd, labels[0] + labels[1], timecourses="q = 1e-9*x")
    assert_same_signals(joined.data, expected)


@pytest.mark.parametrize("diagonal", [False, True])
def test_noise_has_the_covariance(fwd, labels, cov, diagonal):
    truth = np.diag(np.diag(cov.data)) if diagonal else cov.data
    stored = mne.pick_channels_cov(cov, cov.ch_names[::-1], ordered=True)
    noise_cov = stored.as_diag() if diagonal else stored
    evoked = mr.simu(
        fwd, labels, timecourses="q = 0", tmax=40, noise_cov=noise_cov, nave=25, rng=0
    )
    scale = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
    assert_allclose(25 * np.cov(evoked.data) / scale, truth / scale, atol=0.03)
    assert evoked.nave == 25


def test_command_writes_three_forms(cli, fwd_file, fwd, info, labels, cov):
    for label in labels:
        label.save(f"{label.name}.label")
    Path("one.txt").write_text("q = 1e-9*sin(2*pi*10*x)")
    Path("two.txt").write_text("q = 1e-9*(t > 20)")
    args = ["simu", "--fwd", fwd_file, "--sfreq", 250, "--tmin", -100, "--tmax", 200]
    args += ["--label", "top-lh.label", "--label", "belt-rh.label"]
    args += ["--timecourse", "one.txt", "--timecourse", "two.txt"]
    times = np.arange(-25, 51) / 250
    waveforms = 1e-9 * np.array([np.sin(20 * np.pi * times), times > 0.02])
    expected = expected_signals(fwd, info, labels, waveforms)

    cli(*args, "--out", "s-ave.fif", "--meg")
    evoked = mne.Evoked("s-ave.fif")
    assert_same_signals(evoked.data, expected[:36])
    assert_allclose(evoked.times, times, atol=1e-7)
    assert_allclose(evoked.info["chs"][5]["loc"], info["chs"][5]["loc"], atol=1e-7)
    cli(*args, "--out", "s_raw.fif", "--raw", "--eeg")
    raw = mne.io.read_raw("s_raw.fif")
    assert_same_signals(raw.get_data(), expected[36:])
    assert_allclose(raw.annotations.onset, [0.1], atol=1e-6)
    cli(*args, "--out", "s.mat", "--mat", "--meg", "--eeg")
    saved = loadmat("s.mat", squeeze_me=True)
    assert_same_signals(saved["data"], expected)
    assert list(saved["ch_names"]) == info.ch_names
    assert "exists" in cli(*args, "--out", "s.mat", status=1).err

    cov.save("noise-cov.fif")
    noisy = [*args, "--senscov", "noise-cov.fif", "--out"]
    seed = cli(*noisy, "a-ave.fif").out.split()[-1].rstrip(")")
    cli(*noisy, "b-ave.fif", "--seed", seed)
    first, again = mne.Evoked("a-ave.fif"), mne.Evoked("b-ave.fif")
    assert_array_equal(first.data, again.data)
    assert first.nave == 100
    noise = (first.data - expected) / np.sqrt(np.diag(cov.data))[:, np.newaxis]
    assert_allclose(noise.std(), 0.1, rtol=0.1)


def test_all_overrides_labels(cli, fwd_file, fwd):
    cli("simu", "--fwd", fwd_file, "--all", "--label", "none", "--out", "all-ave.fif")
    gain = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"]
    peak = 50e-9 * gain.mean(axis=1, dtype=float)
    assert_allclose(mne.Evoked("all-ave.fif").data[:, 50], peak, rtol=1e-4)


def test_refusals(fwd, labels, cov):
    unused = np.flatnonzero(fwd["src"][0]["inuse"] == 0)[:2]
    timed = {"timecourses": "q = 1"}
    for regions, options, message in [
        ([], {}, "No source is active"),
        (mne.Label(unused, hemi="lh"), {}, "holds no source"),
        (mne.Label([1, 9999], hemi="lh"), {}, "another subject"),
        (mne.Label(np.arange(99), hemi="lh", subject="x"), {}, "another subject"),
        (labels, {"nave": 0}, "at least 1"),
        (labels, {"noise_cov": cov.pick_channels(cov.ch_names[1:])}, "lacks 1 of"),
        (labels, {**timed, "tmax": -1}, "must come before"),
        (labels, {**timed, "sfreq": 0}, "must be positive"),
        (labels, {**timed, "tmax": 1e9}, "passes the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.simu(fwd, regions, **options)
    with pytest.warns(RuntimeWarning, match="Ignored.*sfreq"):
        mr.simu(fwd, labels, sfreq=100)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.label", "#\n1\n1 0 0 0 0", "hemisphere"),
        ("lh.a.label", "#\n2\n1 0 0 0 0", "line 2: 2 vertices are announced; 1 follow"),
        ("a-rh.label", "#\n1\n-1 0 0 0 0", "line 3: -1 is not a vertex"),
    ],
)
def test_bad_label_files(fwd, name, text, message):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=message):
        mr.simu(fwd, name)
