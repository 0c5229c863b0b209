"""The flags and the loop that the commands which edit FIF files share."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import reword
from ..io._files import check_input, follow_links

if TYPE_CHECKING:
    from ..io.fif._recording import FileEdit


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
    function: Callable[..., "FileEdit"],
    fnames: Sequence[str],
    args: argparse.Namespace,
    **options: object,
) -> None:
    """Edit each recording once, however many of its parts are named, and report."""
    from ..io.fif._recording import InterruptedEditError

    paths = [check_input(fname) for fname in fnames]
    if args.out is not None and len(paths) > 1:
        raise ValueError(
            "--out takes one input. Of a split recording, give only the first part."
        )
    edit = partial(function, out=args.out, overwrite=args.overwrite, **options)
    if len(paths) > 1 and not args.dry_run:
        # A fault in the last file must not leave the first ones edited.
        with warnings.catch_warnings(action="ignore"):
            for path in paths:
                with suppress(InterruptedEditError):  # the real run will finish it
                    edit(path, dry_run=True)
    done: set[Path] = set()
    for path in paths:
        if follow_links(path) not in done:
            report = edit(path, dry_run=args.dry_run)
            done.update(follow_links(part) for part in report.parts)
            print(reword(str(report)), flush=True)
