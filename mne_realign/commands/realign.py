"""Realign MEG recordings to another head position or sensor array.

  mne_realign realign run1_raw.fif run2_raw.fif           both to their mean position
  mne_realign realign run2_raw.fif -d run1_raw.fif        one to the other's
  mne_realign realign subject.ds -d neuromag              to another system
  mne_realign realign run_raw.fif --head-pos run.pos      undo movement within a run
  mne_realign realign room_raw.fif run-cov.fif --source run_raw.fif -d neuromag
  mne_realign realign run-fwd.fif --source run_raw.fif -d run_realigned_raw.fif

Inputs are FIF, CTF, KIT, 4D, Artemis or OPM recordings, covariances, forward models,
or FieldTrip's .mat files. Each output is written beside its input with "_realigned" in
its name, unless you say otherwise, and gets a verdict: good, check or bad. If one input
fails, nothing is written.
"""

import argparse
import re
from functools import partial

from ..movement._options import Tracking
from ..realignment._options import Options
from ._realign_flags import (
    SYSTEMS_HELP,
    add_channel_flag,
    add_common_flags,
    add_model_flags,
    add_position_flag,
    model_options,
    position,
)
from ._shared_flags import add_kit_flags, add_report_flag

MAX_TRIAL = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.usage = "%(prog)s INPUT ... [-d WHERE] [--out-dir FOLDER] [--report] [flags]"
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="the recordings")
    group = parser.add_argument_group("the main flags")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "-d",
        "--destination",
        "--template",
        action="append",
        metavar="WHERE",
        help="mean (the default); a recording; a -trans.fif from device to head; a "
        f"system: {SYSTEMS_HELP}; or planar. Repeat it to average several",
    )
    add_position_flag(where)
    out = group.add_mutually_exclusive_group()
    out.add_argument(
        "-o", "--out", "--outputfile", metavar="FILE", help="the output, for one input"
    )
    out.add_argument("--out-dir", metavar="FOLDER", help="where to put the outputs")
    add_report_flag(group, "realignment.html")
    group.add_argument(
        "--overwrite",
        action="store_true",
        help="replace earlier outputs; one that has changed since is kept as NAME.old",
    )
    head_pos = {
        "action": "append",
        "metavar": "FILE",
        "help": "follow the head: a .pos file (repeat it for each input), or chpi, ctf "
        "or kit to find the positions in the data and save them too",
    }
    add_common_flags(group, head_pos)

    parser.add_argument_group("what belongs to a run").add_argument(
        "--source",
        metavar="RUN",
        help="for an empty room, a covariance or a forward model: the run that it "
        "belongs to; give the other flags as for that run",
    )
    add = parser.add_argument_group("more output").add_argument
    add(
        "--save-operator",
        action="store_true",
        help="save the operator beside each output",
    )
    add(
        "--feedback",
        action="store_true",
        help="save a picture of the geometry beside each output",
    )
    add(
        "--verify",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="print the residual variances, and how well several runs agree",
    )
    add("-v", "--verbose", action="store_true", help="show the full log")

    group = parser.add_argument_group("channels and trials")
    group.add_argument(
        "--bads",
        nargs="+",
        default=[],
        metavar="NAME",
        help="more channels to leave out of the fit and reconstruct",
    )
    add_channel_flag(group)
    group.add_argument(
        "--trials",
        type=_trials,
        metavar="LIST",
        help="the trials or evoked sets to keep, from 1, such as 1,3,5-8",
    )
    add_kit_flags(parser)
    add_model_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Realign the files."""
    import mne

    from ..pipeline._batch import Batch

    given, point = model_options(args), position(args)
    batch = Batch(
        inputs=args.inputs,
        destinations=[point] if point else args.destination or ["mean"],
        out=args.out,
        out_dir=args.out_dir,
        head_pos=args.head_pos,
        source=args.source,
        mrk=args.mrk,
        elp=args.elp,
        hsp=args.hsp,
        bads=args.bads,
        trials=args.trials,
        verify=args.verify,
        feedback=args.feedback,
        save_operator=args.save_operator,
        report=args.report,
        overwrite=args.overwrite,
        options=Options.from_arguments(given),
        tracking=Tracking.from_arguments(given),
    )
    with mne.use_log_level("INFO" if args.verbose else "WARNING"):
        batch.run(partial(print, flush=True))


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
