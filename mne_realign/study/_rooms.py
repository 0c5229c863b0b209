"""Find the empty room that belongs to a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Self

import mne

from .._names import find_names
from ..sensors._info import meg_names
from ._inputs import Sidecars
from ._runs import Run

# An empty room from further before or after a run says little about its noise.
_MAX_DAYS = 30


@dataclass(frozen=True)
class Occasion:
    """When, and with which sensors, something was recorded."""

    date: datetime | None
    channels: tuple[str, ...]
    named_rooms: list[str]  # the file names in its sidecar's AssociatedEmptyRoom

    @classmethod
    def of(cls, info: mne.Info, sidecars: Sidecars) -> Self:
        """Describe a recording."""
        named = sidecars.meg.get("AssociatedEmptyRoom") or []
        named = named if isinstance(named, list) else [named]
        names = [PurePosixPath(str(uri)).name for uri in named if uri != "n/a"]
        return cls(info["meas_date"], tuple(meg_names(info)), names)


def find_room(
    run: Run, occasion: Occasion, rooms: Mapping[Path, tuple[Run, Occasion]]
) -> Run | None:
    """Return the empty room that the sidecar names, or else the nearest in time.

    One of the run's own session comes before those of the subject "emptyroom".
    """
    if occasion.named_rooms:
        by_name = {path.name: room for path, (room, _) in rooms.items()}
        return next((by_name[n] for n in occasion.named_rooms if n in by_name), None)
    candidates = []
    for room, theirs in rooms.values():
        same_session = room.stem.parent == run.stem.parent
        days = float("inf")
        if occasion.date and theirs.date:
            days = abs((occasion.date - theirs.date).total_seconds()) / 86400
        if same_session or (room.subject == "emptyroom" and days <= _MAX_DAYS):
            shared = find_names(occasion.channels, theirs.channels) >= 0
            if shared.mean() > 0.5:  # or it is another system's
                same_run = room.entities.get("run") == run.entities.get("run")
                candidates.append(((not same_session, days, not same_run), room))
    return min(candidates, key=lambda pair: pair[0])[1] if candidates else None
