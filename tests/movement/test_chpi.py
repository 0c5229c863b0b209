"""From a raw recording with continuous localisation to a still one."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error
from moving_scenes import marks
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.movement._options import Tracking
from mne_realign.movement.tracking._coil_signals import without_coil_signals
from mne_realign.movement.tracking._head_pos import load_head_pos, to_transforms
from mne_realign.movement.tracking._trajectory import displacements

OFF = 3, 7  # the seconds between which the coils are off


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A file with coils, offsets and a sinking head; the still truth; the positions."""
    info = scenes.localised_recording("chpi")[0].pick("mag").info
    times = np.arange(10)
    table = scenes.head_pos_table(info, times, np.interp(times, [0, 9], [0, 0.3]))
    moments = mne.filter.filter_data(scenes.moments(6000), 600, 5, 30)
    brain, still = (
        scenes.head().make_raw(info, *scenes.dipoles(), 4 * moments, head_pos=pos)
        for pos in (table, None)
    )
    rng = np.random.default_rng(0)
    coils = mne.simulation.add_chpi(mne.io.RawArray(np.zeros((102, 6000)), info), table)
    coils[:, 600 * OFF[0] : 600 * OFF[1]] = 0
    data = brain.get_data() + 0.1 * coils.get_data()
    data += 2e-15 * rng.standard_normal(data.shape) + 1e-11 * rng.normal(size=(102, 1))
    path = tmp_path_factory.mktemp("chpi") / "run_raw.fif"
    mne.io.RawArray(data, info).save(path)
    return path, still, table


def test_the_command_makes_it_still_and_clean(recording, cli, tmp_path):
    path, still, table = recording
    np.testing.assert_array_less(3, error(mne.io.read_raw(path), still))
    mne.write_trans(tmp_path / "to-trans.fif", still.info["dev_head_t"])
    output = tmp_path / "still_raw.fif"
    arguments = "--head-pos", "chpi", "--destination", tmp_path / "to-trans.fif"
    cli("realign", path, *arguments, "-o", output)
    out = mne.io.read_raw(output, preload=True)
    ((start, stop, description),) = marks(out)
    assert description == "BAD_head_position_unknown"
    assert OFF[0] - 1.2 < start < OFF[0] and OFF[1] < stop < OFF[1] + 0.5
    # MNE's filter takes a little of the brain's signal, with or without the coils.
    still = mne.chpi.filter_chpi(still.copy(), include_line=False)
    for span in ((0, start), (stop, None)):
        part, truth = (
            x.copy().crop(*span).apply_function(lambda row: row - row.mean())
            for x in (out, still)
        )
        assert error(part, truth) < 0.03
    fitted = mne.chpi.read_head_pos(next(tmp_path.glob("*.pos")))
    wanted = np.interp(fitted[:, 0], table[:, 0], table[:, 6])
    assert_allclose(fitted[:, 6], wanted, atol=3e-4)


def test_blocks_give_what_mne_gives_at_once(recording):
    raw = mne.io.read_raw(recording[0])
    wanted = mne.chpi.filter_chpi(raw.copy().load_data(), include_line=False).get_data()
    clean = without_coil_signals(raw)
    for start, stop in [(1234, 1300), (0, 700), (700, 1500), (1400, 6000)]:
        found = clean.get_data(start=start, stop=stop)
        assert_allclose(found, wanted[:, start:stop], atol=1e-19)
    assert without_coil_signals(recording[1]) is recording[1]


def test_the_coils_can_be_kept(recording):
    path, still, table = recording
    raw = mne.io.read_raw(path).crop(0, 0.9).load_data()
    kept, clean = (
        mr.make_moving_realignment(raw, still, table, keep_chpi=keep).apply(raw)
        for keep in (True, False)
    )
    assert clean.preload
    assert kept.get_data().std(axis=1).mean() > 3 * clean.get_data().std(axis=1).mean()
    assert (
        error(
            clean,
            mr.make_moving_realignment(raw, still, table).apply(
                mne.chpi.filter_chpi(raw.copy(), False)
            ),
        )
        < 1e-3
    )


def test_a_long_run_at_a_rate_that_is_no_whole_number(recording):
    """The coils are fitted two minutes at a time, and are on around that seam."""
    info, sfreq = mne.io.read_info(recording[0]), 600.615
    with info._unlock():
        info["sfreq"] = sfreq
    table = scenes.head_pos_table(info, [0, 1.95], [0, 0.3])
    coils = mne.io.RawArray(np.zeros((102, int(5 * sfreq))), info)
    mne.simulation.add_chpi(coils, table, interp="zero")
    data = np.pad(coils.get_data(), ((0, 0), (int(117 * sfreq), 0)))
    data += 2e-15 * np.random.default_rng(0).standard_normal(data.shape)
    fitted = load_head_pos("chpi", mne.io.RawArray(data, info, 12345))
    times = fitted[:, 0] - 12345 / sfreq - 117
    assert 0 < np.diff(times).min() < np.diff(times).max() < 1.2
    settled = np.abs(times - 1.85) > 0.15
    wanted = table[(times > 1.95).astype(int), 4:7]
    assert times[0] < 1 and times[-1] > 3.5
    assert_allclose(fitted[settled, 4:7], wanted[settled], atol=3e-4)


def test_coils_that_were_never_on(recording):
    with pytest.raises(ValueError, match="no fit succeeded"):
        mr.realign(mne.io.read_raw(recording[0]).crop(4, 6), "mean", head_pos="chpi")


@pytest.mark.filterwarnings("ignore:Noisy or flat")  # the real file has such a channel
def test_kit(data, tmp_path):
    """A real KIT file gains a block of coil positions, and MNE reads them."""
    from mne.io.kit.constants import KIT

    folder = data / "kit"
    files = [folder / f"test{end}" for end in ("_mrk.sqd", "_elp.txt", "_hsp.txt")]
    plain = mne.io.read_raw_kit(folder / "test.sqd", *files, preload=True)
    with pytest.raises(ValueError, match="Was continuous localisation on"):
        mr.realign(plain, "mean", head_pos="kit")
    with pytest.raises(ValueError, match="KIT's own"):
        mr.realign(mne.io.RawArray(plain[:][0], plain.info), "mean", head_pos="kit")

    rows = np.zeros((4, 5), [("good", "<u4"), ("data", "<f8", (4,))])
    rows["data"][..., :3], rows["data"][..., 3] = mne.io.kit.read_mrk(files[0]), 1
    rows["data"][2:, :, 2] -= 0.002
    content = bytearray((folder / "test.sqd").read_bytes())
    entry = np.array([len(content), rows.itemsize, rows.size, rows.size], "<u4")
    content[16 * KIT.DIR_INDEX_CHPI_DATA : 16 * KIT.DIR_INDEX_CHPI_DATA + 16] = (
        entry.tobytes()
    )
    (tmp_path / "run.sqd").write_bytes(content + rows.tobytes())
    raw = mne.io.read_raw_kit(tmp_path / "run.sqd", *files, preload=True)
    raw.rename_channels({raw.ch_names[-2]: "MISC 064"})
    raw[-2] = np.arange(raw.n_times) // (raw.n_times // 13 + 1) % 2
    op = mr.make_moving_realignment(
        raw, raw.info, "kit", dist_limit=0.02, gof_limit=0.9
    )
    shift = op.positions[-1, :3, 3] - op.positions[1, :3, 3]
    assert np.linalg.norm(shift) == pytest.approx(0.002, abs=1e-5)


def test_a_real_artemis_phantom(data):
    raw = mne.io.read_raw_artemis123(
        next(data.glob("artemis/*1s.bin")),
        pos_fname=data / "artemis/Phantom_040417_dig.pos",
        verbose="error",
    )
    table = load_head_pos("chpi", raw, Tracking(dist_limit=0.01, gof_limit=0.95))
    # The reader has found the same still phantom.
    away = displacements(to_transforms(table), raw.info["dev_head_t"]["trans"])
    assert away.max() < 0.001
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False)
    before, after = (
        np.abs(np.fft.rfft(x.get_data(picks, stop=1000)))[:, [140, 150, 160]]
        for x in (raw, without_coil_signals(raw))
    )
    assert np.linalg.norm(after) < 0.01 * np.linalg.norm(before)
