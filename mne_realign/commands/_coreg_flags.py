"""The flags that ``coreg`` and ``sam_coreg`` share."""

import argparse


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that go to ``coregister`` as they are."""
    add = parser.add_argument
    add("--noise", "--noise-cov", help="an empty room: a recording or a -cov.fif")
    add(
        "--start-error",
        type=_start_error,
        default="fiducials",
        metavar="HOW",
        help="how good the start is: fiducials (default), headshape, headcast, or its "
        "standard error on each axis as MM,DEGREES",
    )
    add(
        "--trust-position",
        action="store_true",
        help="accept a head position that looks like a placeholder",
    )
    add("--seed", type=int, default=0, help="of the random draws (default: 0)")
    add("-j", "--n-jobs", type=int, help="threads; -1 means all cores")


def _start_error(text: str) -> str | tuple[float, float]:
    if text in ("fiducials", "headshape", "headcast"):
        return text
    try:
        mm, degrees = map(float, text.split(","))
    except ValueError:
        mm = degrees = 0
    if not (0 < mm <= 30 and 0 < degrees <= 30):
        raise argparse.ArgumentTypeError(
            "give fiducials, headshape, headcast, or MM,DEGREES (each above 0 and up "
            f"to 30, as in 2,1.5); got {text!r}"
        )
    return mm / 1000, degrees
