"""No output destroys a recording or a file of another kind."""

import os
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from matplotlib.image import imread, imsave
from scipy.io import savemat

import mne_realign as mr
from mne_realign.io._files import atomic_write, check_output, together, write_text
from mne_realign.io._kinds import Kind, file_kind
from mne_realign.io._matlab import write_mat
from mne_realign.io._recording import any_file_name, processing_record
from mne_realign.io._scratch import scratch_folders
from mne_realign.io._seal import is_sealed

posix = pytest.mark.skipif(os.name != "posix", reason="needs links")


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with any_file_name():
        yield


def make_raw(seed=0, ours=False, n_times=1000):
    info = mne.create_info(["A", "B", "C"], 1000.0, "eeg")
    if ours:
        with info._unlock():
            info["proc_history"] = [processing_record("a test")]
    return mne.io.RawArray(np.random.default_rng(seed).normal(size=(3, n_times)), info)


def make_epochs(**options):
    return mne.make_fixed_length_epochs(make_raw(**options), 0.5, preload=True)


def text(content):
    return lambda path: path.write_text(content)


def as_named(write, suffix):
    """Get round a writer that insists on its suffix."""

    def run(path):
        write(other := path.with_suffix(suffix))
        other.replace(path)

    return run


WRITERS = {
    Kind.RAW: as_named(make_raw(ours=True).save, ".fif"),
    Kind.EPOCHS: as_named(make_epochs(ours=True).save, ".fif"),
    Kind.EVOKED: as_named(make_epochs(ours=True).average().save, ".fif.gz"),
    Kind.INFO: lambda path: mne.io.write_info(path, make_raw().info),
    Kind.COVARIANCE: mne.make_ad_hoc_cov(make_raw().info).save,
    Kind.TRANSFORM: mne.Transform("head", "mri").save,
    Kind.MAT: lambda path: write_mat(path, {"x": 1.0}, overwrite=False),
    Kind.OPERATOR: as_named(lambda path: np.savez(path, header="{}"), ".npz"),
    Kind.IMAGE: lambda path: path.write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(50)),
    Kind.HTML: text("\n<!DOCTYPE html>\n<html><body>A report</body></html>"),
    Kind.JSON: text('{"Name": "A study"}'),
    Kind.POINTS: text("1 2 3\n4.5 -6 7e-3\n"),
    Kind.BASELINES: text("MEG 0113:1e-13\n"),
    Kind.LABEL: text("# V1\n1\n7 0.00 0.00 0.00 0\n"),
    Kind.HEAD_POSITIONS: lambda path: mne.chpi.write_head_pos(path, np.ones((2, 10))),
    Kind.TEXT: text("import mne\n"),
}
SEALED = (Kind.RAW, Kind.EPOCHS, Kind.EVOKED, Kind.COVARIANCE, Kind.MAT, Kind.HTML)
BESIDE_THE_DATA = {
    Kind.OPERATOR: lambda path, value: np.savez(path, header="{}", x=value),
    Kind.IMAGE: lambda path, value: imsave(path, [[0, value, 9]]),
    Kind.HEAD_POSITIONS: lambda path, x: mne.chpi.write_head_pos(path, [[x] * 10]),
}


def write(name, writer, overwrite=True):
    with atomic_write(name, overwrite=overwrite, sealed=True) as scratch:
        writer(scratch)


def snapshot():
    return {p: p.read_bytes() for p in Path().rglob("*") if p.is_file()}


@pytest.mark.parametrize("old", WRITERS, ids=lambda kind: kind.name)
def test_only_the_same_kind_is_replaced(old):
    write(path := Path("out.dat"), WRITERS[old], overwrite=False)
    assert file_kind(path) is old
    before = snapshot()
    for new in set(WRITERS) - {old}:
        with pytest.raises(FileExistsError, match=f"holds {old}, .* by {new}"):
            write(path, WRITERS[new])
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path, WRITERS[old], overwrite=False)
    assert snapshot() == before
    write(path, WRITERS[old])
    assert list(snapshot()) == [path]


@pytest.mark.parametrize("overwrite", [False, True])
def test_originals_stay(overwrite):
    make_raw().save("a_raw.fif")
    make_epochs().save("a-epo.fif")
    make_epochs().average().save("a-ave.fif.gz")
    savemat("a.mat", {"trial": np.ones(9)})
    Path("cut_raw.fif").write_bytes(Path("a_raw.fif").read_bytes()[:5000])
    before = snapshot()
    for path in before:
        with pytest.raises(FileExistsError, match="only copy") as caught:
            write(path, WRITERS[file_kind(path)], overwrite)
        assert "overwrite" not in str(caught.value)
    assert snapshot() == before


@pytest.mark.parametrize("kind", SEALED, ids=lambda kind: kind.name)
def test_an_output_that_has_changed_is_kept(kind):
    write(path := Path("out.dat"), WRITERS[kind])
    (copy := Path("elsewhere")).mkdir()
    write(Path(shutil.copy(path, copy)), WRITERS[kind])  # a copy is as good as ours
    assert len(snapshot()) == 2
    for name in ("out.dat.old", "out.dat.2.old"):
        path.write_bytes(changed := path.read_bytes()[:-3])
        with pytest.warns(RuntimeWarning, match=f"Kept .*out.dat as {name}"):
            write(path, WRITERS[kind])
        assert Path(name).read_bytes() == changed and is_sealed(path)


@pytest.mark.parametrize(
    ("kind", "name", "read"),
    [
        (Kind.OPERATOR, "a.npz", lambda path: dict(np.load(path))["x"]),
        (Kind.IMAGE, "a.png", imread),
        (Kind.HEAD_POSITIONS, "a.pos", mne.chpi.read_head_pos),
    ],
)
def test_the_users_operator_picture_and_positions_are_kept(kind, name, read):
    def save(value):
        with atomic_write(name, overwrite=True) as scratch:
            BESIDE_THE_DATA[kind](scratch, value)

    BESIDE_THE_DATA[kind](path := Path(name), 1)
    theirs, content = path.read_bytes(), read(path)
    with pytest.warns(RuntimeWarning, match=f"Kept .* as {name}.old"):
        save(2)
    # Ours gives way in silence: by its seal or, lacking one, as it is the same.
    save(2 if kind is Kind.HEAD_POSITIONS else 1)
    assert len(snapshot()) == 2 and Path(f"{name}.old").read_bytes() == theirs
    assert np.array_equal(read(path), content) == is_sealed(path)


def test_the_parts_of_a_changed_output_stay_together():
    long = make_raw(ours=True, n_times=220_000)
    write("x_raw.fif", lambda path: long.save(path, split_size="2MB"))
    with Path("x_raw-1.fif").open("rb+") as file:
        file.seek(100_000)
        file.write(b"1234")
    before = snapshot()
    with pytest.warns(RuntimeWarning, match="Kept"):
        write("x_raw.fif", make_raw(ours=True).save)
    assert {Path(f"{p}.old"): x for p, x in before.items()}.items() < snapshot().items()


def test_a_mat_file_of_the_first_release_is_known():
    savemat("a.mat", {"data": {"cfg": {"version": {"name": "mne_realign 0.1.0"}}}})
    with pytest.warns(RuntimeWarning, match="earlier release"):
        write_mat("a.mat", {"x": 1.0}, overwrite=True)
    assert sorted(map(str, snapshot())) == ["a.mat", "a.mat.old"]


def test_only_the_scratch_of_the_dead_is_swept_up():
    (dead := Path(".partial-abcd_123/.old")).mkdir(parents=True)
    (dead / "moved.txt").write_text("its successor never came")
    Path(".partial-notes").mkdir()
    with scratch_folders(Path()) as names:
        (alive := next(names)).mkdir()
        write_text("new.txt", "text", overwrite=False)
        assert alive.exists()
    assert {p.name for p in Path().iterdir()} == {
        ".partial-notes",
        "moved.txt",
        "new.txt",
    }


def test_no_real_file_gives_way_to_a_report_or_a_table(data):
    for folder in ("4d", "artemis", "ctf", "kit", "neuromag", "fieldtrip"):
        for path in filter(Path.is_file, (data / folder).rglob("*")):
            for kind in (Kind.HTML, Kind.TEXT, Kind.POINTS, Kind.RAW):
                with pytest.raises(FileExistsError):
                    check_output(path, True, kind)


def test_files_inside_a_dataset():
    Path("run.ds/SAM").mkdir(parents=True)
    for name in ("run.res4", "BadChannels", "SAM/old.xfm"):
        Path("run.ds", name).touch()
    Path("x_meg.bin").touch()
    Path("x_channels.tsv").write_text("name\ttype\n")
    for name in ("run.ds/BadChannels", "x_meg.bin", "x_channels.tsv"):
        with pytest.raises(FileExistsError, match="recording"):
            write_text(name, "text", overwrite=True)
    write_text("run.ds/SAM/old.xfm", "text", overwrite=True)


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
@pytest.mark.parametrize("make", [make_raw, make_epochs])
def test_split_outputs(make, naming):
    inst = make(ours=True, n_times=220_000)
    name = "x_meg.fif" if make is make_raw else "x_epo.fif"
    options = {"split_size": "2MB", "split_naming": naming}
    for _ in range(2):
        write(name, lambda path: inst.save(path, **options))
    parts = sorted(snapshot(), key=lambda path: (len(path.name), path.name))
    assert len(parts) > 1
    for part in parts[1:]:
        with pytest.raises(FileExistsError, match="later part"):
            write(part, make(ours=True).save)
    write(parts[0], make(ours=True).save)
    assert list(snapshot()) == parts[:1]


def test_a_split_output_spares_a_namesake_of_its_part():
    make_raw().save("x_raw-1.fif")
    before, long = snapshot(), make_raw(ours=True, n_times=220_000)
    with pytest.raises(FileExistsError, match="must be split"):
        write("x_raw.fif", lambda path: long.save(path, split_size="2MB"))
    assert snapshot() == before


@pytest.mark.parametrize("make", [make_raw, make_epochs])
def test_an_edit_replaces_its_own_copy_and_no_other_recording(make):
    for seed, name in enumerate(("a_raw.fif", "b_raw.fif")):
        # Two runs of one length, which begin alike.
        late = make(seed=seed).apply_function(
            lambda x: x * (np.arange(x.shape[-1]) > 300)
        )
        late.save(name)
    mr.anonymize("a_raw.fif", out="copy_raw.fif")
    mr.mark_bad_channels("a_raw.fif", ["B"], out="copy_raw.fif", overwrite=True)
    assert mne.io.read_info("copy_raw.fif")["bads"] == ["B"]
    before = snapshot()
    with pytest.raises(FileExistsError, match="only copy"):
        mr.mark_bad_channels("a_raw.fif", ["B"], out="b_raw.fif", overwrite=True)
    assert snapshot() == before


def test_baselines_replace_their_own_copy_and_no_other_average(cli):
    make_epochs(seed=0).average().save("a-ave.fif")
    make_epochs(seed=1).average().save("b-ave.fif")
    args = ["change_baselines", "--in", "a-ave.fif", "--overwrite", "--bmin", 0]
    for stop in (10, 20):
        cli(*args, "--bmax", stop, "--out", "c-ave.fif", "--set", 1, "--list", "c.txt")
    before = snapshot()
    args += ["--bmax", 30, "--set", 1, "--list", "d.txt", "--out", "b-ave.fif"]
    assert "only copy" in cli(*args, status=1).err
    assert snapshot() == before


def test_a_fault_in_the_last_file_leaves_the_first_unedited(cli):
    make_raw().save("a_raw.fif")
    make_raw().pick(["A"]).save("b_raw.fif")
    Path("bad.txt").write_text("B\n")
    before = snapshot()
    cli("mark_bad_channels", "--bad", "bad.txt", "a_raw.fif", "b_raw.fif", status=1)
    assert snapshot() == before


def test_outputs_appear_together_or_not_at_all(monkeypatch):
    Path("old.txt").write_text("old")
    before = snapshot()

    def write_all(last):
        with together():
            for name in ("old.txt", "new.txt", last):
                write_text(name, "new", overwrite=True)
            assert not Path("new.txt").exists()

    with pytest.raises(FileNotFoundError):
        write_all("missing/last.txt")
    with pytest.raises(ValueError, match="named twice"):
        write_all("new.txt")
    replace = Path.replace
    with monkeypatch.context() as patch:
        patch.setattr(
            Path,
            "replace",
            lambda old, new: replace(old, "/no/where" if new.stem == "last" else new),
        )
        with pytest.raises(FileNotFoundError):
            write_all("last.txt")
    assert snapshot() == before
    write_all("last.txt")
    assert list(snapshot().values()) == [b"new"] * 3


@posix
def test_annexed_files_are_replaced_as_links():
    (store := Path(".git/annex/objects/ab")).mkdir(parents=True)
    write(stored := store / "key.fif", make_raw(ours=True).save)
    stored.chmod(0o444)
    content = stored.read_bytes()
    for name in ("a_raw.fif", "b_raw.fif"):
        Path(name).symlink_to(stored)
    Path("dropped_raw.fif").symlink_to(store / "absent.fif")
    with pytest.raises(FileNotFoundError, match="datalad get"):
        mr.anonymize("dropped_raw.fif")
    with pytest.raises(FileExistsError):
        write("dropped_raw.fif", make_raw(1).save, overwrite=False)
    write("dropped_raw.fif", make_raw(1).save)
    write("a_raw.fif", make_raw(1).save)
    assert "git-annex keeps" in str(mr.mark_bad_channels("b_raw.fif", ["A"]))
    assert list(store.iterdir()) == [stored] and stored.read_bytes() == content
    for path in Path().glob("*.fif"):
        assert not path.is_symlink() and path.stat().st_mode & 0o200


@posix
def test_other_links_are_followed_and_pipes_refused():
    Path("real.txt").write_text("old")
    Path("link.txt").symlink_to("real.txt")
    write_text("link.txt", "new", overwrite=True)
    assert Path("real.txt").read_text() == "new"
    os.mkfifo("pipe")
    with pytest.raises(FileExistsError, match="never replaced"):
        write_text("pipe", "new", overwrite=True)


def test_an_output_is_no_input():
    make_raw(ours=True).save("a_raw.fif")
    shutil.copy("a_raw.fif", "b_raw.fif")
    check_output("b_raw.fif", True, Kind.RAW, inputs=["a_raw.fif", None])
    with pytest.raises(ValueError, match="named twice"):
        check_output("b_raw.fif", True, Kind.RAW, inputs=[Path("b_raw.fif").resolve()])
