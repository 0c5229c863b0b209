"""Check outputs, and write families of them, such as labels or w files."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ...io._files import PathLike, atomic_write, check_output, is_annexed
from ...io._kinds import Kind


def check_family(
    folder: PathLike, names: Iterable[str], overwrite: bool, kind: Kind | None = None
) -> list[Path]:
    """Return the paths of files that may be written, all of them inside the folder."""
    paths = [Path(folder).expanduser() / name for name in names]
    for path in paths:
        if path.is_symlink() and not is_annexed(path):
            raise OSError(f"{path} is a link, which is not followed. Remove it.")
        check_output(path, overwrite, kind)
    return paths


def write_family(
    folder: PathLike, contents: Mapping[str, bytes], *, overwrite: bool
) -> list[Path]:
    """Write files into a folder, and return their paths."""
    paths = check_family(folder, contents, overwrite)
    with atomic_write(paths[0], overwrite=overwrite) as scratch:
        for name, content in contents.items():
            scratch.with_name(name).write_bytes(content)
    return paths


def w_names(stem: PathLike, *, volume: bool = False) -> tuple[Path, list[str]]:
    """Return the folder and the names of the w files that share a stem."""
    path = Path(stem)
    endings = ("vol",) if volume else ("lh", "rh")
    return path.parent, [f"{path.name}-{ending}.w" for ending in endings]


def encode_w(vertices: np.ndarray, values: np.ndarray) -> bytes:
    """Lay out a w file, whose integers have three bytes."""
    if len(vertices) and vertices.max() >= 2**24 - 1:
        raise ValueError("A w file holds 16 million vertices at most. Use fewer.")
    records = np.empty(len(vertices), [("vertex", ">u4"), ("value", ">f4")])
    records["vertex"], records["value"] = vertices, values
    body = records.view(np.uint8).reshape(-1, 8)[:, 1:]
    return bytes(2) + len(vertices).to_bytes(3, "big") + body.tobytes()
