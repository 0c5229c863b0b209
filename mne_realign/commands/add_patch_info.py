"""Add cortical patches, and distances along the cortex, to source spaces."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--src", required=True, metavar="FILE", help="source spaces, or a forward file")
    add("--srcp", metavar="FILE", help="the copy to write, with the patches")
    add(
        "--dist",
        type=float,
        metavar="MM",
        help="add the distances between sources this close in space (inf: all)",
    )
    add("--w", metavar="STEM", help="write patch areas in mm^2 to STEM-lh.w and -rh.w")
    add("--labeldir", metavar="DIR", help="an existing folder for a label per patch")
    add("--verbose", action="store_true", help="report progress")
    add("--overwrite", action="store_true", help="replace existing outputs")


def run(args: argparse.Namespace) -> None:
    """Compute the patches, and write what was asked for."""
    import mne

    from ..io._files import check_output, together
    from ..io._kinds import Kind
    from ..io._recording import read_as
    from ..tools.analysis._label_files import label_names, write_labels
    from ..tools.analysis._output_files import check_family, w_names
    from ..tools.analysis.patches import _files as files
    from ..tools.analysis.patches._add_patch_info import add_patch_info

    if not (args.srcp or args.w or args.labeldir):
        raise ValueError("There is nothing to write. Give --srcp, --w or --labeldir.")
    if args.dist is not None and not (args.srcp and args.dist > 0):
        raise ValueError("--dist needs a positive number, and --srcp to store them in.")
    if args.srcp:
        check_output(args.srcp, args.overwrite)
    if args.w:
        check_family(*w_names(args.w), args.overwrite, Kind.W)
    src = read_as("source spaces", mne.read_source_spaces, args.src)
    if args.w or args.labeldir:
        # Patches are quick, so the labels can be checked before the long part.
        labels = files.patch_labels(add_patch_info(src))
        if args.labeldir:
            check_family(args.labeldir, label_names(labels), args.overwrite, Kind.LABEL)
    dist = args.dist and args.dist / 1e3
    add_patch_info(src, dist=dist, verbose=args.verbose or None)
    written = []
    with together():
        if args.srcp:
            files.write_source_spaces(
                args.src, args.srcp, src, distances=bool(dist), overwrite=args.overwrite
            )
            written.append(args.srcp)
        if args.w:
            files.write_areas(args.w, src, overwrite=args.overwrite)
            written.append(f"{args.w}-lh.w and {args.w}-rh.w")
        if args.labeldir:
            write_labels(args.labeldir, labels, overwrite=args.overwrite)
            written.append(f"{len(labels)} labels to {args.labeldir}")
    for what in written:
        print(f"Wrote {what}")
