"""The file of a saved operator.

It is a NumPy ``.npz`` archive, without pickles. ``header`` holds JSON with the format's
name and version and the fields that are not arrays, ``info`` the bytes of a FIF file,
and every other entry the field of that name. Renaming a field of the operator therefore
needs a new version, and a migration in ``read``.
"""

import json
import tempfile
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np

from ..io._files import PathLike, atomic_write, check_input

FORMAT, VERSION = "mne_realign.Realignment", 1
MAX_BYTES = 2**31

Operator = TypeVar("Operator")


def write(op: Any, fname: PathLike, overwrite: bool) -> None:
    """Save an operator."""
    values = {field.name.lstrip("_"): getattr(op, field.name) for field in fields(op)}
    arrays: dict[str, Any] = {
        k: v for k, v in values.items() if isinstance(v, np.ndarray)
    }
    header = {k: v for k, v in values.items() if k not in (*arrays, "info")}
    header |= {"format": FORMAT, "version": VERSION}
    # FIF rounds to single precision, and runs must agree on these exactly.
    arrays["dev_head_t"] = op.info["dev_head_t"]["trans"]
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(Path(folder, "info.fif"), op.info)
        arrays["info"] = np.fromfile(Path(folder, "info.fif"), np.uint8)
    with (
        atomic_write(fname, overwrite=overwrite) as scratch,
        scratch.open("wb") as file,
    ):
        np.savez(file, header=json.dumps(header), **arrays)


def read(kind: type[Operator], fname: PathLike) -> Operator:
    """Load an operator."""
    path = check_input(fname)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES:,} bytes")
        with np.load(path, allow_pickle=False) as archive:
            values = json.loads(str(archive["header"])) | dict(archive)
        if values["format"] != FORMAT:
            raise ValueError("it holds something else")
        if values["version"] > VERSION:
            raise ValueError(
                f"its format is version {values['version']}, so upgrade mne_realign"
            )
        with tempfile.TemporaryDirectory() as folder:
            values["info"].tofile(Path(folder, "info.fif"))
            values["info"] = mne.io.read_info(Path(folder, "info.fif"), verbose=False)
        values["info"]["dev_head_t"]["trans"] = values["dev_head_t"]
        names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
        return kind(**{name: values[name.lstrip("_")] for name in names})
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read {path} as a saved realignment: {error}."
        ) from error
