from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import mne_realign as mr

# A quarter turn about z and a shift: head (x, y, z) is MRI (10 - y, 20 + x, 30 + z).
HEAD_TO_MRI = np.array(
    [[0, -1, 0, 0.01], [1, 0, 0, 0.02], [0, 0, 1, 0.03], [0, 0, 0, 1]]
)
TRANS = mne.Transform("head", "mri", HEAD_TO_MRI)
COMMAND = ["transform_points", "--trans", "a-trans.fif"]


@pytest.fixture(params=["head to MRI", "MRI to head"])
def _trans_file(request):
    inverse = mne.transforms.invert_transform(TRANS)
    (TRANS if request.param == "head to MRI" else inverse).save("a-trans.fif")


@pytest.mark.usefixtures("_trans_file")
@pytest.mark.parametrize(("flags", "unit"), [([], 1), (["--meters"], 1e-3)])
def test_round_trip(cli, flags, unit):
    points = unit * np.array([[1, 2, 3], [-40.123456, 50, 60]])
    np.savetxt("head.txt", points, header="x y z", comments="")
    cli(*COMMAND, *flags, "--in", "head.txt", "--tomri", "--out", "mri.txt")
    assert_allclose(np.loadtxt("mri.txt")[0], unit * np.array([8, 21, 33]), rtol=1e-6)
    back = cli(*COMMAND, *flags, "--in", "mri.txt").out
    assert_allclose(np.loadtxt(back.splitlines()), points, atol=1e-6 * unit, rtol=0)


@pytest.mark.usefixtures("_trans_file")
def test_digitised_points_and_hpts(cli, evoked):
    evoked.save("a-ave.fif")
    head = np.array([point["r"] for point in evoked.info["dig"]])
    cli(*COMMAND, "--iso", "a-ave.fif", "--tomri", "--hpts", "--out", "a.hpts")
    places = mne.channels.read_dig_hpts("a.hpts").get_positions()
    assert_allclose(places["nasion"], [-0.08, 0.02, 0.03], atol=1e-7)
    assert len(places["ch_pos"]) == 12
    back = cli(*COMMAND, "--in", "a.hpts").out.splitlines()
    assert back[1].startswith("cardinal 2")
    assert_allclose(np.loadtxt(back, usecols=(2, 3, 4)), 1e3 * head, atol=1e-4)
    same = cli(*COMMAND, "--iso", "a-ave.fif", "--meters", "--out", "same.txt")
    assert "in head coordinates already" in same.err
    assert_allclose(np.loadtxt("same.txt"), head, atol=1e-7)
    assert "no digitised" in cli(*COMMAND, "--iso", "a-trans.fif", status=1).err


def test_no_transform_is_the_identity(cli):
    Path("in.txt").write_text("0,1; 0,02; 0,03\n")
    output = cli("transform_points", "--in", "in.txt", "--hpts", "--out", "a.hpts")
    assert Path("a.hpts").read_text().split() == [
        "extra",
        "1",
        "0.100000",
        "0.020000",
        "0.030000",
    ]
    assert "add --meters" in output.err


def test_function(info):
    assert_allclose(mr.transform_points([0.01, 0.02, 0.03], TRANS), 0, atol=1e-15)
    assert_allclose(mr.transform_points(info, TRANS, to="mri")[0], [0.01, -0.06, 0.03])
    info["dev_head_t"].save("device-trans.fif")
    with pytest.raises(ValueError, match="no transform between head and MRI"):
        mr.transform_points([0, 0, 0], "device-trans.fif")
    with pytest.raises(ValueError, match="shape"):
        mr.transform_points([0, 0], TRANS)


@pytest.mark.usefixtures("_trans_file")
def test_sphere_of_a_surface(cli, subjects_dir):
    points, tris = mne.read_surface(subjects_dir / "toy" / "surf" / "lh.sphere")
    mne.write_surface("ball.surf", 0.8 * points + [8, 21, 33], tris)
    args = ["fit_sphere_to_surf", "--surf", "ball.surf"]
    assert cli(*args).out == (
        "Origin: 8.00 21.00 33.00 mm (MRI coordinates)\nRadius: 80.00 mm\n"
    )
    assert "1.00 2.00 3.00 mm (head" in cli(*args, "--mritrans", "a-trans.fif").out
    assert_allclose(mr.fit_sphere_to_surf("ball.surf")[1], 0.08, rtol=1e-6)
    with pytest.raises(ValueError, match="in metres"):
        mr.fit_sphere_to_surf(points)
    assert "BEM" in cli("fit_sphere_to_surf", "--bem", "ball.surf", status=1).err


def test_sphere_of_a_bem():
    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    names = ("fsaverage-head.fif", "fsaverage-inner_skull-bem.fif")
    surfaces = [mne.read_bem_surfaces(folder / name)[0] for name in names]
    for surface, scalp in zip(surfaces, (True, False), strict=True):
        best = least_squares(
            lambda p, rr=surface["rr"]: np.linalg.norm(rr - p[:3], axis=1) - p[3],
            [0, 0, 0, 0.1],
        ).x
        origin, radius = mr.fit_sphere_to_surf(surfaces, scalp=scalp)
        assert_allclose([*origin, radius], best, atol=2e-3)
    with pytest.raises(ValueError, match="has no scalp"):
        mr.fit_sphere_to_surf(folder / names[1], scalp=True)


def test_real_bem_and_surface_agree(cli, data):
    bem = data / "sample" / "bem"
    sources = [
        ("--bem", bem / "sample-1280-1280-1280-bem.fif"),
        ("--bem", bem / "sample-1280-bem-sol.fif"),
        ("--surf", bem / "inner_skull.surf"),
    ]
    radii = [float(cli("fit_sphere_to_surf", *s).out.split()[-2]) for s in sources]
    assert np.ptp(radii) < 0.2
