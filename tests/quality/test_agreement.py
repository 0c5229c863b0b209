"""compare_runs credits realignment, and nothing else."""

import json
import tracemalloc
from functools import cache

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mne_realign as mr
from mne_realign.quality._agreement import Agreement, compare_runs

ONSETS = np.arange(50, 5900, 120)


def record(x, seed, system="ctf151", responds=True):
    """Half a minute of background activity, with a response to each trigger."""
    info = scenes.head().make_info(system, shift=(x, 0, 0.008), turn=(0, 0, 8 * x))
    moments = 0.2 * scenes.moments(6000, seed)
    waves = np.sin(np.outer([5, 8, 11], np.arange(80)) / 32) * np.hanning(80)
    trigger = np.zeros((1, 6000))
    for onset in ONSETS:
        moments[:3, onset : onset + 80] += responds * 6e-8 * waves
        trigger[0, onset : onset + 5] = 3
    data = scenes.head().fields(info, *scenes.dipoles()) @ moments
    data += scenes.levels(info) * np.random.default_rng(seed).normal(size=data.shape)
    stim = mne.io.RawArray(trigger, mne.create_info(["STI 014"], 200.0, "stim"), 700)
    return mne.io.RawArray(data, info, 700).add_channels([stim], force_update_info=True)


@cache
def runs(basis="evoked"):
    pair = [record(-0.006, 1), record(0.006, 2)]
    return pair if basis == "evoked" else [raw.pick("meg") for raw in pair]


@cache
def realigned(basis="evoked"):
    return mr.realign(runs(basis), "mean")


@pytest.fixture(params=["evoked", "covariance"])
def basis(request):
    return request.param


def test_realignment_closes_most_of_the_gap(basis):
    found = compare_runs(runs(basis), realigned(basis))
    assert found.basis == basis
    assert found.halves - found.before > 0.02
    assert abs(found.halves - found.after) < 0.3 * (found.halves - found.before)
    assert "Realignment helped" in str(found)
    assert Agreement.from_dict(json.loads(json.dumps(found.to_dict()))) == found


@pytest.mark.parametrize("change", ["shrink", "blur", "truncate", "lowpass"])
def test_smoothing_or_shrinking_gets_no_credit(basis, change):
    before = runs(basis)
    places = np.array([ch["loc"][:3] for ch in before[0].info["chs"][:151]])
    strongest = np.linalg.svd(before[0].get_data("meg")[:, :999], False)[0][:, :3]
    matrix = {
        "blur": np.exp(-((cdist(places, places) / 0.06) ** 2)),
        "truncate": strongest @ strongest.T,
    }.get(change, 0.5 * np.eye(151))
    after = [
        raw.copy().apply_function(lambda x: matrix @ x, "meg", channel_wise=False)
        for raw in before
    ]
    if change == "lowpass":
        after = [raw.filter(None, 12) for raw in after]
    if change in ("blur", "truncate"):  # which a plain correlation would reward
        plain = [
            np.corrcoef([np.cov(raw.get_data("meg")).ravel() for raw in pair])[0, 1]
            for pair in (before, after)
        ]
        assert plain[1] > plain[0] + 0.01
    found = compare_runs(before, after)
    assert found.after < found.before + 1e-3
    assert "helped" not in found.conclusion


def test_a_wrong_head_position_lowers_the_score(basis):
    first, second = (raw.copy() for raw in runs(basis))
    first.info["dev_head_t"], second.info["dev_head_t"] = (
        second.info["dev_head_t"],
        first.info["dev_head_t"],
    )
    found = compare_runs([first, second], mr.realign([first, second], "mean"))
    assert found.after < found.before - 0.02
    assert "Check their head positions" in found.conclusion


def test_the_run_with_the_wrong_position_stands_out():
    three = [*runs(), record(0, 3)]
    three[2].info["dev_head_t"] = scenes.moved(three[2].info, (0, 0.012, 0))[
        "dev_head_t"
    ]
    first, second, third = compare_runs(three, mr.realign(three, "mean")).after_by_run
    assert third < min(first, second) - 0.01


def test_epochs_and_annotations_give_what_triggers_do():
    expected = compare_runs(runs(), realigned())
    marks = mne.Annotations(ONSETS / 200, 0, "tone")
    annotated = [raw.copy().pick("meg").set_annotations(marks) for raw in runs()]
    assert compare_runs(annotated, realigned()).after == pytest.approx(expected.after)
    before, after = (
        [scenes.epochs_of(raw, tmax=0.45, preload=lazy) for raw in raws]
        for raws, lazy in ((runs(), False), (realigned(), True))
    )
    after[0].drop([3, 4])  # as following a moving head does
    found = compare_runs(before, after)
    assert found.basis == "evoked"
    assert found.after == pytest.approx(expected.after, abs=0.01)


def test_triggers_without_a_response_fall_back_on_covariances():
    silent = [record(x, seed, responds=False) for seed, x in enumerate((0, 0.01))]
    assert compare_runs(silent, silent).basis == "covariance"


def test_runs_of_two_systems_have_no_before():
    mixed = [runs()[0], record(0, 5, "ctf275")]
    found = compare_runs(mixed, [mr.realign(raw, mixed[0].info) for raw in mixed])
    assert np.isnan(found.before)
    assert found.after > found.halves - 0.02
    assert found.to_row()["agreement_before"] == "n/a"
    assert np.isnan(Agreement.from_dict(found.to_dict()).before)


def test_streamed_runs_take_flat_memory(tmp_path):
    peaks = []
    for repeats in (1, 4):
        files = [tmp_path / f"{repeats}-{k}_raw.fif" for k in range(2)]
        for raw, fname in zip(runs(), files, strict=True):
            mne.concatenate_raws([raw.copy() for _ in range(repeats)]).save(fname)
        before = [mne.io.read_raw(fname) for fname in files]
        after = mr.realign(before, "mean", trust_position=True)  # the pieces are copies
        tracemalloc.start()
        found = compare_runs(before, after)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert not any(raw.preload for raw in before + after)
        assert found.after > found.before + 0.01
    assert peaks[1] < 1.1 * peaks[0]


def test_runs_that_cannot_be_compared():
    first, second = runs()
    short = [raw.copy().crop(0, 2) for raw in runs()]
    averages = [scenes.epochs_of(raw).average() for raw in runs()]
    for before, after, message in [
        ([first], [first], "two or more"),
        (first, second, "must be lists"),
        (runs(), short, "crop or resample"),
        (short, short, "only 4 good"),
        (averages, averages, "single trials"),
        (runs(), [first, second.copy().pick(range(50))], "one destination"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare_runs(before, after)


@pytest.mark.parametrize("array", ["neuromag", "opm"])
def test_what_stays_with_the_helmet_is_not_blamed_on_the_position(array):
    """A brain under the noise, a noisy channel, and a machine 40 cm away."""
    home = scenes.head().make_info()
    if array == "opm":
        home = scenes.opm_info()
        home = mne.pick_info(home, np.arange(0, home["nchan"], 2))
    infos, rng = [home, scenes.moved(home)], np.random.default_rng(0)
    level, grad = scenes.own_noise(home), mr.Grad.from_info(home)
    offsets = grad.coilpos - [0.3, -0.2, -0.1]
    machine = np.sum(offsets * grad.coilori, axis=1) / np.sum(offsets**2, axis=1) ** 1.5
    fixed = np.c_[grad.tra @ machine, np.arange(len(level)) == 20]
    fixed[:, 0] /= (fixed[:, :1] / level).std()
    fixed[:, 1] *= 2 * level[20]
    before, empty = [], []
    for seed, info in enumerate(infos):
        brain = scenes.head().fields(info, *scenes.dipoles()) @ scenes.moments(
            6000, seed
        )
        brain *= 0.7 / np.median((brain / level).std(axis=1))
        noise = level * rng.normal(size=brain.shape)
        noise += 10 * fixed @ rng.normal(size=(2, 6000))
        before.append(mne.io.RawArray(brain + noise, info))
        empty.append(mne.io.RawArray(noise, info))
    ops = [mr.make_realignment(info, infos) for info in infos]
    found, nothing = (
        compare_runs(raws, [op.apply(raw) for op, raw in zip(ops, raws, strict=True)])
        for raws in (before, empty)
    )
    # Few magnetometers cannot tell the machine from a brain, and must say so.
    assert ("cannot tell" if array == "opm" else "Realignment helped") in str(found)
    assert "cannot tell" in nothing.conclusion
    assert Agreement.from_dict(nothing.to_dict()) == nothing


def test_a_record_of_the_first_version_opens():
    record = {"before": 0.8, "after": 0.9, "halves": 0.92, "after_by_run": [0.9, 0.9]}
    record |= {"basis": "evoked", "version": 1}
    assert Agreement.from_dict(record) == Agreement(
        0.8, 0.9, 0.92, (0.9, 0.9), "evoked"
    )
    with pytest.raises(ValueError, match=r"version 3.*Compare the runs again"):
        Agreement.from_dict(record | {"version": 3})
