import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_realign._mackay import Family, learn_powers


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_true_powers_are_found(dtype):
    rng = np.random.default_rng(0)
    pairs, powers = rng.standard_normal((8, 2, 20)), np.array([9, 5, 2, 1, 0, 0, 0, 0])
    noise = rng.uniform(0.5, 2, 20)
    data = np.einsum("k,kia,kib->ab", powers, pairs, pairs) + np.diag(noise)
    families = [
        Family(pairs.astype(dtype), np.ones(8), least_share=0.05),
        Family(np.eye(20, dtype=dtype)[:, np.newaxis], np.ones(20)),
    ]
    model = learn_powers(data, families, 200, floor=0.25)
    assert_allclose(model.powers[0], powers, rtol=1e-3)
    assert_allclose(model.powers[1], noise - 0.25, rtol=1e-3)
    assert_allclose(sum(model.covariances) + 0.25 * np.eye(20), data, atol=0.01)


def test_a_step_follows_the_rule_and_then_the_constraint():
    rng = np.random.default_rng(0)
    patterns, data = rng.standard_normal((1500, 6)), np.cov(rng.random((6, 30)))
    filters = patterns @ np.linalg.inv(patterns.T @ patterns)
    factors = np.sum(filters @ data * filters, 1) / np.sum(filters * patterns, 1)
    family = Family(patterns[:, np.newaxis], np.ones(1500), 0.5, lambda w: w + 1)
    (powers,), (covariance,) = learn_powers(data, [family], 1)
    assert_allclose(powers, np.sqrt(factors) + 1)
    assert_allclose(covariance, patterns.T * powers @ patterns)
