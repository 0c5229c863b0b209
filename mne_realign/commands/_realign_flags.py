"""The flags that ``realign`` and ``study`` share."""

import argparse
from typing import Any

_PASSED_ON = (
    "method",
    "bem",
    "trans",
    "headshape",
    "n_dipoles",
    "prune_ratio",
    "reg",
    "noise_cov",
    "interp",
)


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``make_realignment``, with FieldTrip's names as aliases."""
    group = parser.add_argument_group("the model (lengths in mm)")
    add = group.add_argument
    add(
        "--method",
        choices=("regularized", "knosche"),
        help="knosche is ft_megrealign's",
    )
    model = group.add_mutually_exclusive_group()
    model.add_argument(
        "--bem",
        "--headmodel",
        metavar="FILE",
        help="a BEM solution, or FieldTrip's head model",
    )
    model.add_argument(
        "--sphere",
        nargs=4,
        type=float,
        metavar=("X", "Y", "Z", "R"),
        help="one sphere as the head model",
    )
    add("--trans", metavar="FILE", help="the head-to-MRI transform, for a BEM")
    add(
        "--headshape",
        metavar="FILE",
        help="a surface or points to put the sources under",
    )
    add(
        "--inward-shift",
        "--inwardshift",
        type=_millimetres,
        metavar="MM",
        help="the depth of the sources",
    )
    add(
        "--n-dipoles",
        "--spheremesh",
        type=int,
        metavar="N",
        help="the number of sources (642)",
    )
    add(
        "--prune-ratio",
        "--pruneratio",
        type=float,
        metavar="RATIO",
        help="knosche's cut-off (1e-3)",
    )
    add(
        "--reg", type=float, help="the regularisation (by default, from the noise gain)"
    )
    add("--noise-cov", metavar="FILE", help="an empty room's covariance")
    add(
        "--interp",
        choices=("hann", "linear"),
        help="the cross-fade between head positions",
    )
    add(
        "--max-distance",
        type=_millimetres,
        metavar="MM",
        help="mark head positions past this as bad (25)",
    )


def add_position_flag(group: Any) -> None:
    """Add the alternative to ``--destination``."""
    group.add_argument(
        "--position",
        nargs=3,
        type=float,
        metavar=("X", "Y", "Z"),
        help="the device's origin in the head frame (mm), with no rotation",
    )


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments for the flags that were given, in SI units."""
    from ..forward._models import SingleSphere

    options = {
        name: getattr(args, name)
        for name in (*_PASSED_ON, "inward_shift", "max_distance")
    }
    if args.sphere:
        *center, radius = (value / 1000 for value in args.sphere)
        options["bem"] = SingleSphere(center, radius)
    return {name: value for name, value in options.items() if value is not None}


def position(args: argparse.Namespace) -> list[float] | None:
    """Return ``--position`` in metres."""
    if args.position and 0 < max(map(abs, args.position)) < 0.5:
        raise ValueError("--position is in millimetres, such as 0 0 40.")
    return args.position and [value / 1000 for value in args.position]


def _millimetres(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = -1
    if value != 0 and not value >= 0.5:
        raise argparse.ArgumentTypeError(
            f"expected millimetres, such as 25, got {text!r}"
        )
    return value / 1000
