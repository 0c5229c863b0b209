"""Open the vendors' own formats, with the files that belong to them."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from ._files import PathLike, check_input
from ._kinds import Kind, bti_data_files, file_kind
from ._points import read_digitiser
from ._text import read_lines, split_numbers


def read_vendor(
    path: Path,
    kind: Kind,
    mrk: Sequence[PathLike],
    elp: PathLike | None,
    hsp: PathLike | None,
) -> mne.io.BaseRaw:
    """Open a recording of one of ``VENDOR_RECORDINGS``."""
    match kind:
        case Kind.KIT:
            return _read_kit(path, mrk, elp, hsp)
        case Kind.BTI:
            return _read_bti(path, hsp)
        case Kind.ARTEMIS:
            return _read_artemis(path, hsp)
        case Kind.FIL:
            for ending in ("channels.tsv", "meg.json"):
                table = path.with_name(path.name.removesuffix("meg.bin") + ending)
                if not table.exists():
                    raise FileNotFoundError(f"{table.name} must lie beside it.")
            return mne.io.read_raw_fil(path)
    return mne.io.read_raw_ctf(path.absolute())


def _read_kit(
    path: Path, mrk: Sequence[PathLike], elp: PathLike | None, hsp: PathLike | None
) -> mne.io.BaseRaw:
    files = {}
    if mrk and elp and hsp:
        # As arrays, since MNE goes by the suffix, which BIDS changes to .pos.
        landmarks, shape = _kit_points(elp, hsp)
        files = {"mrk": [*map(check_input, mrk)], "elp": landmarks, "hsp": shape}
    elif mrk or elp or hsp:
        raise ValueError(
            "the head's position takes the markers (mrk=), the digitised fiducials and "
            "coils (elp=) and the head shape (hsp=). Give all three."
        )
    try:
        return mne.io.read_raw_kit(path, **files)
    except TypeError as error:
        if "epochs" not in str(error):
            raise
        raise ValueError(
            "it holds markers, epochs or an average. Give the continuous recording, "
            "and its markers as mrk=."
        ) from error


def _kit_points(elp: PathLike, hsp: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the three fiducials followed by the five coils, and the head shape."""
    dig, shape = read_digitiser(elp), read_digitiser(hsp)
    if (dig.fiducials is None) != (shape.fiducials is None):
        raise ValueError(
            f"{elp} and {hsp} are in different formats, whose frames differ. Give both "
            "as one digitiser saved them."
        )
    points = dig.points if dig.fiducials is None else np.r_[dig.fiducials, dig.points]
    if len(points) != 8:
        raise ValueError(
            f"{elp} holds {len(points)} points, but elp= takes 3 fiducials and 5 coils."
        )
    return points, shape.points


def _read_artemis(path: Path, hsp: PathLike | None) -> mne.io.BaseRaw:
    """Let MNE fit the head coils. With no digitisation, they are the fiducials."""
    if not hsp:
        return mne.io.read_raw_artemis123(path)
    if (kind := file_kind(check_input(hsp))) is not Kind.POLHEMUS_POS:
        raise ValueError(f"{hsp} holds {kind}, but hsp= takes Polhemus's .pos file.")
    read_digitiser(hsp)  # MNE would pass over a faulty line
    with tempfile.TemporaryDirectory() as folder:
        rows = [" ".join(split_numbers(line)) for line in read_lines(hsp)]
        clean = Path(folder, "clean.pos")
        clean.write_text("\n".join(rows).replace(",", "."), "ascii", "replace")
        return mne.io.read_raw_artemis123(path, pos_fname=clean)


def _read_bti(path: Path, hsp: PathLike | None) -> mne.io.BaseRaw:
    if path.is_dir():
        path = _bti_recording(path)
    if not (config := _beside(path, "config", "config")):
        raise FileNotFoundError("the run's file 'config' must lie beside it.")
    shape = check_input(hsp) if hsp else _beside(path, "hs_file", "hs")
    if shape and (kind := file_kind(shape)) is not Kind.BTI_HEAD_SHAPE:
        raise ValueError(f"{shape} holds {kind}, not the run's hs_file.")
    return mne.io.read_raw_bti(
        path.absolute(), config.absolute(), shape and shape.absolute()
    )


def _bti_recording(folder: Path) -> Path:
    """Choose the continuous file. Processing adds to its name, as in c,rfDC,fn50."""
    files = bti_data_files(folder)
    files = [path for path in files if path.name.startswith("c,")] or files
    if not all(path.name.startswith(files[0].name) for path in files):
        names = " and ".join(path.name for path in files)
        raise ValueError(f"it holds {names}. Give the path of one of them.")
    return files[0]


def _beside(path: Path, name: str, word: str) -> Path | None:
    """Find a 4D run's config or head shape, by 4D's name or as x_config for x_pdf."""
    names = (path.name.replace("pdf", word), name)
    found = (path.with_name(name) for name in names if name != path.name)
    return next((other for other in found if other.is_file()), None)
