"""The utilities match channel names by the same rule as realignment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr
from mne_realign._names import find_name


def squeezed(name):
    return name.replace(" ", "").lower()


@pytest.mark.parametrize(
    ("word", "names", "found"),
    [
        ("meg0113", ["MEG 0112", "MEG 0113"], "MEG 0113"),
        ("MLC11", ["MLC11-2908"], "MLC11-2908"),
        ("MLC11-606", ["MLC11-2908"], "MLC11-2908"),
        ("FP1", ["Fp1", "FP1"], "FP1"),
        ("fp1", ["Fp1", "FP1"], None),
        ("EEG-002", ["EEG-001"], None),
        ("A1-2", ["A1-3"], None),
    ],
)
def test_the_rule(word, names, found):
    assert find_name(word, names) == found


def test_edits_and_derivations(evoked):
    name, before = evoked.ch_names[0], evoked.data[0].copy()
    word = squeezed(name)
    assert word != name
    assert mr.mark_bad_channels(evoked, word).info["bads"] == [name]
    assert_allclose(mr.change_baselines(evoked, {word: 1.0}).data[0], before - 1)
    derived = mr.apply_derivations(evoked, mr.Derivations({"x": {word: 2}}))
    assert_allclose(derived.data[-1], 2 * evoked.data[0])
    assert mr.rename_channels(evoked, {word: "new"}).ch_names[0] == "new"


def test_covariances_and_projectors(fwd, cov):
    other = cov.copy()
    other["names"] = [squeezed(name) for name in cov.ch_names]
    one, two = (mr.simu(fwd, "all", noise_cov=c, rng=0).data for c in (cov, other))
    assert_array_equal(one, two)
    options = {"ch_type": "grad", "bads": cov.ch_names[:1], "info": fwd["info"]}
    one, two = (
        mr.sensitivity_map(fwd, mode=6, projs=mr.cov2proj(c, 1, **options)).data
        for c in (cov, other)
    )
    assert_array_equal(one, two)
    assert np.min(one) < 1
