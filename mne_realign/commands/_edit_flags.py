"""The flags and the loop that the commands which edit FIF files share."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..io._files import check_input


def add_edit_flags(parser: argparse.ArgumentParser) -> None:
    """Add --out, --overwrite and --dry-run."""
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="write the result here, and leave the original alone",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="let --out replace a file"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="say what would change; write nothing"
    )


def edit_files(
    function: Callable[..., Any],
    fnames: Sequence[str],
    args: argparse.Namespace,
    **options: Any,
) -> None:
    """Edit each recording once, however many of its parts are named, and report."""
    paths = [check_input(fname) for fname in fnames]
    if args.out is not None and len(paths) > 1:
        raise ValueError(
            "--out takes one input. Of a split recording, give only the first part."
        )
    done: set[Path] = set()
    for path in paths:
        if path.resolve() not in done:
            report = function(
                path,
                out=args.out,
                overwrite=args.overwrite,
                dry_run=args.dry_run,
                **options,
            )
            done.update(part.resolve() for part in report.parts)
            print(report, flush=True)
