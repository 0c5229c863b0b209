"""The last step of a run: write realigned data, whole or not at all."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mne
from mne.io.constants import FIFF

from .._mne import StreamedRaw, saving_by_trial
from ..io._files import atomic_write
from ..io._kinds import Kind
from ..io._recording import any_file_name
from ..io.fif._reader import FifFile
from ..io.fif._split import references
from ..io.fif._tags import HEADER
from ._fieldtrip import FieldTripData
from ._messages import Progress
from ._read import Item

# CTF's buffer can be a whole run, which would fill the memory.
_MAX_BUFFER_SECONDS = 2.0
_FORMATS = {
    mne.io.BaseRaw: ("_raw.fif", Kind.RAW),
    mne.BaseEpochs: ("-epo.fif", Kind.EPOCHS),
    mne.Evoked: ("-ave.fif", Kind.EVOKED),
    mne.Covariance: ("-cov.fif", Kind.COVARIANCE),
    mne.Forward: ("-fwd.fif", Kind.FORWARD),
    FieldTripData: (".mat", Kind.MAT),
}


def usual_ending(item: Item) -> str:
    """Return how MNE, or FieldTrip, ends the name of such a file."""
    return next(end for cls, (end, _) in _FORMATS.items() if isinstance(item, cls))


def output_kind(item: Item) -> Kind:
    """Return the kind of file that an item is written to."""
    return next(kind for cls, (_, kind) in _FORMATS.items() if isinstance(item, cls))


def write_items(
    items: list[Item], path: Path, *, overwrite: bool, bids: bool, progress: str | None
) -> list[Path]:
    """Write the contents of one file, and return its parts.

    ``bids`` numbers the parts as BIDS does. ``progress`` labels a line of progress.
    """
    first, naming = items[0], "bids" if bids else "neuromag"
    if isinstance(first, FieldTripData):
        first.write(path, overwrite)
        return [path]
    with (
        atomic_write(path, overwrite=overwrite, sealed=True) as scratch,
        any_file_name(),
    ):
        parts = [scratch]
        if isinstance(first, mne.Evoked):
            mne.write_evokeds(scratch, items)
        elif isinstance(first, mne.Covariance):
            mne.write_cov(scratch, first)
        elif isinstance(first, mne.Forward):
            mne.write_forward_solution(scratch, first)
        elif isinstance(first, mne.BaseEpochs):
            with saving_by_trial():
                parts = first.save(scratch, split_naming=naming)
        else:
            seconds = first.buffer_size_sec
            seconds = seconds if seconds <= _MAX_BUFFER_SECONDS else 1
            with _showing_progress(first, progress):
                parts = first.save(
                    scratch, buffer_size_sec=seconds, split_naming=naming
                )
        if len(parts) == 1:
            return [path]
        return [path.with_name(name) for name in _relink(list(map(Path, parts)))]


def _relink(parts: list[Path]) -> list[str]:
    """Name the parts of a split file in BIDS's order, and by bare names within.

    MNE puts ``split-`` last, where BIDS wants it before ``desc-``, and points back by
    the absolute path of the scratch file. No new name is longer than the one that MNE
    wrote, so the gigabytes around it need not be copied.
    """
    names = [re.sub(r"(_desc-\w+)(_split-\d+)", r"\2\1", part.name) for part in parts]
    for index, part in enumerate(parts):
        if part.suffix == ".gz":  # cannot be edited in place, and is no name in BIDS
            continue
        with FifFile(part) as fif:
            links = [
                (fif.read_int(role) == FIFF.FIFFV_ROLE_NEXT_FILE, tag)
                for block in references(fif)
                if (role := block.tag(FIFF.FIFF_REF_ROLE))
                and (tag := block.tag(FIFF.FIFF_REF_FILE_NAME))
            ]
        with part.open("rb+") as file:
            for is_next, tag in links:
                name = names[index + (1 if is_next else -1)].encode(
                    "latin-1", "replace"
                )
                file.seek(tag.pos + HEADER.size)
                file.write(name.ljust(tag.size, b"\0")[: tag.size])
        part.rename(part.with_name(names[index]))
    return names


@contextmanager
def _showing_progress(raw: mne.io.BaseRaw, label: str | None) -> Iterator[None]:
    if label is None or not isinstance(raw, StreamedRaw):
        yield
        return
    progress = Progress(label, int(raw.n_times))
    raw.reader.on_read = progress.add
    try:
        yield
    finally:
        raw.reader.on_read = None
        progress.close()
