"""Find EEG channels that have no location, and fill it in from the digitiser."""

from contextlib import ExitStack
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ..._names import list_names
from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import get_info
from ...io.fif._channels import Channel, channel_tables, measurement_info
from ...io.fif._copier import Edits
from ...io.fif._reader import FifFile
from ...io.fif._recording import FileEdit
from ...io.fif._split import open_first_part, open_parts
from ._editing import (
    Editable,
    Edited,
    counted,
    each_part,
    edit,
    edit_channels,
    fill_doc,
    is_path,
)

_CLOSE = 1e-3  # metres: points that are closer than this are the same

_Electrodes = list[tuple[int, list[float]]]  # number and position; 0 is the reference


@mne.verbose
@fill_doc
def check_eeg_locations(
    inst: Editable,
    *,
    dig: Editable | mne.channels.DigMontage | None = None,
    fix: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> list[str] | Edited:
    """Find EEG channels without a location, and on request copy it from the digitiser.

    A location is missing if it is NaN or within 1 mm of the origin. The EEG channels
    and the digitised electrodes are paired in the order of their numbers; if that is in
    doubt, nothing is changed.

    Parameters
    ----------
    %(inst)s
    dig : path-like | Raw | Epochs | Evoked | Info | DigMontage | None
        Where to find the electrodes, in head coordinates. They replace the locations of
        all EEG channels. ``None`` uses those of ``inst``, to fill in the missing ones.
    fix : bool
        Copy the locations. Otherwise only check.
    %(file_options)s

    Returns
    -------
    result : list of str | Raw | Epochs | Evoked | Info | FileEdit
        Without ``fix``, the channels that have no location. With it, the object that
        was given, or for a path, a report of what changed.
    """
    if not fix:
        if out is not None:
            raise ValueError("A check writes nothing. For out=, add fix=True.")
        chs = read_channels(inst)
        logger.info("%s", summarize(chs))
        return _missing(chs)

    given = None if dig is None else _read_electrodes(dig)
    replace = dig is not None

    def edit_object(inst: Editable, report: FileEdit) -> None:
        points = _read_electrodes(inst) if given is None else given
        _fix(get_info(inst)["chs"], points, replace, report)

    def edit_part(edits: Edits, report: FileEdit) -> None:
        points = _file_electrodes(edits.fif) if given is None else given
        edit_channels(edits, lambda chs, r: _fix(chs, points, replace, r), report)

    job = "check_eeg_locations", given
    return edit(inst, edit_object, each_part(edit_part), job, out, overwrite, dry_run)


def read_channels(inst: Editable) -> list[Channel]:
    """Return the channels of an object, or of all the parts of a recording."""
    if not is_path(inst):
        return get_info(inst)["chs"]
    with ExitStack() as stack:
        parts = open_parts(open_first_part(Path(inst), stack), stack)
        return [
            ch for fif in parts for table in channel_tables(fif) for ch in table.chs
        ]


def summarize(chs: list[Channel]) -> str:
    """Say which EEG channels have no location."""
    total = len({ch["ch_name"] for ch in _eeg(chs)})
    if not total:
        return "There are no EEG channels."
    if not (missing := _missing(chs)):
        return f"Every EEG channel has a location ({counted(total, 'channel')})."
    names = list_names(missing)
    return f"No location for {len(missing)} of {total} EEG channels: {names}."


def _eeg(chs: list[Channel]) -> list[Channel]:
    return [ch for ch in chs if ch["kind"] == FIFF.FIFFV_EEG_CH]


def _is_located(position: np.ndarray | list[float]) -> bool:
    return bool(_CLOSE < np.linalg.norm(position[:3]) < np.inf)


def _missing(chs: list[Channel]) -> list[str]:
    names = (ch["ch_name"] for ch in _eeg(chs) if not _is_located(ch["loc"]))
    return list(dict.fromkeys(names))


def _agrees(ch: Channel, position: list[float]) -> bool:
    return bool(np.linalg.norm(ch["loc"][:3] - position) < _CLOSE)


def _fix(
    chs: list[Channel], electrodes: _Electrodes, replace: bool, report: FileEdit
) -> None:
    if _eeg(chs) and (replace or _missing(chs)):
        reference = dict(electrodes).get(0)
        changed = []
        for ch, position in _pair(_eeg(chs), electrodes, replace):
            if _is_located(position) and (replace or not _is_located(ch["loc"])):
                old = ch["loc"].astype(np.float32).tobytes()
                ch["loc"][:3] = position
                if reference is not None:
                    ch["loc"][3:6] = reference
                if ch["loc"].astype(np.float32).tobytes() != old:
                    changed.append(ch["ch_name"])
        if changed:
            number = counted(len(changed), "channel")
            report.changes.append(
                f"Set the location of {number}: {list_names(changed)}."
            )
    report.notes.append(summarize(chs))


def _pair(
    eeg: list[Channel], electrodes: _Electrodes, replace: bool
) -> list[tuple[Channel, list[float]]]:
    """Give each channel its electrode, or refuse: a wrong one would go unnoticed."""
    points = sorted((p for p in electrodes if p[0] != 0), key=lambda point: point[0])
    if not points:
        raise ValueError(
            "There are no digitised EEG electrodes. Name a file that has them with "
            "dig=."
        )
    eeg = sorted(eeg, key=lambda ch: ch["logno"])
    located = [ch for ch in eeg if _is_located(ch["loc"])]
    if len(points) == len(eeg):
        pairs = [(ch, position) for ch, (_, position) in zip(eeg, points, strict=True)]
        if replace or all(_agrees(*p) for p in pairs if _is_located(p[0]["loc"])):
            return pairs
    # Numbers may skip the inputs that serve as EOG or ECG, so they are trusted only as
    # far as channels that have a location bear them out.
    numbered = dict(points)
    if (
        located
        and located[-1] is eeg[-1]
        and len({ch["logno"] for ch in eeg} & set(numbered)) == len(eeg)
        and all(_agrees(ch, numbered[ch["logno"]]) for ch in located)
    ):
        return [(ch, numbered[ch["logno"]]) for ch in eeg]
    raise ValueError(
        f"Cannot tell which of {counted(len(points), 'digitised electrode')} belongs "
        f"to which of {counted(len(eeg), 'EEG channel')}: their numbers or known "
        "locations disagree. Give EOG and ECG channels their kinds with "
        "rename_channels, or assign the locations by name with MNE's set_montage."
    )


def _read_electrodes(source: Editable | mne.channels.DigMontage) -> _Electrodes:
    if is_path(source):
        with FifFile(source) as fif:
            return _file_electrodes(fif)
    if isinstance(source, mne.channels.DigMontage):
        dig = source.dig
    else:
        dig = get_info(source, "dig")["dig"]
    points = [point for point in dig or () if point["kind"] == FIFF.FIFFV_POINT_EEG]
    for point in points:
        _check_frame(point["coord_frame"])
    return [(int(point["ident"]), list(map(float, point["r"]))) for point in points]


def _file_electrodes(fif: FifFile) -> _Electrodes:
    has_info = fif.root.find(FIFF.FIFFB_MEAS_INFO)
    blocks = (measurement_info(fif) if has_info else fif.root).find(FIFF.FIFFB_ISOTRAK)
    if not blocks:
        return []
    points = [
        fif.unpack(tag, ">2i3f") for tag in blocks[0].tags_of(FIFF.FIFF_DIG_POINT)
    ]
    electrodes = [(n, r) for kind, n, *r in points if kind == FIFF.FIFFV_POINT_EEG]
    if electrodes and (tag := blocks[0].tag(FIFF.FIFF_MNE_COORD_FRAME)):
        _check_frame(fif.read_int(tag))
    return electrodes


def _check_frame(frame: int) -> None:
    if frame != FIFF.FIFFV_COORD_HEAD:
        raise ValueError(
            "The digitised electrodes are not in head coordinates. Convert them with "
            "mne.channels.transform_to_head."
        )
