r"""Refine a head-to-MRI transform from the MEG signal.

Give some minutes of recording, the present transform and the FreeSurfer subject:

    mne_realign coreg rest_raw.fif --trans old-trans.fif --subject sub-01 \
        --noise empty_room_raw.fif --out new-trans.fif

If the data cannot locate the cortex, a warning says why, and the starting transform is
written unchanged; with --strict, no transform is written and the exit status is 3.
"""

import argparse
from pathlib import Path
from typing import Any

NOT_INFORMATIVE = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    add = parser.add_argument
    add("recording", help="raw data (FIF, CTF, KIT or 4D), or an -epo.fif")
    add("-t", "--trans", required=True, help="the starting -trans.fif")
    add("-o", "--out", required=True, help="the -trans.fif to write")
    add("-s", "--subject", help="the FreeSurfer subject")
    add("-d", "--subjects-dir", help="its parent folder (default: $SUBJECTS_DIR)")
    add("--surface", default="white", choices=("white", "smoothwm", "pial"))
    add("--src", help="a source space or SAM atlas, in place of the subject's surface")
    add(
        "--bem",
        help="a -bem-sol.fif, inner_skull.surf or hull.shape (default: the subject's)",
    )
    add("--noise", help="an empty room: a recording or a -cov.fif")
    add("--method", default="evidence", choices=("evidence", "sam"))
    add("--fmin", type=float, default=17.0, help="in Hz (default: %(default)g)")
    add("--fmax", type=float, default=25.0, help="in Hz (default: %(default)g)")
    add("--picks", choices=("mag", "grad"), help="use one type of channel only")
    add(
        "--max-distance",
        type=float,
        default=15.0,
        metavar="MM",
        help="the most that the cortex may move (default: %(default)g)",
    )
    add("--seed", type=int, default=0, help="of the random draws (default: 0)")
    add("-j", "--n-jobs", type=int, help="threads; -1 means all cores")
    add("--strict", action="store_true", help="fail if the data are not informative")
    add(
        "--report",
        nargs="?",
        const="coregistration.html",
        metavar="FILE",
        help="write an HTML report",
    )
    add("-q", "--quiet", action="store_true", help="do not show progress")
    add("--overwrite", action="store_true", help="replace an existing output")


def run(args: argparse.Namespace) -> int:
    """Fit, and write the transform."""
    from ..coreg._coregister import coregister
    from ..io._files import check_output
    from ..io._recording import read_recording

    out = check_output(args.out, args.overwrite)
    if not out.name.endswith(("-trans.fif", "_trans.fif")):
        raise ValueError(f"The output must end in -trans.fif; got {out.name}.")
    report = args.report and check_output(args.report, args.overwrite)
    if not 0 < args.max_distance <= 30:
        raise ValueError(
            f"--max-distance must be 0 to 30 mm; got {args.max_distance:g}."
        )
    fit = coregister(
        read_recording(args.recording, preload_epochs=False)[0],
        args.trans,
        *_anatomy(args),
        method=args.method,
        fmin=args.fmin,
        fmax=args.fmax,
        noise_cov=args.noise,
        picks=args.picks,
        max_distance=args.max_distance / 1000,
        surface=args.surface,
        rng=args.seed,
        n_jobs=args.n_jobs,
        verbose=not args.quiet,
    )
    if args.quiet and fit.informative:  # otherwise the log has shown it
        print(fit.summary())
    refused = args.strict and not fit.informative
    if not refused:
        fit.save(out, overwrite=args.overwrite)
        print(f"Wrote {out}" + ("" if fit.informative else ", equal to the start"))
    if report:
        from ..viz._coreg import report_coregistration

        report_coregistration(
            report, fit, Path(args.recording).name, overwrite=args.overwrite
        )
        print(f"Report: {report}")
    return NOT_INFORMATIVE if refused else 0


def _anatomy(args: argparse.Namespace) -> tuple[Any, Any]:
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
