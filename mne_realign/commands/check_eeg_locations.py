"""Find EEG channels without a location, and copy it from the digitiser."""

import argparse

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--file", required=True, metavar="FILE", help="the FIF file to check or edit"
    )
    parser.add_argument(
        "--dig",
        metavar="FILE",
        help="replace all locations by this file's digitised electrodes (default: "
        "fill in the missing ones from those in --file)",
    )
    parser.add_argument(
        "--fix", action="store_true", help="copy the locations; otherwise only check"
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._check_eeg_locations import (
        check_eeg_locations,
        read_channels,
        summarize,
    )

    if args.fix:
        edit_files(check_eeg_locations, [args.file], args, dig=args.dig, fix=True)
    elif args.out is not None:
        raise ValueError("A check writes nothing. For --out, add --fix.")
    else:
        print(f"{args.file}:\n  {summarize(read_channels(args.file))}")
