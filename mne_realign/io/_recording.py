"""Open a recording of any supported kind."""

import warnings
from pathlib import Path
from typing import Any

import mne

from ._files import PathLike, check_input


def read_recording(fname: PathLike, *, preload_epochs: bool = True) -> list[Any]:
    """Return a file's Raw or Epochs, or all its Evoked sets, as they are stored."""
    path = check_input(fname)
    with warnings.catch_warnings(), mne.use_log_level("WARNING"):
        warnings.filterwarnings("ignore", "This filename .* does not conform")
        try:
            return _open(path, preload_epochs)
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # MNE's readers raise many types on foreign files
            raise ValueError(
                f"Cannot read {path} as a FIF, CTF, KIT or 4D recording: {error}"
            ) from error


def _open(path: Path, preload_epochs: bool) -> list[Any]:
    if path.name.endswith((".fif", ".fif.gz")):
        with mne.use_log_level("ERROR"):
            kind = mne.what(path) if _may_be_processed(path) else "raw"
        if kind == "epochs":
            return [mne.read_epochs(path, proj=False, preload=preload_epochs)]
        if kind == "evoked":
            return mne.read_evokeds(path, proj=False, allow_maxshield="yes")
        return [mne.io.read_raw_fif(path, allow_maxshield="yes")]
    if path.is_dir() and path.suffix != ".ds":  # a 4D run, as BIDS stores it
        path = next(iter(sorted(path.glob("[ce],rf*"))), path)
    if (
        path.is_file()
        and (path.parent / "config").is_file()
        and path.suffix not in (".con", ".sqd")
    ):
        shape = path.parent / "hs_file"
        return [
            mne.io.read_raw_bti(
                path, path.parent / "config", shape if shape.exists() else None
            )
        ]
    return [mne.io.read_raw(path)]


def _may_be_processed(path: Path) -> bool:
    return not path.name.removesuffix(".gz").endswith("raw.fif")
