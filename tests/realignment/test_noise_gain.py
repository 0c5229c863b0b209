"""The default limits the noise, and carries the eyes, the heart and SSS along."""

import warnings

import meg_scenes as scenes
import mne
import numpy as np
import pytest
import vendor_scenes
from meg_scenes import error, evoked, moved
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.forward._sss import sss_inner_basis, sss_moments, sss_record

ORIGIN = (0, 0.01, 0.04)


def far(info, factor):
    return moved(info, *(factor * np.array(v) for v in scenes.MOVED.values()))


def noise_ratios(op, info):
    """Measure the gain on simulated sensor noise, for each type."""
    noise = np.random.default_rng(0).standard_normal((len(op.ch_names_in), 3000))
    raw = mne.io.RawArray(scenes.own_noise(info) * noise, info)
    out = op.apply(raw)
    return {
        k: out.get_data(k).std() / raw.get_data(k).std() for k in op.noise_gain_by_type
    }


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
@pytest.mark.parametrize(
    ("factor", "asked", "limit"),
    [(0.02, None, 1.01), (1.2, None, 1.25), (2, None, 2), (0.4, 1, 1.0001)],
)
def test_each_type_of_channel_keeps_within_the_limit(system, factor, asked, limit):
    info = scenes.head().make_info(system)
    op = mr.make_realignment(far(info, factor), info, max_noise_gain=asked)
    measured = noise_ratios(op, far(info, factor))
    assert measured == pytest.approx(op.noise_gain_by_type, abs=0.01)
    assert max(op.noise_gain_by_type.values()) < limit
    assert (
        np.linalg.matrix_rank(
            op.matrix * scenes.own_noise(info).T / scenes.own_noise(info), 1e-4
        )
        == info["nchan"]
    )
    source, truth = evoked(far(info, factor)), evoked(info)
    assert error(op.apply(source), truth) < error(source, truth) / 7


@pytest.mark.parametrize("destination", ["neuromag", "planar"])
def test_new_sensors_keep_their_signal_above_the_noise(destination):
    clean = evoked(scenes.head().make_info("ctf275"))
    noise = np.random.default_rng(0).standard_normal(clean.data.shape)
    noisy = mne.EvokedArray(clean.data + 0.1 * clean.data.std() * noise, clean.info)
    out = mr.realign(noisy, destination)
    assert error(out, evoked(out.info)) < 0.17


def test_a_tiny_movement_changes_the_noise_little(info):
    matrix = mr.make_realignment(far(info, 0.005), info).matrix
    change = (matrix - np.eye(306)) * scenes.own_noise(info).T / scenes.own_noise(info)
    assert np.linalg.norm(change) / np.sqrt(306) < 0.05


def test_noise_can_be_traded_for_exactness(info):
    source, truth = evoked(far(info, 2)), evoked(info)
    ops = [mr.make_realignment(source, info, max_noise_gain=g) for g in (0.6, 1, 1.5)]
    with pytest.warns(RuntimeWarning, match="can displace sources"):
        errors = [error(op.apply(source), truth) for op in ops]
    assert errors == sorted(errors, reverse=True)
    assert [max(op.noise_gain_by_type.values()) for op in ops] == pytest.approx(
        [0.6, 1, 1.5], rel=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_noise_gain": 0.1}, "0.5 or more"),
        ({"max_noise_gain": np.nan}, "0.5 or more"),
        ({"max_noise_gain": 2, "reg": 0.1}, "Leave out reg"),
        ({"max_noise_gain": 2, "method": "knosche"}, "not max_noise_gain"),
        ({"trans": mne.Transform("head", "mri")}, "would be ignored"),
    ],
)
def test_options_that_clash(info, options, message):
    with pytest.raises(ValueError, match=message):
        mr.make_realignment(info, info, **options)


def artefacts(info):
    """A blink and a heartbeat, from MNE: current dipoles that move with the head."""
    nasion = info["dig"][1]["r"]
    eyes = nasion + np.array([[-0.03, -0.025, -0.005], [0.03, -0.025, -0.005]])
    patterns = []
    for center, pos in ((ORIGIN, eyes), ((0, 0, -0.35), [[-0.03, 0.04, -0.27]])):
        ori = np.tile([0.3, 0.5, 0.8], (len(pos), 1)) / 0.98**0.5
        src = mne.setup_volume_source_space(pos={"rr": np.array(pos), "nn": ori})
        sphere = mne.make_sphere_model(center, None)
        fwd = mne.make_forward_solution(info, None, src, sphere, eeg=False)
        patterns.append(fwd["sol"]["data"] @ ori.ravel())
    return np.array(patterns, float).T


def test_one_ica_serves_all_realigned_runs(info):
    rng = np.random.default_rng(0)
    courses = rng.laplace(size=(2, 4000)) ** 3
    at_rest = artefacts(info)
    brain = evoked(info).data / scenes.own_noise(info)
    scale = (
        3
        * brain.std()
        / (at_rest / scenes.own_noise(info)).std(axis=0)
        / courses.std(1)
    )
    runs, clean = [], []
    for seed, place in enumerate((info, moved(info))):
        fields = scenes.head().fields(place, *scenes.dipoles()) @ scenes.moments(
            4000, seed
        )
        fields += (
            0.3
            * brain.std()
            * scenes.own_noise(info)
            * rng.standard_normal(fields.shape)
        )
        runs.append(mne.io.RawArray(fields + artefacts(place) * scale @ courses, place))
        clean.append(mne.io.RawArray(fields, place))
    with runs[0].info._unlock():
        runs[0].info["highpass"] = 1.0
    ica = mne.preprocessing.ICA(25, method="infomax", max_iter=200, random_state=0)
    ica.fit(runs[0], verbose="error")
    found = np.corrcoef(ica.get_sources(runs[0]).get_data(), courses)[:25, 25:]
    ica.exclude = np.abs(found).argmax(axis=0).tolist()

    def left(run, brain_alone):
        after, wanted = (ica.apply(x.copy()).get_data() for x in (run, brain_alone))
        before = run.get_data() - brain_alone.get_data()
        noise = scenes.own_noise(info)
        return np.linalg.norm((after - wanted) / noise) / np.linalg.norm(before / noise)

    op = mr.make_realignment(runs[1], info)
    realigned, unaligned = (
        left(op.apply(runs[1]), op.apply(clean[1])),
        left(runs[1], clean[1]),
    )
    assert realigned < min(0.04, unaligned / 3)


def maxwell(inst, **options):
    raw = mne.io.RawArray(inst.data, inst.info)
    return mne.preprocessing.maxwell_filter(raw, **{"origin": ORIGIN} | options)


@pytest.mark.parametrize(
    "options", [{}, {"coord_frame": "meg", "origin": (0, 0, 0), "int_order": 6}]
)
def test_the_filter_is_rebuilt_from_its_record(info, options, tmp_path):
    source = evoked(moved(info))
    maxwell(source, **options).save(tmp_path / "raw_sss.fif")
    filtered = mne.io.read_raw_fif(tmp_path / "raw_sss.fif")
    grad, record = mr.Grad.from_info(filtered.info), sss_record(filtered.info)
    inner = sss_inner_basis(grad, record)
    rebuilt = mne.EvokedArray(
        inner @ sss_moments(grad, record, inner) @ source.data, info
    )
    assert error(rebuilt, filtered) < 1e-4 < 0.02 < error(source, filtered)


def test_maxfilters_own_record_spans_its_data(data):
    raw = mne.io.read_raw_fif(data / "neuromag/sample_audvis_trunc_raw_sss.fif").pick(
        "meg"
    )
    grad, record = mr.Grad.from_info(raw.info), sss_record(raw.info)
    inner = sss_inner_basis(grad, record)
    again = inner @ sss_moments(grad, record, inner) @ raw.get_data()
    assert error(mne.io.RawArray(again, raw.info), raw) < 0.01


def test_sss_data_beat_maxwell_filters_own_transformation(info):
    source, truth = evoked(moved(info), "bem"), evoked(info, "bem")
    peer = maxwell(source, destination=info["dev_head_t"])
    assert error(mr.realign(maxwell(source), info), truth) < 0.9 * error(peer, truth)


def test_sss_data_keep_their_noise_and_at_rest_their_values(info):
    noise = scenes.own_noise(info) * np.random.default_rng(0).standard_normal(
        (306, 3000)
    )
    filtered = maxwell(mne.EvokedArray(noise, moved(info)))
    out = mr.realign(filtered, info)
    assert out.get_data("mag").std() < 1.25 * filtered.get_data("mag").std()
    assert out.get_data("grad").std() < scenes.own_noise(info).max()
    still = mr.realign(filtered, filtered.info["dev_head_t"])
    assert_allclose(still.get_data(), filtered.get_data(), rtol=0, atol=1e-22)


@pytest.mark.parametrize("helmet", ["adult_L", "2YO"])
def test_opms_are_their_own_head_shape(data, helmet):
    info = vendor_scenes.cerca_info(data, helmet)
    brain, start = vendor_scenes.brain_of(info), moved(info, (0, 0, 0.005), (0, 0, 0))
    found = mr.make_realignment(start, info)(vendor_scenes.fields(start, brain))
    assert vendor_scenes.error(found, vendor_scenes.fields(info, brain), info) < 0.03


@pytest.mark.parametrize("ssp", [False, True])
def test_a_real_loud_room_as_noise_cov(data, ssp):
    """Unfiltered, it is a million times as strong in some patterns as in others."""
    info = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    info = mne.pick_info(info, scenes.meg_rows(info))
    with info._unlock():
        projs, info["projs"] = info["projs"][: 3 * ssp], []
    source = evoked(far(info, 0.5)).add_proj(projs, verbose="error")
    room = data / "neuromag/test_move_anon_erm_raw.fif"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Active Shielding")
        op = mr.make_realignment(source.info, info, noise_cov=room)
    assert error(op.apply(source), evoked(info)) < (0.1 if ssp else 0.03)
    assert max(op.noise_gain_by_type.values()) < 1.25
