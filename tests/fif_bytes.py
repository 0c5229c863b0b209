"""Take FIF files apart and build them, without the package's own reader and copier."""

import gzip
import struct
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np

RECORDED = datetime(2011, 3, 14, 9, 26, 53, 589793, tzinfo=UTC)
NAMES = ["MEG 0111", "MEG 0112", "EEG 001", "EEG 002", "EEG 003", "STI 014"]
OPENING = [
    (100, 31, struct.pack(">5i", 0x10003, 7, 8, 1_300_000_000, 0)),
    (101, 3, struct.pack(">i", -1)),
    (106, 3, struct.pack(">i", -1)),
]
END = (108, 0, b"")


def ints(kind, *values):
    return kind, 3, struct.pack(f">{len(values)}i", *values)


def text(kind, value):
    return kind, 10, value.encode("latin-1")


def block(kind, *tags):
    return [ints(104, kind), *tags, ints(105, kind)]


def content(path):
    data = Path(path).read_bytes()
    return gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data


def parse(path):
    """List (kind, type, payload) along the chain, with the directory pointer as -1."""
    data, tags, pos = content(path), [], 0
    while pos != -1:
        kind, type_, size, following = struct.unpack_from(">4i", data, pos)
        tags.append((kind, type_, data[pos + 16 : pos + 16 + size]))
        pos = following or pos + 16 + size
    return [ints(101, -1) if tag[0] == 101 else tag for tag in tags]


def build(path, tags, *, order=None, directory=False):
    """Write tags, placing them in the file in the given order."""
    order = range(len(tags)) if order is None else order
    offsets, end = {}, 0
    for index in order:
        offsets[index], end = end, end + 16 + len(tags[index][2])
    data, entries = bytearray(end), b""
    for index, (kind, type_, payload) in enumerate(tags):
        start, following = offsets[index], offsets.get(index + 1, -1)
        stop = start + 16 + len(payload)
        if kind == 101 and directory:
            payload = struct.pack(">i", end)
        link = 0 if following == stop else following
        data[start:stop] = struct.pack(">4i", kind, type_, len(payload), link) + payload
        entries += struct.pack(">4i", kind, type_, len(payload), start)
    if directory:
        data += struct.pack(">4i", 102, 32, len(entries) + 16, -1)
        data += entries + b"\xff" * 16
    Path(path).write_bytes(data)
    return path


def insert(path, kind, *new):
    """Put tags at the end of the first block of a kind."""
    tags = parse(path)
    at = tags.index(ints(105, kind))
    return build(path, [*tags[:at], *new, *tags[at:]])


def without(tags, *kinds):
    return [tag for tag in tags if tag[0] not in kinds]


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def make_raw(n_times=300, names=NAMES):
    """Whole numbers, which every sample format holds exactly."""
    info = mne.create_info(list(names), 100, ["mag", "grad", *["eeg"] * 3, "stim"])
    info["chs"][0]["coil_type"] = 3022
    data = np.random.default_rng(0).integers(-99, 99, (6, n_times)).astype(float)
    data[5] = 0
    data[5, 10:13] = 5
    return mne.io.RawArray(data, info, first_samp=700).set_meas_date(RECORDED)


def save(raw, path, *, parts=1, **options):
    """Save with MNE, in about so many parts, and return their paths."""
    if parts > 1:  # MNE keeps a mebibyte in reserve
        options["split_size"] = 2**20 + 2000 + raw.n_times * 24 // parts + 2400
    return [Path(name) for name in raw.save(path, **options)]


def read(path):
    return mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True)
