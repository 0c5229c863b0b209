"""Fit a sphere to a BEM or FreeSurfer surface."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--bem", metavar="FILE", help="a BEM model or solution")
    source.add_argument("--surf", metavar="FILE", help="a FreeSurfer surface")
    add = parser.add_argument
    add("--scalp", action="store_true", help="fit the BEM's scalp, not its inner skull")
    add(
        "--mritrans",
        metavar="FILE",
        help="a head-MRI transform, to give the origin in head coordinates",
    )


def run(args: argparse.Namespace) -> None:
    """Print the origin and the radius."""
    from ..tools.analysis._fit_sphere_to_surf import (
        fit_sphere_to_surf,
        read_bem,
        read_freesurfer,
    )

    surf = read_freesurfer(args.surf) if args.bem is None else read_bem(args.bem)
    origin, radius = fit_sphere_to_surf(surf, scalp=args.scalp, trans=args.mritrans)
    place = " ".join(f"{1e3 * x:z.2f}" for x in origin)
    print(f"Origin: {place} mm ({'head' if args.mritrans else 'MRI'} coordinates)")
    print(f"Radius: {1e3 * radius:.2f} mm")
