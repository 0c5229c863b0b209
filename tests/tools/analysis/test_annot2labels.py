import struct
from pathlib import Path

import mne
import numpy as np
import pytest
from nibabel.freesurfer import write_annot
from numpy.testing import assert_array_equal

import mne_realign as mr

NAMES = ["V1", "../../up", "/abs\\x\ny", "v1", "empty"]
REGIONS = [0, 1, 0, 2, 3, -1]


@pytest.fixture
def folder(monkeypatch):
    folder = Path("subjects/toy/label")
    folder.mkdir(parents=True)
    colours = np.arange(1, 21).reshape(5, 4)
    for hemi in ("lh", "rh"):
        write_annot(folder / f"{hemi}.mine.annot", np.array(REGIONS), colours, NAMES)
    monkeypatch.setenv("SUBJECTS_DIR", str(Path("subjects").resolve()))
    monkeypatch.setenv("SUBJECT", "toy")
    return folder


def test_names_stay_in_the_folder(cli, folder):
    out = Path("a/b")
    out.mkdir(parents=True)
    args = ["annot2labels", "--parc", "mine", "--outdir", out]
    cli(*args)
    written = list(Path().rglob("*.label"))
    assert [path.parent for path in written] == [out] * 8
    assert sorted(len(mne.read_label(path)) for path in written) == [1] * 6 + [2] * 2
    assert (out / "V1-lh.label").read_text() == (
        "# V1\n2\n0 0.00 0.00 0.00 0\n2 0.00 0.00 0.00 0\n"
    )
    assert "exists" in cli(*args, status=1).err
    (out / "V1-lh.label").unlink()
    (out / "V1-lh.label").symlink_to(Path("outside").resolve())
    assert "is a link" in cli(*args, "--overwrite", status=1).err
    assert not Path("outside").exists()


def test_table_with_unused_numbers(folder):
    content = struct.pack(">9i2si", 2, 0, 7, 1, 9, 1, -2, 6, 2, b"t", 2)
    for number, name, red in ((2, b"a", 9), (5, b"b", 7)):
        content += struct.pack(">2i2s4i", number, 2, name, red, 0, 0, 0)
    for hemi in ("lh", "rh"):
        (folder / f"{hemi}.gaps.annot").write_bytes(content)
    found = {label.name: list(label.vertices) for label in mr.annot2labels(parc="gaps")}
    assert found == {"a-lh": [1], "a-rh": [1], "b-lh": [0], "b-rh": [0]}


def test_refusals(cli, folder, monkeypatch):
    assert "Choose from mine" in cli("annot2labels", status=1).err
    path = folder / "rh.mine.annot"
    path.write_bytes(path.read_bytes()[:30])
    assert "damaged" in cli("annot2labels", "--parc", "mine", status=1).err
    assert not list(Path().glob("*.label"))
    monkeypatch.delenv("SUBJECT")
    assert "--subject" in cli("annot2labels", status=1).err


def test_same_files_as_mne_c(cli, data):
    cli(
        "annot2labels", "--subject", "sample", "--parc", "aparc", "--subjects-dir", data
    )
    assert len(list(Path().iterdir())) == 68
    references = list((data / "mne-c" / "aparc").iterdir())
    assert references
    for path in references:
        assert_array_equal(
            mne.read_label(path.name).vertices, mne.read_label(path).vertices
        )
        assert Path(path.name).read_bytes() == path.read_bytes()
