"""The work of ``mne_realign realign``: check everything, then go file by file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mne.utils import logger

from .._errors import reword
from .._typing import Instance
from ..io._files import check_input, check_output, together
from ..io._kinds import FIF_RECORDINGS, Kind, file_kind
from ..io._parts import repeated_inputs
from ..io._recording import read_any
from ..movement._options import LOCALISERS, Tracking
from ..movement._runs import per_recording, survey_run
from ..quality._agreement import Agreement, compare_runs
from ..realignment._options import Options
from ..realignment.arrays._destination import Destination, load_destination
from ..realignment.output._group import in_one_frame, shared_destination
from ._bids import entities_of
from ._fieldtrip import FieldTripData
from ._messages import collect_warnings
from ._read import KitFiles, Recording, files_behind, read_input, share_kit_files
from ._run import (
    Finished,
    OutputFiles,
    Realigned,
    finish,
    follow_head,
    realign_recordings,
)
from ._write import output_kind, usual_ending

_ENDING = re.compile(
    r"([_-](raw|meg|epo|ave|cov|fwd))?\.(fif(\.gz)?|ds|con|sqd|mat|pdf|bin)$"
)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The command's arguments."""

    inputs: list[str]
    destinations: list[str | list[float]]  # to be averaged
    out: str | None
    out_dir: str | None
    head_pos: list[str] | None
    source: str | None
    mrk: list[str] | None
    elp: str | None
    hsp: str | None
    bads: list[str]
    trials: list[int] | None
    verify: bool
    feedback: bool
    save_operator: bool
    report: str | None
    overwrite: bool
    options: Options
    tracking: Tracking

    def run(self, say: Callable[[str], None]) -> None:
        """Realign each input. If any fails, no file at all is left."""
        paths = [check_input(name) for name in self.inputs]
        repeated = repeated_inputs(paths)
        paths = [path for path in dict.fromkeys(paths) if path not in repeated]
        placed = [check_input(self.source)] if self.source else paths
        shared: list[str] = []
        with collect_warnings(shared):
            kit = share_kit_files(
                placed, self.mrk, self.elp, self.hsp, self._destination_files()
            )
        recordings = [
            read_input(path, kit=kit.get(path), trials=self.trials, bads=self.bads)
            for path in paths
        ]
        source = None
        if self.source:
            source = read_input(placed[0], kit=kit.get(placed[0]), bads=self.bads)
        plans = self._plan(recordings, source)
        runs = [source] if source else recordings
        self._follow_heads(runs, say)
        shared += source.warnings if source else []
        with collect_warnings(shared):
            destination = self._destination(runs, kit)
        for recording in recordings:
            recording.warnings += shared
        realigned = realign_recordings(
            recordings, destination, self.options, self.tracking, source
        )
        if self.out_dir:
            plans[0].data.parent.mkdir(parents=True, exist_ok=True)
        with together():
            results = []
            for count, (run, plan) in enumerate(zip(realigned, plans, strict=True), 1):
                say(f"[{count}/{len(plans)}] {run.recording.path} -> {plan.data}")
                results.append(result := finish(run, plan))
                if plan.head_pos:
                    say(f"  Head positions:   {plan.head_pos}")
                for line in result.quality.reworded(reword).lines(
                    residuals=self.verify
                ):
                    say(f"  {line}")
            agreement = _compare(realigned) if self.verify and not source else None
            for line in agreement.lines() if agreement else ():
                say(line)
            if self.report:
                self._write_report(self.report, recordings, results, agreement)
        if self.report:
            say(f"Report: {self.report}")

    def _plan(
        self, recordings: list[Recording], source: Recording | None
    ) -> list[OutputFiles]:
        """Name the outputs, and refuse now if any of them may not be written."""
        if self.out and len(recordings) > 1:
            raise ValueError("--out names one file. For several inputs, use --out-dir.")
        plans = [self._name_outputs(recording) for recording in recordings]
        wanted = [(Path(self.report), Kind.HTML)] if self.report else []
        for recording, plan in zip(recordings, plans, strict=True):
            files = {
                output_kind(recording.items[0]): plan.data,
                Kind.OPERATOR: plan.operator,
                Kind.HEAD_POSITIONS: plan.head_pos,
                Kind.IMAGE: plan.picture,
            }
            wanted += [(path, kind) for kind, path in files.items() if path]
        named = [*self._destination_files(), *(self.head_pos or ())]
        for value in self.options.changed().values():
            named += value if isinstance(value, list) else [value]
        read = [file for x in (*recordings, source) if x for file in x.files]
        read += [file for name in named for file in files_behind(name)]
        taken = {path.resolve() for path in read}
        for path, kind in wanted:
            if (resolved := path.expanduser().resolve()) in taken:
                raise ValueError(
                    f"{path} is an input, or the output of another. Choose another "
                    "name or folder."
                )
            taken.add(resolved)
            # --out-dir is made only when there is something to put in it.
            if path.parent.exists() or not self._is_in_out_dir(path):
                check_output(path, self.overwrite, kind, inputs=read)
        return plans

    def _name_outputs(self, recording: Recording) -> OutputFiles:
        path, ending = recording.path, usual_ending(recording.items[0])
        name = f"{_ENDING.sub('', path.absolute().name)}_realigned{ending}"
        data = Path(self.out or Path(self.out_dir or path.parent, name)).expanduser()
        if not data.name.endswith(".mat" if ending == ".mat" else (".fif", ".fif.gz")):
            raise ValueError(f"The output of {path} must end in {ending}.")

        def beside(ending: str, wanted: bool) -> Path | None:
            stem = _ENDING.sub("", data.name)
            return data.with_name(stem + ending) if wanted else None

        return OutputFiles(
            data=data,
            operator=beside("-realign.npz", self.save_operator),
            head_pos=beside(".pos", bool(self._localiser()) and not self.source),
            picture=beside(".png", self.feedback),
            figures=bool(self.report),
            overwrite=self.overwrite,
            progress="Writing",
        )

    def _is_in_out_dir(self, path: Path) -> bool:
        return bool(self.out_dir) and path.parent.expanduser().resolve() == (
            Path(self.out_dir or "").expanduser().resolve()
        )

    def _localiser(self) -> str | None:
        """Return "chpi", "ctf" or "kit" if the positions are to be fitted."""
        words = set(self.head_pos or ())
        return words.pop() if len(words) == 1 and words <= set(LOCALISERS) else None

    def _follow_heads(self, runs: list[Recording], say: Callable[[str], None]) -> None:
        entries = per_recording(self._localiser() or self.head_pos, len(runs))
        for run, entry in zip(runs, entries, strict=True):
            if self._localiser():
                say(f"Finding the head's positions in {run.path} ...")
            follow_head(run, entry, self.tracking)

    def _destination_files(self) -> list[Path]:
        names = [name for name in self.destinations if isinstance(name, str)]
        return [path for name in names if (path := Path(name).expanduser()).exists()]

    def _destination(
        self, runs: list[Recording], kit: dict[Path, KitFiles]
    ) -> Destination:
        """Resolve the destination once, so that all the runs share it."""
        firsts = [run.items[0] for run in runs]
        files = self._destination_files()
        is_one_file = len(files) == len(self.destinations) == 1
        if self.source and is_one_file and file_kind(files[0]) in FIF_RECORDINGS:
            # The samples of the realigned run show which operator it went through.
            return read_any(files[0])  # type: ignore[return-value]
        if self.destinations != ["mean"]:
            named = [_open_if_kit(name, kit) for name in self.destinations]
            destination = load_destination(named[0] if len(named) == 1 else named)
        elif len(runs) > 1 or self.head_pos:
            destination = "mean"
        else:
            raise ValueError("Say where to realign to: --destination or --position.")
        if len(runs) > 1 and all(isinstance(first, Instance) for first in firsts):
            trust = self.options.trust_position
            surveys = [
                survey_run(x.inst, x.head_pos, self.tracking, trust) for x in runs
            ]
            names = [run.path.name for run in runs]
            surveys, destination = in_one_frame(
                surveys, names, destination, self.options
            )
            for run, survey in zip(runs, surveys, strict=True):
                run.head_frame = survey.head_frame
            return shared_destination(surveys, destination, trust)
        if len(runs) > 1 and self.destinations == ["mean"]:
            return [
                first.grad if isinstance(first, FieldTripData) else run.inst
                for run, first in zip(runs, firsts, strict=True)
            ]
        return destination

    def _write_report(
        self,
        fname: str,
        recordings: list[Recording],
        results: list[Finished],
        agreement: Agreement | None,
    ) -> None:
        from ..viz._run_report import RunReport, write_run_report

        reports = [
            RunReport(
                result.parts[0].name,
                result.quality.reworded(reword),
                result.figures,
                {"Input": recording.path.name},
            )
            for recording, result in zip(recordings, results, strict=True)
        ]
        write_run_report(
            fname,
            "Realignment",
            reports,
            agreements={"": agreement} if agreement else None,
            overwrite=self.overwrite,
        )


def _compare(runs: list[Realigned]) -> Agreement | None:
    """Measure the runs' agreement, unless they are known to be of different people."""
    if len(runs) < 2 or not all(isinstance(run.items[0], Instance) for run in runs):
        return None
    before, after = [run.recording.inst for run in runs], [run.inst for run in runs]
    names = {entities_of(run.recording.path.name).get("sub") for run in runs}
    ids = {(inst.info["subject_info"] or {}).get("his_id") for inst in before}
    if max(len(names - {None}), len(ids - {None})) > 1:
        return None
    try:
        return compare_runs(before, after)
    except ValueError as error:
        logger.info(f"The runs were not compared. {error}")
        return None


def _open_if_kit(name: str | list[float], kit: dict[Path, KitFiles]) -> Destination:
    """Read a destination here if it is a KIT file, which needs its markers."""
    if isinstance(name, str) and file_kind(path := Path(name).expanduser()) is Kind.KIT:
        return read_input(path, kit=kit.get(path)).inst
    return name
