"""The head frame and destination that runs share, and BIDS's account of them."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF

from ..realignment._options import Options
from ..realignment.arrays._destination import Destination
from ..realignment.arrays.heads._digitisation import Digitisation
from ..realignment.arrays.heads._ends import match_ends
from ..realignment.arrays.heads._frame import HeadFrame
from ..realignment.arrays.heads._people import Session
from ..realignment.arrays.heads._sessions import check_choice, to_common_space
from ..realignment.output._group import Survey, shared_destination
from ._record import fingerprint
from ._runs import Run

# A run's Info takes megabytes, so this many are replaced by their weighted mean.
_MOST_SURVEYS = 16


class Group:
    """One subject's runs, or everyone's, with few of their surveys in memory."""

    def __init__(self, trust_position: bool) -> None:
        self._trust_position = trust_position
        self.surveys: list[Survey] = []

    def add(self, survey: Survey) -> None:
        """Count one more run."""
        if self.surveys and len(self.surveys) % _MOST_SURVEYS == 0:
            with suppress(ValueError):  # different arrays have no mean
                if isinstance(mean := self.resolve("mean"), mne.Info):
                    seconds = sum(each.seconds or 0 for each in self.surveys)
                    self.surveys = [Survey(mean, seconds)]
        self.surveys.append(survey)

    def resolve(self, destination: Destination) -> Destination:
        """Return the sensors and position that all the runs get."""
        return shared_destination(self.surveys, destination, self._trust_position)


@dataclass
class _Digitised:
    """A subject's runs that have one digitisation, and one transform if any."""

    session: Session
    run: Run
    group: Group
    indices: list[int] = field(default_factory=list)


class Matcher:
    """Collects a subject's surveys, and gives them back in one head frame."""

    def __init__(self, options: Options, is_for_all: bool) -> None:
        self._options, self._is_for_all = options, is_for_all
        self._found: dict[str, _Digitised] = {}
        self._first: list[_Digitised] = []  # the study's, if transforms relate all

    def add(self, index: int, run: Run, survey: Survey) -> None:
        """Count one more of the subject's runs."""
        dig = Digitisation.of(survey.info)
        key = fingerprint(dig.fiducials, dig.points, run.trans)
        if key not in self._found:
            session = Session(survey.info, run.label, is_subjects=True)
            group = Group(self._options.trust_position)
            self._found[key] = _Digitised(session, run, group)
        self._found[key].group.add(survey)
        self._found[key].indices.append(index)

    def finish(
        self, destination: Destination
    ) -> tuple[list[tuple[list[int], list[Survey]]], Destination]:
        """Return each digitisation's runs with their surveys, and the destination.

        All are restated, and the next subject can begin.
        """
        own, self._found = list(self._found.values()), {}
        members, match_heads = own, self._options.match_heads
        if own[0].run.trans is not None:
            if self._is_for_all:
                self._first = self._first or own[:1]
                members = self._first + own
            match_heads = [member.run.trans for member in members]
        frames, destination = match_ends(
            [member.session for member in members],
            destination,
            match_heads,  # type: ignore[arg-type]
            self._options.trust_position,
        )
        frames = frames[-len(own) :]
        return [
            (member.indices, list(_restated(member.group, frame, frames[0])))
            for member, frame in zip(own, frames, strict=True)
        ], destination


def _restated(group: Group, frame: HeadFrame, first: HeadFrame) -> Iterator[Survey]:
    frame = replace(frame, model_change=first.change)
    return (survey.restated(frame) for survey in group.surveys)


def with_transforms(
    runs: list[Run], options: Options, is_for_all: bool
) -> tuple[list[Run], Options]:
    """Give each run its transform, from ``match_heads`` or the list, as a matrix."""
    given = options.match_heads
    check_choice(given)
    heads = [run for run in runs if not run.is_empty_room]
    if isinstance(given, list | tuple):
        if len(given) != len(heads):
            raise ValueError(
                f"match_heads= has {len(given)} transforms, but the study has "
                f"{len(heads)} recordings of a head. Give one for each, or list the "
                "recordings in a table with a column 'trans'."
            )
        transforms, options = list(given), replace(options, match_heads="auto")
    else:
        transforms = [None if given is False else run.trans for run in heads]
    kinds: dict[str, bool] = {}
    for run, transform in zip(heads, transforms, strict=True):
        group = "the study" if is_for_all else f"sub-{run.subject}"
        if kinds.setdefault(group, transform is None) != (transform is None):
            raise ValueError(
                f"Only some recordings of {group} have a transform (see {run.path}). "
                "Give one for each of them, or for none."
            )
    matrices = iter(
        None if transform is None else to_common_space(transform, run.path.name)
        for run, transform in zip(heads, transforms, strict=True)
    )
    return [
        run if run.is_empty_room else replace(run, trans=next(matrices)) for run in runs
    ], options


def describe_frame(info: mne.Info) -> dict[str, Any]:
    """Return the entries of ``coordsystem.json`` for a recording's head frame."""
    dig = Digitisation.of(info)
    coils = dig.points[dig.kinds == FIFF.FIFFV_POINT_HPI]
    marks = () if dig.fiducials is None else dig.fiducials
    entries: dict[str, Any] = {
        "MEGCoordinateSystem": "ElektaNeuromag",
        "MEGCoordinateUnits": "m",
        "MEGCoordinateSystemDescription": "MNE's head frame, as in the FIF files.",
    }
    for kind, named in (
        ("AnatomicalLandmark", zip(("LPA", "NAS", "RPA"), marks, strict=False)),
        ("HeadCoil", ((f"coil{k}", place) for k, place in enumerate(coils, 1))),
    ):
        if places := {name: place.round(6).tolist() for name, place in named}:
            entries[f"{kind}Coordinates"] = places
            entries[f"{kind}CoordinateSystem"] = "ElektaNeuromag"
            entries[f"{kind}CoordinateUnits"] = "m"
    return entries


def coordsystem_files(
    described: Sequence[tuple[Run, Mapping[str, Any]]],
) -> dict[Path, str]:
    """Return each session's ``coordsystem.json``, with what holds for all its runs."""
    sessions = defaultdict(list)
    for run, entries in described:
        folder = run.stem.parent
        name = "_".join([*folder.parts[:-1], "coordsystem.json"])
        sessions[folder / name].append(entries)
    files = {}
    for path, (first, *others) in sessions.items():
        unlike = tuple(
            key.removesuffix("Coordinates")
            for key in first
            if key.endswith("Coordinates")
            and any(x.get(key) != first[key] for x in others)
        )
        shared = {k: value for k, value in first.items() if not k.startswith(unlike)}
        files[path] = json.dumps(shared, indent=2) + "\n"
    return files
