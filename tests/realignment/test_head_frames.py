"""The change between two digitisations, against the frames that they were made in."""

from datetime import timedelta

import head_shapes as heads
import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from mne_realign.realignment.arrays.heads._sessions import common_frames

STAYS = np.eye(4)


def frames_of(info, *days, match_heads="auto", **known):
    """Each day is what ``digitised`` takes: its points, and its electrodes."""
    infos = [heads.digitised(info, day, *parts) for day, parts in enumerate(days)]
    return common_frames(infos, match_heads, **known)


def miss(frame, day=1):
    return heads.millimetres(frame.change, np.linalg.inv(heads.frame_of(day)))


def with_outliers():
    points = heads.scalp_points(150, 5)
    points[::10] = heads.lifted(points[::10], np.linspace(0.005, 0.08, 15))
    return (np.vstack([points, np.zeros(3), np.full(3, np.nan), points[:20]]),)


def with_moved_jaw():
    points = heads.scalp_points(400, 5, lowest=-0.12)
    points[points[:, 2] < -0.05] += (0, -0.01, -0.015)
    return (points,)


@pytest.mark.parametrize(
    "second",
    [
        tuple,
        with_outliers,
        with_moved_jaw,
        lambda: (
            heads.scalp_points(100, 5),
            heads.lifted(heads.scalp_points(60, 6, lowest=0.02), 0.007),
        ),
        lambda: (heads.scalp_points(30_000, 5, lowest=-0.12),),
    ],
    ids=["plain", "outliers", "jaw", "electrodes", "scan"],
)
def test_the_change_is_found_within_its_error(info, second):
    first, frame = frames_of(info, (), second())
    assert not first.moves
    assert heads.millimetres(STAYS, heads.frame_of(1)) > 6
    assert miss(frame) < min(2.5, 3e3 * frame.error)
    assert 3e-4 < frame.error < 2e-3
    assert "recording 1" in frame.summary
    assert not frame.doubt


def test_three_days_end_in_the_first_frame_though_it_has_the_fewest_points(info):
    frames = frames_of(info, (heads.scalp_points(80, 9),), (), ())
    assert not frames[0].moves
    assert all(miss(frames[day], day) < 2e3 * frames[day].error < 5 for day in (1, 2))


def test_frames_that_were_right_move_little(info):
    infos = [heads.digitised(info, 0, heads.scalp_points(80, seed)) for seed in (1, 2)]
    assert heads.millimetres(common_frames(infos, "auto")[1].change, STAYS) < 1


def test_one_digitisation_is_known_though_rounded_shortened_or_restated(info, tmp_path):
    whole = heads.digitised(info, 1)
    mne.io.write_info(tmp_path / "info.fif", whole)
    others = [
        mne.io.read_info(tmp_path / "info.fif"),
        heads.digitised(info, 1, heads.scalp_points(300, 1)[5:]),
        heads.digitised(info, 1, ()),
    ]
    for frame in common_frames([whole, *others], True):
        assert frame.restate(whole) is whole
        assert not frame.summary
    again = heads.digitised(info, 0, heads.scalp_points(300, 1))
    assert miss(common_frames([again, whole], "auto")[1]) < 1e-3


def test_two_people_keep_their_frames_and_each_is_matched(info):
    infos = [
        heads.digitised(info, day, points(300, day))
        for day in (0, 1)
        for points in (heads.scalp_points, heads.stranger_points)
    ]
    frames = common_frames(infos, "auto")
    assert [frame.moves for frame in frames] == [False, False, True, True]
    assert max(map(miss, frames[2:])) < 2
    assert "recording 2" in frames[3].summary


def test_a_subjects_sessions_that_look_unlike_are_doubted(info):
    days = (), (heads.stranger_points(300, 1),)
    with pytest.warns(RuntimeWarning, match="not look like one head"):
        assert not frames_of(info, *days, one_person=True)[1].moves
    with pytest.warns(RuntimeWarning, match="not look like one head"):
        assert frames_of(info, *days, match_heads=True)[1].moves


@pytest.mark.parametrize("count", [0, 8])
def test_too_few_points_move_nothing_and_say_so(info, count):
    days = (), (heads.scalp_points(count, 1),)
    with pytest.warns(RuntimeWarning, match="cannot be matched.*-trans.fif"):
        frames = frames_of(info, *days)
    assert all(frame.doubt and not frame.moves for frame in frames)
    with pytest.raises(ValueError, match=f"has {count} usable points"):
        frames_of(info, *days, match_heads=True)
    assert not frames_of(info, *days, match_heads=False)[1].doubt


def test_a_weak_match_is_doubted(info):
    infos = []
    for day in (0, 2):
        points = heads.scalp_points(300, day + 3)
        crown = np.random.default_rng(day).normal(points[points[:, 2] > 0.09], 0.004)
        infos.append(heads.digitised(info, day, crown[:22]))
    with pytest.warns(RuntimeWarning, match="matched only to"):
        frame = common_frames(infos, "auto", one_person=True)[1]
    assert miss(frame, 2) < 2e3 * frame.error


def test_fiducials_alone_are_no_doubt_for_named_strangers_or_one_ctf_visit(info):
    infos = [heads.digitised(info, day, ()) for day in (0, 1)]
    for one, name in zip(infos, "ab", strict=True):
        one["subject_info"] = {"his_id": name}
    assert not any(frame.doubt for frame in common_frames(infos, "auto"))

    first = heads.digitised(info, 0, ()).set_meas_date(1e9)
    with first._unlock():
        first["ctf_head_t"] = mne.Transform("ctf_head", "head")
    later = first.copy().set_meas_date(first["meas_date"] + timedelta(minutes=20))
    later["dig"][0]["r"][0] += 0.001
    assert not common_frames([first, later], "auto")[1].summary
    later.set_meas_date(first["meas_date"] + timedelta(days=1))
    with pytest.warns(RuntimeWarning, match="cannot be matched"):
        common_frames([first, later], "auto")


def test_transforms_in_any_form(info, tmp_path):
    mne.write_trans(tmp_path / "day1-trans.fif", heads.trans_of(1))
    backward = mne.transforms.invert_transform(heads.trans_of(2))
    given = [heads.trans_of(0)["trans"], tmp_path / "day1-trans.fif", backward]
    frames = frames_of(info, ((),), ((),), ((),), match_heads=given)
    assert max(miss(frame, day) for day, frame in enumerate(frames)) < 1e-3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("yes", "must be 'auto', True, False or a list"),
        (mne.Transform("head", "mri"), "must be 'auto', True, False or a list"),
        ([STAYS], "each of 2 recordings"),
        ([STAYS, None], "recording 2 must be a Transform"),
        ([STAYS, np.diag([1.1, 1, 1, 1])], "recording 2 scales"),
        ([STAYS, mne.Transform("meg", "head")], "between the head and an MRI"),
        ([STAYS, mne.transforms.translation(z=40)], "in metres"),
    ],
)
def test_wrong_transforms_are_refused(info, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        frames_of(info, (), (), match_heads=given)


def test_transforms_to_different_spaces_are_doubted(info):
    with pytest.warns(RuntimeWarning, match="lie 5. mm apart"):
        frames_of(
            info, (), (), match_heads=[STAYS, mne.transforms.translation(y=0.055)]
        )


def test_all_that_is_in_head_coordinates_is_restated(info):
    given = [heads.trans_of(day) for day in (0, 1)]
    frame = frames_of(info, (), (), match_heads=given)[1]
    to_day, place = heads.frame_of(1), np.array([0.0, 0.02, 0.13])
    own = mne.create_info(["Cz", "lost", "MEG"], 100.0, ["eeg", "eeg", "mag"])
    own["dev_head_t"] = info["dev_head_t"]
    own = heads.digitised(own, 1)
    own["chs"][0]["loc"][:6] = [*apply_trans(to_day, place), 0, 0, 0]
    own["chs"][2]["loc"][:3] = place
    sss = {"frame": FIFF.FIFFV_COORD_HEAD, "origin": apply_trans(to_day, place)}
    with own._unlock():
        own["ctf_head_t"] = mne.Transform("ctf_head", "head", to_day)
        own["hpi_results"] = [{"coord_trans": own["dev_head_t"].copy()}]
        own["proc_history"] = [{"max_info": {"sss_info": sss}}]
    before = own.copy()

    new = frame.restate(own)
    assert not mne.utils.object_diff(own, before)
    for transform in (new["dev_head_t"], new["hpi_results"][0]["coord_trans"]):
        assert np.allclose(transform["trans"], info["dev_head_t"]["trans"])
    assert np.allclose(new["ctf_head_t"]["trans"], STAYS)
    assert np.allclose(new["chs"][0]["loc"][:6], [*place, 0, 0, 0])
    assert np.isnan(new["chs"][1]["loc"][:3]).all()
    assert np.array_equal(new["chs"][2]["loc"][:3], place)
    assert np.allclose(new["proc_history"][0]["max_info"]["sss_info"]["origin"], place)
    points = np.array([point["r"] for point in new["dig"]])
    assert np.allclose(points[:3], heads.FIDUCIALS[[1, 0, 2]])
    assert np.allclose(points[3:], heads.scalp_points(300, 1))


def test_real_digitisations(data, info):
    files = ["neuromag/test-ave.fif.gz", "4d/exported4D_linux_raw.fif"]
    infos = [mne.io.read_info(data / name) for name in files]
    assert not any(frame.moves for frame in common_frames(infos, "auto"))
    points = np.array([point["r"] for point in infos[1]["dig"][3:]])
    assert miss(frames_of(info, (points[::10],), (points[5::10],))[1]) < 2
