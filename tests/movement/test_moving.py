"""Movement within a run, against ``mne.simulation.simulate_raw``."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error, head_pos_table, moved
from numpy.testing import assert_allclose

import mne_realign as mr

TIMES, FRACTIONS = [0, 1, 1.5, 2, 3], [0, 0.1, 0.4, 0.6, 0.6]


@pytest.fixture(scope="module")
def scene():
    info = scenes.head().make_info()
    table = head_pos_table(info, TIMES, FRACTIONS)
    raws = [
        scenes.head().make_raw(
            info, *scenes.dipoles(), scenes.moments(800), head_pos=pos
        )
        for pos in (table, None)
    ]
    table[:, 0] += 10
    return *(
        mne.io.RawArray(raw.get_data(), info, first_samp=2000) for raw in raws
    ), table


@pytest.fixture
def raw(scene):
    return scene[0].copy()


@pytest.fixture
def still(scene):
    return scene[1].copy()


@pytest.fixture
def table(scene):
    return scene[2].copy()


def test_beats_maxwell_filter(raw, still, table):
    op = mr.make_moving_realignment(raw, still, table)
    peer = mne.preprocessing.maxwell_filter(
        raw,
        origin=(0, 0.01, 0.04),
        head_pos=table,
        destination=still.info["dev_head_t"],
    )
    assert (
        error(op.apply(raw), still)
        < min(0.02, error(peer, still) / 2)
        < error(raw, still) / 5
    )
    assert 0.9 < op.noise_gain <= op.position_noise_gain.max() < 1.25
    assert op.residuals_over_time(raw)[1].max() < 1


def test_to_another_system(raw, table):
    out = mr.realign(raw, "ctf275", head_pos=table)
    assert (
        error(
            out,
            scenes.head().make_raw(out.info, *scenes.dipoles(), scenes.moments(800)),
        )
        < 0.03
    )


def test_no_steps(raw, table):
    raw[:] = np.repeat(raw.get_data(stop=1), 800, axis=1)
    out = mr.realign(raw, "mean", head_pos=table).get_data("grad")
    assert np.abs(np.diff(out)).max() < 0.02 * np.ptp(out, axis=1).max()


def test_files_crops_streams_and_epochs_agree(raw, still, table, tmp_path):
    whole = mr.realign(raw, still, head_pos=table)
    raw.save(tmp_path / "raw.fif")
    mne.chpi.write_head_pos(tmp_path / "clean.pos", table)
    text = (
        (tmp_path / "clean.pos")
        .read_text()
        .replace(".", ",")
        .replace("\n", " \r\n\r\n")
    )
    (tmp_path / "typed.pos").write_text(text, encoding="utf-16")
    out = mr.realign(
        mne.io.read_raw_fif(tmp_path / "raw.fif").crop(1.2, 2.7),
        still,
        head_pos=tmp_path / "typed.pos",
    )
    assert not out.preload
    assert error(out, whole.copy().crop(1.2, 2.7)) < 0.003

    def trials(inst):
        events = mne.make_fixed_length_events(inst, start=0.3, duration=0.9)
        return mne.Epochs(
            inst, events, tmin=-0.2, tmax=0.5, baseline=None, decim=2, verbose="error"
        )

    assert error(mr.realign(trials(raw), still, head_pos=table), trials(whole)) < 0.003


def test_knosche_holds_one_position_for_each_trial():
    info = scenes.head().make_info("ctf151")
    table = head_pos_table(info, [0, 1], [0.2, 0.5])
    infos = [
        moved(info, *(2 * f * np.array(v) for v in scenes.MOVED.values()))
        for f in (0.2, 0.5)
    ]
    epochs = mne.EpochsArray(
        [scenes.evoked(i).data for i in infos], info, np.array([[0, 0, 1], [200, 0, 1]])
    )
    options = {
        "method": "knosche",
        "bem": mr.SingleSphere((0, 0.01, 0.04), 0.08),
        "prune_ratio": 0.01,
    }
    out = mr.realign(epochs, info, head_pos=table, **options)
    for index, one in enumerate(infos):
        assert (
            error(out[index].average(), mr.realign(scenes.evoked(one), info, **options))
            < 1e-9
        )


def test_poor_fits_are_ignored_and_long_gaps_marked(raw, still, table):
    wanted = mr.realign(raw, still, head_pos=table)
    poor = table[[1, 3]] + [0.1, 0, 0, 0, 0.05, 0, 0, -0.5, 0, 0]
    poor[1, 1:] = np.nan
    both = np.vstack([table, poor])
    out = mr.realign(raw, still, head_pos=both[both[:, 0].argsort()])
    assert error(out, wanted) < 1e-12
    assert not out.annotations
    table[1:3, 7] = 0.5
    table[1, 0] = 10.5
    (gap,) = mr.realign(raw, still, head_pos=table).annotations
    assert (gap["onset"], gap["duration"], gap["description"]) == (
        10.5,
        1.5,
        "BAD_head_position_unknown",
    )


def test_far_stretches_are_marked(raw, still, table):
    op = mr.make_moving_realignment(raw, still, table, max_distance=0.01)
    (far,) = op.apply(raw).annotations
    assert (far["onset"], far["duration"], far["description"]) == (
        11.75,
        2.25,
        "BAD_head_over_10mm_away",
    )
    with pytest.warns(RuntimeWarning, match="3 of 4 trials"):
        epochs = op.apply(mne.make_fixed_length_epochs(raw))
    assert epochs.drop_log[-1] == ("BAD_head_over_10mm_away",)


def test_skips_stay_empty_and_are_not_blended_across(raw, still, table):
    raw[:, 250:350] = 0
    raw.annotations.append(11.25, 0.5, "BAD_ACQ_SKIP")
    out = mr.realign(raw, still, head_pos=table)
    assert not out.get_data(start=250, stop=350).any()
    held = mr.realign(raw, still, head_pos=table[:2])
    assert error(out.crop(0, 1.24), held.crop(0, 1.24)) < 0.002


def test_mean_counts_good_time_only(raw, table):
    raw.annotations.append(10, 2, "BAD_restless")
    position = mr.realign(raw, "mean", head_pos=table).info["dev_head_t"]["trans"]
    assert_allclose(position[:3, 3], table[-1, 4:7], atol=1e-6)
    outs = mr.realign([raw, raw], "mean", head_pos=[table, table])
    assert_allclose(
        mne.concatenate_raws(outs).info["dev_head_t"]["trans"], position, atol=1e-6
    )


def test_covariance_follows_the_movement(still, table):
    info = still.info.copy()
    with info._unlock():
        info["sfreq"] = 5000.0
    noise = scenes.levels(info) * np.random.default_rng(0).standard_normal((306, 20000))
    room = mne.io.RawArray(noise, info, first_samp=50000)
    op = mr.make_moving_realignment(room, still, table)
    found = np.diag(op.apply(mne.make_ad_hoc_cov(info)).data)
    assert_allclose(found, op.apply(room).get_data().var(axis=1), rtol=0.15)
    assert found.max() > 2 * 5e-13**2


@pytest.mark.filterwarnings(
    "ignore:Noisy or flat"
)  # there is no brain, but only the coils
@pytest.mark.parametrize("kind", ["chpi", "ctf"])
def test_positions_from_the_recording(info, kind):
    """The coils that a head carries are simulated, and MNE finds the head from them."""
    raw, table = scenes.localised_recording(kind)
    op = mr.make_moving_realignment(raw, "mean", kind)
    assert_allclose(op.positions[[0, -1], :3, 3], table[[0, -1], 4:7], atol=5e-4)
    with pytest.raises(ValueError, match="continuous localisation"):
        mr.realign(scenes.recording(info), "mean", head_pos=kind)


def test_wrong_tables_are_named(raw, table):
    for wrong, message in [
        (table[:, :7], "10 numbers"),
        (table[::-1], "must rise"),
        (table - np.eye(10)[0] * 10, "first_samp"),
        (table * [1, 1, 1, 1, 1e3, 1e3, 1e3, 1, 1, 1], "metres"),
        (table * [1, 1, 1, 1, 1, 1, 1, 0.5, 1, 1], "No position"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.realign(raw, "mean", head_pos=wrong)
    with pytest.raises(ValueError, match="before averaging"):
        mr.realign(scenes.evoked(raw.info), "mean", head_pos=table)
