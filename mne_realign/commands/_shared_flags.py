"""Flags that several commands have, and the parser that understands them."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn, Protocol

from .._errors import FlagSpelling

_DATA_ENDINGS = (".fif", ".gz", ".ds", ".con", ".sqd", ".mat", ".bin", ".pdf")


class Group(Protocol):
    """A parser, or a group of its flags. argparse has no public name for both."""

    @property
    def add_argument(self) -> Callable[..., argparse.Action]:
        """Add a flag."""


class Parser(argparse.ArgumentParser):
    """A parser with brief errors, on which ``--report`` swallows no input."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee '{self.prog} --help'.\n")

    def parse_known_args(  # type: ignore[override]
        self,
        args: Sequence[str] | None = None,
        namespace: argparse.Namespace | None = None,
    ) -> tuple[argparse.Namespace, list[str]]:
        """Take a recording after a bare ``--report`` for an input, where one fits."""
        args = self._protect_exclusions(sys.argv[1:] if args is None else args)
        words = list(args)
        report = self._option_string_actions.get("--report")
        if report is not None and report.nargs == "?" and "--report" in words[:-1]:
            place = words.index("--report")
            if _is_data(Path(words[place + 1])):
                words[place] = f"--report={report.const}"
                parsed, left_over = super().parse_known_args(words)
                if not left_over:
                    return parsed, left_over
        return super().parse_known_args(args, namespace)

    def spellings(self) -> dict[str, FlagSpelling]:
        """Return the flag that stands for each of Python's keyword arguments."""
        found = {}
        for action in self._actions:
            flags = [flag for flag in action.option_strings if flag.startswith("--")]
            for flag in flags:
                name = flag.removeprefix("--").replace("-", "_")
                found[name] = FlagSpelling(
                    flags[0], in_mm=action.metavar in ("MM", "MM/S")
                )
        found.pop("verbose", None)  # in a message, that is an argument of MNE's
        return found

    def _protect_exclusions(self, words: Sequence[str]) -> list[str]:
        """Keep the -MEG2443 after --channel from being taken for a flag."""
        protected, action = [], None
        for word in words:
            if word.startswith("--") or word[:2] in self._option_string_actions:
                action = self._option_string_actions.get(word)
            elif word.startswith("-") and action and action.dest == "channel":
                word = f" {word}"
            protected.append(word)
        return protected


def add_report_flag(parser: Group, default_name: str) -> None:
    """Add ``--report``, whose file name may be left out."""
    parser.add_argument(
        "--report",
        nargs="?",
        const=default_name,
        metavar="FILE",
        help=f"write an HTML report ({default_name})",
    )


def add_kit_flags(parser: argparse.ArgumentParser) -> None:
    """Add the files that say where the head was in a KIT recording."""
    add = parser.add_argument_group(
        "KIT and Ricoh recordings (in a BIDS folder, these files are found)"
    ).add_argument
    add(
        "--mrk",
        action="append",
        metavar="FILE",
        help="the marker coils in the device; repeat it for each input, or to average "
        "those before and after one",
    )
    add("--elp", metavar="FILE", help="the digitised fiducials and marker coils")
    add("--hsp", metavar="FILE", help="the digitised head shape")


def _is_data(path: Path) -> bool:
    """Tell whether a word names something to read, and no report."""
    if path.suffix.lower() in (".html", ".htm") or path.name.startswith("-"):
        return False
    if path.is_file():
        with path.open("rb") as file:
            return b"<!doctype html" not in file.read(200).lower()
    return path.suffix.lower() in _DATA_ENDINGS or path.is_dir()
