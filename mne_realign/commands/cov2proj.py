"""Make SSP projectors from the eigenvectors of a covariance.

Treat magnetometers, gradiometers and EEG separately, since their units differ.
"""

import argparse
import re

_TYPES = {"meg": "meg", "megmag": "mag", "meggrad": "grad", "eeg": "eeg"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--cov", required=True, metavar="FILE", help="the covariance")
    add("--proj", required=True, metavar="FILE", help="the -proj.fif file to write")
    add(
        "--include",
        required=True,
        action="append",
        type=_numbers,
        metavar="N[:M]",
        help="an eigenvector or a range, from 1 for the largest; may be repeated",
    )
    add("--bad", metavar="FILE", help="channels to leave out, one name a line")
    for flag, ch_type in _TYPES.items():
        add(
            f"--{flag}",
            action="append_const",
            const=ch_type,
            dest="ch_type",
            help=f"use the {ch_type} channels",
        )
    add("--info", metavar="FILE", help="a recording that tells the channels' types")
    add("--overwrite", action="store_true", help="replace an existing output")


def run(args: argparse.Namespace) -> None:
    """Write the projectors."""
    from itertools import chain

    import mne

    from ..io._files import atomic_write, check_output
    from ..io._kinds import Kind
    from ..io._recording import any_file_name, get_covariance
    from ..io._text import find_channel, read_lines
    from ..tools.analysis._cov2proj import cov2proj

    inputs = (args.cov, args.info, args.bad)
    check_output(args.proj, args.overwrite, Kind.PROJECTORS, inputs=inputs)
    cov = get_covariance(args.cov)
    # Not read_channel_names: a covariance has often lost its bad channels already.
    lines = read_lines(args.bad, names=True) if args.bad else []
    bads = [find_channel(line.text, cov.ch_names) or line.text for line in lines]
    projs = cov2proj(
        cov, chain(*args.include), ch_type=args.ch_type, bads=bads, info=args.info
    )
    with atomic_write(args.proj, overwrite=args.overwrite) as scratch, any_file_name():
        mne.write_proj(scratch, projs)
    for proj in projs:
        print(f"{proj['desc']}: {proj['explained_var']:.1%} of the variance")
    print(f"Wrote projectors for {projs[0]['data']['ncol']} channels to {args.proj}")


def _numbers(text: str) -> range:
    found = re.fullmatch(r"\s*([0-9]+)\s*(?::\s*([0-9]+)\s*)?", text)
    numbers = range(int(found[1]), int(found[2] or found[1]) + 1) if found else None
    if not numbers:
        raise argparse.ArgumentTypeError(
            f"expected the likes of 2 or 1:3, got {text!r}"
        )
    return numbers
