"""Replace the list of bad channels in FIF files.

Channels that are not listed become good, so without --bad all marks are cleared.
"""

import argparse
from pathlib import Path

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="the FIF files to edit"
    )
    parser.add_argument(
        "--bad",
        type=Path,
        metavar="FILE",
        help="a text file with one channel name a line",
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._mark_bad_channels import mark_bad_channels

    edit_files(mark_bad_channels, args.files, args, bads=args.bad)
