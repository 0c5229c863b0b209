import meg_scenes as scenes
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import savemat

import mne_realign as mr
from mne_realign._geometry import guess_unit
from mne_realign._names import find_names


def our_fields(grad, conductor="sphere"):
    head, (pos, ori) = scenes.head(conductor), scenes.dipoles()
    gain = mr.compute_lead_field(
        grad.pick(grad.meg_label), pos, head.bem, trans=head.trans
    )
    return np.einsum("cvk,vk->cv", gain.reshape(len(gain), -1, 3), ori)


def assert_same(found, wanted, tolerance=1e-5):
    assert np.linalg.norm(found - wanted) < tolerance * np.linalg.norm(wanted)


@pytest.mark.parametrize("coil_type", [3012, 3022, 3024, 4001, 4002, 5001, 6001, 8002])
def test_coil_types_match_mne(info, coil_type):
    info = mne.pick_info(info, range(0, 306, 9))
    for ch in info["chs"]:
        ch["coil_type"] = coil_type
    assert_same(
        our_fields(mr.Grad.from_info(info)),
        scenes.head().fields(info, *scenes.dipoles()),
    )


@pytest.mark.parametrize(("grade", "conductor"), [(3, "bem"), (101, "sphere")])
def test_compensation_matches_mne(grade, conductor):
    info = scenes.compensated_info(grade)
    grad = mr.Grad.from_info(info)
    assert grad.chantype[-1] == "refmag"
    assert_same(
        our_fields(grad, conductor),
        scenes.head(conductor).fields(info, *scenes.dipoles()),
    )


@pytest.mark.parametrize(
    "name", ["ctf/somMDYO-18av.ds", "4d/exported4D_linux_raw.fif", "kit/*.con"]
)
def test_real_arrays_match_mne(data, name):
    info = mne.io.read_raw(next(data.glob(name)), verbose="error").info
    pos, sphere = scenes.dipoles()[0] * 0.6, mne.make_sphere_model((0, 0, 0.03), None)
    src = mne.setup_volume_source_space(pos={"rr": pos, "nn": scenes.dipoles()[1]})
    fwd = mne.make_forward_solution(
        info, None, src, sphere, eeg=False, ignore_ref="kit" in name
    )
    assert_same(
        mr.compute_lead_field(mr.Grad.from_info(info).pick(fwd.ch_names), pos, sphere),
        fwd["sol"]["data"],
    )


def test_tra_follows_applied_ssp_only(info):
    evoked = scenes.evoked(info).add_proj(scenes.room_projector(info))
    for _ in range(2):
        assert_same(
            our_fields(mr.Grad.from_info(evoked.info)) @ scenes.moments(),
            evoked.data,
            1e-6,
        )
        evoked.apply_proj()


def test_tra_follows_ica(info):
    raw = scenes.recording(info).pick("meg")
    with raw.info._unlock():
        raw.info["highpass"] = 1.0
    ica = mne.preprocessing.ICA(3, method="infomax", max_iter=5, random_state=0).fit(
        raw, verbose="error"
    )
    ica.exclude = [0]
    cleaned = ica.apply(raw.copy()).get_data()
    modelled = our_fields(mr.Grad.from_info(info).apply_ica(ica)) @ scenes.moments(600)
    assert_same(np.diff(modelled), np.diff(cleaned))
    assert np.linalg.norm(cleaned - raw.get_data()) > 0.05 * np.linalg.norm(cleaned)


def test_montage_makes_new_channels(info):
    grad = mr.Grad.from_info(info)
    names = ["MEG0111", "MEG0121"]
    planar = grad.apply_montage([[30, -30]], names, ["slope"], chantype="megplanar")
    assert planar.label[0] == "slope"
    assert len(planar.label) == 305
    assert_allclose(planar.chanpos[0], grad.pick(names).chanpos.mean(axis=0))
    assert_same(our_fields(planar)[0], [30, -30] @ our_fields(grad.pick(names)))
    with pytest.raises(ValueError, match="1 x 2"):
        grad.apply_montage(np.eye(2), names, ["slope"])


@pytest.mark.parametrize("unit", ["m", "dm", "cm", "mm"])
@pytest.mark.parametrize("old_form", [False, True])
def test_fieldtrip_round_trip(info, tmp_path, unit, old_form):
    grad = mr.Grad.from_info(info, accuracy="normal")
    in_ctf = grad.to_coordsys("ctf")
    assert_allclose(in_ctf.chanpos[:, 0], grad.chanpos[:, 1])
    in_ctf.save(tmp_path / "grad.mat", unit=unit)
    if old_form:
        new = in_ctf.to_dict(unit)
        old = {
            "pnt": new["coilpos"],
            "ori": new["coilori"],
            "tra": new["tra"],
            "label": new["label"],
            "type": "ctf",
        }
        savemat(tmp_path / "grad.mat", {"sens": old})
    read = mr.read_grad(tmp_path / "grad.mat").to_coordsys("neuromag")
    assert (read.label, read.chantype) == (grad.label, grad.chantype)
    assert_same(our_fields(read), our_fields(grad), 1e-12)


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_to_info_recovers_the_coils(system):
    info = scenes.head().make_info(system)
    rebuilt = mr.Grad.from_dict(mr.Grad.from_info(info).to_dict()).to_info()
    truth, found = (scenes.head().fields(i, *scenes.dipoles()) for i in (info, rebuilt))
    assert_same(found / scenes.levels(info), truth / scenes.levels(info), 0.003)


def test_fieldtrips_own_arrays(fieldtrip, data):
    neuromag = fieldtrip("grad_neuromag306_test_ave")
    in_cm, in_m = (
        mr.Grad.from_dict(neuromag[key]) for key in ("as_read", "as_read_si")
    )
    assert_allclose(in_cm.tra, in_m.tra)
    ours = mr.Grad.from_info(mne.io.read_info(data / "neuromag/test-ave.fif.gz"))
    assert_same(
        our_fields(mr.Grad.from_dict(neuromag["coilaccuracy2"])), our_fields(ours), 1e-4
    )
    # FieldTrip loses the balancing when it refines CTF's coils, and we must not.
    info = mne.io.read_raw_ctf(data / "ctf/somMDYO-18av.ds").info
    theirs = mr.Grad.from_dict(fieldtrip("grad_ctf151_somMDYO")["as_read"]).transform(
        info["ctf_head_t"]["trans"]
    )
    assert_same(our_fields(mr.Grad.from_info(info)), our_fields(theirs), 0.02)
    assert len(mr.read_elec(data / "fieldtrip/neuromag_epoched_v73.mat").label) == 60
    table = fieldtrip("unit_guess")
    assert list(map(guess_unit, table["size"])) == list(table["unit"])


def test_elec_without_tra_is_average_referenced(tmp_path):
    points = 90 * scenes.dipoles()[1]
    elec = mr.Elec.from_dict({"pnt": points, "label": [f"E{k}" for k in range(40)]})
    values = np.arange(40.0)
    assert_allclose(elec.tra @ values, values - values.mean(), atol=1e-12)
    elec.save(tmp_path / "elec.mat", unit="cm")
    assert_allclose(mr.read_elec(tmp_path / "elec.mat").elecpos, points / 1000)
    with pytest.raises(FileExistsError):
        elec.save(tmp_path / "elec.mat")


def test_opto_round_trip(tmp_path):
    struct = {
        "label": ["A", "B"],
        "optopos": [[0, 0, 9], [3, 0, 9], [0, 3, 9]],
        "unit": "cm",
        "tra": [[1, 1, 0], [1, 0, 1]],
        "optolabel": ["T", "R1", "R2"],
        "optotype": ["transmitter", "receiver", "receiver"],
        "wavelength": [760, 850],
        "transmits": [[1, 1], [0, 0], [0, 0]],
    }
    mr.Opto.from_dict(struct).save(tmp_path / "opto.mat", unit="mm")
    opto = mr.read_opto(tmp_path / "opto.mat")
    assert_allclose(opto.chanpos, [[0.015, 0, 0.09], [0, 0.015, 0.09]])
    assert opto.optolabel == struct["optolabel"]
    assert opto.transmits.tolist() == struct["transmits"]
    assert opto.wavelength.tolist() == [760, 850]


def test_bad_structures_are_named(info, tmp_path):
    struct = mr.Grad.from_info(info).to_dict()
    for change, message in [
        ({"unit": "inch"}, "length unit"),
        ({"tra": np.eye(3)}, "sizes disagree"),
        ({"label": ["A"] * 306}, "repeat"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.Grad.from_dict(struct | change)
    (tmp_path / "text.mat").write_text("not MATLAB")
    with pytest.raises(ValueError, match="not a readable MAT file"):
        mr.read_grad(tmp_path / "text.mat")


@given(
    st.permutations(range(12)),
    st.sampled_from(["", "-606", "-2908"]),
    st.sampled_from(["", " "]),
)
def test_names_match_in_any_order_and_spelling(order, suffix, space):
    names = [f"MLC{k:02}-4304" for k in range(12)]
    assert (
        find_names([f"MLC{space}{k:02}{suffix}" for k in order], names).tolist()
        == order
    )


def test_names_that_differ_only_in_suffix_stay_apart():
    assert find_names(["S-1", "S-3"], ["S-2", "S-1"]).tolist() == [1, -1]
