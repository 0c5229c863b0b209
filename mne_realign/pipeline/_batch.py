"""The work of ``mne_realign realign``: check everything, then go file by file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import mne

from .._names import find_names, require_names
from ..io._files import atomic_write, check_input, check_output
from ..io._recording import read_recording
from ..movement._head_pos import load_head_pos
from ..movement._options import Tracking
from ..realignment._destination import load_destination
from ..realignment._group import shared_destination
from ..realignment._options import Options
from ..sensors._grad import Grad
from ._fieldtrip import FieldTripData
from ._job import Outcome, draw, mixable, save
from ._realign import make_operator, per_recording, survey_run

_ENDING = re.compile(r"([_-](raw|meg|epo|ave))?\.(fif(\.gz)?|ds|con|sqd|mat|pdf)$")
_TYPES: dict[str, str | tuple[str, ...]] = {
    "MEG": "meg",
    "MEGMAG": "megmag",
    "MEGGRAD": ("meggrad", "megplanar"),
    "MEGPLANAR": "megplanar",
    "mag": ("megmag", "meggrad"),
    "grad": "megplanar",
    "meg": "meg",
}


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The command's arguments."""

    inputs: list[str]
    destination: Any
    out: str | None
    out_dir: str | None
    head_pos: list[str] | None
    source: str | None
    channels: list[str] | None
    bads: list[str]
    trials: list[int] | None
    verify: bool
    feedback: bool
    save_operator: bool
    report: str | None
    overwrite: bool
    options: dict[str, Any]

    def run(self) -> Iterator[str]:
        """Realign each input, and yield the lines to print."""
        paths = [check_input(name) for name in self.inputs]
        recordings = [self._read(path) for path in paths]
        outputs = self._plan_outputs(paths, recordings)
        head_pos: Any = self.head_pos
        if head_pos in (["chpi"], ["ctf"]):
            head_pos = head_pos[0]
        entries = per_recording(head_pos, len(paths))
        positions = [
            load_head_pos(e, r[0]) for e, r in zip(entries, recordings, strict=True)
        ]
        source = self.source and self._read(check_input(self.source), selected=False)[0]
        destination = self._destination(recordings, positions)

        sections = []
        for index, (path, insts, output) in enumerate(
            zip(paths, recordings, outputs, strict=True)
        ):
            yield f"[{index + 1}/{len(paths)}] {path} -> {output}"
            if isinstance(insts[0], FieldTripData):
                op, outcome, before, after = self._fieldtrip(
                    insts[0], destination, output
                )
            else:
                op, outcome, before, after = self._mne(
                    insts, destination, positions[index], source, output
                )
            yield from (
                f"  {name + ':':14} {text}" for name, text in outcome.facts().items()
            )
            if self.save_operator:
                op.save(_beside(output, "-realign.npz"), overwrite=self.overwrite)
            figures = draw(op, before, after) if self.report or self.feedback else {}
            if self.feedback:
                with atomic_write(
                    _beside(output, ".png"), overwrite=self.overwrite
                ) as scratch:
                    scratch.write_bytes(figures["Sensors and sources"])
            sections.append(
                (output.name, {"Input": path.name} | outcome.facts(), figures)
            )
        if self.report:
            from ..viz._report import Section, write_report

            write_report(
                self.report,
                "Realignment",
                [Section(*s) for s in sections],
                overwrite=self.overwrite,
            )
            yield f"Report: {self.report}"

    def _read(self, path: Path, selected: bool = True) -> list[Any]:
        trials = self.trials if selected else None
        if path.suffix == ".mat":
            if self.head_pos or self.source:
                raise ValueError(
                    "--head-pos and --source are for recordings, not .mat files."
                )
            return [FieldTripData.read(path, trials)]
        insts = read_recording(path)
        if trials is not None:
            if isinstance(insts[0], mne.io.BaseRaw):
                raise ValueError(
                    f"{path} is continuous, so it has no trials to select."
                )
            items = insts[0] if isinstance(insts[0], mne.BaseEpochs) else insts
            if max(trials) >= len(items):
                raise ValueError(
                    f"{path} has {len(items)} trial(s). Select among those."
                )
            insts = [insts[i] for i in trials] if items is insts else [insts[0][trials]]
        for inst in insts:
            rows = require_names(self.bads, inst.ch_names, str(path))
            inst.info["bads"] = list(
                dict.fromkeys([*inst.info["bads"], *(inst.ch_names[r] for r in rows)])
            )
        return mixable(insts)

    def _plan_outputs(
        self, paths: list[Path], recordings: list[list[Any]]
    ) -> list[Path]:
        """Name the outputs, and refuse now if any of them may not be written."""
        if self.out and len(paths) > 1:
            raise ValueError("--out names one file. For several inputs, use --out-dir.")
        if self.save_operator and self.head_pos:
            raise ValueError(
                "--save-operator needs a still head. Keep the .pos file instead."
            )
        if self.out_dir:
            Path(self.out_dir).mkdir(parents=True, exist_ok=True)
        outputs = []
        for path, (inst, *_) in zip(paths, recordings, strict=True):
            ending = _ending(inst)
            name = f"{_ENDING.sub('', path.absolute().name)}_realigned{ending}"
            output = Path(self.out or Path(self.out_dir or path.parent, name))
            if not output.name.removesuffix(".gz" if ending != ".mat" else "").endswith(
                ending[-4:]
            ):
                raise ValueError(f"The output of {path} must end in {ending}.")
            outputs.append(output)
        extras = [".png"] * self.feedback + ["-realign.npz"] * self.save_operator
        files = [*outputs, *(_beside(o, e) for o in outputs for e in extras)]
        files += [Path(self.report)] if self.report else []
        protected = {path.resolve() for path in self._files_read(paths, recordings)}
        for file in files:
            if file.resolve() in protected:
                raise ValueError(
                    f"{file} is an input, or the output of another. Choose another "
                    "name or folder."
                )
            protected.add(check_output(file, self.overwrite).resolve())
        return outputs

    def _files_read(self, paths: list[Path], recordings: list[list[Any]]) -> list[Path]:
        named = (
            self.destination
            if isinstance(self.destination, list)
            else [self.destination]
        )
        parts = [
            name for insts in recordings for name in getattr(insts[0], "filenames", ())
        ]
        others = [
            *named,
            self.source,
            *self.options.values(),
            *(self.head_pos or ()),
            *parts,
        ]
        return paths + [Path(name) for name in others if isinstance(name, str | Path)]

    def _destination(self, recordings: list[list[Any]], positions: list[Any]) -> Any:
        mean, firsts = self.destination == "mean", [insts[0] for insts in recordings]
        if mean and (self.source or (len(firsts) == 1 and not self.head_pos)):
            raise ValueError("Say where to realign to: --destination or --position.")
        destination = self.destination if mean else load_destination(self.destination)
        if any(isinstance(x, FieldTripData) for x in firsts):
            return [getattr(x, "grad", x) for x in firsts] if mean else destination
        if len(firsts) == 1 or self.source:
            return destination
        return shared_destination(list(map(survey_run, firsts, positions)), destination)

    def _mne(
        self,
        insts: list[Any],
        destination: Any,
        head_pos: Any,
        source: Any,
        output: Path,
    ) -> tuple:
        options = dict(self.options)
        if self.channels:
            options["picks"] = self._picks(
                Grad.from_info((insts[0] if source is None else source).info)
            )
        op = make_operator(
            insts[0],
            destination,
            head_pos,
            source,
            Options.from_arguments(options),
            Tracking.from_arguments(options),
        )
        outs = [
            op.apply(inst, on_mismatch="raise" if source is None else "warn")
            for inst in insts
        ]
        save(outs, output, overwrite=self.overwrite, progress=True)
        outcome = Outcome.of(op, op.verify(insts[0]) if self.verify else None, outs[0])
        return op, outcome, insts[0], outs[0]

    def _fieldtrip(self, data: FieldTripData, destination: Any, output: Path) -> tuple:
        require_names(self.bads, data.label, "the data")
        picks = [
            name
            for name in self._picks(data.grad)
            if find_names([name], self.bads)[0] < 0
        ]
        struct, op, residuals = data.realign(
            destination, Options(**self.options, picks=picks)
        )
        data.write(struct, output, self.overwrite)
        return op, Outcome.of(op, residuals if self.verify else None), None, None

    def _picks(self, grad: Grad) -> list[str]:
        """Expand names, patterns and types."""
        picks: list[str] = []
        for word in self.channels or ["MEG"]:
            named = find_names([word], grad.label)[0]
            found = [
                name
                for row, (name, kind) in enumerate(
                    zip(grad.label, grad.chantype, strict=True)
                )
                if row == named
                or fnmatchcase(name, word)
                or kind.startswith(_TYPES.get(word, ()))
            ]
            if not found:
                raise ValueError(
                    f"--channel {word} matches no channel. They are named like "
                    f"{grad.meg_label[0]}."
                )
            picks += found
        return list(dict.fromkeys(picks))


def _ending(inst: Any) -> str:
    endings = {
        FieldTripData: ".mat",
        mne.Evoked: "-ave.fif",
        mne.BaseEpochs: "-epo.fif",
    }
    return next(
        (e for kind, e in endings.items() if isinstance(inst, kind)), "_raw.fif"
    )


def _beside(output: Path, ending: str) -> Path:
    return output.with_name(_ENDING.sub("", output.name) + ending)
