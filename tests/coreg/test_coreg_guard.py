import cortex_scenes as scenes
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.coreg import _guard
from mne_realign.coreg._anatomy import as_conductor
from mne_realign.coreg._posterior import Posterior, start_deviations
from mne_realign.coreg._search import Estimate

OFFSETS = 0.06 * np.vstack([np.eye(3), -np.eye(3)])
FIDUCIALS = start_deviations("fiducials")


def test_a_well_seen_shift_moves_and_a_weakly_seen_turn_stays():
    pose, errors = np.array([4.0, 0, 0, 0, 0, 4]), np.array([0.3] * 5 + [5.0])
    found = Posterior.of(pose, np.diag(errors**2), start_deviations("headshape"))
    assert found.mean[0] > 3.7
    assert abs(found.mean[5]) < 0.2
    assert_allclose(found.uncertainty(found.mean)[0], 0.35, atol=0.1)
    assert found.risk(found.mean, OFFSETS) < 0.01


def test_a_better_start_moves_less_unless_the_data_refute_it():
    def moved(pose, error, start):
        found = Posterior.of(
            np.full(6, pose), error**2 * np.eye(6), start_deviations(start)
        )
        return found.mean[0] / pose

    assert moved(1.5, 1.5, "headcast") < 0.5 * moved(1.5, 1.5, "fiducials")
    assert moved(3.0, 0.3, "headcast") > 0.9
    assert moved(1.5, 1.5, (0.0005, 0.4)) == pytest.approx(moved(1.5, 1.5, "headcast"))


def test_errors_and_risk_come_true_on_average():
    rng, squares, harms, risks = np.random.default_rng(0), [], [], []
    for _ in range(300):
        truth = FIDUCIALS * 2 ** rng.normal(0, 1.3) * rng.standard_normal(6)
        pose = truth + 2 * rng.choice([1, 2], p=[0.85, 0.15]) * rng.standard_normal(6)
        found = Posterior.of(pose, 4 * np.eye(6), FIDUCIALS)
        squares.append(((found.mean - truth) / found.uncertainty(found.mean)) ** 2)
        after, before = (
            np.linalg.norm(
                p[:3] + np.cross(np.radians(p[3:]), 1e3 * OFFSETS), axis=1
            ).mean()
            for p in (truth - pose, truth)
        )
        harms.append(after > before + 0.5)
        risks.append(found.risk(pose, OFFSETS))
    assert_allclose(np.mean(squares), 1, atol=0.2)
    assert_allclose(np.mean(risks), np.mean(harms), atol=0.08)


def checks(
    sampling=0.1, regional=0.1, halves=(), margin=1.0, misfit=0, minutes=2, shift=4
):
    unit = np.eye(6)
    estimate = Estimate(
        shift * unit[0],
        0.02 * unit,
        sampling * unit,
        regional * unit,
        halves,
        misfit,
        *[None] * 4,
    )
    return _guard.check(
        estimate, [np.array([margin])] * 2, minutes, OFFSETS, np.zeros(6)
    )


def test_halves_that_disagree_widen_the_error():
    assert checks(halves=np.outer([0.5, -0.5], np.eye(6)[0])).error == checks().error
    apart = checks(halves=np.outer([3, -3], np.eye(6)[0]))
    assert_allclose([apart.halves_apart, apart.error], [0.006, 0.003])


@pytest.mark.parametrize(
    "doubt", [{"margin": 0.01}, {"regional": 1.0, "margin": 0.2}, {"misfit": 0.001}]
)
def test_a_doubtful_cortex_widens_the_error(doubt):
    assert checks().cortex_confirmed
    found = checks(**doubt)
    assert not found.cortex_confirmed
    assert found.error > 0.003
    assert "this person's own" in _guard.objection(found, 0.3)


def test_a_start_is_kept_unless_the_data_refute_it_at_little_risk():
    assert _guard.objection(checks(), 0.01) is None
    assert "30% chance" in _guard.objection(checks(), 0.3)
    assert "not clearly contradict" in _guard.objection(checks(shift=1.5), 0.01)


def test_only_a_hull_or_a_sphere_adds_to_the_error(study, tmp_path):
    skull, info = scenes.bem()["surfs"][0], mne.io.read_info(study / "rest_raw.fif")
    hull = mr.make_sam_atlas(
        "ABCD", scenes.TRUE, info, tmp_path, subjects_dir=study / "subjects"
    )[1]
    own, convex, sphere = (
        _guard.conductor_errors(as_conductor(bem, info, np.eye(4)))[2]
        for bem in (skull, hull, mr.SingleSphere([0, 0, 0.04]))
    )
    assert 0 == own < convex < sphere


def test_the_minutes_advised_give_a_good_error():
    assert checks().minutes_needed == 0
    weak = checks(1.0, 1.0)
    lasting, shorter = 2 * (0.0007 / weak.error) ** 2, 2 / weak.minutes_needed
    longer = checks((2 - lasting) * shorter, lasting)
    assert_allclose(longer.error, _guard.GOOD_ERROR, rtol=0.01)
    assert "minutes of such data" in _guard.objection(weak, 0.3)
    assert np.isinf(checks(20.0, 20.0).minutes_needed)
    assert np.isinf(checks(0.01, 2.0).minutes_needed)  # more samples would not help


def test_strong_sources_may_disagree_if_the_margin_grows_with_them():
    assert checks(regional=0.8, margin=0.3).cortex_confirmed
    assert not checks(regional=0.8, margin=0.12).cortex_confirmed
