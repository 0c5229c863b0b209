"""The path of a run, for both commands and for ``realign_study``.

``read_input`` opens a file, ``follow_head`` finds its head positions,
``realign_recordings`` makes the realigned data, and ``finish`` judges and writes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import mne

from .._doubts import keep_doubts
from .._typing import Instance
from ..io._files import atomic_write, together
from ..movement._options import Tracking
from ..movement.tracking._head_pos import HeadPos, load_head_pos, write_head_pos
from ..quality._assess import AnyOperator, Data, assess_quality
from ..quality._record import Quality
from ..realignment._options import Options
from ..realignment.arrays._destination import Destination
from ..realignment.output._group import harmonise
from ..realignment.output._rank import one_rank_warning
from ..sensors._grad import Grad
from ._channels import ChannelPatterns
from ._fieldtrip import FieldTripData
from ._messages import collect_warnings
from ._read import Item, Recording
from ._realign import make_operator, same_sensors
from ._write import write_items


@dataclass(frozen=True)
class Realigned:
    """A run that is ready to be written. A Raw has not been computed yet."""

    recording: Recording
    operator: AnyOperator
    items: list[Item]
    evidence: Data  # the head's data, by which the operator is judged

    @property
    def inst(self) -> Instance:
        """The first item, where the recording is known to hold MNE's data."""
        return replace(self.recording, items=self.items).inst


@dataclass(frozen=True, kw_only=True)
class OutputFiles:
    """The files that are wanted of a run."""

    data: Path
    operator: Path | None = None
    head_pos: Path | None = None
    picture: Path | None = None  # of the sensors and dipoles
    figures: bool = False  # for a report
    overwrite: bool = False
    bids: bool = False  # number the parts of a split file as BIDS does
    progress: str | None = None  # the label of a line of progress


@dataclass(frozen=True)
class Finished:
    """A run that has been judged and written."""

    parts: list[Path]
    quality: Quality
    figures: dict[str, bytes] = field(default_factory=dict)  # PNG images by title


def follow_head(
    recording: Recording, head_pos: HeadPos | None, tracking: Tracking
) -> None:
    """Give a recording its table of head positions, read or fitted."""
    if head_pos is not None:
        with collect_warnings(recording.warnings):
            recording.head_pos = load_head_pos(head_pos, recording.inst, tracking)


def realign_recordings(
    recordings: Sequence[Recording],
    destination: Destination,
    options: Options,
    tracking: Tracking,
    source: Recording | None = None,
) -> list[Realigned]:
    """Realign recordings so that they can be joined, or as the run ``source`` is."""
    runs: dict[int, Realigned] = {}
    alone, shared_warnings = [[index] for index in range(len(recordings))], list[str]()
    with collect_warnings(shared_warnings), one_rank_warning():
        for group in alone if source else _sharing_an_operator(recordings):
            members, own_warnings = [recordings[index] for index in group], list[str]()
            with collect_warnings(own_warnings):
                made = _realign(members, destination, options, tracking, source)
            runs |= zip(group, made, strict=True)
            for member in members:
                member.warnings += own_warnings
        count = len(shared_warnings)
    for recording in recordings:
        recording.warnings += shared_warnings[count:]  # the advice on their rank
    ordered = [runs[index] for index in range(len(recordings))]
    outs = [x for run in ordered for x in run.items if isinstance(x, Instance)]
    if source is None and len(ordered) > 1 and outs:
        harmonise(outs)
    return ordered


def finish(run: Realigned, outputs: OutputFiles) -> Finished:
    """Judge a run, and write its files, which appear together or not at all."""
    recording, op, overwrite = run.recording, run.operator, outputs.overwrite
    first = recording.items[0]
    sensors = first.grad if isinstance(first, FieldTripData) else None
    with together(), collect_warnings(recording.warnings):
        quality, figures = assess_quality(op, run.evidence, source=sensors), {}
        parts = write_items(
            run.items,
            outputs.data,
            overwrite=overwrite,
            bids=outputs.bids,
            progress=outputs.progress,
        )
        if outputs.operator:
            keep_doubts(op, recording.warnings)
            op.save(outputs.operator, overwrite=overwrite)
        if outputs.head_pos and recording.head_pos is not None:
            write_head_pos(outputs.head_pos, recording.head_pos, overwrite=overwrite)
        if outputs.figures or outputs.picture:
            figures = _draw(run)
        if outputs.picture:
            with atomic_write(outputs.picture, overwrite=overwrite) as scratch:
                scratch.write_bytes(figures["Sensors and sources"])
    return Finished(parts, quality.with_warnings(recording.warnings), figures)


def _sharing_an_operator(recordings: Sequence[Recording]) -> list[list[int]]:
    """Group the files that hold conditions of one run, as ``realign`` does."""
    groups: list[list[int]] = []
    still: list[tuple[mne.Info, list[int]]] = []
    for index, recording in enumerate(recordings):
        first, group = recording.items[0], list[int]()
        if isinstance(first, Instance) and recording.head_pos is None:
            matches = (known for info, known in still if same_sensors(info, first.info))
            group = next(matches, group)
            still.append((first.info, group))
        if not group:
            groups.append(group)
        group.append(index)
    return groups


def _realign(
    members: list[Recording],
    destination: Destination,
    options: Options,
    tracking: Tracking,
    source: Recording | None,
) -> list[Realigned]:
    """Build one operator, and apply it to all that some files hold."""
    recording, first = members[0], members[0].items[0]
    if isinstance(first, FieldTripData):
        if source or tracking.changed():
            raise ValueError(
                f"{recording.path} holds FieldTrip's data, which bring their own "
                "sensors and head positions. Leave out source= and the flags for a "
                "moving head."
            )
        out, still = first.realign(destination, _with_picks(options, first.grad))
        return [Realigned(recording, still, [out], first.input_trials(still))]
    if isinstance(first, mne.Covariance) and source is None:
        raise ValueError(
            f"{recording.path} holds a covariance, which says nothing of the sensors. "
            "Give the recording that it belongs to as source=."
        )
    run, training_runs = source or recording, [source] if source else members
    op = make_operator(
        first,
        destination,
        run.head_pos,
        source.inst if source else None,
        _with_picks(options, run.inst.info),
        tracking,
        [x for one in training_runs for x in one.items if isinstance(x, Instance)],
    )
    apply = partial(op.apply, on_mismatch="warn" if source else "raise")
    return [
        Realigned(member, op, list(map(apply, member.items)), (source or member).inst)
        for member in members
    ]


def _with_picks(options: Options, sensors: Grad | mne.Info) -> Options:
    if not isinstance(options.picks, ChannelPatterns):
        return options
    return replace(options, picks=options.picks.expand(sensors))


def _draw(run: Realigned) -> dict[str, bytes]:
    from ..viz._run_report import draw_run  # matplotlib is slow to import

    before, after = run.recording.items[0], run.items[0]
    if before is run.evidence and isinstance(after, Instance):
        return draw_run(run.operator, run.recording.inst, after)
    return draw_run(run.operator, None, None)
