"""The flags that ``realign`` and ``study`` share."""

import argparse
from typing import Any

from .._options import Flag
from ..movement._options import Tracking
from ..realignment._options import Options
from ._shared_flags import Group

_COMMON = ("auto_bads", "denoise")
_NOISE = ("noise_cov", "data_cov", "max_noise_gain")
_MATCH_HEADS = {"auto": "auto", "no": False, "false": False} | dict.fromkeys(
    ("", "yes", "true"), True
)

SYSTEMS_HELP = "neuromag (306 channels), ctf151 or ctf275"


def add_common_flags(group: Group, head_pos: dict[str, Any]) -> None:
    """Add ``--head-pos``, with argparse's keywords, and the most used options."""
    group.add_argument("--head-pos", **head_pos)
    for name in _COMMON:
        _add(group, name, Options.flags()[name])


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of the other options."""
    flags = {k: flag for k, flag in Options.flags().items() if k not in _COMMON}
    group = parser.add_argument_group("sessions on different days")
    matching = group.add_mutually_exclusive_group()
    matching.add_argument(
        "--match-heads",
        nargs="*",
        metavar="TRANS",
        help="match the head frames by one -trans.fif for each recording or, with no "
        "files, by the head shapes even if they look unlike (by default, only if they "
        "show one head)",
    )
    matching.add_argument(
        "--no-match-heads",
        action="store_true",
        help="take each file's head frame as it is",
    )
    group = parser.add_argument_group("noise")
    for name in _NOISE:
        _add(group, name, flags.pop(name))
    group = parser.add_argument_group("with --head-pos (lengths in mm)")
    for name, flag in Tracking.flags().items():
        _add(group, name, flag)
    group = parser.add_argument_group("the model (lengths in mm)")
    conductor = group.add_mutually_exclusive_group()
    for name, flag in flags.items():
        _add(conductor if name == "bem" else group, name, flag)
        if name == "bem":
            conductor.add_argument(
                "--sphere",
                nargs=4,
                type=float,
                metavar=("X", "Y", "Z", "R"),
                help="one sphere as the head model",
            )


def add_channel_flag(group: Group) -> None:
    """Add the choice of the channels to fit."""
    group.add_argument(
        "--channel",
        "--picks",
        nargs="+",
        type=str.strip,
        metavar="NAME",
        help="the channels to fit: names, patterns such as 'ML*', all, mag or grad; "
        "-NAME leaves some out",
    )


def _add(group: Group, name: str, flag: Flag) -> None:
    group.add_argument(f"--{name.replace('_', '-')}", *flag.aliases, **_keywords(flag))


def _keywords(flag: Flag) -> dict[str, Any]:
    """Return argparse's keywords for a flag, which is None unless it is given."""
    if flag.kind == "switch":
        return {"help": flag.help, "action": "store_true", "default": None}
    return {
        "help": flag.help,
        "type": {"integer": int, "number": float, "mm": _millimetres}.get(flag.kind),
        "metavar": flag.metavar or {"file": "FILE", "mm": "MM"}.get(flag.kind),
        "choices": flag.choices,
    }


def add_position_flag(group: Group) -> None:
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
    from ..pipeline._channels import ChannelPatterns

    options = {name: getattr(args, name) for name in Options.flags() | Tracking.flags()}
    if args.channel:
        options["picks"] = ChannelPatterns(args.channel)
    if args.no_match_heads:
        options["match_heads"] = False
    elif args.match_heads is not None:
        word = " ".join(args.match_heads).lower()
        options["match_heads"] = _MATCH_HEADS.get(word, args.match_heads)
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
