"""Copy the processing history from one FIF file to another.

Nothing changes if the first has no history, or the second has one already.
"""

import argparse

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--from",
        dest="source",
        required=True,
        metavar="FILE",
        help="the file that has the history",
    )
    parser.add_argument("--to", required=True, metavar="FILE", help="the file to edit")
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._copy_processing_history import copy_processing_history

    edit_files(copy_processing_history, [args.to], args, source=args.source)
