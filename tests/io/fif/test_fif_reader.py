import gzip
import struct
import tracemalloc

import numpy as np
import pytest
from fif_bytes import END, OPENING, block, build, ints, make_raw, parse, save, text

import mne_realign as mr
from mne_realign.io.fif import _reader
from mne_realign.io.fif._reader import FifFile

TAGS = [*OPENING, *block(100, text(206, "a"), *block(101, ints(200, 3))), END]


def poke(path, offset, value):
    data = bytearray(path.read_bytes())
    struct.pack_into(">i", data, offset, value)
    path.write_bytes(data)


@pytest.fixture
def path(tmp_path):
    return build(tmp_path / "x.fif", TAGS)


@pytest.mark.parametrize("directory", [False, True])
def test_follows_logical_order(path, directory):
    build(path, TAGS, order=[0, 1, 2, 9, 6, 3, 8, 4, 7, 5], directory=directory)
    with FifFile(path) as fif:
        assert [tag.kind for tag in fif.tags] == [tag[0] for tag in TAGS]
        (info,) = fif.root.find(101)
        assert fif.read_int(info.tag(200)) == 3
        assert fif.extract(info) == block(101, ints(200, 3))
        assert not fif.orphans


@pytest.mark.parametrize("directory", [False, True])
def test_refuses_every_truncation(path, directory):
    whole = build(path, TAGS, directory=directory).read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        with pytest.raises(
            ValueError, match="truncated" if size >= 12 else "not a FIF"
        ):
            FifFile(path)


@pytest.mark.parametrize(
    ("offset", "value", "message"),
    [
        (0, 7, "not a FIF file"),
        (96 + 12, 76, "loops"),
        (96 + 12, 96, "loops"),
        (96 + 12, -5, "impossible offset"),
        (96 + 12, -1, "ends inside block 100"),
        (96 + 8, 2**31 - 1, "size of tag 206"),
        (96 + 8, -16, "size of tag 206"),
        (36 + 16, 76, "no directory"),
        (76, 105, "closes no open block"),
    ],
)
def test_refuses_damage(path, offset, value, message):
    poke(path, offset, value)
    with pytest.raises(ValueError, match=message):
        FifFile(path)


def test_refuses_a_directory_that_would_lose_tags(path):
    size = len(path.read_bytes())
    build(path, TAGS, directory=True)
    poke(path, size + 16 + 4 * 16, -1)
    with pytest.raises(ValueError, match="omits"):
        FifFile(path)


def test_refuses_a_tail_of_zeros(path):
    path.write_bytes(path.read_bytes()[:96] + bytes(1000))
    with pytest.raises(ValueError, match="zeros"):
        FifFile(path)


def test_limits(path, monkeypatch):
    build(path, [*OPENING, *[ints(104, 1)] * 200, END])
    with pytest.raises(ValueError, match="nest"):
        FifFile(path)
    monkeypatch.setattr(_reader, "MAX_TAGS", 50)
    with pytest.raises(ValueError, match="limit of 50 tags"):
        FifFile(path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(_reader, "MAX_OFFSET", 100)
    with pytest.raises(ValueError, match="unpacks to more"):
        FifFile(path)


def test_refuses_bad_gzip_and_folders(path):
    path.write_bytes(gzip.compress(path.read_bytes())[:-12])
    with pytest.raises(ValueError, match="gzip"):
        FifFile(path)
    path.write_bytes(gzip.compress(b"some other file"))
    with pytest.raises(ValueError, match="not a FIF"):
        FifFile(path)
    with pytest.raises(ValueError, match="not a file"):
        FifFile(path.parent)


def mutate(data, starts, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        values = [0, -1, 1, 3, 10, 31, 104, 105, 118, 204, 2**31 - 1, -(2**31)]
        value = rng.choice([*values, rng.choice(starts), rng.integers(2**31)])
        at = min(rng.choice(starts) + 4 * rng.integers(0, 10), len(data) - 4)
        struct.pack_into(">i", data, at, value)
    return data


@pytest.mark.parametrize("seed", range(3))
def test_fuzz(tmp_path, seed):
    """Each utility either works or refuses, with little memory."""
    raw = make_raw(100, ["a", "b", "a rather long name", "d", "e", "STI 014"])
    raw.info["bads"] = ["d"]
    raw.annotations.append(8, 0, "x", ch_names=[["d"]])
    (path,) = save(raw, tmp_path / "x_raw.fif")
    tags = parse(path)
    whole = build(path, tags, directory=seed == 0).read_bytes()
    starts = np.cumsum([0, *(16 + len(tag[2]) for tag in tags)])
    out = {"out": tmp_path / "out_raw.fif"}
    calls = [
        lambda: mr.show_fiff(path, values=True),
        lambda: mr.anonymize(path, daysback=9, **out),
        lambda: mr.mark_bad_channels(path, ["e"], dry_run=True),
        lambda: mr.rename_channels(path, {"d": "f"}, dry_run=True),
        lambda: mr.fix_stim14(path, dry_run=True),
        lambda: mr.fix_mag_coil_types(path, dry_run=True),
        lambda: mr.add_triggers(path, [[3, 256]], dry_run=True),
        lambda: mr.check_eeg_locations(path),
    ]
    for call in calls:
        out["out"].unlink(missing_ok=True)
        call()
    rng, outcomes = np.random.default_rng(seed), set()
    tracemalloc.start()
    try:
        for _ in range(50):
            path.write_bytes(mutate(whole, starts, rng))
            for call in calls:
                out["out"].unlink(missing_ok=True)
                try:
                    call()
                    outcomes.add("worked")
                except (ValueError, FileNotFoundError) as error:
                    assert type(error) in (ValueError, FileNotFoundError)
                    outcomes.add("refused")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert outcomes == {"worked", "refused"}
    assert peak < 16e6
