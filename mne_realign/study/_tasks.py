"""What a worker is told about a run, and what it gives back."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne

from ..movement._options import Tracking
from ..quality._record import Quality
from ..realignment._options import Options
from ..realignment.arrays._destination import Destination
from ..realignment.arrays.heads._frame import HeadFrame
from ..realignment.output._group import Survey
from ._folder import Claim
from ._record import Record, fingerprint
from ._rooms import Occasion
from ._runs import Run
from ._sidecars import without_folders


@dataclass(frozen=True)
class Surveyed:
    """What a first look at a run has shown."""

    occasion: Occasion
    survey: Survey | None = None  # None for an empty room
    warnings: list[str] = field(default_factory=list)
    input_hash: str = ""


@dataclass(frozen=True, kw_only=True)
class Task:
    """A run, and all that a worker needs to know."""

    run: Run
    claim: Claim
    head_pos: str | None
    options: Options
    tracking: Tracking
    figures: bool
    overwrite: bool
    progress: bool
    # These are known once its subject's runs have been surveyed.
    warnings: Sequence[str] = ()
    destination: Destination = "mean"
    room: Run | None = None
    head_frame: HeadFrame | None = None
    coordsystem: Mapping[str, Any] = field(default_factory=dict)  # for BIDS
    input_hash: str = ""
    # With denoise, a subject's runs share one filter, which is learnt only if needed.
    filter_hash: str = ""  # of the runs that it is learnt from
    filter_options: Options | None = None

    @property
    def folder(self) -> Path:
        """The study's output folder."""
        return self.claim.folder

    @property
    def stem(self) -> Path:
        """The path of the derivatives, up to the suffix."""
        return self.folder / self.run.stem

    @property
    def settings(self) -> tuple[Destination, Options, Tracking]:
        """How the run, and its empty room, are realigned."""
        return self.destination, self.filter_options or self.options, self.tracking

    @property
    def goal(self) -> str:
        """A hash of what runs must share in order to be joined."""
        where: object = self.destination
        if isinstance(where, mne.Info):
            where = [where[key] for key in ("chs", "dev_head_t", "projs", "comps")]
        shared = [self.filter_hash] if self.filter_hash else []
        return fingerprint(
            where, self.options.changed(), self.tracking.changed(), *shared
        )

    def without_folders(self, text: str) -> str:
        """Make a message fit for the derivatives, which hold no absolute path."""
        known = [self.run.path, self.stem, *([self.room.path] if self.room else [])]
        known += [x for x in self.options.changed().values() if isinstance(x, Path)]
        return without_folders(text, known)

    def say(self, text: str) -> None:
        """Show progress. The log of a worker would not reach the user."""
        if self.progress:
            print(f"  {self.run.label}: {text}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Done:
    """A run whose derivatives are in place."""

    record: Record  # without the quality, which a large study would hold twice
    quality: Quality
    skipped: bool
    kept: Sequence[Path] = ()  # what was in the way, and has been set aside
