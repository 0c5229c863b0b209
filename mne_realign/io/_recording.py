"""Open recordings and MNE's other files, by their content and with clear errors."""

import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import mne
import numpy as np
from mne.io.constants import FIFF

from .. import __version__
from .._doubts import doubt
from .._geometry import check_rigid
from .._mne import DATE_NONE, ensure_trans, get_trans
from .._typing import CovarianceLike, Instance, TransformLike
from ._files import PathLike, check_input
from ._kinds import (
    FIF_RECORDINGS,
    PROGRAM,
    VENDOR_RECORDINGS,
    Kind,
    file_kind,
    inspect_file,
)
from ._parts import previous_part
from ._text import read_lines, to_rows
from ._vendors import read_vendor

_Result = TypeVar("_Result")

_FORMATS = "FIF, CTF, KIT, 4D, Artemis or FIL OPM"
_MAX_HEAD_SHIFT = 0.5  # m: more than any MRI's field of view


def read_recording(
    fname: PathLike,
    *,
    preload_epochs: bool = True,
    mrk: PathLike | Sequence[PathLike] | None = None,
    elp: PathLike | None = None,
    hsp: PathLike | None = None,
    warn_maxshield: bool = True,
) -> list[Instance]:
    """Return a file's Raw or Epochs, or all its Evoked sets, as they are stored.

    ``mrk`` (one file, or several to average), ``elp`` and ``hsp`` place the head in a
    KIT recording. ``hsp`` alone is the .pos file of Artemis, or the hs_file of 4D.
    """
    path = check_input(fname)
    if path.suffix in (".meg4", ".res4") and file_kind(path.parent) is Kind.CTF:
        path = path.parent
    content = inspect_file(path)
    kind = content.kind
    markers = [mrk] if isinstance(mrk, str | os.PathLike) else list(mrk or ())
    if kind not in (*FIF_RECORDINGS, *VENDOR_RECORDINGS):
        return [_read_other(path, kind)]
    if kind is not Kind.KIT and (markers or elp):
        raise ValueError(f"mrk= and elp= are for KIT files, but {path} holds {kind}.")
    if hsp and kind not in (Kind.KIT, Kind.ARTEMIS, Kind.BTI):
        raise ValueError(
            f"hsp= is for KIT, Artemis and 4D files, but {path} holds {kind}. To "
            "describe the head, use headshape=."
        )
    if kind in VENDOR_RECORDINGS:
        with _reading(path, kind):
            return [read_vendor(path, kind, markers, elp, hsp)]
    if content.is_later_part or previous_part(path):
        doubt(
            "Recording",
            f"{path} is a later part of a split recording. Give the first to get all.",
        )
    shield = True if warn_maxshield else "yes"
    with _reading(path, kind), _fif_name(path) as name:
        if kind is Kind.EVOKED:
            return mne.read_evokeds(name, proj=False, allow_maxshield=shield)
        preload = name != path  # a copy will not last
        if kind is Kind.EPOCHS:
            return [
                mne.read_epochs(name, proj=False, preload=preload or preload_epochs)
            ]
        return [mne.io.read_raw_fif(name, allow_maxshield=shield, preload=preload)]


def read_any(fname: PathLike) -> Instance | mne.Info | mne.Covariance | mne.Transform:
    """Return a file's recording (or first Evoked), bare Info, covariance or transform.

    It is for files that lend their sensors or position, so MaxShield draws no warning.
    """
    match file_kind(check_input(fname)):
        case Kind.INFO:
            return read_as(Kind.INFO, mne.io.read_info, fname)
        case Kind.COVARIANCE:
            return read_as(Kind.COVARIANCE, mne.read_cov, fname)
        case Kind.TRANSFORM:
            return read_as(Kind.TRANSFORM, mne.read_trans, fname)
    return read_recording(fname, preload_epochs=False, warn_maxshield=False)[0]


def read_as(
    what: str, reader: Callable[..., _Result], fname: PathLike, **options: object
) -> _Result:
    """Call one of MNE's readers on a file that should hold ``what``."""
    path = check_input(fname)
    with _reading(path, what), _fif_name(path) as name:
        return reader(name, **options)


def get_info(inst: Instance | mne.Info | PathLike, name: str = "info") -> mne.Info:
    """Return the Info of an object or of a file. ``name`` is the argument's."""
    if isinstance(inst, str | os.PathLike):
        if file_kind(check_input(inst)) in (*FIF_RECORDINGS, Kind.INFO, Kind.ICA):
            return read_as("channel information", mne.io.read_info, inst)
        return read_recording(inst)[0].info
    info = getattr(inst, "info", inst)
    if not isinstance(info, mne.Info):
        raise TypeError(
            f"{name} must be a Raw, Epochs, Evoked, Info or the path of a recording, "
            f"not {type(inst).__name__}."
        )
    return info


def get_covariance(cov: mne.Covariance | PathLike, name: str = "cov") -> mne.Covariance:
    """Return a covariance, reading it if need be."""
    if isinstance(cov, str | os.PathLike):
        return read_as(Kind.COVARIANCE, mne.read_cov, cov)
    if not isinstance(cov, mne.Covariance):
        raise TypeError(
            f"{name} must be a covariance or its file, not {type(cov).__name__}."
        )
    return cov


def get_covariance_or_recording(
    cov: CovarianceLike, name: str
) -> mne.Covariance | Instance:
    """Return a covariance, or a recording from which to compute one, not yet loaded."""
    if isinstance(cov, mne.Covariance | Instance):
        return cov
    if not isinstance(cov, str | os.PathLike):
        raise TypeError(
            f"{name} must be a covariance, a recording or the file of either, not "
            f"{type(cov).__name__}."
        )
    kind = file_kind(check_input(cov))
    if kind is Kind.COVARIANCE:
        return get_covariance(cov)
    if kind not in (*FIF_RECORDINGS, *VENDOR_RECORDINGS):
        raise ValueError(
            f"{name}= takes a covariance or a recording, but {cov} holds {kind}."
        )
    return read_recording(cov, preload_epochs=False)[0]


def mri_to_head(trans: TransformLike | None, subject: str = "The input") -> np.ndarray:
    """Return the 4 x 4 matrix from MRI to head, whichever way it was stored.

    ``subject`` names what needs it, for the error that None draws.
    """
    if trans is None:
        raise ValueError(
            f"{subject} lies in the MRI frame. Give the head-to-MRI transform as "
            "trans=."
        )
    if isinstance(trans, str | os.PathLike) and trans != "fsaverage":
        trans = _read_head_mri(check_input(trans))
    matrix = check_rigid(get_trans(trans, "mri", "head")[0]["trans"], "trans")
    if np.linalg.norm(matrix[:3, 3]) > _MAX_HEAD_SHIFT:
        raise ValueError("trans moves the head by over 0.5 m. Give it in metres.")
    return matrix


def processing_record(summary: str) -> dict:
    """Make the entry of ``proc_history`` that names this program.

    It is undated, so that there is nothing to anonymise.
    """
    secs, usecs = DATE_NONE
    block_id = {"version": FIFF.FIFFC_VERSION, "machid": np.zeros(2, np.int32)}
    return {
        "block_id": block_id | {"secs": secs, "usecs": usecs},
        "date": DATE_NONE,
        "creator": f"{PROGRAM} {__version__}: {summary}",
        "max_info": {"sss_info": {}, "max_st": {}, "sss_ctc": {}, "sss_cal": {}},
    }


@contextmanager
def any_file_name() -> Iterator[None]:
    """Let a file have a name outside MNE-Python's conventions."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This filename .* does not conform")
        yield


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    """Quieten a reader, and make whatever it raises name the file and the cause."""
    level = max(mne.utils.logger.getEffectiveLevel(), logging.WARNING)
    try:
        with any_file_name(), mne.use_log_level(level):
            yield
    except (MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # MNE's readers raise many types on foreign files
        kind = file_kind(path)
        cause = str(error) or "it is damaged."
        if isinstance(what, Kind) and kind is not what:
            cause = f"it holds {kind}."
        elif not isinstance(error, ValueError | OSError | RuntimeError):
            cause = f"it holds {kind}, and may be damaged or cut short ({error})."
        raise ValueError(f"Cannot read {what} from {path}: {cause}") from error


@contextmanager
def _fif_name(path: Path) -> Iterator[Path]:
    """Yield the path, or a copy if MNE would misjudge its compression by its name."""
    content = inspect_file(path)
    if not content.is_fif or (
        path.suffix and content.is_compressed == (path.suffix == ".gz")
    ):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        name = "copy.fif.gz" if content.is_compressed else "copy.fif"
        yield Path(shutil.copyfile(path, Path(folder, name)))


def _read_other(path: Path, kind: Kind) -> mne.io.BaseRaw:
    """Let MNE try the formats that it knows by their suffix, such as Curry's."""
    reason = f"it holds {kind}"
    if path.is_dir():
        reason = (
            "it is a folder, with neither CTF's .res4 file nor 4D's config and data"
        )
    elif inspect_file(path).is_cut_short:
        raise ValueError(f"Cannot read {path}: it is damaged or cut short. Restore it.")
    elif path.suffix == ".bin" and kind is Kind.UNKNOWN:
        reason = "it lacks the .txt header of Artemis, and the name _meg.bin of FIL OPM"
    failure = ValueError(
        f"Cannot read {path} as a recording: {reason}. Give a {_FORMATS} recording."
    )
    if kind not in (Kind.UNKNOWN, Kind.VENDOR_PART, Kind.TEXT) or ".fif" in path.name:
        raise failure
    try:
        with _reading(path, kind):
            return mne.io.read_raw(path)
    except ValueError as error:
        raise failure from error


def _read_head_mri(path: Path) -> mne.Transform:
    if not inspect_file(path).is_fif:  # as text, MNE's matrix goes from head to MRI
        if (kind := file_kind(path)) not in (Kind.TEXT, Kind.POLHEMUS_POS):
            raise ValueError(f"Cannot read a transform from {path}: it holds {kind}.")
        if len(rows := to_rows(read_lines(path), 4)) != 4:
            raise ValueError(f"{path} is no transform, which has 4 rows of 4.")
        return mne.Transform("head", "mri", check_rigid(np.array(rows), "trans"))
    frames = {FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_COORD_HEAD}
    for stored in read_as(Kind.TRANSFORM, mne.read_trans, path, return_all=True):
        if {stored["from"], stored["to"]} == frames:
            return ensure_trans(stored, "mri", "head")
    raise ValueError(
        f"{path} has no transform between head and MRI. Give the -trans.fif file of a "
        "coregistration."
    )
