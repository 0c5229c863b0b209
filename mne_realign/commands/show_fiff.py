"""List the tags and blocks of a FIF file."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--in", dest="fname", required=True, metavar="FILE", help="the file to list"
    )
    parser.add_argument(
        "--verbose",
        action="store_true",
        help="show what the tags hold, but for vectors and matrices",
    )
    parser.add_argument("--blocks", action="store_true", help="list only the blocks")
    parser.add_argument(
        "--indent",
        type=int,
        metavar="N",
        help="spaces for each level (default: 3, or 0 with --verbose)",
    )
    parser.add_argument(
        "--long",
        action="store_true",
        help="with --verbose, do not cut text at 80 characters",
    )
    parser.add_argument(
        "--tag",
        type=int,
        action="append",
        metavar="KIND",
        help="list only the tags of this kind; may be repeated",
    )


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    from ..tools.edits._show_fiff import show_fiff

    listing = show_fiff(
        args.fname,
        values=args.verbose,
        blocks=args.blocks,
        indent=args.indent,
        long=args.long,
        tags=args.tag,
    )
    if listing:
        print(listing)
