import meg_scenes as scenes
import mne
import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial import KDTree

import mne_realign as mr
from mne_realign.forward._convert import as_head_shape
from mne_realign.forward._mesh import Mesh
from mne_realign.forward._sphere_fit import fit_sphere


def difference(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize(
    "name",
    [
        "singlesphere",
        "singlesphere_neuromag306",
        "localspheres",
        "singleshell",
        "singleshell_g3br",
    ],
)
def test_fieldtrips_lead_fields(fieldtrip, name):
    case = fieldtrip(f"leadfield_{name}")
    grad = mr.Grad.from_dict(case["grad"])
    found = mr.compute_lead_field(grad, case["pos"], case["headmodel"])
    assert (
        difference(
            found[[grad.label.index(n) for n in case["label"]]], case["lf_rank3"]
        )
        < 1e-9
    )
    if name == "localspheres":
        fitted = mr.LocalSpheres.fit(grad, case["fit_surface"]["pos"])
        assert_allclose(fitted.centers, case["headmodel"]["o"], atol=1e-12)


def test_shell_and_local_spheres_reduce_to_a_sphere(info):
    grad, center = mr.Grad.from_info(info), scenes.head().bem["r0"]
    surface, pos = center + 0.095 * Mesh.unit_sphere(642).rr, scenes.dipoles()[0]
    sphere = mr.compute_lead_field(grad, pos, scenes.head().bem)
    assert (
        difference(
            mr.compute_lead_field(grad, pos, mr.LocalSpheres.fit(grad, surface)), sphere
        )
        < 1e-9
    )
    # The expansion is about another point, so the harmonics must make up for that.
    shell = mr.SingleShell(
        surface, normals=surface - center, center=center + 0.005, order=16
    )
    assert difference(mr.compute_lead_field(grad, pos, shell), sphere) < 0.002


def test_shell_is_nearer_to_the_bem_than_a_sphere(info):
    head, grad, pos = scenes.head("bem"), mr.Grad.from_info(info), scenes.dipoles()[0]
    skull = head.bem["surfs"][0]
    truth, shell, sphere = (
        mr.compute_lead_field(grad, pos, model, trans=head.trans)
        for model in (
            head.bem,
            mr.SingleShell(skull["rr"], skull["tris"]),
            scenes.head().bem,
        )
    )
    assert difference(shell, truth) < difference(sphere, truth) / 4


def test_sphere_fit_is_exact_on_a_cap():
    cap = Mesh.unit_sphere(162).rr
    center, radius = fit_sphere([0.01, 0.02, 0.03] + 0.08 * cap[cap[:, 2] > 0.5])
    assert_allclose([*center, radius], [0.01, 0.02, 0.03, 0.08])
    with pytest.raises(ValueError, match="plane"):
        fit_sphere(cap * [1, 1, 0])


def test_head_shapes_in_every_form(tmp_path):
    rr, tris = Mesh.unit_sphere(162)
    rr = rr * [0.07, 0.09, 0.08] + [0, 0, 0.04]
    mesh = pyvista.PolyData.from_regular_faces(rr, tris)
    mesh.save(tmp_path / "head.ply")
    savemat(
        tmp_path / "head.mat",
        {"shape": {"pos": 100 * rr, "tri": tris + 1.0, "unit": "cm"}},
    )
    mne.write_surface(tmp_path / "head.surf", 1000 * rr, tris)
    mne.channels.make_dig_montage(hsp=rr, coord_frame="head").save(
        tmp_path / "head-dig.fif"
    )
    rows = [
        ";".join(f"{1000 * x:.5f}".replace(".", ",") for x in point[::-1])
        for point in rr
    ]
    (tmp_path / "head.csv").write_text(
        "\r\n".join(["z;y;x", "", *rows]), encoding="utf-16"
    )
    for shape in (rr, 1000 * rr, (rr, tris), mesh, *tmp_path.iterdir()):
        found = as_head_shape(shape, mne.Transform("head", "mri"))
        assert len(found.rr) == len(rr)
        assert KDTree(rr).query(found.rr)[0].max() < 1e-7
    with pytest.raises(ValueError, match="MRI frame"):
        as_head_shape(tmp_path / "head.surf")


def test_models_in_millimetres_are_refused():
    with pytest.raises(ValueError, match="in metres"):
        mr.SingleSphere((0, 0, 40), 90)
    with pytest.raises(ValueError, match="in metres"):
        mr.SingleShell(80 * Mesh.unit_sphere(642).rr)
