"""Read and write FreeSurfer's label files."""

import re
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from ...io._files import PathLike
from ...io._text import read_lines, to_rows
from ._output_files import write_family

_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|]|^\.')


def read_label(fname: PathLike) -> mne.Label:
    """Read the vertices of a label, whose file name tells the hemisphere."""
    name = Path(fname).name
    lower = name.lower()
    found = re.search(r"([lr]h)\.label$", lower) or re.match(r"([lr]h)\.", lower)
    if not found:
        raise ValueError(
            f"Cannot tell the hemisphere of {fname}. Name it like V1-lh.label or "
            "lh.V1.label."
        )
    lines = read_lines(fname)
    if not lines:
        raise ValueError(f"{fname} is empty. Is it the right file?")
    [[count]], rows = to_rows(lines[:1], 1), to_rows(lines[1:], 5)
    if count != len(rows):
        raise lines[0].error(f"{count:g} vertices are announced; {len(rows)} follow.")
    for line, (vertex, *_) in zip(lines[1:], rows, strict=True):
        if not (0 <= vertex < 2**31 and vertex.is_integer()):
            raise line.error(f"{vertex:g} is not a vertex of a surface.")
    vertices = np.unique([int(row[0]) for row in rows])
    return mne.Label(vertices, hemi=found[1], name=name.removesuffix(".label"))


def write_labels(
    folder: PathLike, labels: Sequence[mne.Label], *, overwrite: bool
) -> list[Path]:
    """Write a file for each label, and return their paths."""
    contents = dict(zip(label_names(labels), map(_encode, labels), strict=True))
    return write_family(folder, contents, overwrite=overwrite)


def label_names(labels: Sequence[mne.Label]) -> list[str]:
    """Make distinct ``<comment>-<hemi>.label`` names that stay inside a folder."""
    names: dict[str, str] = {}
    for label in labels:
        stem = _UNSAFE.sub("_", label.comment).encode()[:200].decode(errors="ignore")
        name, copies = f"{stem}-{label.hemi}.label", 1
        while name.casefold() in names:  # some file systems ignore case
            copies += 1
            name = f"{stem}_{copies}-{label.hemi}.label"
        names[name.casefold()] = name
    return list(names.values())


def _encode(label: mne.Label) -> bytes:
    rows = [
        f"{vertex} {x:.2f} {y:.2f} {z:.2f} 0\n"
        for vertex, (x, y, z) in zip(
            label.vertices.tolist(), (1e3 * label.pos).tolist(), strict=True
        )
    ]
    title = " ".join(label.comment.split())
    return f"# {title}\n{len(rows)}\n{''.join(rows)}".encode()
