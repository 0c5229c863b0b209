"""Find the subcommands, run one, and report its failure in a line or two.

A subcommand is a module with a docstring, ``add_arguments(parser)`` and ``run(args)``.
``run`` may return an exit status. To keep ``--help`` quick, such a module imports NumPy
and MNE only inside ``run``.
"""

import argparse
import importlib
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence

from .. import __version__, commands
from .._errors import describe, reword, spelled_as
from ..io._kinds import PROGRAM
from ..io._scratch import Terminated, unwinding_on_signals
from ._shared_flags import Parser

# --help lists these first, in the order in which users meet them; then the utilities.
_FIRST = ("demo", "realign", "study", "coreg", "sam_coreg", "make_sam_atlas")


def make_parser() -> argparse.ArgumentParser:
    """Build the parser of every subcommand."""
    parser = Parser(
        prog=PROGRAM,
        description="Realign MEG recordings, refine their coregistration, and mend "
        "FIF files.",
    )
    version = {"action": "version", "version": f"{PROGRAM} {__version__}"}
    parser.add_argument("--version", **version)  # type: ignore[arg-type]
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in dict.fromkeys([*_FIRST, *names]):
        if name.startswith("_"):
            continue
        module = importlib.import_module(f"{commands.__name__}.{name}")
        subparser = subparsers.add_parser(
            name,
            help=(module.__doc__ or "").partition("\n")[0],
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a later flag must not break a script's abbreviation
        )
        subparser.add_argument("--version", **version)  # type: ignore[arg-type]
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run, spellings=subparser.spellings())
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return its exit status."""
    args = make_parser().parse_args(argv)
    with spelled_as(args.spellings):
        return _run(args, f"{PROGRAM} {args.command}")


def _run(args: argparse.Namespace, prefix: str) -> int:
    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        print(f"{prefix}: warning: {reword(str(message))}", file=sys.stderr)

    import mne

    try:
        with (
            unwinding_on_signals(),
            warnings.catch_warnings(),
            mne.use_log_level("WARNING"),
        ):
            warnings.showwarning = show_warning
            warnings.simplefilter("default", RuntimeWarning)
            return args.run(args) or 0
    except KeyboardInterrupt:
        print(f"{prefix}: interrupted", file=sys.stderr)
        return 130
    except Terminated as signal:
        print(f"{prefix}: terminated", file=sys.stderr)
        return int(signal.code or 1)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("MNE_REALIGN_DEBUG"):
            raise
        print(f"{prefix}: error: {reword(describe(error))}", file=sys.stderr)
        return 1
