"""The default method against MNE's forward model."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import error, evoked, moved
from numpy.testing import assert_allclose

import mne_realign as mr


def test_a_centimetre_with_and_without_the_bem(info):
    source, truth = evoked(moved(info), "bem"), evoked(info, "bem")
    head = scenes.head("bem")
    op = mr.make_realignment(source, info)
    with_bem = mr.realign(source, info, bem=head.bem, trans=head.trans)
    assert error(source, truth) > 0.2
    assert error(with_bem, truth) < error(op.apply(source), truth) < 0.02
    noise = scenes.own_noise(info)
    whitened = op.matrix * noise.T / noise
    assert op.noise_gain == pytest.approx(np.linalg.norm(whitened) / 306**0.5)
    assert max(op.noise_gain_by_type.values()) < 1.25
    assert op.channel_noise_gain.max() <= 3 * 1.25
    assert 0.3 < op.expected_error / error(op.apply(source), truth) < 3
    assert op.verify(source).misfit < 0.1 < op.verify(source).change


@pytest.mark.parametrize(
    ("old", "new"), [("neuromag", "ctf275"), ("ctf275", "neuromag")]
)
def test_another_system(old, new):
    out = mr.realign(evoked(scenes.head().make_info(old)), new)
    assert error(out, evoked(scenes.head().make_info(new))) < 0.05
    assert error(out, evoked(out.info)) < 0.05


@pytest.mark.parametrize("model", ["sphere", "local spheres", "shell", "head shape"])
def test_every_head_model(info, model):
    scalp = np.array([point["r"] for point in info["dig"][3:]])
    options = {
        "sphere": {"bem": scenes.head().bem},
        "local spheres": {"bem": mr.LocalSpheres.fit(mr.Grad.from_info(info), scalp)},
        "shell": {"bem": mr.SingleShell(scenes.head("bem").bem["surfs"][0]["rr"])},
        "head shape": {"headshape": scalp},
    }[model]
    op = mr.make_realignment(moved(info), info, n_dipoles=500, **options)
    assert len(np.unique(op.source_pos, axis=0)) == 500
    assert error(op.apply(evoked(moved(info))), evoked(info)) < 0.05


@pytest.mark.parametrize("kept", ["nothing", "face"])
def test_missing_head_shape(info, kept, caplog):
    source = evoked(moved(info))
    face = [p for p in info["dig"] if p["r"][1] > 0.07 or p["kind"] == 1]
    with source.info._unlock():
        source.info["dig"] = face if kept == "face" else None
    with mne.utils.catch_logging("info") as log:
        out = mr.realign(source, info)
    assert "too few head-shape points" in log.getvalue()
    assert error(out, evoked(info)) < 0.04


@pytest.mark.parametrize(
    ("array", "size"), [("opm", 1.0), ("opm", 0.7), ("helmet", 0.7)]
)
@pytest.mark.parametrize("digitised", [True, False])
def test_small_heads_and_opms(array, size, digitised):
    info = (
        scenes.opm_info(size) if array == "opm" else scenes.head(size=size).make_info()
    )
    if not digitised:
        with info._unlock():
            info["dig"] = None
    start = moved(info, (0, 0, 0.002), (0, 0.02, 0.05))
    source, truth = evoked(start, size=size), evoked(info, size=size)
    op = mr.make_realignment(start, info)
    assert error(op.apply(source), truth) < error(source, truth) / 2.5
    sensors = mr.Grad.from_info(info).chanpos
    nearest = sensors[
        np.linalg.norm(op.source_pos[:, None] - sensors, axis=2).argmin(1)
    ]
    middle = op.source_pos.mean(axis=0)
    assert (
        np.linalg.norm(op.source_pos - middle, axis=1)
        < np.linalg.norm(nearest - middle, axis=1)
    ).all()


def test_bad_channels_are_reconstructed(info):
    source, truth = evoked(moved(info)), evoked(info)
    source.info["bads"] = info["ch_names"][30:33]
    source.data[30:33] = np.nan
    out = mr.realign(source, info)
    assert out.info["bads"] == []
    assert error(out, truth) < 0.03
    assert error(*(x.pick(range(30, 33)) for x in (out, truth))) < 0.2
    source.info["bads"] = []
    with pytest.raises(ValueError, match=f"{info.ch_names[30]}.*Mark them as bad"):
        mr.realign(source, info)


def test_magnetometers_from_picked_gradiometers(info):
    op = mr.make_realignment(moved(info), info, picks="grad")
    assert op.matrix.shape == (306, 204)
    source, truth = evoked(moved(info)), evoked(info)
    for kind in ("grad", "mag"):
        before, after, wanted = (
            x.copy().pick(kind) for x in (source, op.apply(source), truth)
        )
        assert error(after, wanted) < error(before, wanted) / (
            6 if kind == "grad" else 2
        )
    assert op.noise_gain_by_type["mag"] < 2


def test_a_uniform_field_is_left_alone(info):
    room = np.array([ch["loc"][11] * (ch["coil_type"] == 3024) for ch in info["chs"]])[
        :, None
    ]
    change = (mr.make_realignment(moved(info), info)(room) - room) / scenes.levels(info)
    assert np.linalg.norm(change) < 0.02 * np.linalg.norm(room / scenes.levels(info))


def test_noise_cov_spares_the_neighbours_of_a_noisy_channel(info):
    cov = mne.make_ad_hoc_cov(info)
    cov.data[100] *= 1e4
    plain, aware = (
        mr.make_realignment(moved(info), info, noise_cov=c) for c in (None, cov)
    )
    spread = [
        np.linalg.norm(np.delete(op.matrix / scenes.levels(info), 100, 0)[:, 100])
        for op in (plain, aware)
    ]
    assert spread[1] < spread[0] / 20
    assert error(aware.apply(evoked(moved(info))), evoked(info)) < 0.03


@pytest.mark.parametrize("grade", [0, 3])
def test_compensation(grade):
    info = scenes.compensated_info()
    target = (
        mne.io.RawArray(np.zeros((157, 2)), info)
        .apply_gradient_compensation(grade)
        .info
    )
    source = evoked(moved(info))
    source.data[151:] = 1e-9  # drift on the references
    out = mr.realign(source, target)
    assert out.compensation_grade == grade
    assert error(out, evoked(target)) < 0.05
    assert error(out, evoked(out.info)) < 0.05
    if grade == 3:
        assert_allclose(out.get_data("ref_meg"), 1e-9)


def test_references_are_predicted_for_a_compensated_destination(info):
    target = scenes.compensated_info()
    out = mr.realign(mne.io.RawArray(evoked(info).data, info), target)
    assert error(out, evoked(target)) < 0.03
    assert (
        error(
            out.apply_gradient_compensation(0),
            evoked(scenes.head().make_info("ctf151")),
        )
        < 0.03
    )


def test_a_montage_in_the_source_is_followed(info):
    vector = scenes.head().fields(info, [[0.03, 0.085, 0]], [[0, 0, 1]])  # an eye
    vector /= scenes.levels(info)
    montage = (
        np.eye(306)
        - scenes.levels(info)
        * (vector @ vector.T)
        / np.sum(vector**2)
        / scenes.levels(info).T
    )
    source, truth = evoked(moved(info)), evoked(info)
    source.data, truth.data = montage @ source.data, montage @ truth.data
    grad = mr.Grad.from_info(source.info).apply_montage(montage, info["ch_names"])
    aware, naive = (
        mr.realign(source, info["dev_head_t"], source=s) for s in (grad, None)
    )
    assert error(aware, truth) < error(naive, truth) / 3


def test_warnings_carry_the_figure(info):
    too_high = mne.Transform("head", "mri", mne.transforms.translation(z=0.03))
    with pytest.warns(RuntimeWarning, match=r"head model lies \d+ mm from"):
        mr.make_realignment(info, info, bem=scenes.head("bem").bem, trans=too_high)
    with pytest.warns(RuntimeWarning, match="Large movement: 30 mm"):
        mr.make_realignment(moved(info, (0, 0, 0.03), (0, 0, 0)), info, reg=1e-3)
    with pytest.warns(RuntimeWarning, match=r"Poor coverage.*\d+%"):
        mr.make_realignment(info, info, picks=range(60))
    with pytest.warns(RuntimeWarning, match=r"High noise gain.* \d+\.\d times"):
        mr.make_realignment(moved(info), info, reg=1e-9)


def test_errors_name_the_cause(info):
    position = info["dev_head_t"]["trans"]
    in_mm = position.copy()
    in_mm[:3, 3] *= 1000
    for destination, options, message in [
        (mne.Transform("head", "mri"), {}, "from MEG device to head"),
        (in_mm, {}, "in metres"),
        (np.linalg.inv(position), {}, "device to head"),
        (2 * position, {}, "scales"),
        (moved(info, (0, 0, 0), (0, 0, np.pi / 2)), {}, "same axes"),
        (mne.create_info(["Cz"], 100.0, "eeg"), {}, "no MEG channels"),
        ([info, "ctf151"], {}, "no mean"),
        ("mean", {}, "several recordings"),
        (info, {"inward_shift": 25}, "in metres"),
        (info, {"n_dipoles": 10**9}, "n_dipoles"),
        (info, {"bem": scenes.head("bem").bem}, "trans"),
        (info, {"picks": ["MEG 9999"]}, "MEG 9999"),
        (info, {"reg": -1}, "reg"),
        (info, {"prune_ratio": 0.1}, "knosche"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.make_realignment(info, destination, **options)
    with pytest.raises(FileNotFoundError, match="ctf275"):
        mr.make_realignment(info, "ctf257")
    stripped = evoked(scenes.compensated_info()).pick("mag", verbose="error")
    with pytest.raises(ValueError, match="reference channels that are missing"):
        mr.realign(stripped, "neuromag")
