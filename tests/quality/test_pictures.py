"""What the figures show."""

import re

import meg_scenes as scenes
import mne
import numpy as np
import pytest

import mne_realign as mr
from mne_realign.viz._instant import event_averages

SIDEWAYS = np.array([[0.0, 1.0, 0.0]])


def shown_time(fig):
    return float(re.search(r"at (\S+) s", fig.get_suptitle())[1])


def images(fig):
    return {ax.get_title(): ax.images[0] for ax in fig.axes if ax.images}


def pulse(times, at):
    return np.exp(-(((times - at) / 0.02) ** 2))


def left_dipole(info):
    field = scenes.head().fields(info, [[-0.05, 0.01, 0.07]], SIDEWAYS)
    return 2e-13 * field / np.abs(field).max()


@pytest.fixture
def ctf():
    return scenes.head().make_info("ctf151")


@pytest.mark.parametrize("kind", ["raw", "evoked"])
def test_the_brain_is_shown_and_not_the_loudest_artefact(ctf, kind):
    times, rng = np.arange(1000) / 200, np.random.default_rng(0)
    grad = mr.Grad.from_info(ctf)

    def artefact(place):  # the field of a magnetic pole, 20 times the brain's
        offsets = grad.coilpos - place
        flux = np.sum(offsets * grad.coilori, 1) / np.linalg.norm(offsets, axis=1) ** 3
        return 4e-12 * (grad.tra @ flux / np.abs(grad.tra @ flux).max())[:, None]

    data = left_dipole(ctf) * pulse(times, 2.25) + 1e-14 * rng.normal(size=(151, 1000))
    data += artefact([0.03, 0.08, -0.01]) * pulse(times, 0.75)  # an eye
    data += artefact([0, 0, -0.3]) * pulse(times, 1.25)  # the heart
    data[40] += 1e-11 * pulse(times, 3.25)
    if kind == "raw":
        data[:, 850:] += 1e-10 * rng.normal(size=(151, 1))  # a jump of all offsets
    before = (mne.io.RawArray if kind == "raw" else mne.EvokedArray)(data, ctf)
    fig = mr.viz.plot_topographies(before, before, show=False)
    assert shown_time(fig) == pytest.approx(2.25, abs=0.015)
    image = images(fig)["Before"]
    assert 120 < image.get_clim()[1] < 250  # fT
    left, right = np.array_split(np.nan_to_num(image.get_array().filled(0)), 2, axis=1)
    assert np.abs(left).max() > 3 * np.abs(right[:, 5:]).max()


def test_errors_are_drawn_on_the_fields_own_scale(ctf):
    before, truth = scenes.evoked(ctf), scenes.evoked(scenes.moved(ctf))
    after = mr.realign(before, truth.info)
    drawn = images(mr.viz.plot_topographies(before, after, reference=truth, show=False))
    size = {name: np.nanstd(image.get_array()) for name, image in drawn.items()}
    assert size["Error after"] < 0.3 * size["Error before"]
    assert size["After"] == pytest.approx(size["Reference"], rel=0.1)
    assert len({image.get_clim() for image in drawn.values()}) == 1
    with pytest.raises(ValueError, match="same times"):
        mr.viz.plot_topographies(before, after.crop(0, 0.1), show=False)


def test_a_recording_with_events_is_shown_by_its_average(ctf):
    times, onsets = np.arange(6000) / 200, np.arange(1, 29, 0.7)
    data = left_dipole(ctf) * sum(pulse(times, at + 0.1) for at in onsets)
    data += 2e-13 * np.random.default_rng(0).normal(size=data.shape)
    raw = mne.io.RawArray(data, ctf, 300)
    assert event_averages(raw, raw)[0] is raw
    raw.set_annotations(mne.Annotations(onsets, 0, r"$\tone$"))
    fig = mr.viz.plot_topographies(*event_averages(raw, raw), show=False)
    fig.canvas.draw()  # a name is no formula
    assert shown_time(fig) == pytest.approx(0.1, abs=0.011)
    assert r"mean of 40 events '$\tone$'" in fig.get_suptitle()


def test_a_moving_operator_is_drawn_at_its_mean_position(ctf):
    table = scenes.head_pos_table(ctf, [5, 6, 7], [0, 0.2, 0.4])
    op = mr.make_moving_realignment(scenes.recording(ctf), ctf, table)
    dots = mr.viz.plot_noise_gain(op, show=False).axes[0].collections[0]
    np.testing.assert_allclose(
        np.sort(dots.get_array()), np.sort(op.mean.channel_noise_gain)
    )
    above = mr.viz.plot_alignment(op, backend="matplotlib", show=False).axes[2]
    recorded, wanted = (c.get_offsets().mean(axis=0) for c in above.collections[:2])
    shift = 1e3 * (op.mean.geometry.sensors_out - op.mean.geometry.sensors_in).mean(0)
    np.testing.assert_allclose(wanted - recorded, shift[:2], atol=0.01)
    assert np.linalg.norm(shift[:2]) > 1


def test_real_responses_are_found_beside_their_artefacts(data):
    # A heartbeat and MEG 2443 are louder than the auditory response.
    evoked = mne.read_evokeds(data / "neuromag/test-ave.fif.gz", 0)
    assert (
        0.06 < shown_time(mr.viz.plot_topographies(evoked, evoked, show=False)) < 0.13
    )
    # The offsets jump by 100 pT between this file's two trials.
    raw = mne.io.read_raw(data / "ctf/somMDYO-18av.ds")
    fig = mr.viz.plot_topographies(raw, raw, show=False)
    assert 0.065 < shown_time(fig) < 0.15  # the stimulus comes at 0.05 s
    assert images(fig)["Before"].get_clim()[1] < 200
