from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

import mne_realign as mr
from mne_realign.tools.analysis.patches._add_patch_info import patch_areas


@pytest.fixture(scope="module")
def reference(_src):
    return mne.add_source_space_distances(_src.copy())


def assert_like_mne(src, reference, radius):
    for ours, theirs in zip(src, reference, strict=True):
        assert_array_equal(ours["nearest"], theirs["nearest"])
        assert_allclose(ours["nearest_dist"], theirs["nearest_dist"], rtol=1e-5)
        assert_array_equal(np.hstack(ours["pinfo"]), np.hstack(theirs["pinfo"]))
        assert_array_equal(ours["patch_inds"], theirs["patch_inds"])
        if radius:
            close = cdist(ours["rr"], ours["rr"]) < radius
            expected = theirs["dist"].toarray() * close
            assert_allclose(ours["dist"].toarray(), expected, rtol=1e-5)
            assert ours["dist"].nnz == np.count_nonzero(expected)
            assert_allclose(ours["dist_limit"], radius)


@pytest.mark.parametrize("dist", [None, 1e-5, 0.012, 0.02, np.inf])
def test_same_as_mne(src, reference, dist):
    assert mr.add_patch_info(src, dist=dist) is src
    assert_like_mne(src, reference, dist)
    if dist == 0.012:
        assert src[0]["dist"].max() > 1.5 * dist  # round a fold


@pytest.mark.parametrize("dist", [0.012, np.inf])
def test_mesh_in_pieces(src, dist):
    space = src[0]
    upper = space["rr"][:, 2] > 0.045
    lone = np.flatnonzero(space["inuse"] == 0)[5]
    whole = (upper[space["tris"]].sum(axis=1) % 3 == 0) & (space["tris"] != lone).all(1)
    space["tris"] = space["tris"][whole]
    expected = mne.add_source_space_distances(src.copy())[0]["dist"].toarray()
    expected *= cdist(space["rr"], space["rr"]) < dist
    with pytest.warns(RuntimeWarning, match="no path to any source"):
        mr.add_patch_info(src, dist=dist)
    assert_allclose(space["dist"].toarray(), expected, rtol=1e-6)
    assert np.isin(space["nearest"], space["vertno"]).all()


def test_command(cli, src, reference):
    src.save("a-src.fif")
    Path("patches").mkdir()
    args = ["add_patch_info", "--src", "a-src.fif", "--srcp", "p-src.fif", "--dist", 9]
    assert "Create it" in cli(*args, "--labeldir", "absent", status=1).err
    assert not Path("p-src.fif").exists()
    cli(*args, "--w", "area", "--labeldir", "patches")
    assert_like_mne(mne.read_source_spaces("p-src.fif"), reference, 0.009)
    assert "exists" in cli(*args, status=1).err

    space, vertex = reference[1], reference[1]["vertno"][7]
    label = mne.read_label(f"patches/patch-{vertex:06d}-rh.label")
    assert_array_equal(label.vertices, np.flatnonzero(space["nearest"] == vertex))
    assert_allclose(label.pos, space["rr"][label.vertices], atol=1e-5)
    assert len(list(Path("patches").iterdir())) == 2 * 258
    areas = mne.read_source_estimate("area-lh.w").rh_data[:, 0]
    assert_array_equal(areas[space["vertno"]], 150)
    corners = np.isin(space["tris"], label.vertices).sum(axis=1)
    triangles = mne.read_source_spaces("a-src.fif", patch_stats=True)[1]["tri_area"]
    others = np.setdiff1d(label.vertices, vertex)
    assert len(others)
    assert_allclose(areas[others], 1e6 * triangles @ corners / 3, rtol=1e-5)

    # In place, and without --dist: the distances stay.
    cli("add_patch_info", "--src", "p-src.fif", "--srcp", "p-src.fif", "--overwrite")
    assert_like_mne(mne.read_source_spaces("p-src.fif"), reference, 0.009)


def test_areas_add_up_to_the_surface(src):
    space = src[0]
    space["rr"] = space["rr"] - [-0.032, 0, 0.045]
    space["rr"] /= np.linalg.norm(space["rr"], axis=1, keepdims=True)
    total = patch_areas(mr.add_patch_info(src)[0]).sum()
    assert_allclose(total, ConvexHull(space["rr"]).area, rtol=1e-4)


def test_forward_file_keeps_its_gain(cli, fwd_file, fwd, reference):
    for name in ("p-fwd.fif", "p-src.fif"):
        cli("add_patch_info", "--src", fwd_file, "--srcp", name, "--dist", 7)
        assert_like_mne(mne.read_source_spaces(name), reference, 0.007)
    copied = mne.read_forward_solution("p-fwd.fif")
    assert_array_equal(copied["sol"]["data"], fwd["sol"]["data"])
    assert Path("p-src.fif").stat().st_size < Path("p-fwd.fif").stat().st_size


def test_refusals(src):
    with pytest.raises(ValueError, match="must be positive"):
        mr.add_patch_info(src, dist=np.nan)
    with pytest.raises(ValueError, match="need surface source spaces"):
        mr.add_patch_info(mne.setup_volume_source_space(pos=40.0))


def test_real_source_space(cli, data):
    path = data / "sample" / "small-src.fif.gz"
    # This cortex is stored a thousand times too small.
    cli("add_patch_info", "--src", path, "--srcp", "p-src.fif.gz", "--dist", 0.03)
    expected = mne.add_source_space_distances(mne.read_source_spaces(path))
    assert_like_mne(mne.read_source_spaces("p-src.fif.gz"), expected, 3e-5)
