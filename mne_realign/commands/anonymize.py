"""Remove what identifies the subject, the staff and the site from a FIF file.

This cannot be undone. What is kept and could still identify someone is listed.
"""

import argparse

from .._errors import reword
from ._edit_flags import add_edit_flags, edit_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--file", required=True, metavar="FILE", help="the FIF file to edit"
    )
    parser.add_argument(
        "--his", action="store_true", help="also remove the hospital (HIS) id"
    )
    parser.add_argument(
        "--daysback",
        type=int,
        metavar="DAYS",
        help="move the dates back by this much (default: set them to 2000-01-01)",
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="only list what identifies, and exit with status 1 if anything does",
    )
    add_edit_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from ..tools.edits.privacy._anonymize import anonymize

    options = {"his": args.his, "daysback": args.daysback}
    if not args.check:
        edit_files(anonymize, [args.file], args, **options)
        return 0
    report = anonymize(args.file, check=True, out=args.out, **options)
    found = report.changes or ["Found nothing to remove."]
    print(reword("\n  ".join([f"{args.file}:", *found, *report.notes])))
    return 1 if report.changes else 0
