"""Tables as real systems write them: with gaps, poor fits, outliers and other units."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error
from moving_scenes import JUMP, field, helmet, jumping, marks, rows, trials
from numpy.testing import assert_allclose

import mne_realign as mr

UNKNOWN = "BAD_head_position_unknown"


def follow(raw, table, **options):
    return mr.make_moving_realignment(raw, raw.info, table, **options)


@pytest.mark.parametrize(
    ("missing", "wanted"),
    [((8, 12), (8, 12)), ((-1, 4), (0, 4)), ((16, 20), (16, 20)), ((9, 11), (9, 11))],
)
def test_missing_rows_are_marked(jump, missing, wanted):
    raw, _, table = jump
    table = table[(table[:, 0] <= missing[0]) | (table[:, 0] >= missing[1])]
    op = follow(raw, table)
    assert marks(op.apply(raw)) == [(*wanted, UNKNOWN)]
    assert op.bad_seconds == {UNKNOWN: wanted[1] - wanted[0]}
    assert op.bad_fraction == pytest.approx((wanted[1] - wanted[0]) / 20)
    assert not follow(raw, table, max_gap=5).annotations


def test_a_long_loss_warns_and_drops_trials(jump):
    raw, _, table = jump
    with pytest.warns(RuntimeWarning, match="unknown for 12.0 of 20.0 s"):
        op = follow(raw, table[table[:, 0] <= 8])
    with pytest.warns(RuntimeWarning, match="1 of 2 trials"):
        assert op.apply(trials(raw, [2.1, 12])).drop_log == ((), (UNKNOWN,))


@pytest.mark.parametrize("times", [[0, 1, 3, 4, *range(5, 20)], [0, 5, 10, 15]])
def test_one_missed_fit_or_a_slow_pace_is_no_loss(jump, times):
    assert not follow(jump[0], rows(times, 0)).annotations


def test_ctf_holds_its_position_while_the_head_is_still():
    raw, still = jumping("ctf151")
    table = rows([0, 10, 10.1], [0, JUMP, JUMP], "ctf151")
    out = follow(raw, table).apply(raw)
    assert not out.annotations
    for span in ((0, 9.9), (10, None)):
        assert error(out.copy().crop(*span), still.copy().crop(*span)) < 0.04
    late = raw.copy().crop(15)
    assert error(follow(late, table).apply(late), still.crop(15)) < 0.04


def test_ctf_coils_that_are_lost():
    """MNE's own table omits that time, just as it omits a still head's."""
    raw, _ = scenes.localised_recording("ctf")
    data = np.repeat(raw.get_data(), 5, axis=1)
    data[-9:, 600:3000] = 0.3 * np.random.default_rng(0).standard_normal((9, 1))
    data[-9:, 1800:3000] *= 2
    raw = mne.io.RawArray(data, raw.info)
    assert marks(mr.realign(raw, "mean", head_pos="ctf")) == [(1, 5, UNKNOWN)]
    table = scenes.head_pos_table(raw.info, [0, 5], [0, 0.2])
    assert marks(mr.realign(raw, "mean", head_pos=table)) == [(0, 5, UNKNOWN)]
    raw[-9:] = 0
    with pytest.raises(ValueError, match="No fit of the head's position succeeded"):
        mr.realign(raw, "mean", head_pos="ctf")


@pytest.mark.parametrize("later", [[], [(13.9, 0.0)]])
def test_a_row_within_a_skip_applies_after_it(jump, later):
    raw, still, _ = jump
    raw[:, 800:1200] = 0
    raw.annotations.append(8, 4, "BAD_ACQ_SKIP")
    table = rows(*zip(*[(t, 0) for t in range(8)], (9, JUMP), *later, strict=True))
    out = follow(raw.crop(0, 12.1), table).apply(raw)
    assert marks(out) == [(8, 12, "BAD_ACQ_SKIP")]
    assert error(out.copy().crop(7, 7.99), still.copy().crop(7, 7.99)) < 0.005
    assert error(out.crop(12), still.crop(12, 12.1)) < 0.08


def test_limits_on_the_fits(jump):
    raw, _, table = jump
    poor = table.copy()
    poor[20:30, 7], poor[60:70, 8] = 0.97, 0.007
    assert marks(follow(raw, poor)) == [(5, 7.5, UNKNOWN), (15, 17.5, UNKNOWN)]
    assert marks(follow(raw, poor, gof_limit=0.95)) == [(15, 17.5, UNKNOWN)]
    assert not follow(raw, poor, gof_limit=None, dist_limit=None).annotations
    table[:, 7:9] = 0.96, 0.007  # an infant's
    with pytest.warns(RuntimeWarning, match="0.95 and an error within 10 mm are used"):
        assert len(follow(raw, table).times) == len(table)
    assert len(follow(raw, table, gof_limit=0.95, dist_limit=0.01).times) == len(table)
    with pytest.raises(ValueError, match="loosen gof_limit= and dist_limit="):
        follow(raw, table, dist_limit=0.005)
    with pytest.raises(ValueError, match="no fit of the head's coils succeeded"):
        follow(raw, table[:0])


@pytest.mark.parametrize("name", ["ctf/testdata_ctf_mc.pos", "artemis/*_mc.pos"])
def test_real_tables_with_errors_in_another_unit(data, name):
    (path,) = data.glob(name)
    table = mne.chpi.read_head_pos(path)
    table[:, 4:7] += helmet()["dev_head_t"]["trans"][:3, 3] - table[0, 4:7]
    info = helmet()
    info["dev_head_t"]["trans"][:3, :3] = mne.transforms.quat_to_rot(table[0, 1:4])
    op = follow(mne.io.RawArray(np.zeros((102, 500)), info), table)
    assert len(op.times) == len(table)
    assert not op.annotations


def test_real_traces_draw_no_false_alarm(data):
    from mne_realign.movement._options import Tracking
    from mne_realign.movement.tracking._follow import follow

    for path in data.glob("head_positions/*.pos"):
        table = mne.chpi.read_head_pos(path)
        info = mne.create_info(1, 100.0, "mag")
        info["dev_head_t"] = mne.read_trans(str(path)[:-4] + "_devhead-trans.fif")
        first, last = (100 * table[[0, -1], 0]).astype(int)
        raw = mne.io.RawArray(np.zeros((1, last - first + 90)), info, first)
        bad = follow(raw, path, Tracking()).bad
        # MaxFilter missed one fit in these twelve runs, while the head was moving.
        lost = [round(b - a, 1) for a, b, kind in bad if "position" in kind]
        assert lost == ([1.8] if path.stem == "sub-07_run-05" else [])
        assert sum(b - a for a, b, kind in bad if "_vel" in kind) < 0.5


def test_fast_movement_is_marked_as_by_mne(jump):
    raw = jump[0]
    times = np.r_[0:5, 5:6:0.1, 6:20]
    table = scenes.head_pos_table(raw.info, times, np.interp(times, [5, 5.3], [0, 0.5]))
    assert not follow(raw, table, rotation_velocity_limit=None).annotations
    limits = {"rotation_velocity_limit": 10, "translation_velocity_limit": 0.02}
    raw.set_annotations(mne.preprocessing.annotate_movement(raw, table, **limits)[0])
    assert len(marks(raw)) == 2
    assert sorted(marks(follow(raw, table, **limits))) == sorted(marks(raw))
    table[6:9, 0] = 5.01, 5.02, 5.03
    assert marks(follow(raw, table))[0][:2] == (5, 5.03)


def test_a_lone_outlier_is_left_out_and_marked(jump):
    raw, still, table = jump
    table[20, 6] += 0.008
    out = follow(raw, table).apply(raw)
    assert marks(out) == [(4.75, 5.25, "BAD_head_position_outlier")]
    assert error(out.crop(4.5, 5.5), still.crop(4.5, 5.5)) < 0.005
    assert follow(raw, table, outlier_limit=None).distances[20] > 0.007
    nodding = rows(range(20), 0.008 * (np.arange(20) % 2))
    assert not follow(raw, nodding).annotations


@pytest.mark.parametrize(
    ("pace", "strays", "wanted"),
    [
        (1, [5, 6], [(4, 7)]),
        (1, [5, 6, 7], [(4, 8)]),
        (1, [3, 5, 15], [(2, 6), (14, 16)]),
        (1, [0, 1], [(0, 2)]),
        (0.1, range(50, 60), [(4.9, 6)]),
    ],
)
@pytest.mark.parametrize("scattered", [False, True])
def test_several_stray_rows(pace, strays, wanted, scattered):
    still = mne.io.RawArray(field(), helmet())
    table = rows(np.arange(0, 20, pace), 0)
    table[strays, 5] += 0.02 * (-1) ** (scattered * np.arange(len(strays)))
    out = follow(still, table).apply(still)
    assert marks(out) == [(*span, "BAD_head_position_outlier") for span in wanted]
    assert error(out, still) < 1e-6


@pytest.mark.parametrize(
    "millimetres",
    [
        [0] * 8 + [9] * 5 + [0] * 7,  # away for long
        [0] * 8 + [12, 13, 12] + [4] * 9,  # and not back
        [0, 0, 0, 8, 8, 8] * 6 + [0, 0],  # to and fro
    ],
)
def test_real_excursions_are_followed(jump, millimetres):
    times = np.linspace(0, 19, len(millimetres))
    op = follow(jump[0], rows(times, 1e-3 * np.array(millimetres)))
    assert not op.annotations
    assert_allclose(1e3 * op.distances, millimetres, atol=1e-3)


def test_files_with_failed_fits_and_repeated_times(jump, tmp_path):
    raw, _, table = jump
    wanted = follow(raw, np.delete(table, [5, 9], axis=0)).times
    table[5, 1:], table[9, 1:] = np.nan, 0
    mne.chpi.write_head_pos(tmp_path / "run.pos", np.insert(table, 2, table[2], axis=0))
    assert_allclose(follow(raw, tmp_path / "run.pos", gof_limit=None).times, wanted)


def test_tables_on_another_clock_or_of_another_run(jump):
    raw, _, table = jump
    late, _ = jumping(first_samp=500)
    for inst, times in [(late, 1), (raw, 1000)]:
        with pytest.raises(ValueError, match="in seconds and include first_samp"):
            follow(inst, table * np.r_[times, np.ones(9)])
    with pytest.warns(RuntimeWarning, match="within 22 mm of the recording's"):
        blank = mne.io.RawArray(np.zeros((102, 2000)), raw.info)
        mr.make_moving_realignment(blank, "mean", rows(range(20), -0.022))


@pytest.mark.parametrize(
    "option",
    [{"interp": "cubic"}, {"gof_limit": 98}, {"max_gap": -1}, {"max_distance": None}],
)
def test_wrong_options_are_named(jump, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}= must"):
        follow(jump[0], jump[2], **option)
