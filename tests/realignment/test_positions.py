"""A position or frame that nobody measured is never believed."""

import shutil

import meg_scenes as scenes
import mne
import numpy as np
import pymatreader
import pytest
import vendor_scenes as vendors
from meg_scenes import error, evoked, moved
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign._geometry import rigid
from mne_realign.sensors._info import places_of


def unplaced(info):
    info = info.copy()
    info["dev_head_t"] = mne.Transform("meg", "head")
    return info


def with_noise(info):
    out = evoked(info)
    out.data += 2e-14 * np.random.default_rng(0).standard_normal(out.data.shape)
    return out


def session(info, shift=(0, 0, 0), turn=(0, 0, 0)):
    """The same worn array put on again: its channels move, and dev_head_t stays."""
    motion = moved(info, shift, turn)["dev_head_t"]["trans"]
    info = info.copy()
    for ch in info["chs"]:
        ch["loc"] = (ch["loc"].reshape(4, 3) @ motion[:3, :3].T).ravel()
        ch["loc"][:3] += motion[:3, 3]
    return info


@pytest.mark.parametrize("system", ["neuromag", "ctf151"])
def test_the_identity_is_refused_on_a_helmet(system):
    info = scenes.head().make_info(system)
    for source, destination in [
        (unplaced(info), info),
        (info, unplaced(info)),
        (info, np.eye(4)),
        (info, [info, unplaced(info)]),
    ]:
        with pytest.raises(ValueError, match=r"is the identity.*trust_position=True"):
            mr.make_realignment(source, destination)
    with pytest.raises(ValueError, match="is the identity"):
        mr.realign([evoked(info), evoked(unplaced(info))], "mean")
    assert mr.make_realignment(*[unplaced(info)] * 2, trust_position=True).distance == 0


def test_sensors_in_the_head_frame_need_no_transform(info):
    in_head = mr.Grad.from_info(info).to_info()
    assert error(mr.realign(evoked(in_head), moved(info)), evoked(moved(info))) < 0.05


def test_readers_placeholders_are_refused_with_their_remedy(data):
    for raw, remedy in [
        (mne.io.read_raw_kit(data / "kit/test.sqd"), "marker"),
        (vendors.read_4d(data, head_shape=None), "hs_file"),
        (vendors.read_4d(data, convert=False), "convert=True"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            mr.realign(raw, "neuromag")


@pytest.mark.parametrize("depth", [-27, -21])
def test_ctf_default_coils_are_refused(data, tmp_path, depth):
    folder = tmp_path / "somMDYO-18av.ds"
    shutil.copytree(data / "ctf" / folder.name, folder, copy_function=shutil.copyfile)
    side = 5.65685
    dewar = [(side, side, depth), (-side, side, depth), (side, -side, depth)]
    blocks = [
        f"{state} {coil} coil position relative to {frame} (cm):\n"
        f"\tx = {x}\n\ty = {y}\n\tz = {z}\n"
        for state, frame, places in [
            ("standard", "dewar", dewar),
            ("measured", "dewar", dewar),
            ("measured", "head", [(8, 0, 0), (0, 8, 0), (0, -8, 0)]),
        ]
        for coil, (x, y, z) in zip(
            ("nasion", "left ear", "right ear"), places, strict=True
        )
    ]
    (folder / "somMDYO-18av.hc").write_text("".join(blocks))
    room, run = map(mne.io.read_raw_ctf, (folder, data / "ctf" / folder.name))
    for source, destination in ((room, run), (run, room)):
        with pytest.raises(ValueError, match="default coil places"):
            mr.realign(source, destination)
    out = mr.realign(room, moved(run.info), source=run)  # as an empty room, it is fine
    assert out.info["dev_head_t"] == moved(run.info)["dev_head_t"]


def test_that_height_may_be_chosen():
    info = scenes.head().make_info("ctf151")
    info["dev_head_t"]["trans"] = rigid(np.eye(3), [0, 0.002, 0.075])
    out = mr.realign([evoked(info)], (0, 0, 0.08))[0]
    assert mr.make_realignment(out, info).distance < 0.006


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
@pytest.mark.parametrize("coordsys", ["ctf", "neuromag"])
@pytest.mark.parametrize("named", [True, False])
def test_a_grad_shows_its_axes(system, coordsys, named):
    grad = mr.Grad.from_info(scenes.head().make_info(system), accuracy="normal")
    struct = grad.to_coordsys(coordsys).to_dict()
    del struct["coordsys"]
    if not named:
        struct["label"] = [f"A{k}" for k in range(len(grad.label))]
    assert mr.Grad.from_dict(struct).coordsys == coordsys


def test_axes_that_do_not_show_draw_a_warning():
    info = scenes.opm_info()
    struct = mr.Grad.from_info(info).pick(info["ch_names"][::2]).to_dict()
    del struct["coordsys"]
    with pytest.warns(RuntimeWarning, match="destination's grad states no frame"):
        mr.make_realignment(info, mr.Grad.from_dict(struct))


def test_old_fieldtrip_ctf(data):
    grad = mr.read_grad(data / "fieldtrip/old_version.mat")
    assert (grad.coordsys, len(grad.meg_label)) == ("ctf", 151)


@pytest.mark.parametrize("system", ["neuromag", "ctf"])
def test_what_mnes_fieldtrip_reader_imports(data, system):
    fname = data / f"fieldtrip/{system}_averaged_v7.mat"
    with mne.use_log_level("ERROR"):
        imported = mne.read_evoked_fieldtrip(fname, None)
    with pytest.raises(ValueError, match=r"source=read_grad"):
        mr.realign(imported, "ctf151")
    grad = mr.read_grad(fname)
    grad = (
        grad.pick([name for name in grad.label if name in imported.ch_names])
        if system == "neuromag"
        else grad
    )
    struct = pymatreader.read_mat(fname)["data"]
    with mne.use_log_level("ERROR"):
        wanted = mr.realign_fieldtrip(struct, "ctf151")["avg"][:151]
        found = mr.realign(imported, "ctf151", source=grad).get_data("meg")
    assert np.linalg.norm(found - wanted) < 1e-3 * np.linalg.norm(wanted)


@pytest.mark.parametrize("turn", [0.02, 0.12])
def test_opm_sessions_are_averaged_by_their_sensors(turn):
    middle = scenes.opm_info()
    infos = [session(middle, turn=(0, 0, sign * turn)) for sign in (1, -1)]
    for info, depth in zip(infos, (0.002, -0.002), strict=True):
        info["chs"][0]["loc"][:3] += depth * info["chs"][0]["loc"][9:]
    runs = [evoked(info) for info in infos]
    for outs in (mr.realign(runs, "mean"), mr.realign(runs[::-1], "mean")):
        for out in outs:
            assert_allclose(
                places_of(out.info["chs"]), places_of(middle["chs"]), atol=1e-4
            )
            assert error(out, evoked(middle)) < error(runs[0], evoked(middle)) / 2
    assert mr.make_realignment(*infos).angle == pytest.approx(2 * turn, rel=0.01)


def test_an_operator_refuses_another_opm_session():
    first = scenes.opm_info()
    second = session(first, shift=(0.001, 0, 0))
    op = mr.make_realignment(first, second)
    for wrong in (evoked(second), op.apply(evoked(first))):
        with pytest.raises(ValueError, match=r"1\.0 mm.*another session"):
            op.apply(wrong)


def test_opms_in_a_frame_of_their_own_draw_a_warning():
    info = session(scenes.opm_info(), shift=(0, 0, -0.04))
    with info._unlock():
        info["dig"] = None
    with pytest.warns(RuntimeWarning) as said:
        mr.make_realignment(info, "neuromag")
    assert "Coregister the sensors" in str(said[0].message)
    mr.make_realignment(info, session(info, shift=(0, 0, 0.002)))


def test_a_sensor_that_was_turned_in_its_slot_is_another():
    first, second = scenes.opm_info(), scenes.opm_info()
    second["chs"][5]["loc"][6:] *= -1
    out = mr.realign(with_noise(first), second)
    assert np.corrcoef(out.data[5], evoked(second).data[5])[0, 1] > 0.9


def test_channels_without_a_position_are_left_out():
    info = scenes.opm_info()
    source, names = with_noise(info), info["ch_names"]
    source.info["chs"][0]["loc"][:] = np.nan
    with pytest.warns(RuntimeWarning, match="without a position are left out: S0"):
        assert mr.realign(source, source).ch_names == names[1:]
    rebuilt = mr.realign(source, info, picks=names[1:])
    assert error(rebuilt, evoked(info)) < 0.05
    source.info["bads"] = ["S0"]
    assert_allclose(mr.realign(source, info).data, rebuilt.data)
    assert mr.realign([source, source], "mean")[0].ch_names == names[1:]
    assert mr.Grad.from_info(source.info).label == names[1:]


def test_a_wrong_source_is_named(info):
    room = evoked(info)
    room.info["dev_head_t"] = None
    stretched = info.copy()
    for ch in stretched["chs"]:
        ch["loc"][:3] *= 1.1
    for source, kind, message in [
        (scenes.head().make_info("ctf151"), ValueError, "source's 151 MEG channels"),
        (stretched, ValueError, "another sensor array than the source"),
        (mne.make_ad_hoc_cov(info), TypeError, "source must describe the sensors"),
    ]:
        with pytest.raises(kind, match=message):
            mr.realign(room, source if kind is ValueError else info, source=source)
    with pytest.raises(ValueError, match=r"another run.*without source="):
        mr.realign(evoked(moved(info)), info, source=info)


def test_a_file_is_a_destination_by_its_content(info, tmp_path):
    goal, fname = moved(info)["dev_head_t"], tmp_path / "goal.fif"
    mne.write_trans(fname, goal, verbose="error")
    assert_allclose(
        mr.make_realignment(info, fname).info["dev_head_t"]["trans"],
        goal["trans"],
        atol=1e-6,
    )
    mne.write_trans(
        fname, mne.Transform("head", "mri"), overwrite=True, verbose="error"
    )
    with pytest.raises(ValueError, match=r"goal\.fif.*device to head"):
        mr.make_realignment(info, fname)
