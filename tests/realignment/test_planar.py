"""Planar gradients at an array's own sites."""

from contextlib import nullcontext

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error, evoked, moved
from numpy.testing import assert_allclose

import mne_realign as mr


def sites(info, rows=slice(None)):
    places = np.array([ch["loc"][:3] for ch in info["chs"]])[rows]
    return mne.transforms.apply_trans(info["dev_head_t"], places)


@pytest.mark.parametrize("array", ["ctf275", "compensated", "opm"])
def test_against_direct_simulation(array):
    info = {
        "ctf275": lambda: scenes.head().make_info("ctf275"),
        "compensated": scenes.compensated_info,
        "opm": scenes.opm_info,
    }[array]()
    # Ninety-odd radial OPMs hold too little for two gradients at each.
    sparse = pytest.warns(RuntimeWarning, match="Poor coverage")
    with sparse if array == "opm" else nullcontext():
        out = mr.realign(evoked(info), "planar")
    assert set(out.get_channel_types()) == {"grad"}
    for axis in (0, 1):
        assert_allclose(
            sites(out.info)[axis::2], sites(info, scenes.meg_rows(info)), atol=1e-6
        )
    assert error(out, evoked(out.info)) < (0.2 if array == "opm" else 0.05)


def test_a_cluster_test_finds_one_patch(tmp_path):
    out = mr.realign(evoked(scenes.head().make_info("ctf151")), "planar")
    out.save(tmp_path / "planar-ave.fif")
    info = mne.io.read_info(tmp_path / "planar-ave.fif")
    adjacency, names = mr.planar_adjacency(info)
    assert names == info["ch_names"]
    places = sites(info)
    starts, ends = adjacency.nonzero()
    assert np.linalg.norm(places[starts] - places[ends], axis=1).max() < 0.06
    assert 5 < adjacency[::2, ::2].sum(axis=1).mean() <= 7
    patch = np.linalg.norm(places - places[40], axis=1) < 0.05
    trials = np.random.default_rng(0).standard_normal((20, 1, 302)) + 2 * patch
    _, clusters, p, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        trials, threshold=4, n_permutations=100, adjacency=adjacency
    )
    (found,) = (clusters[index][1] for index in np.flatnonzero(p < 0.05))
    assert sorted(found) == np.flatnonzero(patch).tolist()
    with pytest.raises(ValueError, match="Realign to 'planar' first"):
        mr.planar_adjacency(scenes.head().make_info("ctf151"))


def test_the_pair_is_the_gradient_of_the_normal_field():
    """Finite differences between point magnetometers know nothing of planar coils."""
    info = scenes.head().make_info("ctf275")
    out = mr.realign(evoked(info), "planar")
    turn = info["dev_head_t"]["trans"][:3, :3]
    normals = np.array([ch["loc"][9:] for ch in info["chs"]]) @ turn.T
    power = 0
    for axis in (slice(3, 6), slice(6, 9)):
        step = 0.001 * np.array([ch["loc"][axis] for ch in info["chs"]]) @ turn.T
        ends = [
            evoked(scenes.array_of(sites(info) + sign * step, normals, 2000, info)).data
            for sign in (1, -1)
        ]
        power += ((ends[0] - ends[1]) / 0.002) ** 2
    combined = np.hypot(out.data[::2], out.data[1::2])
    assert np.linalg.norm(combined - power**0.5) < 0.1 * np.linalg.norm(power**0.5)


def test_at_a_given_position_and_for_a_list():
    info = scenes.head().make_info("ctf151")
    out = mr.realign(evoked(moved(info)), ["planar", info["dev_head_t"]])
    assert_allclose(sites(out.info)[::2], sites(info), atol=1e-6)
    assert error(out, evoked(out.info)) < 0.08
    first, second = mr.realign([evoked(info), evoked(moved(info))], "planar")
    assert first.info["dev_head_t"] == second.info["dev_head_t"]
    assert error(first, second) < 0.08


def test_neuromag_keeps_its_own(info):
    out = mr.realign(evoked(info), "planar")
    assert error(out, evoked(info).pick("grad")) < 1e-9


def test_the_combined_topography_peaks_above_the_source(tmp_path):
    info, pos = scenes.head().make_info("ctf275"), [[-0.05, 0.01, 0.07]]
    field = 1e-8 * scenes.head().fields(info, pos, [[0, 1, 0]])
    mr.realign(mne.EvokedArray(field, info), "planar").save(tmp_path / "planar-ave.fif")
    (out,) = mne.read_evokeds(tmp_path / "planar-ave.fif")
    combined = np.hypot(out.data[::2, 0], out.data[1::2, 0])
    assert np.linalg.norm(sites(info)[combined.argmax()] - pos) < 0.06
    image = out.plot_topomap(0, ch_type="grad", show=False).axes[0].images[0]
    assert image.get_clim()[0] == 0  # MNE has merged the pairs
    values = np.ma.filled(image.get_array(), np.nan)
    assert np.nanmax(values) == pytest.approx(1e13 * combined.max() / 2**0.5, rel=0.15)
    image, _ = mne.viz.plot_topomap(out.data[:, 0], out.info, show=False)
    assert image.get_clim()[1] == pytest.approx(combined.max() / 2**0.5)  # every site
    assert np.unravel_index(np.nanargmax(values), values.shape)[1] < len(values) / 2


def test_a_real_recording_with_other_channels(data):
    raw = mne.io.read_raw_ctf(data / "ctf/somMDYO-18av.ds")
    out = mr.realign(raw, "planar")
    average = mne.EvokedArray(out.get_data(stop=313), out.info).apply_baseline(
        (0, 0.04)
    )
    assert len(average.get_channel_types("grad")) == 2 * 151
    # The finger was the right one, so the response lies over the left hemisphere.
    gradients = average.get_data("grad", tmin=0.07, tmax=0.12)
    strongest = mne.pick_types(out.info, meg=True)[
        np.sum(gradients**2, axis=1).argmax()
    ]
    assert sites(out.info, strongest)[0] < -0.03
    assert average.plot_topomap(0.1, show=False).axes[0].images[0].get_clim()[0] == 0
