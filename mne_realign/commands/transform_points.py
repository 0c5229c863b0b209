"""Transform points from MRI to head coordinates, or back."""

import argparse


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
    from ..io._files import write_text
    from ..tools import _point_files as files
    from ..tools._output_files import check_target
    from ..tools._transform_points import transform_points

    if args.out:
        check_target(args.out, args.overwrite, args.iso, args.trans)
    if args.iso:
        points = files.read_digitised(args.iso)
        tags = files.dig_tags(points.dig) if args.hpts else None
    elif args.source:
        points, tags = files.read_points(args.source, meters=args.meters)
        if args.hpts and tags is None:
            tags = [f"extra {number}" for number in range(1, len(points) + 1)]
    else:
        raise ValueError("There are no points. Give --in or --iso.")
    frame = "mri" if args.tomri else "head"
    moved = transform_points(points, args.trans, to=frame)
    text = files.format_points(moved, tags, meters=args.meters)
    if args.out:
        write_text(args.out, text, overwrite=args.overwrite)
        print(f"Wrote {len(moved)} points to {args.out}")
    else:
        print(text, end="")
