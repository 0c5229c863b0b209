"""Realign MEG recordings to another head position or sensor array.

  mne_realign realign run1_raw.fif run2_raw.fif           both to their mean position
  mne_realign realign run2_raw.fif -d run1_raw.fif        one to the other's
  mne_realign realign subject.ds -d neuromag              to another system
  mne_realign realign run_raw.fif --head-pos run.pos      undo movement within a run

Inputs are FIF, CTF, KIT or 4D recordings, or FieldTrip's .mat files. Each output is
written beside its input with "_realigned" in its name, unless you say otherwise.
"""

import argparse
import re

from ._realign_flags import add_model_flags, add_position_flag, model_options, position

MAX_TRIAL = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="the recordings")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-d",
        "--destination",
        "--template",
        action="append",
        metavar="WHERE",
        help="a recording, a -trans.fif from device to head, neuromag, ctf151, "
        "ctf275, or mean (the default); repeat it to average several",
    )
    add_position_flag(where)
    out = parser.add_mutually_exclusive_group()
    out.add_argument(
        "-o", "--out", "--outputfile", metavar="FILE", help="the output, for one input"
    )
    out.add_argument("--out-dir", metavar="FOLDER", help="where to put the outputs")
    add(
        "--head-pos",
        action="append",
        metavar="FILE",
        help="follow the head: a .pos file (repeat it for each input), chpi or ctf",
    )
    add(
        "--source",
        metavar="RUN",
        help="for an empty room: the run whose operator to apply",
    )
    add(
        "--channel",
        "--picks",
        nargs="+",
        metavar="NAME",
        help="the channels to fit: names, patterns such as 'ML*', MEG, mag or grad",
    )
    add(
        "--bads",
        nargs="+",
        default=[],
        metavar="NAME",
        help="more channels to leave out of the fit and reconstruct",
    )
    add(
        "--trials",
        type=_trials,
        metavar="LIST",
        help="the trials or evoked sets to keep, from 1, such as 1,3,5-8",
    )
    add(
        "--verify",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="print the residual variances",
    )
    add(
        "--feedback",
        action="store_true",
        help="save a picture of the geometry beside each output",
    )
    add(
        "--save-operator",
        action="store_true",
        help="save the operator beside each output",
    )
    add(
        "--report",
        nargs="?",
        const="realignment.html",
        metavar="FILE",
        help="write an HTML report",
    )
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("-v", "--verbose", action="store_true", help="show the full log")
    add_model_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Realign the files."""
    import mne

    from ..pipeline._batch import Batch

    destination = position(args) or args.destination or ["mean"]
    batch = Batch(
        inputs=args.inputs,
        destination=destination[0] if len(destination) == 1 else destination,
        out=args.out,
        out_dir=args.out_dir,
        head_pos=args.head_pos,
        source=args.source,
        channels=args.channel,
        bads=args.bads,
        trials=args.trials,
        verify=args.verify,
        feedback=args.feedback,
        save_operator=args.save_operator,
        report=args.report,
        overwrite=args.overwrite,
        options=model_options(args),
    )
    with mne.use_log_level("INFO" if args.verbose else "WARNING"):
        for line in batch.run():
            print(line, flush=True)
    return 0


def _trials(text: str) -> list[int] | None:
    if text == "all":
        return None
    trials: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d+)(?:[-:](\d+))?\s*", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= MAX_TRIAL:
            raise argparse.ArgumentTypeError(
                f"expected numbers from 1, such as 1,3,5-8, got {part!r}"
            )
        trials += range(first - 1, last)
    return list(dict.fromkeys(trials))
