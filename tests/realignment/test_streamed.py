"""A Raw that is realigned as it is read keeps all of BaseRaw's contract."""

import pickle

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import epochs_of, error, moved, recording
from numpy.testing import assert_allclose

import mne_realign as mr


@pytest.fixture(scope="module")
def op():
    info = scenes.head().make_info("ctf151")
    return mr.make_realignment(info, moved(info))


@pytest.fixture
def files(tmp_path):
    info = scenes.head().make_info("ctf151")
    return [
        recording(info, first_samp=first, seed=first).save(
            tmp_path / f"{first}_raw.fif"
        )[0]
        for first in (1000, 300)
    ]


def joined(files):
    return mne.concatenate_raws([mne.io.read_raw_fif(fname) for fname in files])


@pytest.mark.parametrize("tmin", [0, 1, 4])
def test_joined_files_are_read_in_their_place(op, files, tmin):
    source = joined(files).crop(tmin)
    out, wanted = op.apply(source), op.apply(source.copy().load_data())
    assert (out.filenames, out.first_samp) == (source.filenames, source.first_samp)
    assert out.annotations == wanted.annotations
    assert error(pickle.loads(pickle.dumps(out)), wanted) < 1e-12
    assert error(out.copy().crop(0.5), wanted.copy().crop(0.5)) < 1e-12
    twice = mne.concatenate_raws([out, op.apply(source)])
    assert not twice.preload
    assert_allclose(twice.get_data(), np.tile(wanted.get_data(), 2), atol=1e-24)


def test_no_source_file_is_saved_over(op, files, tmp_path):
    before = [fname.read_bytes() for fname in files]
    link = tmp_path / "link_raw.fif"
    link.hardlink_to(files[1])
    for fname in (*files, link):
        with pytest.raises(ValueError, match="same file"):
            op.apply(joined(files)).save(fname, overwrite=True)
    assert [fname.read_bytes() for fname in files] == before


def test_complex_samples(op, files, tmp_path):
    raw = mne.io.read_raw_fif(files[0], preload=True).apply_hilbert(picks="meg")
    raw.save(tmp_path / "complex_raw.fif", verbose="error")
    out = op.apply(mne.io.read_raw_fif(tmp_path / "complex_raw.fif"))
    assert np.iscomplexobj(out.get_data())
    assert error(out, op.apply(raw)) < 1e-6


def test_bids_never_gets_the_unrealigned_file(op, files, tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    out = op.apply(mne.io.read_raw_fif(files[0]).set_annotations(None).pick("meg"))
    path = mne_bids.BIDSPath(
        subject="1", task="a", datatype="meg", root=tmp_path / "bids"
    )
    for symlink in (False, True):
        with pytest.raises(ValueError, match="allow_preload=True"):
            mne_bids.write_raw_bids(out, path, symlink=symlink)
    path = mne_bids.write_raw_bids(
        out, path, allow_preload=True, format="FIF", verbose="error"
    )
    assert error(mne.io.read_raw_fif(path.fpath), out) < 1e-6


def test_the_mean_counts_trials_that_survive(info):
    far = recording(moved(info, (0, 0, 0.012), (0, 0, 0)))
    far.annotations.append(
        far.first_time, 2.0, "BAD_noise"
    )  # one trial of five is left
    for preload in (False, True):
        runs = [epochs_of(raw, preload=preload) for raw in (recording(info), far)]
        assert mr.make_realignment(info, runs).distance == pytest.approx(0.002)
        assert runs[1].preload == preload
