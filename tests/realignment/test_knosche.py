"""FieldTrip's numbers, without its faults."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import mne_realign as mr
from mne_realign.movement.tracking._fiducial_channels import NAMES

CASES = [
    "a_ctf151_sphere",
    "b_ctf151_to_ctf275",
    "c_singleshell",
    "d_localspheres",
    "e_neuromag306",
    "f_three_templates",
    "g_headshape",
    "i_g3br",
    "j_missing_channels",
]


def arguments(case, **changes):
    template = case["template"]
    several = isinstance(template, list | np.ndarray)
    return {
        "destination": [mr.Grad.from_dict(t) for t in template]
        if several
        else mr.Grad.from_dict(template),
        "method": "knosche",
        "bem": case["headmodel"],
        "inward_shift": case["cfg"]["inwardshift"],
        "headshape": case["cfg"].get("headshape"),
    } | changes


def operator(case, **changes):
    return mr.make_realignment(
        mr.Grad.from_dict(case["grad"]),
        picks=list(case["label_in"]),
        **arguments(case, **changes),
    )


def assert_parity(found, wanted):
    assert np.linalg.norm(found - wanted) < 1e-9 * np.linalg.norm(wanted)


@pytest.mark.filterwarnings("ignore:High noise gain")
@pytest.mark.parametrize("name", CASES)
def test_reference_cases(fieldtrip, name):
    case = fieldtrip(f"realign_{name}")
    op = operator(case)
    assert (op.ch_names_in, op.ch_names_out) == (
        list(case["label_in"]),
        list(case["label_out"]),
    )
    assert KDTree(op.source_pos).query(case["source_pos"])[0].max() < 1e-12
    assert_parity(op(case["data_in"]), case["data_out"])
    assert op.rank == case["rank_in"]
    if "ctf275" not in name:
        assert_allclose(op.verify(case["data_in"]), case["rv_full"], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:High noise gain")
def test_tolerances_and_bare_points(fieldtrip):
    case, variants = (
        fieldtrip("realign_a_ctf151_sphere"),
        fieldtrip("realign_a_variants"),
    )
    for index, ratio in enumerate(variants["tolerance"]):
        assert_parity(
            operator(case, prune_ratio=ratio)(case["data_in"]),
            variants["data_out_tolerance"][..., index],
        )
    op = operator(case, headshape=variants["headshape_points"])
    assert_parity(op(case["data_in"]), variants["data_out_headshape_points"])


def test_per_trial_in_any_channel_order(fieldtrip):
    case = fieldtrip("realign_h_per_trial")
    label, trials = (
        list(case["label_in"])[::-1],
        case["data_in"][::-1].transpose(2, 0, 1),
    )
    wanted = case["data_out"].transpose(2, 0, 1)
    struct = {
        "label": label,
        "trial": list(trials),
        "time": [np.arange(10.0)] * 3,
        "grad": case["grad"],
    }
    out = mr.realign_fieldtrip(struct, **arguments(case))
    assert_parity(np.array(list(out["trial"][0]))[:, :151], wanted[:, :151])

    info = mne.create_info(
        label, 100.0, ["misc" if name in NAMES else "mag" for name in label]
    )
    epochs = mne.EpochsArray(
        trials, info, np.array([[100 * k, 0, 1] for k in range(3)])
    )
    out = mr.realign(epochs, source=mr.Grad.from_dict(case["grad"]), **arguments(case))
    assert_parity(out.get_data(list(case["label_out"][:151])), wanted[:, :151])
    assert_allclose(out.get_data(NAMES), epochs.get_data(NAMES))


@pytest.mark.filterwarnings("ignore:High noise gain")
def test_head_model_in_centimetres(fieldtrip):
    case = fieldtrip("realign_e_neuromag306")
    sphere = case["headmodel"]
    in_cm = sphere | {"o": 100 * sphere["o"], "r": 100 * sphere["r"], "unit": "cm"}
    assert_parity(operator(case, bem=in_cm)(case["data_in"]), case["data_out"])


def test_against_a_plain_pseudo_inverse_of_mnes_forward():
    info = scenes.head().make_info("ctf151")
    target, sphere = scenes.moved(info), mne.make_sphere_model((0, 0.01, 0.04), 0.08)
    op = mr.make_realignment(
        info, target, method="knosche", bem=sphere, n_dipoles=162, prune_ratio=1e-2
    )
    assert op.source_pos.shape == (162, 3)
    src = mne.setup_volume_source_space(pos={"rr": op.source_pos, "nn": op.source_pos})
    old, new = (
        mne.make_forward_solution(i, None, src, sphere)["sol"]["data"]
        for i in (info, target)
    )
    plain = new @ np.linalg.pinv(old, 1e-2)
    assert np.linalg.norm(op.matrix - plain) < 0.01 * np.linalg.norm(plain)


def test_fiducials_that_move_within_a_trial_draw_a_warning(info):
    grad = mr.Grad.from_info(info).to_coordsys("ctf")
    fiducials = np.outer([0.1, 0, 0, 0, 0.07, 0, 0, -0.07, 0], np.ones(60))
    fiducials[2, 30:] = 0.005
    evoked = scenes.evoked(info)
    struct = {
        "label": grad.label + NAMES,
        "avg": np.vstack([evoked.data, fiducials]),
        "time": evoked.times,
        "grad": grad.to_dict(),
    }
    with pytest.warns(RuntimeWarning, match="5 mm within a trial"):
        out = mr.realign_fieldtrip(struct, grad)
    assert_allclose(out["avg"][:306], evoked.data, atol=1e-18)
