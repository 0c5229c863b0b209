"""Make a layout file from the locations of EEG electrodes."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--fif", required=True, metavar="FILE", help="a recording with EEG locations")
    add("--lout", required=True, metavar="FILE", help="the .lout file to write")
    add("--nofit", action="store_true", help="centre on (0, 0, 40) mm, with no fit")
    add("--prad", type=float, default=20.0, help="the radius of the equator (20)")
    add("--width", type=float, default=5.0, help="the width of a viewport (5)")
    add("--height", type=float, default=4.0, help="the height of a viewport (4)")
    add("--overwrite", action="store_true", help="replace an existing layout")


def run(args: argparse.Namespace) -> None:
    """Write the layout."""
    from ..io._files import check_output
    from ..io._kinds import Kind
    from ..tools.analysis._make_eeg_layout import make_eeg_layout, write_layout

    check_output(args.lout, args.overwrite, Kind.LAYOUT, inputs=[args.fif])
    sizes = {"radius": args.prad, "width": args.width, "height": args.height}
    layout = make_eeg_layout(args.fif, fit=not args.nofit, **sizes)
    write_layout(args.lout, layout, overwrite=args.overwrite)
    print(f"Wrote {len(layout.names)} electrodes to {args.lout}")
