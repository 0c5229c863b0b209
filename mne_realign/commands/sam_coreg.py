"""Refine the coregistration of a CTF dataset, with SAM's files (experimental).

Reads the atlas and hull.shape that the parameter file points to, and writes
SAM/Transform.xfm and SAM/Transform.txt into the dataset:

    mne_realign sam_coreg -r ABCD_rest_20190101_01 -m coreg.param --method evidence

If the result is not trusted, a warning says why, and Transform.xfm moves nothing. Any
keyword but Model may also be given here, as in --CovBand 17 25.
"""

import argparse

from ..coreg.sam._parameters import KEYWORDS, Parameters, Setting
from ._coreg_flags import add_fit_flags

_SHORT = {
    "DataSet": ("-r", "the dataset, with or without .ds"),
    "AtlasName": ("-A", "the atlas of cortical normals"),
    "MRIDirectory": ("-i", "the folder of the subjects' atlases and hulls"),
    "HullName": ("-H", "the hull (default: hull.shape)"),
    "Verbose": ("-v", "show progress and the result"),
    "ShowPasses": ("-p", "write each pass's angles and z^2 to SAM/Meshnn.txt"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    add = parser.add_argument
    add("-m", "--param", metavar="FILE", help="the parameter file")
    for keyword in [*_SHORT, *sorted(set(KEYWORDS) - {*_SHORT, "Model"})]:
        *short, text = _SHORT.get(keyword, [argparse.SUPPRESS])
        flags = [*short, f"--{keyword}"]
        if not KEYWORDS[keyword]:
            add(*flags, dest=keyword, action="store_const", const=[], help=text)
        else:
            count = 1 if keyword == "Mu" else KEYWORDS[keyword]
            add(*flags, dest=keyword, nargs=count, metavar="NAME", help=text)
    add(
        "--method",
        default="sam",
        choices=("sam", "evidence"),
        help="SAM's score (default), or the more accurate one of 'mne_realign coreg'",
    )
    add("--correlation", default="pearson", choices=("pearson", "spearman", "kendall"))
    add(
        "--no-guard",
        action="store_true",
        help="write where the search ended, as SAM does, even if it is not trusted",
    )
    add_fit_flags(parser)
    add("--overwrite", action="store_true", help="replace existing outputs")


def run(args: argparse.Namespace) -> None:
    """Fit, and write into the dataset."""
    from .._mne import warn
    from ..coreg.sam._run import run_sam_coreg

    given = [
        Setting(keyword, words)
        for keyword, words in vars(args).items()
        if keyword in KEYWORDS and words is not None
    ]
    parameters = Parameters(given, args.param)
    verbose = "Verbose" in parameters
    fit, path = run_sam_coreg(
        parameters,
        method=args.method,
        correlation=args.correlation,
        guard=not args.no_guard,
        overwrite=args.overwrite,
        start_error=args.start_error,
        noise_cov=args.noise,
        trust_position=args.trust_position,
        rng=args.seed,
        n_jobs=args.n_jobs,
        verbose=verbose,
    )
    if args.no_guard and not fit.informative and len(fit.history):
        warn(f"{path} holds the untrusted result all the same, as --no-guard asks.")
    if verbose:
        print(f"Wrote {path}")
