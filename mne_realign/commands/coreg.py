r"""Refine a head-to-MRI transform from the MEG signal (experimental).

Give some minutes of recording, the present transform and the FreeSurfer subject:

    mne_realign coreg run1_raw.fif run2_raw.fif --trans old-trans.fif \
        --subject sub-01 --noise empty_room_raw.fif --out new-trans.fif

If a correction might do harm, a warning says why, and the starting transform is
written unchanged; with --strict, no transform is written and the exit status is 3.

The gain in accuracy has been shown in simulation only. Compare any correction with
what else you know of the head's position.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import reword
from ._coreg_flags import add_fit_flags
from ._shared_flags import add_kit_flags, add_report_flag

if TYPE_CHECKING:
    from .._typing import Instance
    from ..coreg._anatomy import ConductorLike, CortexLike
    from ..realignment.arrays.heads._frame import MatchHeads

NOT_INFORMATIVE = 3
_MATCH_HEADS: dict[str, MatchHeads] = {"auto": "auto", "yes": True, "no": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    add = parser.add_argument
    add("recordings", nargs="+", help="one person's runs: raw data or epochs")
    add("-t", "--trans", required=True, help="the starting -trans.fif of the first run")
    add("-o", "--out", required=True, help="the -trans.fif to write")
    add("-s", "--subject", help="the FreeSurfer subject")
    add("-d", "--subjects-dir", help="its parent folder (default: $SUBJECTS_DIR)")
    add("--surface", default="white", choices=("white", "smoothwm", "pial"))
    add("--src", help="a source space or SAM atlas, in place of the subject's surface")
    add(
        "--bem",
        help="a -bem-sol.fif, inner_skull.surf or hull.shape (default: the subject's)",
    )
    add("--method", default="evidence", choices=("evidence", "sam"))
    add("--fmin", type=float, help="in Hz (default: 17)")
    add("--fmax", type=float, help="in Hz (default: 25)")
    add(
        "--band",
        nargs=2,
        type=float,
        action="append",
        metavar=("FMIN", "FMAX"),
        help="in place of those; repeat it for several bands",
    )
    add("--notch", type=float, metavar="HZ", help="leave out the mains' multiples")
    add("--picks", choices=("mag", "grad"), help="use one type of channel only")
    add(
        "--max-distance",
        type=float,
        default=15.0,
        metavar="MM",
        help="the most that the cortex may move (default: %(default)g)",
    )
    add(
        "--match-heads",
        default="auto",
        choices=_MATCH_HEADS,
        help="bring runs of other days into the first one's head frame, by their "
        "points on the scalp (default: %(default)s)",
    )
    add_fit_flags(parser)
    add("--strict", action="store_true", help="fail if the data are not informative")
    add_report_flag(parser, "coregistration.html")
    add("-q", "--quiet", action="store_true", help="do not show progress")
    add("--overwrite", action="store_true", help="replace an existing output")
    add_kit_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Fit, and write the transform."""
    from ..coreg._coregister import coregister
    from ..io._files import check_output, together
    from ..io._kinds import Kind

    inputs = [*args.recordings, args.trans, args.src, args.bem, args.noise]
    out = check_output(args.out, args.overwrite, Kind.TRANSFORM, inputs=inputs)
    if not out.name.endswith(("-trans.fif", "_trans.fif")):
        raise ValueError(f"The output must end in -trans.fif; got {out.name}.")
    report = args.report and check_output(
        args.report, args.overwrite, Kind.HTML, inputs=[*inputs, out]
    )
    if not 0 < args.max_distance <= 30:
        raise ValueError(
            f"--max-distance must be 0 to 30 mm; got {args.max_distance:g}."
        )
    fmin, fmax = _bands(args)
    fit = coregister(
        _read_runs(args),
        args.trans,
        *_anatomy(args),
        method=args.method,
        start_error=args.start_error,
        fmin=fmin,
        fmax=fmax,
        notch=args.notch,
        noise_cov=args.noise,
        match_heads=_MATCH_HEADS[args.match_heads],
        picks=args.picks,
        max_distance=args.max_distance / 1000,
        surface=args.surface,
        trust_position=args.trust_position,
        rng=args.seed,
        n_jobs=args.n_jobs,
        verbose=not args.quiet,
    )
    if args.quiet and fit.informative:  # otherwise the log has shown it
        print(reword(fit.summary()))
    refused = args.strict and not fit.informative
    with together():
        if not refused:
            fit.save(out, overwrite=args.overwrite)
        if report:
            from ..viz._coreg import report_coregistration

            name = ", ".join(Path(path).name for path in args.recordings)
            report_coregistration(report, fit, name, overwrite=args.overwrite)
    if not refused:
        print(f"Wrote {out}" + ("" if fit.informative else ", equal to the start"))
    if report:
        print(f"Report: {report}")
    return NOT_INFORMATIVE if refused else 0


def _read_runs(args: argparse.Namespace) -> list[Instance]:
    """Open the recordings, each with its own markers if it is from KIT."""
    from ..io._files import check_input
    from ..io._parts import repeated_inputs
    from ..io._recording import read_recording

    paths = [check_input(name) for name in args.recordings]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A recording is named twice. Give each once.")
    later_parts = repeated_inputs(paths)
    paths = [path for path in paths if path not in later_parts]
    markers = args.mrk or [None] * len(paths)
    each, left_over = divmod(len(markers), len(paths))
    if left_over:
        raise ValueError(
            f"{len(paths)} recordings cannot share {len(markers)} --mrk. Give each "
            "recording its own, in the same order."
        )
    return [
        read_recording(
            path,
            preload_epochs=False,
            mrk=args.mrk and args.mrk[index * each : (index + 1) * each],
            elp=args.elp,
            hsp=args.hsp,
        )[0]
        for index, path in enumerate(paths)
    ]


def _bands(args: argparse.Namespace) -> tuple[list[float], list[float]]:
    """Return the lower and the upper edges of the bands."""
    if args.band and (args.fmin, args.fmax) != (None, None):
        raise ValueError("Give either --band, or --fmin and --fmax.")
    bands = args.band or [
        (
            17.0 if args.fmin is None else args.fmin,
            25.0 if args.fmax is None else args.fmax,
        )
    ]
    return [low for low, _ in bands], [high for _, high in bands]


def _anatomy(args: argparse.Namespace) -> tuple[CortexLike, ConductorLike]:
    """Return the cortex and the conductor: those named, or else the subject's."""
    from ..coreg._freesurfer import find_conductor, subject_folder
    from ..io._files import check_input

    src, bem = (name and check_input(name) for name in (args.src, args.bem))
    if src and bem:
        return src, bem
    if not args.subject:
        raise ValueError("Give --subject, or both --src and --bem.")
    folder = subject_folder(args.subject, args.subjects_dir)
    return src or folder, bem or find_conductor(folder)
