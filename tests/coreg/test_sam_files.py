from pathlib import Path

import cortex_scenes as scenes
import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.coreg.sam._files import ctf_to_head
from mne_realign.coreg.sam._parameters import Parameters, Setting
from mne_realign.coreg.sam._run import _search_settings

DATASET = "ABCD_rest_20190101_01.ds"
# SAM's rotation for psi, theta, phi = 0.1, 0.2, 0.3.
TURN = np.array(
    [
        [0.975170, 0.153792, -0.159345],
        [-0.097843, 0.944702, 0.312992],
        [0.198669, -0.289629, 0.936293],
    ]
)


@pytest.fixture(params=["made up", "real"])
def ctf(request, study):
    if request.param == "real":
        return mne.io.read_raw_ctf(
            request.getfixturevalue("data") / "ctf/somMDYO-18av.ds"
        ).info
    return mne.io.read_raw_ctf(study / DATASET).info


def test_sensors_land_where_sam_puts_them(ctf, tmp_path):
    path = tmp_path / "Transform.xfm"
    path.write_text("0.001 -0.002 0.003\n0.1 0.2 0.3\n")
    correction, moved = mr.read_sam_transform(path, ctf), ctf.copy()
    moved["dev_head_t"] = mne.transforms.combine_transforms(
        ctf["dev_head_t"], correction, "meg", "head"
    )
    to_ctf = np.linalg.inv(ctf["ctf_head_t"]["trans"])
    before, after = (mr.Grad.from_info(info).transform(to_ctf) for info in (ctf, moved))
    assert_allclose(
        after.coilpos, before.coilpos @ TURN.T + [0.001, -0.002, 0.003], atol=1e-6
    )
    assert_allclose(after.coilori, before.coilori @ TURN.T, atol=2e-6)
    mr.write_sam_transform(path, correction, ctf, overwrite=True)
    assert_allclose(np.loadtxt(path), [0.001, -0.002, 0.003, 0.1, 0.2, 0.3], atol=1e-7)
    with pytest.raises(FileExistsError):
        mr.write_sam_transform(path, correction, ctf)
    with pytest.raises(ValueError, match="head to head"):
        mr.write_sam_transform(tmp_path / "other.xfm", scenes.START, ctf)


def test_fiducials_give_the_ctf_frame(ctf):
    expected = ctf["ctf_head_t"]["trans"]
    with ctf._unlock():
        ctf["ctf_head_t"] = None
        assert_allclose(ctf_to_head(ctf), expected, atol=1e-4)
        ctf["dig"] = None
    with pytest.raises(ValueError, match="fiducials"):
        ctf_to_head(ctf)


@pytest.mark.parametrize("name", ["atlas.txt", "atlas.gii"])
def test_atlas_and_hull(study, tmp_path, name):
    info = mne.io.read_raw_ctf(study / DATASET).info
    arguments = "ABCD", scenes.START, info, tmp_path / "mri"
    paths = mr.make_sam_atlas(*arguments, subjects_dir=study / "subjects", name=name)
    atlas, hull = mr.read_sam_atlas(paths[0]), mr.read_sam_hull(paths[1])
    to_mri = scenes.START["trans"] @ info["ctf_head_t"]["trans"]
    order = np.r_[2572:5124, 10:2562]  # the right first, and only the cortex label
    assert_allclose(
        apply_trans(to_mri, atlas["rr"]), scenes.cortex()["rr"][order], atol=2e-6
    )
    agreement = np.sum(atlas["nn"] @ to_mri[:3, :3].T * scenes.cortex()["nn"][order], 1)
    assert np.median(agreement) > 0.99
    assert_allclose(atlas["centroid"], atlas["rr"].mean(axis=0), atol=1e-6)
    assert (np.sum(hull["nn"] * (hull["rr"] - atlas["centroid"]), axis=1) > 0).all()
    assert (np.ptp(hull["rr"], axis=0) > np.ptp(atlas["rr"], axis=0)).all()
    if name == "atlas.txt":
        codes = np.loadtxt(paths[0])[:, 6]
        assert (set(codes[:2552]), set(codes[2552:])) == ({-1, -2}, {1, 2})
    else:
        first = nibabel.load(paths[0]).darrays[0]
        assert first.meta["AnatomicalStructurePrimary"] == "CortexRight"
        assert list(first.data) == list(range(10, 2562))
    with pytest.raises(FileExistsError):
        mr.make_sam_atlas(*arguments, subjects_dir=study / "subjects", name="new.txt")
    assert not (tmp_path / "mri/new.txt").exists()


def test_atlas_as_people_save_it(tmp_path):
    path = tmp_path / "atlas"
    path.write_text(
        "x y z\r\n\r\n 0,01\t0,02 0,03 0 0 2 -5 # one\r\n", encoding="utf-16"
    )
    atlas = mr.read_sam_atlas(path)
    assert_allclose([atlas["rr"][0], atlas["nn"][0]], [[0.01, 0.02, 0.03], [0, 0, 1]])


def read_transform(path):
    return mr.read_sam_transform(path, scenes.ctf_info())


@pytest.mark.parametrize(
    ("read", "name", "text", "message"),
    [
        (mr.read_sam_atlas, "a", "", "no vertices"),
        (mr.read_sam_atlas, "a", "10 20 30 0 0 1 1", "in metres"),
        (mr.read_sam_atlas, "a", "0 0 0 0 0 1 1\n0 0 0", "line 2"),
        (mr.read_sam_atlas, "a", "0 0 0 0 0 1 1\nnan 0 0 0 0 1 1", "line 2"),
        (mr.read_sam_atlas, "a.gii", "<GIFTI", "not a SAM atlas"),
        (mr.read_sam_atlas, "a.gii", "", "not a SAM atlas"),
        (mr.read_sam_hull, "h", "", "empty"),
        (mr.read_sam_hull, "h", "3\n0 0 0 0 0 1", "cut short"),
        (mr.read_sam_hull, "h", "1\n0 0 0 0 0 1\n1\n0 0 1", "corners"),
        (read_transform, "t", "1 0 0 0\n" * 4, "has six"),
        (read_transform, "t", "1 2 3 0 0 0", "metres and radians"),
    ],
)
def test_broken_files(tmp_path, read, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def parameters(text, dataset="data/ABCD_rest_2019_01_b", **given):
    Path("main.param").write_text(text)
    settings = [Setting(k, [v]) for k, v in (given | {"DataSet": dataset}).items()]
    return Parameters(settings, "main")


def test_the_first_value_wins(home, monkeypatch):
    keywords = ["AtlasName", "MRIDirectory", "HullName", "XformName", "MinZ"]
    keywords += ["MaxDot", "MinSNR", "Hz", "Order"]
    files = [
        "first",
        "second.param",
        "nested",
        ".samrc",
        ".coregrc",
        home / ".samrc",
        home / ".coregrc",
    ]
    for count, name in enumerate(files, 3):
        Path(name).write_text("".join(f"{k} {count}\n" for k in keywords[:count]))
    for name in files[:2]:  # included twice, which is no loop
        Path(name).write_text("%include nested\n" + Path(name).read_text())
    monkeypatch.setenv("mridir", "2")
    text = "%include first\n%include second\natlas x\nMRIDIR x\nNumVerts 1\nNumVerts 2"
    found = parameters(text, AtlasName="1")
    assert [found.text(keyword) for keyword in keywords] == list("123456789")
    assert found.text("NumVerts") == "1"


def test_units_and_other_programs(home):
    found = parameters(
        "Marker1 stim 0 1 TRUE\nXBounds -10 10\n"
        "MinZ 3,5 # cm\nInitDisp 4 mm\nMu +5\nPinv 2"
    )
    expected = {"min_z": 0.035, "init_displacement": 0.004, "mu": 15e-15, "pinv": 2}
    assert _search_settings(found, [16, 25]) == pytest.approx(expected, rel=1e-9, abs=0)
    assert "line 4: InitDisplacement has surplus" in found.notes[0]
    assert _search_settings(parameters("Mu *2"), [16, 25]) == {"mu_factor": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("%include main", "loop: main.param -> main.param"),
        ("%include other", "in a loop"),
        ("%include missing", "line 1: There is no parameter file"),
        ("%include", "needs the name"),
        ("\nMin 4", "line 2: Min may mean MinSNR or"),
        ("NumVertz 4", "Did you mean NumVerts"),
        ("Atlas", "needs a value"),
        ("MinZ four", "expected a number"),
        ("MaxDot 2", "from 0 to 1"),
        ("NumVerts 200.5", "whole number"),
    ],
)
def test_bad_parameters(home, text, message):
    Path("other").write_text("%include main.param")
    with pytest.raises(ValueError, match=message):
        _search_settings(parameters(text), [17, 25])


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("", "hull", "mri/ABCD/hull"),
        ("PrefixLength 2\nMRIDirectory /scans", "hull", "/scans/AB/hull"),
        ("PrefixLength -", "hull", "mri/ABCD_rest_2019_01_b/hull"),
        ("MRIPattern %H/%S/%D/%R/%s", "hull", "ABCD/rest/2019/01_b/hull"),
        ("", "%d/hull", "data/ABCD_rest_2019_01_b.ds/hull"),
        ("", "~/hull", "~/hull"),
    ],
)
def test_path_patterns(home, text, name, expected):
    assert parameters(text).mri_file(name) == Path(expected).expanduser()
