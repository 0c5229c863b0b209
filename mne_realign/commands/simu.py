"""Simulate the MEG and EEG of cortical regions.

By default the regions fire in turn, in pulses of 50 nAm at 600 Hz. A --timecourse file
gives the moment of each dipole in Am instead, from the time in s (x) or in ms (t):

  a = cosw(t, 100, 100, 100)
  q = 2e-9 * a * sin(2*pi*10*x)
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--fwd", required=True, metavar="FILE", help="the forward solution")
    add("--out", required=True, metavar="FILE", help="the file to write")
    files = {"action": "append", "type": Path, "metavar": "FILE"}
    add("--label", help="a region; may be repeated", **files)  # type: ignore[arg-type]
    add("--all", action="store_true", help="activate every source, and ignore --label")
    add("--timecourse", help="the waveform of the next region", **files)  # type: ignore[arg-type]
    add("--sfreq", type=float, metavar="HZ", help="the waveforms' sampling rate (1000)")
    add("--tmin", type=float, metavar="MS", help="their first time (-200)")
    add("--tmax", type=float, metavar="MS", help="their last time (500)")
    add("--meg", action="store_true", help="simulate MEG (default: all channels)")
    add("--eeg", action="store_true", help="simulate EEG")
    add("--senscov", metavar="FILE", help="add noise of this covariance")
    add("--nave", type=int, metavar="N", help="the averages that reduce it (100)")
    add("--seed", type=int, metavar="N", help="the random seed (default: a new one)")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--raw", action="store_true", help="write raw, not evoked, data")
    form.add_argument("--mat", action="store_true", help="write a MATLAB file")
    add("--overwrite", action="store_true", help="replace an existing output")


def run(args: argparse.Namespace) -> None:
    """Simulate, and write the result."""
    import secrets

    import mne

    from .._mne import warn
    from ..io._files import check_output
    from ..io._kinds import Kind
    from ..tools.analysis._mne_files import get_forward
    from ..tools.analysis.simulation._simu import simu, write_simulation

    kind = Kind.MAT if args.mat else Kind.RAW if args.raw else Kind.EVOKED
    check_output(args.out, args.overwrite, kind, inputs=(args.fwd, args.senscov))
    if args.nave is not None and not args.senscov:
        warn("--nave has no effect without --senscov, so no noise is added.")
    seed = secrets.randbelow(2**31) if args.seed is None else args.seed
    if seed < 0:
        raise ValueError("--seed cannot be negative.")
    fwd, picks = get_forward(args.fwd), []
    for ch_type in ("meg", "eeg"):
        if getattr(args, ch_type):
            found = mne.pick_types(
                fwd["info"], exclude=(), ref_meg=False, **{ch_type: True}
            )
            if not len(found):
                raise ValueError(
                    f"{args.fwd} has no {ch_type.upper()}. Leave out --{ch_type}."
                )
            picks.extend(found)
    inst = simu(
        fwd,
        "all" if args.all else args.label,
        timecourses=args.timecourse,
        sfreq=args.sfreq,
        tmin=args.tmin and args.tmin / 1e3,
        tmax=args.tmax and args.tmax / 1e3,
        noise_cov=args.senscov,
        nave=100 if args.nave is None else args.nave,
        picks=sorted(picks) or None,
        raw=args.raw,
        rng=seed,
    )
    write_simulation(args.out, inst, mat=args.mat, overwrite=args.overwrite)
    size = f"{len(inst.ch_names)} channels and {len(inst.times)} samples"
    print(f"Wrote {size} to {args.out} (seed {seed})")
