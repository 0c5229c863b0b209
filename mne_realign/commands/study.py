"""Realign a whole study, and write BIDS derivatives with a table.

  mne_realign study bids_root                          each subject's runs to their mean
  mne_realign study bids_root -d neuromag --report     everyone to one position
  mne_realign study s*/run*_raw.fif -o realigned       files, a folder for each subject

A run that fails does not stop the rest, but makes the exit status 1. Running the
command again redoes only what has changed.
"""

import argparse
import sys
from pathlib import Path

from ._realign_flags import add_model_flags, add_position_flag, model_options, position


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a BIDS root, recordings, or a .txt file that lists them",
    )
    add(
        "-o",
        "--out-dir",
        metavar="FOLDER",
        help="for a BIDS root, derivatives/mne_realign by default",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-d",
        "--destination",
        default="mean",
        metavar="WHERE",
        help="mean (of each subject), grand-mean, neuromag, ctf151, ctf275, or a file",
    )
    add_position_flag(where)
    add(
        "--head-pos",
        choices=("files", "chpi", "ctf"),
        help="follow the head: from *_headpos.pos beside each run, or its localisation",
    )
    add("--report", action="store_true", help="write report.html in the output folder")
    cores = parser.add_mutually_exclusive_group()
    cores.add_argument(
        "-j",
        "--n-jobs",
        type=int,
        metavar="N",
        help="local processes; -1 for all cores",
    )
    cores.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    add("--overwrite", action="store_true", help="redo finished runs too")
    add_model_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Realign the study."""
    from ..study._study import REPORT, TABLE, realign_study

    recordings = args.inputs[0] if len(args.inputs) == 1 else args.inputs
    folder = args.out_dir
    if folder is None:
        root = Path(args.inputs[0])
        if len(args.inputs) > 1 or not (root / "dataset_description.json").is_file():
            raise ValueError(
                f"{root} is not a BIDS root, so say where to write: --out-dir FOLDER."
            )
        folder = root / "derivatives" / "mne_realign"
    results = realign_study(
        recordings,
        folder,
        position(args) or args.destination,
        head_pos=args.head_pos,
        report=args.report,
        n_jobs=args.n_jobs,
        scheduler=args.scheduler,
        overwrite=args.overwrite,
        verbose="INFO",
        **model_options(args),
    )
    print(f"Table: {Path(folder, TABLE)}")
    if args.report:
        print(f"Report: {Path(folder, REPORT)}")
    if failed := sum(result.status == "failed" for result in results):
        print(
            f"mne_realign study: error: {failed} of {len(results)} runs failed; the "
            "table says why.",
            file=sys.stderr,
        )
    return int(failed > 0)
