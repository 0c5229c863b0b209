"""Change the names and kinds of channels in a FIF file.

Each line of the alias file is old:new or old:new:kind, where the kind is one of
1 MEG, 201 MCG, 2 EEG, 202 EOG, 302 EMG, 402 ECG, 502 MISC and 3 STIM.
"""

import argparse

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--fif", required=True, metavar="FILE", help="the FIF file to edit"
    )
    parser.add_argument(
        "--alias", required=True, metavar="FILE", help="the text file of changes"
    )
    parser.add_argument(
        "--revert", action="store_true", help="go from the new names to the old"
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits.rename._rename_channels import rename_channels

    edit_files(rename_channels, [args.fif], args, alias=args.alias, revert=args.revert)
