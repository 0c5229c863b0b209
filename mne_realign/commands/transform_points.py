"""Transform points from MRI to head coordinates, or back."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--in", dest="source", metavar="FILE", help="lines of x y z, or an hpts file")
    add(
        "--iso", metavar="FILE", help="a FIF file of digitised points, in place of --in"
    )
    add("--trans", metavar="FILE", help="the head-MRI transform (default: identity)")
    add("--out", metavar="FILE", help="the file to write (default: print)")
    add("--hpts", action="store_true", help="write each point's category and number")
    add("--meters", action="store_true", help="text is in metres, not millimetres")
    add("--tomri", action="store_true", help="go from head to MRI coordinates")
    add("--overwrite", action="store_true", help="replace an existing output")


def run(args: argparse.Namespace) -> None:
    """Write or print the points."""
    from ..io._files import check_output, write_text
    from ..io._kinds import Kind, file_kind
    from ..tools.analysis._transform_points import (
        dig_tags,
        format_points,
        read_digitised,
        read_in_metres,
        transform_points,
    )

    in_place = False
    if args.out:
        out = Path(args.out).expanduser()
        if args.source and not args.iso and out.exists():
            in_place = out.samefile(args.source) and file_kind(out) is Kind.TEXT
        inputs = (args.iso, args.trans)
        check_output(out, args.overwrite, Kind.POINTS, inputs=inputs, is_edit=in_place)
    if args.iso:
        points = read_digitised(args.iso)
        tags = dig_tags(points.dig) if args.hpts else None
    elif args.source:
        points, tags = read_in_metres(args.source, meters=args.meters)
        if args.hpts and tags is None:
            tags = [f"extra {number}" for number in range(1, len(points) + 1)]
    else:
        raise ValueError("There are no points. Give --in or --iso.")
    frame = "mri" if args.tomri else "head"
    moved = transform_points(points, args.trans, to=frame)
    text = format_points(moved, tags, meters=args.meters)
    if args.out:
        write_text(args.out, text, overwrite=args.overwrite, is_edit=in_place)
        print(f"Wrote {len(moved)} point{'' if len(moved) == 1 else 's'} to {args.out}")
    else:
        print(text, end="")
