"""Make or list a file of derived channels.

An arithmetic file (--in) holds definitions like

  EEG-der = 3 * "EEG 010" - 2 * "EEG 002"

A matrix file (--inmat) holds the counts of rows and columns, the inputs, and the rows:

  1 2
           "EEG 002" "EEG 010"
  EEG-der  -2        3
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--in", dest="source", metavar="FILE", help="arithmetic text")
    source.add_argument("--inmat", metavar="FILE", help="matrix text")
    add = parser.add_argument
    add("--trans", action="store_true", help="the matrix has a row for each input")
    add("--thresh", type=float, default=1e-6, help="the largest weight to drop (1e-6)")
    add("--out", metavar="FILE", help="the -deriv.fif file to write")
    add("--list", metavar="FILE", help="a -deriv.fif file to list")
    add("--overwrite", action="store_true", help="replace an existing output")


def run(args: argparse.Namespace) -> None:
    """Convert the text, and list the result."""
    from ..io._files import check_output
    from ..io._kinds import Kind
    from ..tools.analysis.derivations._derivations import (
        make_derivations,
        read_derivations,
    )

    source = args.source or args.inmat
    if not source and (args.out or not args.list):
        raise ValueError("Give definitions (--in, --inmat), or only a file to --list.")
    if args.out:
        check_output(args.out, args.overwrite, Kind.DERIVATIONS, inputs=[source])
    # Another file is read first, so that nothing is written if it cannot be.
    is_output = (
        args.list and args.out and Path(args.list).resolve() == Path(args.out).resolve()
    )
    listed = read_derivations(args.list) if args.list and not is_output else None
    if source:
        derivations = make_derivations(
            source, matrix=bool(args.inmat), transpose=args.trans, threshold=args.thresh
        )
        if args.out:
            derivations.save(args.out, overwrite=args.overwrite)
            derivations = read_derivations(args.out)  # as they were stored
    print(derivations if listed is None else listed)
