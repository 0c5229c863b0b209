import tracemalloc

import mne
import pytest
from fif_bytes import (
    END,
    OPENING,
    block,
    build,
    content,
    ints,
    make_raw,
    parse,
    read,
    save,
    text,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import mne_realign as mr
from mne_realign.io.fif._copier import Edits, copy_fif, write_fif
from mne_realign.io.fif._reader import FifFile
from mne_realign.io.fif._tags import NewTag, int_tag, new_block, string_tag


@given(
    steps=st.lists(
        st.tuples(
            st.binary(max_size=9), st.sampled_from("krdba"), st.binary(max_size=9)
        ),
        max_size=12,
    ),
    random=st.randoms(use_true_random=False),
    directory=st.booleans(),
    name=st.sampled_from(["out.fif", "out.fif.gz"]),
)
def test_edits_match_those_of_a_list(tmp_path_factory, steps, random, directory, name):
    folder = tmp_path_factory.mktemp("copier")
    tags = [*OPENING, *((7000, 1, payload) for payload, _, _ in steps), END]
    order = [0, 1, 2, *random.sample(range(3, len(tags)), len(tags) - 3)]
    expected = list(OPENING)
    with FifFile(
        build(folder / "in.fif", tags, order=order, directory=directory)
    ) as fif:
        edits = Edits(fif)
        for tag, (payload, action, other) in zip(fif.tags[3:-1], steps, strict=True):
            old, new = (7000, 1, payload), NewTag(7000, 1, other)
            expected += {
                "k": [old], "r": [new], "d": [], "b": [new, old], "a": [old, new]
            }[action]  # fmt: skip
            if action == "r":
                edits.replace(tag, other)
            elif action == "d":
                edits.drop(tag)
            elif action != "k":
                (edits.insert_before if action == "b" else edits.insert_after)(
                    tag, [new]
                )
        copy_fif(edits, folder / name, overwrite=False)
    assert parse(folder / name) == [*expected, END]
    tidy = build(folder / "tidy.fif", [*expected, END], directory=directory)
    assert content(folder / name) == content(tidy)


def test_blocks_and_orphans(tmp_path):
    inner = block(2, ints(7, 1), *block(3))
    path = build(tmp_path / "x.fif", [*OPENING, *block(1, *inner), END])
    path.write_bytes(path.read_bytes() + b"left over")
    with FifFile(path) as fif:
        edits = Edits(fif)
        assert not edits
        edits.drop(fif.root.find(2)[0])
        edits.append(fif.root.find(1)[0], new_block(4, [int_tag(8, 2)]))
        edits.append(fif.root, [string_tag(9, "é")])
        copy_fif(edits, path, overwrite=True)
    assert parse(path)[3:] == [*block(1, *block(4, ints(8, 2))), text(9, "é"), END]
    assert path.read_bytes().endswith(b"left over")


def test_new_file_is_read_by_mne(tmp_path):
    path = tmp_path / "x-eve.fif.gz"
    write_fif(path, new_block(361, [int_tag(3561, 5, 0, 2)]), overwrite=False)
    assert mne.read_events(path).tolist() == [[5, 0, 2]]
    with pytest.raises(FileExistsError):
        write_fif(path, [], overwrite=False)
    with pytest.raises(ValueError, match="Latin-1"):
        string_tag(206, "脑")


def test_mne_reads_the_rebuilt_directory(tmp_path):
    raw = make_raw()
    (path,) = save(raw, tmp_path / "x_raw.fif")
    tags = parse(path)
    build(path, tags, order=[0, 1, 2, *range(len(tags) - 1, 2, -1)], directory=True)
    mr.mark_bad_channels(path, ["EEG 002"])
    assert read(path).info["bads"] == ["EEG 002"]
    assert_array_equal(read(path).get_data(), raw.get_data())


@pytest.mark.parametrize("name", ["x_raw.fif", "x_raw.fif.gz"])
def test_memory_stays_far_below_the_size_of_a_buffer(tmp_path, name):
    raw = make_raw(10).load_data()
    raw = mne.io.RawArray(raw.get_data()[:, :1].repeat(10**6, axis=1), raw.info)
    raw[5, 999_000] = -127
    (path,) = save(raw, tmp_path / name, buffer_size_sec=10**4)
    fix = mr.fix_stim14
    tracemalloc.start()
    fix(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6 < len(content(path)) / 3
    assert read(path).get_data("stim")[0, 998_999:999_002].tolist() == [0, 129, 0]


def test_real_files_come_through(data, tmp_path):
    paths = sorted(data.rglob("*.fif*"))
    out_of_order = []
    for path in paths:
        with FifFile(path) as fif:
            (tmp_path / "copy.fif").unlink(missing_ok=True)
            copy_fif(Edits(fif), tmp_path / "copy.fif", overwrite=False)
        assert parse(tmp_path / "copy.fif") == parse(path)
        if content(tmp_path / "copy.fif") != content(path):
            out_of_order.append(path.name)
    assert out_of_order == [
        "testdata_ctf_short_discontinuous.ds_raw.fif",
        "sample-1280-bem-sol.fif",
    ]
