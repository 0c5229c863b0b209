"""The moving operator's blending, noise, offsets, extras and file."""

from pathlib import Path

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error
from moving_scenes import JUMP, field, followed, helmet, marks, rows, trials
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

import mne_realign as mr
from mne_realign.movement._matrices import choose_anchors
from mne_realign.movement.tracking._head_pos import to_transforms
from mne_realign.movement.tracking._trajectory import coordinates


def test_zero_holds_each_position_as_mne_does(jump):
    raw, still, table = jump
    held = mr.realign(raw, still, head_pos=table, interp="zero")
    assert error(held.copy().crop(9.5, 9.99), still.copy().crop(9.5, 9.99)) < 0.005
    assert (
        error(held.crop(10, 10), still.crop(10, 10))
        < 0.1
        < error(raw.crop(10, 10), still)
    )


def wandering(count, size, seed=0):
    """Return a table whose head wanders along and about all axes, and never returns."""
    steps = np.random.default_rng(seed).standard_normal((count, 6))
    path = gaussian_filter1d(steps, 3, axis=0)
    table = rows(range(count), 0)
    table[:, 1:7] += size * np.repeat([5, 1], 3) * path / path.std(axis=0)
    return table


def test_solutions_follow_the_region_and_not_the_rows():
    def solved(count, size):
        points = coordinates(to_transforms(wandering(count, size)))
        return len(choose_anchors(points)[0])

    assert solved(3600, 3e-4) < 10
    assert solved(120, 0.004) < 40
    assert solved(3600, 0.004) < 3 * solved(120, 0.004)


@pytest.mark.parametrize("sss", [False, True])
def test_interpolated_positions_are_as_good_as_solved_ones(sss):
    table, still = wandering(60, 0.003), mne.io.RawArray(field(n_times=100), helmet())
    infos = [helmet() for _ in table]
    for info, position in zip(infos, to_transforms(table), strict=True):
        info["dev_head_t"]["trans"] = position
    gains = [scenes.head().fields(info, *scenes.dipoles()) for info in infos[::6]]
    data = np.hstack([np.tile(gain @ scenes.moments(100), 6) for gain in gains])
    raw = mne.io.RawArray(data, infos[0])
    if sss:
        raw = mne.preprocessing.maxwell_filter(raw, (0, 0, 0.04), 7, 1)
    op = mr.make_moving_realignment(raw, still, table, interp="zero", verbose="error")
    out = op.apply(raw, verbose="error")
    for second in (12, 30, 48):
        found, seen = (x.copy().crop(second, second + 0.99) for x in (out, raw))
        seen.info["dev_head_t"] = infos[second]["dev_head_t"]
        solved = mr.realign(seen, still, verbose="error")
        assert error(found, still) < error(solved, still) + 0.01
    sizes = np.linalg.svd(out.get_data(), compute_uv=False)
    assert np.sum(sizes > 1e-6 * sizes[0]) <= op.rank


def test_blends_follow_a_slow_drift():
    shifts = np.linspace(0, 0.006, 20)
    data = np.hstack(
        [field(x)[:, 100 * k : 100 * k + 100] for k, x in enumerate(shifts)]
    )
    raw, still = (mne.io.RawArray(x, helmet()) for x in (data, field()))
    op = mr.make_moving_realignment(raw, still, rows(range(20), shifts), interp="zero")
    out = op.apply(raw)
    for second in (3, 11, 16):
        piece = mne.io.RawArray(data, helmet(shifts[second]))
        spans = [x.copy().crop(second, second + 0.99) for x in (out, still, piece)]
        assert error(*spans[:2]) < error(mr.realign(spans[2], still), spans[1]) + 0.006


def test_a_crop_gets_the_matrices_of_the_whole_run(jump):
    raw, table = jump[0], rows(range(20), np.linspace(0, 0.004, 20))
    whole = mr.realign(raw, raw.info, head_pos=table).crop(11, 15)
    assert error(mr.realign(raw.crop(11, 15), raw.info, head_pos=table), whole) < 1e-3


def test_reported_gain_is_that_of_the_output(info):
    table = scenes.head_pos_table(info, range(5), [0, 0.05, 0.1, 0.5, 0.55])
    noise = scenes.levels(info) * np.random.default_rng(0).standard_normal((306, 1000))
    raw = mne.io.RawArray(noise, info)
    op = mr.make_moving_realignment(raw, info, table, interp="zero")
    # A unit impulse on each channel in turn gives the matrix itself.
    fast = info.copy()
    with fast._unlock():
        fast["sfreq"] = 306.0
    levels = op.mean.inputs.noise
    out = op.apply(mne.io.RawArray(np.tile(np.diag(levels), 5), fast)).get_data()
    powers = (out / levels[:, None]).reshape(306, 5, 306) ** 2
    powers = powers.sum(axis=2)
    assert_allclose(np.sqrt(powers.mean(axis=0)), op.position_noise_gain, rtol=1e-5)
    for kind, gain in op.noise_gain_by_type.items():
        of_kind = powers[np.array(info.get_channel_types()) == kind].mean(axis=0)
        assert np.sqrt(of_kind.mean()) == pytest.approx(gain, rel=1e-5)
        assert of_kind.max() <= 1.25**2


@pytest.mark.parametrize("interp", ["hann", "linear"])
@pytest.mark.filterwarnings("ignore:With these options")  # which a low limit draws
def test_a_limit_on_the_gain_holds_at_any_moment(info, interp):
    table = scenes.head_pos_table(info, range(4), [0, 0.02, 0.6, 1])
    op = mr.make_moving_realignment(
        scenes.recording(info, 800, 0), info, table, interp=interp, max_noise_gain=1
    )
    with info._unlock():
        info["sfreq"] = 1e6  # so that all the impulses come at one moment
    levels, kinds = op.mean.inputs.noise, np.array(info.get_channel_types())
    for time in (0.5, 1.1, 1.5, 2.4, 2.9):
        impulses = mne.io.RawArray(np.diag(levels), info, int(1e6 * time))
        powers = np.sum((op.apply(impulses).get_data().T / levels) ** 2, axis=0)
        assert max(powers[kinds == kind].mean() for kind in ("mag", "grad")) <= 1.001


def test_denoise_and_auto_bads_follow_the_head(jump):
    raw, still, table = jump
    noise = (
        0.3 * still.get_data().std() * np.random.default_rng(0).normal(size=(102, 2000))
    )
    noisy = mne.io.RawArray(raw.get_data() + noise, raw.info)
    options = {"head_pos": table, "interp": "zero"}
    plain = mr.realign(noisy, still, **options)
    assert error(
        mr.realign(noisy, still, denoise=True, **options), still
    ) < 0.85 * error(plain, still)
    noisy[40] = 100 * noise[40]
    with pytest.warns(RuntimeWarning, match=f"Noisy or flat.*{raw.ch_names[40]}"):
        mr.make_moving_realignment(noisy, still, **options)
    op = mr.make_moving_realignment(noisy, still, auto_bads=True, **options)
    assert op.suspects == [raw.ch_names[40]]
    assert error(op.apply(noisy), still) < 1.05 * error(plain, still)


@pytest.mark.parametrize("as_trials", [False, True])
def test_offsets_stay_with_their_sensors(jump, as_trials):
    raw, still, table = jump
    offsets = (
        30 * raw.get_data().std() * np.random.default_rng(0).standard_normal((102, 1))
    )
    shifted = mne.io.RawArray(raw.get_data() + offsets, raw.info)
    if as_trials:
        raw, shifted = (trials(x, np.arange(0.3, 19, 0.7)) for x in (raw, shifted))

    def leak(**options):
        clean, out = (
            followed(x, still, head_pos=table, **options) for x in (raw, shifted)
        )
        extra = out.get_data() - clean.get_data()
        extra = np.hstack(extra) if as_trials else extra
        return extra.std(axis=1).mean() / clean.get_data().std()

    assert leak() < 0.01
    assert leak(offsets="move") > 2


@pytest.mark.filterwarnings("ignore:Noisy or flat")  # the data are nothing but jumps
def test_offsets_that_change_at_a_skip_which_stays_empty(jump):
    raw, still, table = jump
    levels = 1e-11 * np.random.default_rng(0).standard_normal((102, 3)) * [1, 0, 1]
    raw[:] = np.repeat(levels, [500, 100, 1400], axis=1)
    raw.annotations.append(5, 1, "BAD_ACQ_SKIP")
    out = mr.realign(raw, still, head_pos=table).get_data()
    assert not out[:, 500:600].any()
    assert np.ptp(out[:, 600:], axis=1).max() < 1e-20


@pytest.mark.filterwarnings("ignore:Noisy or flat")  # the data are nothing but one step
def test_a_steady_field_moves_with_the_head(jump):
    _, _, table = jump
    steady = [np.repeat(field(x)[:, :1], 1000, axis=1) for x in (0, JUMP)]
    raw = mne.io.RawArray(np.hstack(steady), helmet())
    still = mne.io.RawArray(np.tile(steady[0], 2), helmet())
    assert error(mr.realign(raw, still, head_pos=table, interp="zero"), still) < 0.05


@pytest.mark.parametrize("preload", [True, False])
def test_position_channels_are_maxwell_filters(jump, tmp_path, preload):
    raw, still, table = jump
    raw.crop(9, 10.9).save(tmp_path / "raw.fif")
    raw, table = mne.io.read_raw(tmp_path / "raw.fif", preload=preload), table[36:44]
    out = followed(raw, still, head_pos=table, add_positions=True, interp="zero")
    assert out.preload == preload
    out.save(tmp_path / "out_raw.fif")
    ours = mne.io.read_raw(tmp_path / "out_raw.fif")
    peer = mne.preprocessing.maxwell_filter(
        raw, (0, 0, 0.04), 5, 1, head_pos=table, mc_interp="zero"
    )
    assert ours.ch_names == peer.ch_names
    assert [c["kind"] for c in ours.info["chs"]] == [
        c["kind"] for c in peer.info["chs"]
    ]
    assert_allclose(ours.get_data("chpi"), peer.get_data("chpi"), atol=1e-6)


def test_positions_as_metadata(jump):
    pd = pytest.importorskip("pandas")
    raw, still, table = jump
    epochs = trials(raw, [2.1, 13], metadata=pd.DataFrame({"word": ["a", "b"]}))
    metadata = followed(epochs, still, head_pos=table, add_positions=True).metadata
    assert metadata["word"].tolist() == ["a", "b"]
    # The helmet goes to the head's right, so the head goes left.
    assert_allclose(metadata["head_x"], [JUMP / 2, -JUMP / 2], atol=1e-6)
    assert_allclose(metadata["head_distance"], [0, JUMP], atol=1e-6)
    assert_allclose(metadata[["head_y", "head_z", "head_rx", "head_rz"]], 0, atol=1e-6)
    assert list(epochs.metadata) == ["word"]


def test_save_and_read(jump, tmp_path):
    raw, still, table = jump
    table[20:30, 7] = 0.5
    op = mr.make_moving_realignment(raw, still, table, max_distance=0.008)
    op.save(tmp_path / "run-realign.npz")
    wanted = op.apply(raw)
    back = mr.read_realignment(tmp_path / "run-realign.npz")
    assert error(back.apply(raw), wanted) < 1e-7
    assert marks(back.apply(raw)) == marks(wanted) != []
    assert back.noise_gain == pytest.approx(op.noise_gain)
    with pytest.raises(ValueError, match="another run"):
        back.apply(mne.io.RawArray(field(), helmet(0.004)))
    with np.load(tmp_path / "run-realign.npz") as archive:
        np.savez(tmp_path / "bad.npz", **dict(archive, moving_blend_of=np.arange(3)))
    with pytest.raises(ValueError, match="do not suit its head positions"):
        mr.read_realignment(tmp_path / "bad.npz")


@pytest.mark.parametrize("destination", ["mean", "ctf275"])
def test_a_forward_model_holds_what_the_data_hold(info, tmp_path, destination):
    """The head leaves its first position, at which the user makes the model."""
    points = 0.045 * np.eye(3) + [0, 0.01, 0.04]
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)})
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    table = scenes.head_pos_table(info, range(5), [0, 0.7, 0.7, 1, 0.4])
    forwards = []
    for position in to_transforms(table):
        info["dev_head_t"] = mne.Transform("meg", "head", position)
        forwards.append(mne.make_forward_solution(info, None, src, sphere))
    info["dev_head_t"] = forwards[0]["info"]["dev_head_t"]
    with info._unlock():
        info.update(sfreq=9.0, lowpass=4.5)  # each column, in each second
    raw = mne.io.RawArray(1e-8 * np.hstack([f["sol"]["data"] for f in forwards]), info)
    options = {"interp": "zero", "offsets": "move", "verbose": "error"}
    op = mr.make_moving_realignment(raw, destination, table, **options)
    op.save(tmp_path / "run-realign.npz")
    op = mr.read_realignment(tmp_path / "run-realign.npz")
    out, model = (op.apply(x, verbose="error") for x in (raw, forwards[0]))
    held = out.get_data(model.ch_names).reshape(-1, 5, 9).mean(axis=1)
    found = 1e-8 * model["sol"]["data"]
    assert error(*(mne.EvokedArray(x, out.info) for x in (found, held))) < 0.005


def test_version_2_files_give_what_they_gave():
    """The operator has 21 magnetometers, and quick fades, slow ones and a mark."""
    op = mr.read_realignment(Path(__file__).with_name("version2-realign.npz"))
    info = mr.SimulatedHead(rng=0).make_info(sfreq=600.615)
    info = mne.pick_info(info, mne.pick_types(info, meg="mag")[::5])
    data = 1e-13 * np.sin(np.outer(np.arange(1, 22), np.arange(2500) / 50))
    out = op.apply(mne.io.RawArray(data, info))
    assert marks(out) == [(0.4, 0.6, "BAD_head_position_outlier")]
    with np.load(Path(__file__).with_name("version2-output.npz")) as then:
        assert_allclose(out.get_data()[:, ::41], then["samples"], atol=1e-20)
        assert_allclose(op.position_noise_gain, then["gains"], rtol=1e-6)
        cov = op.apply(mne.make_ad_hoc_cov(info))
        assert_allclose(cov.data, then["cov"], atol=1e-34)


def test_same_interface_as_a_still_operator(jump):
    raw, still, table = jump
    table[20:30, 7] = 0.5
    op = mr.make_moving_realignment(raw, still, table)
    assert {name for name in dir(mr.Realignment) if name[0] != "_"} <= set(dir(op))
    distance, gain, misfit = mr.viz.plot_movement(op, raw, show=False).axes
    assert distance.lines[0].get_ydata().max() == pytest.approx(10)
    assert_allclose(gain.lines[0].get_ydata(), op.position_noise_gain)
    assert distance.get_legend_handles_labels()[1] == ["BAD_head_position_unknown"]
    assert misfit.get_xlim() == (0, 20)
