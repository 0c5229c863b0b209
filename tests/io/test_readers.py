"""Files are read by their content, and vendors' files with what belongs to them."""

import gzip
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import mne_realign as mr
from mne_realign.forward._convert import as_head_shape, digitised_head
from mne_realign.io._points import read_points
from mne_realign.io._recording import (
    get_covariance_or_recording,
    get_info,
    read_any,
    read_recording,
)

ARTEMIS = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin"
PHANTOM = "artemis/Phantom_040417_dig.pos"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def saved(info):
    info = mne.pick_info(info, range(6))
    raw = mne.io.RawArray(np.random.default_rng(0).normal(size=(6, 400)), info)
    epochs = mne.make_fixed_length_epochs(raw, 100 / info["sfreq"], preload=True)
    objects = {
        "x_raw.fif": raw,
        "x-epo.fif": epochs,
        "x-ave.fif": epochs.average(),
        "x-cov.fif": mne.make_ad_hoc_cov(info),
        "x-trans.fif": info["dev_head_t"],
        "x-info.fif": info,
    }
    for name, item in objects.items():
        item.save(name)
    return objects


@pytest.mark.parametrize("name", ["a_raw.fif", "a-trans.fif.gz", "a.dat", "a"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_name_does_not_matter(saved, name, pack):
    kinds = mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked, mne.Covariance, mne.Transform
    for (source, item), kind in zip(saved.items(), (*kinds, mne.Info), strict=True):
        Path(name).write_bytes(pack(Path(source).read_bytes()))
        read = read_any(name)
        assert isinstance(read, kind)
        if hasattr(item, "get_data"):
            assert_allclose(read.get_data(), item.get_data(), rtol=1e-6)
            assert get_info(name).ch_names == item.ch_names


def test_errors_name_the_file_and_the_cause(saved):
    Path("cut_raw.fif").write_bytes(Path("x_raw.fif").read_bytes()[:700])
    Path("page_raw.fif").write_text("<!DOCTYPE html>")
    Path("empty_raw.fif").touch()
    Path("run.ds").mkdir()
    for name, cause in {
        "x-cov.fif": "holds a covariance",
        "x-info.fif": "without data",
        "page_raw.fif": "holds a web page",
        "empty_raw.fif": "holds nothing",
        "cut_raw.fif": "cut short",
        "run.ds": "res4",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            read_recording(name)
    for option in ("mrk", "elp", "hsp"):
        with pytest.raises(ValueError, match=f"{option}=.* for KIT"):
            read_recording("x_raw.fif", **{option: "x-trans.fif"})


def test_a_covariance_or_a_recording(saved):
    for name in ("x_raw.fif", "x-cov.fif"):
        assert get_covariance_or_recording(saved[name], "noise_cov") is saved[name]
        read = get_covariance_or_recording(name, "noise_cov")
        assert isinstance(read, mne.Covariance) == ("cov" in name)
    with pytest.raises(ValueError, match=r"noise_cov=.*holds a coordinate transform"):
        get_covariance_or_recording("x-trans.fif", "noise_cov")


def test_maxshield_draws_a_warning(data):
    path = data / "neuromag/test_move_anon_erm_raw.fif"
    with pytest.warns(RuntimeWarning, match="Internal Active Shielding"):
        read_recording(path)
    assert read_any(path).info["maxshield"]


@pytest.mark.parametrize(
    "names", [("test_elp.txt", "test_hsp.txt"), ("test.elp", "test.hsp")]
)
def test_kit_with_the_names_of_bids(data, names):
    kit = data / "kit"
    mrk = [kit / "test_mrk_pre.sqd", kit / "test_mrk_post.sqd"]
    true = mne.io.read_raw_kit(kit / "test.sqd", mrk, *(kit / n for n in names)).info
    elp, hsp = (f"sub-1_acq-{acq}_headshape.pos" for acq in ("ELP", "HSP"))
    shutil.copy(kit / names[0], elp)
    shutil.copy(kit / names[1], hsp)
    [raw] = read_recording(kit / "test.sqd", mrk=mrk, elp=elp, hsp=hsp)
    assert_allclose(
        raw.info["dev_head_t"]["trans"], true["dev_head_t"]["trans"], atol=1e-7
    )
    assert_same_points(as_head_shape(hsp).rr, true)
    with pytest.raises(ValueError, match="all three"):
        read_recording(kit / "test.sqd", mrk=mrk)
    with pytest.raises(ValueError, match="markers"):
        read_recording(mrk[0])


def test_4d(data):
    files = [data / f"4d/test_{name}_linux" for name in ("pdf", "config", "hs")]
    true = mne.io.read_raw_bti(*files).info
    Path("run").mkdir()
    for source, name in zip(files, ("c,rfDC", "config", "hs_file"), strict=True):
        shutil.copy(source, Path("run", name))
    for path in (files[0], "run", "run/c,rfDC"):
        assert get_info(path)["dev_head_t"] == true["dev_head_t"]
    assert_same_points(as_head_shape("run/hs_file").rr, true)
    Path("run/config").unlink()
    with pytest.raises(ValueError, match="'config' must lie beside"):
        read_recording("run/c,rfDC")


@pytest.mark.filterwarnings("ignore:Large difference", "ignore:HPI consistency")
def test_artemis(data):
    [raw] = read_recording(data / ARTEMIS, hsp=data / PHANTOM)
    assert np.linalg.norm(raw.info["dev_head_t"]["trans"][:3, 3]) > 0.001
    assert_same_points(as_head_shape(data / PHANTOM).rr, raw.info)


def test_fil(data):
    shutil.copytree(data / "opm/fil", "fil", copy_function=shutil.copyfile)
    [table] = Path("fil").glob("*_channels.tsv")
    count = len(table.read_text().splitlines()) - 1
    path = table.with_name(table.name.replace("channels.tsv", "meg.bin"))
    np.ones((20, count), ">f4").tofile(path)
    with pytest.warns(RuntimeWarning, match="No fiducials"):
        assert read_recording(path)[0].get_data().shape == (count, 20)


def test_a_pos_file_without_fiducials_is_in_the_frame_of_ctf(data):
    name = "testdata_ctf_short_discontinuous.ds"
    shutil.copytree(data / "ctf" / name, name, copy_function=shutil.copyfile)
    path = shutil.copy(data / "ctf/polhemus.pos", name)
    info = get_info(name)
    assert_same_points(as_head_shape(path, grad=mr.Grad.from_info(info)).rr, info)
    with pytest.raises(ValueError, match="frame is unknown"):
        as_head_shape(data / "ctf/polhemus.pos")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", ["pos", "hsp", "fastscan"])
def test_the_fiducials_define_the_frame(kind, encoding):
    head = np.array(
        [
            [0, 10, 0],
            [-7, 0, 0],
            [7, 0, 0],
            [0, 0, 12],
            [5, 5, 8],
            [-5, 5, 8],
            [0, -8, 4],
        ]
    )
    digitiser = mne.transforms.rotation(0.3, -1, 2) @ mne.transforms.translation(
        9, 2, 4
    )
    cm = mne.transforms.apply_trans(digitiser, head)

    def rows(points, labels):
        return "".join(
            f"{label}\t{x:E}\t{y:E}\t{z:E}\r\n"
            for label, (x, y, z) in zip(labels, points, strict=True)
        )

    if kind == "pos":
        text = "4\n" + rows(cm[3:], "1234") + rows(cm[:3], ("nasion", "left", "right"))
    elif kind == "hsp":
        text = "3\t200\n//Shape file\n" + rows(cm[:3] / 100, ["%F"] * 3)
        text += "4\t3\n" + rows(cm[3:] / 100, "    ")
    else:
        text = "% by FastSCAN\n" + rows(10 * cm[3:], "    ")
        Path("x_hsp.txt").write_text(text)
        with pytest.raises(ValueError, match="FastSCAN's own frame"):
            as_head_shape("x_hsp.txt")
        Path("x_elp.txt").write_text("% by FastSCAN\n" + rows(10 * cm[:3], "   "))
    Path("x_hsp.txt").write_bytes(text.encode(encoding))
    distances, _ = KDTree(as_head_shape("x_hsp.txt").rr).query(head[3:] / 100)
    assert distances.max() < 1e-6


def assert_same_points(points, info):
    """Check that each point is one of the recording's own, to a hundredth of a mm."""
    assert KDTree(digitised_head(info)).query(points)[0].max() < 1e-5


@pytest.mark.parametrize(
    "text",
    [
        "2\n1.5 2 3\n4 5 6\n",
        "A head\nz,y,x,\n3,2,1.5,\n6,5,4,\n",
        "name\tx\ty\tz\nEEG 001\t1,5\t2\t3\nEEG 002\t4\t5\t6",
        'x,y,z,name\n1.5,2,3,"a, b"\n4,5,6,c',
    ],
)
def test_tables_of_points(text):
    Path("points.txt").write_text(text)
    assert read_points("points.txt")[0].tolist() == [[1.5, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nan nan nan\n4 5 6", "line 1: expected a number"),
        ("name x y z\nCz 1 2 3\nTotal 1 2 3", "line 3: this row sums up"),
    ],
)
def test_rows_that_are_no_points(text, cause):
    Path("points.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_points("points.txt")


def test_a_transform_as_text_goes_from_head_to_mri():
    np.savetxt("trans.txt", mne.transforms.translation(0, 0, -0.04), encoding="utf-16")
    assert mr.transform_points([0, 0, 0], "trans.txt").tolist() == [0, 0, 0.04]
