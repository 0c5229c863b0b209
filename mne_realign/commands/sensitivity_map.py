"""Map how strongly the sensors see each source.

1  the signal of the best oriented dipole, scaled to a peak of 1
2  that of a dipole normal to the cortex, scaled likewise
3  the normal dipole's signal over the best one's
4  1 minus map 3: the radiality
5  the normal dipole's correlation with what the projectors remove
6  the fraction of its signal that they leave
7  1 minus map 6
"""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--fwd", required=True, metavar="FILE", help="the forward solution")
    add(
        "--w",
        required=True,
        metavar="STEM",
        help="write STEM-lh.w and -rh.w, or -vol.w",
    )
    add("--map", type=int, choices=range(1, 8), default=1, help="the map (1)")
    add("--proj", action="append", metavar="FILE", help="projectors; may be repeated")
    sensors = parser.add_mutually_exclusive_group()
    for ch_type, name in (("mag", "magnetometers"), ("eeg", "EEG")):
        sensors.add_argument(
            f"--{ch_type}",
            action="store_const",
            const=ch_type,
            dest="ch_type",
            help=f"use {name}, not planar gradiometers",
        )
    add("--smooth", type=int, default=0, metavar="N", help="steps of smoothing (0)")
    add("--overwrite", action="store_true", help="replace existing w files")


def run(args: argparse.Namespace) -> None:
    """Write the map."""
    from ..tools.analysis._sensitivity_map import sensitivity_map, write_map

    stc = sensitivity_map(
        args.fwd,
        mode=args.map,
        ch_type=args.ch_type or "grad",
        projs=args.proj,
        smooth=args.smooth,
    )
    for path in write_map(args.w, stc, overwrite=args.overwrite):
        print(f"Wrote {path}")
