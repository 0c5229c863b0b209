"""Realign a whole study, and write BIDS derivatives with a table.

  mne_realign study bids_root                          each subject's runs to their mean
  mne_realign study bids_root -d neuromag --report     everyone to one position
  mne_realign study s*/run*_raw.fif -o realigned       files, a folder for each subject

Each run gets a verdict: good, check or bad. A run that fails does not stop the rest,
but makes the exit status 1. Running the command again redoes only what has changed.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from ..movement._options import LOCALISERS
from ._realign_flags import (
    SYSTEMS_HELP,
    add_channel_flag,
    add_common_flags,
    add_model_flags,
    add_position_flag,
    model_options,
    position,
)
from ._shared_flags import add_kit_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.usage = "%(prog)s INPUT ... [-d WHERE] [-o FOLDER] [--report] [-j N] [flags]"
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a BIDS root, mne-bids-pipeline's derivatives, recordings, or a .txt, "
        ".tsv or .csv file that lists them",
    )
    group = parser.add_argument_group("the main flags")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "-d",
        "--destination",
        action="append",
        metavar="WHERE",
        help="mean (of each subject; the default); grand-mean; a file; a system: "
        f"{SYSTEMS_HELP}; or planar. Repeat it to average files, or to place planar",
    )
    add_position_flag(where)
    add = group.add_argument
    add(
        "-o",
        "--out-dir",
        metavar="FOLDER",
        help="for a BIDS root, derivatives/mne_realign by default",
    )
    add("--report", action="store_true", help="write report.html in the output folder")
    add(
        "--overwrite",
        action="store_true",
        help="redo finished runs too, and move your own files in the way to stale/",
    )
    head_pos = {
        "choices": ("files", *LOCALISERS),
        "help": "follow the head: from *_headpos.pos beside each run, or by its coils",
    }
    add_common_flags(group, head_pos)

    cores = parser.add_argument_group("workers").add_mutually_exclusive_group()
    cores.add_argument(
        "-j",
        "--n-jobs",
        type=int,
        metavar="N",
        help="local processes (1); -1 for all cores",
    )
    cores.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    group = parser.add_argument_group("files and channels")
    group.add_argument(
        "--stage",
        metavar="STAGE",
        help="which of mne-bids-pipeline's files to take, such as clean_raw (the "
        "default), filt_raw, epo or clean_epo",
    )
    add_channel_flag(group)
    add_kit_flags(parser)
    add_model_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Realign the study."""
    from ..study._folder import REPORT, TABLE
    from ..study._study import realign_study

    folder = args.out_dir or _default_folder(args.inputs)
    where = args.destination or ["mean"]
    results = realign_study(
        args.inputs[0] if len(args.inputs) == 1 else args.inputs,
        folder,
        position(args) or (where[0] if len(where) == 1 else where),
        stage=args.stage,
        head_pos=args.head_pos,
        mrk=args.mrk,
        elp=args.elp,
        hsp=args.hsp,
        report=args.report,
        # A worker of its own lets the study outlive a run that exhausts the memory.
        n_jobs=1 if args.n_jobs is None and not args.scheduler else args.n_jobs,
        scheduler=args.scheduler,
        overwrite=args.overwrite,
        verbose="INFO",
        **model_options(args),
    )
    counts = Counter(result.verdict or result.status for result in results)
    ends = (end for end in ("good", "check", "bad", "failed") if counts[end])
    print(f"Runs: {', '.join(f'{counts[end]} {end}' for end in ends) or 'none'}")
    print(f"Table: {Path(folder, TABLE)}")
    if args.report:
        print(f"Report: {Path(folder, REPORT)}")
    if counts["failed"]:
        print(
            f"mne_realign study: error: {counts['failed']} of {len(results)} runs "
            "failed; the table says why.",
            file=sys.stderr,
        )
    return int(counts["failed"] > 0)


def _default_folder(inputs: list[str]) -> Path:
    from ..io._files import check_input

    root = check_input(inputs[0])
    if len(inputs) > 1 or not (root / "dataset_description.json").is_file():
        raise ValueError(
            f"{root} is not a BIDS root, so say where to write: --out-dir FOLDER."
        )
    return root / "derivatives" / "mne_realign"
