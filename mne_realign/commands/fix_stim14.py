"""Mend trigger codes that were stored as negative numbers.

On STI 014, -128 to -1 become 128 to 255, and the calibration becomes one.
"""

import argparse

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="the raw files to edit"
    )
    parser.add_argument(
        "--32",
        dest="bits32",
        action="store_true",
        help="instead, keep the low 16 bits of STI101 and STI201",
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._fix_stim14 import fix_stim14

    edit_files(fix_stim14, args.files, args, bits32=args.bits32)
