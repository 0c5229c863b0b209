"""The path of a run, for both commands and for ``realign_study``.

``read_input`` opens a file, ``follow_head`` finds its head positions,
``realign_recordings`` makes the realigned data, and ``finish`` judges and writes them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import mne

from .._doubts import keep_doubts
from .._typing import Instance
from ..io._files import atomic_write, together
from ..movement._options import Tracking
from ..movement._runs import survey_run
from ..movement.tracking._head_pos import HeadPos, load_head_pos, write_head_pos
from ..quality._assess import AnyOperator, Data, assess_quality
from ..quality._record import Quality
from ..realignment._options import Options
from ..realignment.arrays._destination import Destination
from ..realignment.arrays.heads._frame import HeadFrame
from ..realignment.output._joining import harmonise
from ..realignment.output._rank import one_rank_warning
from ._channels import ChannelPatterns
from ._fieldtrip import FieldTripData
from ._messages import collect_warnings
from ._operators import Run, group_conditions, make_operator, with_shared_filter
from ._read import Item, Recording
from ._write import output_kind, write_items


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
    """Realign recordings so that they can be joined, or by ``source``'s operator."""
    runs: dict[int, Realigned] = {}
    own = [] if source else [i for i, x in enumerate(recordings) if _runs_in(x)]
    firsts = [_runs_in(recordings[index])[0] for index in own]
    groups = [[own[place] for place in group] for group in group_conditions(firsts)]
    if len(groups) > 1:
        options = with_one_filter(
            lambda: (recordings[index] for index in own), destination, options, tracking
        )
    groups += [[index] for index in range(len(recordings)) if index not in own]
    shared_warnings: list[str] = []
    with collect_warnings(shared_warnings), one_rank_warning():
        for group in groups:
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


def with_one_filter(
    read: Callable[[], Iterable[Recording]],
    destination: Destination,
    options: Options,
    tracking: Tracking,
) -> Options:
    """Return options with one ``denoise`` filter, learnt from all the recordings."""
    if not options.denoise:
        return options
    surveys = [
        survey_run(inst, table, tracking, options.trust_position).restated(frame)
        for recording in read()
        for inst, table, frame in _runs_in(recording)
    ]
    runs = (run for recording in read() for run in _runs_in(recording))
    return with_shared_filter(runs, surveys, destination, options, tracking)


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


def _runs_in(recording: Recording) -> list[Run]:
    """Return MNE's data in a file, each set with the file's head positions."""
    insts = [item for item in recording.items if isinstance(item, Instance)]
    frame = recording.head_frame or HeadFrame()
    return [Run(inst, recording.head_pos, frame) for inst in insts]


def _realign(
    members: list[Recording],
    destination: Destination,
    options: Options,
    tracking: Tracking,
    source: Recording | None,
) -> list[Realigned]:
    """Build one operator, and apply it to everything in these files."""
    recording, first = members[0], members[0].items[0]
    if isinstance(first, FieldTripData):
        if source or tracking.changed():
            raise ValueError(
                f"{recording.path} holds FieldTrip's data, which bring their own "
                "sensors and head positions. Leave out source= and the flags for a "
                "moving head."
            )
        if isinstance(options.picks, ChannelPatterns):
            options = replace(options, picks=options.picks.expand(first.grad))
        out, still = first.realign(destination, options)
        return [Realigned(recording, still, [out], first.input_trials(still))]
    if not isinstance(first, Instance) and source is None:
        raise ValueError(
            f"{recording.path} holds {output_kind(first)}, which is realigned as its "
            "run is. Give that recording as source=."
        )
    training_runs = [source] if source else members
    conditions = [inst for one in training_runs for inst, *_ in _runs_in(one)]
    # An empty room may lack some of its run's channels, but a forward model may not.
    lenient = source is not None and not isinstance(first, mne.Forward)
    done: list[Realigned] = []
    for member in members:
        run = source or member
        if run.head_frame is not None:
            options = replace(options, match_heads=run.head_frame)
        if not done or run.head_pos is not None:  # a moving one serves its own stretch
            op = make_operator(
                member.items[0],  # type: ignore[arg-type]
                destination,
                run.head_pos,
                source.inst if source else None,
                options,
                tracking,
                conditions,
            )
        apply = partial(op.apply, on_mismatch="warn" if lenient else "raise")
        done.append(Realigned(member, op, list(map(apply, member.items)), run.inst))
    return done


def _draw(run: Realigned) -> dict[str, bytes]:
    from ..viz._run_report import draw_run  # matplotlib is slow to import

    before, after = run.recording.items[0], run.items[0]
    if before is run.evidence and isinstance(after, Instance):
        return draw_run(run.operator, run.recording.inst, after)
    return draw_run(run.operator, None, None)
