"""Write a label file for each region of a parcellation.

The files are named <region>-lh.label and <region>-rh.label. No surface is needed.
"""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--subject", metavar="NAME", help="the subject (default: $SUBJECT)")
    add("--parc", default="aparc", metavar="NAME", help="the parcellation (aparc)")
    add("--subjects-dir", metavar="DIR", help="(default: $SUBJECTS_DIR)")
    add("--outdir", default=".", metavar="DIR", help="(default: the current folder)")
    add("--overwrite", action="store_true", help="replace existing labels")


def run(args: argparse.Namespace) -> None:
    """Convert the parcellation."""
    from ..tools.analysis._annot2labels import annot2labels
    from ..tools.analysis._label_files import write_labels

    labels = annot2labels(args.subject, args.parc, subjects_dir=args.subjects_dir)
    paths = write_labels(args.outdir, labels, overwrite=args.overwrite)
    print(f"Wrote {len(paths)} labels to {paths[0].parent.resolve()}")
