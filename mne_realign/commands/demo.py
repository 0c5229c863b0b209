"""Simulate two runs, realign them, and save a picture. It needs no data."""

import argparse
from itertools import count
from pathlib import Path

_PICTURES = (
    ".png",
    ".pdf",
    ".svg",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".eps",
    ".ps",
    ".webp",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "-o", "--out", metavar="FILE", help="the picture (mne_realign_demo.png)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an existing picture"
    )


def run(args: argparse.Namespace) -> None:
    """Run the demonstration."""
    import mne
    import numpy as np

    from .. import SimulatedHead, make_realignment, viz
    from ..io._files import atomic_write, check_output
    from ..io._kinds import Kind

    picture = check_output(args.out or _free_name(), args.overwrite, Kind.IMAGE)
    if picture.suffix.lower() not in ("", *_PICTURES):
        raise ValueError(
            f"The picture's name must end in .png, .pdf or .svg: {picture}"
        )
    print("Simulating two runs on a Neuromag helmet, with MNE's BEM ...", flush=True)
    head = SimulatedHead(rng=0)
    pos, ori = head.random_dipoles(30)
    moments = 1e-8 * np.random.default_rng(0).standard_normal((30, 50))
    infos = (
        head.make_info(),
        head.make_info(shift=(0.004, -0.005, 0.01), turn=(0.08, 0.03, -0.04)),
    )
    first, second = (
        mne.EvokedArray(head.fields(i, pos, ori) @ moments, i) for i in infos
    )

    op = make_realignment(second, first)
    realigned = op.apply(second)
    print(
        f"Between the runs the head moved {1e3 * op.distance:.1f} mm and turned "
        f"{np.degrees(op.angle):.1f} degrees."
    )
    noise = np.sqrt(mne.make_ad_hoc_cov(first.info).data)[:, np.newaxis]
    for name, evoked in (("before", second), ("after", realigned)):
        error = np.linalg.norm((evoked.data - first.data) / noise) / np.linalg.norm(
            first.data / noise
        )
        print(f"Error against run 1 {name + ' realignment:':19} {error:5.1%}")
    print(f"Noise gain: {op.noise_gain:.2f}")

    figure = viz.plot_topographies(second, realigned, reference=first, show=False)
    with atomic_write(picture, overwrite=args.overwrite) as scratch:
        figure.savefig(scratch, dpi=120, format=picture.suffix[1:] or "png")
    print(f"Saved {picture}")


def _free_name() -> str:
    """Find a name by which a second demo neither fails nor overwrites."""
    names = (f"mne_realign_demo{f'_{n}' if n > 1 else ''}.png" for n in count(1))
    return next(name for name in names if not Path(name).exists())
