"""The first step of a run: open its file, and select what is to be realigned."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypeAlias

import mne
import numpy as np

from .._doubts import doubt
from .._mne import warn
from .._names import require_names
from .._typing import Instance
from ..io._files import PathLike, check_input
from ..io._kinds import Kind, file_kind, inspect_file
from ..io._parts import later_parts
from ..io._recording import get_covariance, read_as, read_recording
from ..realignment.arrays.heads._frame import HeadFrame
from ._bids import find_digitised, find_markers
from ._fieldtrip import FieldTripData
from ._messages import collect_warnings

Item: TypeAlias = Instance | mne.Covariance | mne.Forward | FieldTripData


@dataclass(frozen=True)
class KitFiles:
    """The files that say where the head was in a KIT recording.

    Artemis and 4D recordings may have a head shape alone.
    """

    mrk: tuple[Path, ...] = ()
    elp: Path | None = None
    hsp: Path | None = None

    @property
    def paths(self) -> list[Path]:
        """Those that are given."""
        return [*self.mrk, *filter(None, (self.elp, self.hsp))]

    def completed(self, recording: Path) -> Self:
        """Add those that lie beside a recording in BIDS, if that makes a full set."""
        found = type(self)(
            self.mrk or tuple(find_markers(recording)),
            self.elp or find_digitised(recording, "elp"),
            self.hsp or find_digitised(recording, "hsp"),
        )
        return found if found.mrk and found.elp and found.hsp else self


@dataclass
class Recording:
    """An input file, as it was read."""

    path: Path
    items: list[Item]  # several only for the conditions of an evoked file
    files: list[Path]  # all that it was read from
    head_pos: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    head_frame: HeadFrame | None = None  # once it has been matched with other runs

    @property
    def inst(self) -> Instance:
        """The first item, where that must be MNE's data with their sensors."""
        if not isinstance(first := self.items[0], Instance):
            kind = file_kind(self.path)
            raise ValueError(f"{self.path} holds {kind}, but a recording is needed.")
        return first


def share_kit_files(
    recordings: Sequence[Path],
    mrk: Sequence[PathLike] | None,
    elp: PathLike | None,
    hsp: PathLike | None,
    destinations: Sequence[Path] = (),
) -> dict[Path, KitFiles]:
    """Deal out the markers to the KIT recordings, and then destinations, in order."""
    markers = [check_input(name).absolute() for name in mrk or ()]
    coils, shape = (check_input(x).absolute() if x else None for x in (elp, hsp))
    if not (markers or coils or shape):
        return {}
    kinds = {path: file_kind(path) for path in (*recordings, *destinations)}
    kit = [path for path, kind in kinds.items() if kind is Kind.KIT]
    shared = {
        path: KitFiles(hsp=shape)
        for path in recordings
        if shape and kinds[path] in (Kind.ARTEMIS, Kind.BTI)
    }
    if not kit:
        if shared and not (markers or coils):
            return shared
        raise ValueError(
            "mrk= and elp= are for KIT recordings, and hsp= for those of KIT, Artemis "
            "and 4D, but there is none. To describe the head, use headshape=."
        )
    if len(markers) == 1 < len(kit) and set(kit) <= set(recordings):
        doubt(
            "Head positions",
            f"All {len(kit)} KIT recordings take their head position from "
            f"{markers[0].name}, so movement between them goes unseen.",
        )
        markers *= len(kit)
    each, spare = divmod(len(markers), len(kit))
    if spare:
        raise ValueError(
            f"The {len(kit)} KIT recordings, destinations included, each need their "
            f"markers. Give mrk= for each in turn; it was given {len(markers)} in all."
        )
    return shared | {
        path: KitFiles(tuple(markers[index * each :][:each]), coils, shape)
        for index, path in enumerate(kit)
    }


def read_input(
    fname: PathLike,
    *,
    kit: KitFiles | None = None,
    trials: Sequence[int] | None = None,
    bads: Sequence[str] = (),
) -> Recording:
    """Read a file of any kind that can be realigned, and mark more channels as bad."""
    path, kit, warnings = check_input(fname), kit or KitFiles(), list[str]()
    content = inspect_file(path)
    kind = content.kind
    kit = kit.completed(path) if kind is Kind.KIT else kit
    with collect_warnings(warnings):
        if kind is Kind.MAT:
            data = FieldTripData.read(path, trials, bads)
            return Recording(path, [data], [path], warnings=warnings)
        items: list[Item] = []
        if kind is Kind.COVARIANCE:
            items.append(get_covariance(path))
        elif kind is Kind.FORWARD:
            items.append(read_as(kind, mne.read_forward_solution, path))
        else:
            # To reach one trial of a compressed file, gzip unpacks all before it.
            items += read_recording(
                path,
                preload_epochs=content.is_compressed,
                mrk=kit.mrk,
                elp=kit.elp,
                hsp=kit.hsp,
            )
        parts = later_parts(path) if kind is Kind.EPOCHS else parts_of(items[0])
        files = [path, *parts, *kit.paths]
        if trials is not None:
            items = _select_trials(items, trials, path)
        for item in items:
            if not isinstance(item, mne.Forward):  # its run's are the ones that count
                mark_bads(item, bads, path)
        return Recording(
            path, _without_standard_errors(items), files, warnings=warnings
        )


def files_behind(value: object) -> list[Path]:
    """Return the file that an argument names, with its later parts if it is split."""
    if not isinstance(value, str | os.PathLike):
        return []
    path, files = Path(value).expanduser(), []
    while path.exists() and path not in files:
        files.append(path)
        path = path.with_name(inspect_file(path).next_part or path.name)
    return files


def parts_of(item: Item) -> list[Path]:
    """Return the files from which a continuous recording reads its samples."""
    return [Path(name) for name in getattr(item, "filenames", ()) if name]


def mark_bads(item: Instance | mne.Covariance, bads: Sequence[str], path: Path) -> None:
    """Add to the bad channels of what was read from ``path``."""
    holder = item if isinstance(item, mne.Covariance) else item.info
    names = [
        item.ch_names[row] for row in require_names(bads, item.ch_names, str(path))
    ]
    holder["bads"] = list(dict.fromkeys([*holder["bads"], *names]))


def _select_trials(items: list[Item], trials: Sequence[int], path: Path) -> list[Item]:
    first = items[0]
    if not isinstance(first, mne.BaseEpochs | mne.Evoked):
        raise ValueError(f"{path} holds {file_kind(path)}, with no trials to select.")
    count = len(first) if isinstance(first, mne.BaseEpochs) else len(items)
    if max(trials) >= count:
        raise ValueError(
            f"trials= asks for number {max(trials) + 1}, but {path} has only {count}."
        )
    if isinstance(first, mne.BaseEpochs):
        return [first[list(trials)]]
    return [items[index] for index in trials]


def _without_standard_errors(items: list[Item]) -> list[Item]:
    """Leave out standard errors, which cannot be combined linearly."""
    kept = [x for x in items if getattr(x, "kind", None) != "standard_error"]
    if 0 < len(kept) < len(items):
        warn("The file's standard errors cannot be realigned, and are left out.")
    return kept or items
