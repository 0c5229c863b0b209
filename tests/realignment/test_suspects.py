"""Noisy and flat channels are named, and on request rebuilt."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
import vendor_scenes
from meg_scenes import error, moved

import mne_realign as mr
from mne_realign._geometry import unit_vectors
from mne_realign.forward._mesh import farthest_points


def recording(info, n_times=3000):
    data = np.zeros((info["nchan"], n_times))
    rows = scenes.meg_rows(info)
    brain = scenes.head().fields(info, *scenes.dipoles()) @ scenes.moments(n_times)
    level = scenes.own_noise(info)
    noise = np.random.default_rng(1).standard_normal(brain.shape)
    data[rows] = brain + 0.2 * np.median((brain / level).std(axis=1)) * level * noise
    return mne.io.RawArray(data, info)


def spoil(raw, rows):
    """Make one channel noisy, one jump and one flat, and return their names."""
    data = raw.get_data()
    noisy, jumping, flat = rows
    kinds = np.array(raw.get_channel_types())
    size = [np.median(data[kinds == kinds[row]].std(axis=1)) for row in rows]
    data[noisy] += 8 * size[0] * np.random.default_rng(2).standard_normal(raw.n_times)
    data[jumping, raw.n_times // 3 :] += 200 * size[1]
    data[flat] = 3 * size[2]
    raw[:] = data
    return {raw.ch_names[row] for row in rows}


@pytest.mark.parametrize("array", ["neuromag", "ctf275", "opm"])
def test_planted_faults_are_named_and_rebuilt(array):
    info = scenes.opm_info() if array == "opm" else scenes.head().make_info(array)
    raw, goal = recording(info), moved(info, (0, 0, 0.003), (0, 0, 0.03))
    assert mr.make_realignment(raw, goal).suspects == []
    planted = spoil(raw, [10, 41, 72])
    with pytest.warns(RuntimeWarning, match="Noisy or flat.*auto_bads=True") as caught:
        op = mr.make_realignment(raw, goal)
    assert set(op.suspects) == planted
    assert all(name in str(caught[0].message) for name in planted)
    assert np.array_equal(op.matrix, mr.make_realignment(raw.info, goal).matrix)
    found = mr.realign(raw, goal, auto_bads=True)
    assert raw.info["bads"] == found.info["bads"] == []
    raw.info["bads"] = sorted(planted)
    assert error(found, mr.realign(raw, goal)) < 1e-9


@pytest.mark.parametrize("vendor", ["ctf", "4d", "kit"])
def test_planted_faults_in_real_recordings(data, vendor):
    raw = {
        "ctf": lambda: mne.io.read_raw_fif(data / "ctf/test_ctf_comp_raw.fif"),
        "4d": lambda: vendor_scenes.read_4d(data),
        "kit": lambda: vendor_scenes.read_kit(data),
    }[vendor]().load_data()
    before = mr.make_realignment(raw, raw, auto_bads=True).suspects
    planted = spoil(raw, scenes.meg_rows(raw.info)[[10, 41, 72]])
    after = mr.make_realignment(raw, raw, auto_bads=True).suspects
    assert len(before) <= 1
    assert planted <= set(after) <= planted | set(before)


def test_the_known_noisy_channel_of_the_sample_data(data):
    for evoked in mne.read_evokeds(data / "neuromag/test-ave.fif.gz", [0, 3]):
        assert mr.make_realignment(evoked, evoked, auto_bads=True).suspects == [
            "MEG 2443"
        ]


def test_strong_fields_raise_no_alarm(info):
    """A spike just under the skull, a blink and a loud room, each 30 times the rest."""
    raw = recording(info)
    normals = np.array(
        [ch["loc"][9:] * (ch["coil_type"] == 3024) for ch in info["chs"]]
    )
    near = scenes.head().fields(
        info, [[0.068, 0.01, 0.05], [0.03, 0.075, 0]], np.eye(3)[1:]
    )
    patterns, level = np.c_[near, normals], scenes.own_noise(info)
    patterns *= 30 * (raw.get_data() / level).std() / (patterns / level).std(axis=0)
    raw[:] = raw.get_data() + patterns @ np.random.default_rng(3).standard_normal(
        (5, 3000)
    )
    assert mr.make_realignment(raw, info).suspects == []


def test_head_coils_raise_no_alarm():
    raw, _ = scenes.localised_recording("chpi")
    raw[:] = raw.get_data() + recording(raw.info, raw.n_times).get_data()
    assert mr.make_realignment(raw, raw).suspects == []


def test_a_brief_fault_is_found_on_disk_unless_it_is_annotated(info, tmp_path):
    raw = recording(info, 12_000)
    raw[5, 7010:7020] = 3000 * raw.get_data(5).std()
    raw[8, 100] = np.nan
    raw.save(tmp_path / "raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "raw.fif")
    names = [info["ch_names"][row] for row in (8, 5)]
    for inst in (raw, mne.make_fixed_length_epochs(raw)):
        assert mr.make_realignment(inst, info, auto_bads=True).suspects == names
    raw.annotations.append(35, 0.5, "BAD_pop")
    assert mr.make_realignment(raw, info, auto_bads=True).suspects == names[:1]


def test_auto_bads_needs_data(info):
    with pytest.raises(ValueError, match="source has none"):
        mr.make_realignment(info, info, auto_bads=True)


def sparse_array(count):
    info = scenes.opm_info()
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    rows = [
        np.flatnonzero((places == x).all(1))[0] for x in farthest_points(places, count)
    ]
    return mne.pick_info(info, np.sort(rows))


@pytest.mark.parametrize("count", [32, 64])
def test_a_shallow_response_on_a_sparse_array_is_kept(count):
    info, rng = sparse_array(count), np.random.default_rng(0)
    background = recording(info, 200).get_data()
    center = scenes.head().bem["r0"]
    outward = np.array([ch["loc"][:3] for ch in info["chs"][::8]]) - center
    outward *= 1 - 0.02 / np.linalg.norm(outward, axis=1, keepdims=True)
    along = np.cross(outward, rng.normal(size=3))
    beside = 0.011 * unit_vectors(np.cross(outward, along))  # where the field peaks
    fields = scenes.head().fields(info, center + outward + beside, along)
    wave = np.exp(-(((np.arange(200) - 80) / 10) ** 2))
    for field in fields.T[:4]:
        response = 60 * background.std() * np.outer(field / np.abs(field).max(), wave)
        evoked = mne.EvokedArray(response + background, info)
        out = mr.realign(evoked, info, auto_bads=True)
        np.testing.assert_allclose(out.data, evoked.data, rtol=1e-6, atol=1e-20)
    evoked.data[5] += 300 * background.std() * rng.normal(size=200)
    op = mr.make_realignment(evoked, info, auto_bads=True)
    assert op.suspects == [info["ch_names"][5]]
    assert not op.matrix[:, 5].any()


def test_a_channel_that_may_be_either_is_named_and_left():
    info = sparse_array(32)
    raw, center = recording(info, 400), scenes.head().bem["r0"]
    outward = info["chs"][3]["loc"][:3] - center
    outward *= 1 - 0.02 / np.linalg.norm(outward)
    along = np.cross(outward, [1, 1, 0])
    place = center + outward + 0.011 * unit_vectors(np.cross(outward, along))
    field = scenes.head().fields(info, [place], [along])[:, 0]
    halfway = np.where(np.arange(32) == 3, 1, 0.09 * field / field[3])
    wave = 50 * raw.get_data().std() * np.random.default_rng(0).normal(size=400)
    raw[:] = raw.get_data() + np.outer(halfway, wave)
    with pytest.warns(RuntimeWarning, match="Perhaps noisy, but left in use"):
        op = mr.make_realignment(raw, info, auto_bads=True)
    assert op.suspects == [info["ch_names"][3]]
    assert op.matrix[3, 3] == pytest.approx(1)
