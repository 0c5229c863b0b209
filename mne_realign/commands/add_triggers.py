"""Add triggers to a raw file, or delete them again.

Each line of the trigger file holds a sample number, counted from 0 at the start of the
recording, and a code. Multiples of 256 keep clear of the usual eight trigger lines.
MNE's event files are read too, and count as MNE does.
"""

import argparse

from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--raw", required=True, metavar="FILE", help="the raw file to edit"
    )
    parser.add_argument(
        "--trg", required=True, metavar="FILE", help="a list of triggers, or events"
    )
    parser.add_argument(
        "--delete", action="store_true", help="remove these triggers instead"
    )
    parser.add_argument(
        "--stim-channel",
        metavar="NAME",
        help="the channel to edit (default: STI 014, or else STI101)",
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._add_triggers import add_triggers

    edit_files(
        add_triggers,
        [args.raw],
        args,
        triggers=args.trg,
        delete=args.delete,
        stim_channel=args.stim_channel,
    )
