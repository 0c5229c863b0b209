"""Change magnetometer coil type 3022 to 3024 in FIF files."""

import argparse

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="the FIF files to edit"
    )
    parser.add_argument(
        "--magnes",
        action="store_true",
        help="instead, change 4001 to 4002: only for 4D Magnes with gradiometers",
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._fix_mag_coil_types import fix_mag_coil_types

    edit_files(fix_mag_coil_types, args.files, args, magnes=args.magnes)
