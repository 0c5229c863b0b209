"""List or subtract the baselines of evoked responses.

Give a window (--bmin and --bmax) or a file of values (--baselines); if both, the later
counts. With neither --out nor --list, the baselines are printed.
"""

import argparse


class _Baseline(argparse.Action):
    """Store a value, and remember whether a window or a file came last."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: object,
        option_string: str | None = None,
    ) -> None:
        setattr(namespace, self.dest, value)
        namespace.from_file = self.dest == "baselines"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--in", dest="source", required=True, metavar="FILE", help="the evoked file")
    add("--set", type=int, metavar="N", help="one data set, from 1 (default: all)")
    add("--out", metavar="FILE", help="the evoked file to write")
    add("--bmin", action=_Baseline, type=float, metavar="MS", help="the window's start")
    add("--bmax", action=_Baseline, type=float, metavar="MS", help="the window's end")
    add(
        "--baselines",
        action=_Baseline,
        metavar="FILE",
        help="lines of name:value to subtract, in T, T/m or V",
    )
    add("--list", metavar="FILE", help="write the baselines of --set in that form")
    add("--overwrite", action="store_true", help="replace existing outputs")
    parser.set_defaults(from_file=False)


def run(args: argparse.Namespace) -> None:
    """Work out the baselines, and write or print them."""
    from ..io._files import check_output, together, write_text
    from ..io._kinds import Kind
    from ..tools.analysis._change_baselines import change_file, format_values

    if not args.from_file and None in (args.bmin, args.bmax):
        raise ValueError("Give both --bmin and --bmax, or end with --baselines.")
    if args.list and args.set is None:
        raise ValueError(
            "--list writes the baselines of one set. Choose it with --set."
        )
    if args.list:
        inputs = (args.source, args.out)
        check_output(args.list, args.overwrite, Kind.BASELINES, inputs=inputs)
    baseline = args.baselines if args.from_file else (args.bmin / 1e3, args.bmax / 1e3)
    with together():
        baselines = change_file(
            args.source, args.out, baseline, number=args.set, overwrite=args.overwrite
        )
        if args.list:
            text = format_values(baselines[args.set])
            write_text(args.list, text, overwrite=args.overwrite)
    if args.out:
        print(f"Wrote {args.out}; sets changed: {', '.join(map(str, baselines))}")
    if args.list:
        print(f"Wrote {args.list}")
    elif not args.out:
        for number, values in baselines.items():
            print(f"# Set {number}\n{format_values(values)}", end="")
