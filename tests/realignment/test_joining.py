"""Runs that go to one destination are one recording."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import moved
from numpy.testing import assert_allclose

import mne_realign as mr

MOVES = (
    ((0, 0, 0), (0, 0, 0)),
    ((0.002, 0.003, 0.004), (0.03, 0, -0.02)),
    ((-0.004, 0, 0.014), (-0.05, 0.02, 0.05)),
)


def noise_runs(system="neuromag", n_times=700):
    """Three runs of noise alone, which fills every dimension that is left."""
    home, rng = scenes.head().make_info(system), np.random.default_rng(0)
    noise = scenes.own_noise(home) * rng.standard_normal((3, home["nchan"], n_times))
    return [
        mne.io.RawArray(data, moved(home, *move))
        for data, move in zip(noise, MOVES, strict=True)
    ]


@pytest.fixture(scope="module")
def filtered():
    return [
        mne.preprocessing.maxwell_filter(run, origin=(0, 0.01, 0.045))
        for run in noise_runs()
    ]


def true_rank(raw):
    sizes = np.linalg.svd(raw.get_data("meg") / scenes.own_noise(raw.info))[1]
    return int(np.sum(sizes > 1e-5 * sizes[0]))


def joined_rank(outs, folder):
    """Return the rank of the joined file, which ``read_rank`` must know."""
    fname = folder / "joined_raw.fif"
    mne.concatenate_raws([out.copy() for out in outs]).save(fname, overwrite=True)
    rank = true_rank(mne.io.read_raw(fname))
    assert sum(mr.read_rank(fname).values()) == rank
    return rank


def test_a_list_after_sss_has_the_rank_that_its_info_states(filtered, tmp_path):
    ranks = [true_rank(run) for run in filtered]
    assert len(set(ranks)) > 1
    outs = mr.realign(filtered, "mean")
    assert joined_rank(outs, tmp_path) == min(ranks)
    for out in outs:
        assert mne.compute_rank(out, "info") == {"meg": true_rank(out)}


@pytest.mark.parametrize("where", ["position", "run", "ctf275"])
def test_separate_calls_after_sss(filtered, tmp_path, where):
    first = filtered[0]
    destination = {"position": first.info["dev_head_t"], "run": first}.get(where, where)
    outs = [mr.realign(run, destination) for run in filtered]
    assert joined_rank(outs, tmp_path) == max(map(true_rank, outs)) < 80
    if where != "ctf275":
        assert_allclose(outs[0].get_data(), first.get_data(), rtol=0, atol=1e-22)


def test_maxfilters_runs_share_their_multipoles(data, tmp_path):
    """Its coils differ from MNE's, so even the run that stays must be projected."""
    fname = data / "neuromag/sample_audvis_trunc_raw_sss.fif"
    first = mne.io.read_raw(fname, preload=True).pick("meg")
    second = mne.io.RawArray(first.get_data()[:, ::-1], moved(first.info))
    outs = mr.realign([first, second], first)
    assert scenes.error(outs[0], first) < 0.002
    assert joined_rank(outs, tmp_path) == 69


@pytest.mark.parametrize(
    ("bads", "rank"),
    [([[5], [5], [5]], 305), ([[5, 9], [5, 200], [5]], 305), ([[5], [9], [9]], 306)],
)
def test_bad_channels(tmp_path, bads, rank):
    runs = noise_runs()
    for run, rows in zip(runs, bads, strict=True):
        run.info["bads"] = [run.ch_names[row] for row in rows]
    outs = [mr.realign(run, runs[0].info["dev_head_t"]) for run in runs]
    assert joined_rank(outs, tmp_path) == rank


def test_another_array_whatever_the_head_shape(tmp_path):
    runs = noise_runs("ctf151")
    with runs[1].info._unlock():
        runs[1].info["dig"] = scenes.head(size=0.9).make_info()["dig"]
    runs[2].info["bads"] = runs[2].ch_names[:3]
    outs = [mr.realign(run, "neuromag") for run in runs]
    assert joined_rank(outs, tmp_path) == true_rank(outs[0])


def test_a_moving_head_after_sss(filtered, tmp_path):
    run = filtered[0]
    table = scenes.head_pos_table(run.info, [0, 1, 2, 3], [0, 0.2, 0.4, 0.5])
    with pytest.warns(RuntimeWarning, match="no record of movement compensation"):
        out = mr.realign(run, "mean", head_pos=table)
    assert joined_rank([out, out], tmp_path) == true_rank(run)


def test_a_list_is_denoised_by_one_filter(info, tmp_path):
    """Each run's own filter would shrink the response of the noisier one more."""
    runs, wave = [], np.hanning(100)
    for seed, (place, level) in enumerate(((info, 0.3), (moved(info), 3))):
        response = 2e-8 * scenes.head().fields(place, *scenes.dipoles())[:, :3].sum(1)
        noise = np.random.default_rng(seed).standard_normal((306, 100))
        noise[:, 50] = 0
        data = np.outer(response, wave) + level * scenes.own_noise(info) * noise
        runs.append(mne.EvokedArray(data, place))

    def apart(outs):
        return scenes.error(*(out.copy().crop(0.25, 0.25) for out in outs))

    together = mr.realign(runs, info, denoise=True)
    assert apart(together) < 0.02
    assert apart([mr.realign(run, info, denoise=True) for run in runs]) > 0.05
    raws = [mne.io.RawArray(out.data, out.info) for out in together]
    assert joined_rank(raws, tmp_path) == true_rank(raws[0])


def eeg_runs(applied):
    names, runs = [f"E{k}" for k in range(16)], noise_runs(n_times=100)[:2]
    for seed, run in enumerate(runs):
        rng = np.random.default_rng(seed)
        eeg = mne.io.RawArray(
            1e-5 * rng.standard_normal((16, 100)), mne.create_info(names, 200.0, "eeg")
        )
        run.add_channels([eeg], force_update_info=True)
        run.info["bads"] = names[:seed]
        run.set_eeg_reference(projection=True)
        blink = mne.EvokedArray(rng.standard_normal((16, 2)), eeg.info)
        run.add_proj(mne.compute_proj_evoked(blink, n_grad=0, n_mag=0, n_eeg=1))
        if applied:
            run.apply_proj()
    return runs


@pytest.mark.parametrize("applied", [False, True])
def test_eeg_projectors_are_reconciled(applied):
    runs = eeg_runs(applied)
    joined = mne.concatenate_raws(mr.realign(runs, "mean"))
    assert [proj["active"] for proj in joined.info["projs"]] == [applied] * 3
    if not applied:
        assert_allclose(joined.get_data("E3")[0, :100], runs[0].get_data("E3")[0])
        joined.apply_proj()
    good = joined.ch_names[307:]
    eeg = joined.get_data(good)
    assert_allclose(eeg.mean(axis=0), 0, atol=1e-15)
    for run in runs:
        blink = run.info["projs"][1]["data"]
        weights = blink["data"][0, [blink["col_names"].index(name) for name in good]]
        assert_allclose(weights @ eeg, 0, atol=1e-15)


def test_eeg_that_cannot_be_reconciled_is_explained():
    runs = eeg_runs(applied=False)
    for shift, run in enumerate(runs):
        run.info["chs"][-1]["loc"][:3] = 0.01 * shift
    with pytest.warns(RuntimeWarning, match="where the electrodes were"):
        mr.realign(runs, "mean")
    runs[0].del_proj().set_eeg_reference(["E4"])
    with pytest.warns(RuntimeWarning, match="the same reference"):
        mr.realign(runs, "mean")


def test_a_raw_that_joins_two_positions_is_refused(tmp_path, info):
    names = [
        run.save(tmp_path / f"{k}_raw.fif")[0]
        for k, run in enumerate(noise_runs(n_times=50))
    ]

    def join(*numbers):
        raws = [mne.io.read_raw(names[number]) for number in numbers]
        return mne.concatenate_raws(raws, on_mismatch="ignore")

    for raw in (join(0, 2), join(0, 2).load_data()):
        with pytest.raises(ValueError, match=r"1\d\.\d mm apart.*as a list"):
            mr.realign(raw, info)
    assert mr.realign(join(1, 1), info).n_times == 100
    # Once saved, the pieces no longer show where they were.
    saved = mne.io.read_raw(join(0, 2).save(tmp_path / "joined_raw.fif")[0])
    with pytest.warns(RuntimeWarning, match="joined from pieces"):
        op = mr.make_realignment(saved, info)
    assert mr.assess_quality(op, saved).verdict != "good"
    assert mr.realign(saved, info, trust_position=True).n_times == 100
