"""Lay EEG electrodes out in a plane."""

from collections.abc import Sequence

import mne
import numpy as np

from ..._geometry import HEAD_CENTER
from ..._mne import warn
from ..._names import respell
from ..._typing import Instance, Verbose
from ...forward._sphere_fit import fit_sphere
from ...io._files import PathLike, atomic_write
from ...io._recording import get_info


@mne.verbose
def make_eeg_layout(
    info: Instance | mne.Info | PathLike,
    *,
    fit: bool = True,
    radius: float = 20.0,
    width: float = 5.0,
    height: float = 4.0,
    exclude: Sequence[str] | str = (),
    scale: bool = False,
    verbose: Verbose = None,
) -> mne.channels.Layout:
    """Make a layout by the azimuthal equidistant projection of the electrodes.

    Parameters
    ----------
    info : mne.Info | Raw | Epochs | Evoked | path-like
        The channels. Electrodes with no location are left out, with a warning.
    fit : bool
        Project about the centre of a sphere fitted to the electrodes. If False, about
        the point 40 mm above the origin of the head frame.
    radius : float
        How far from the middle of the layout the sphere's equator lies.
    width, height : float
        The size of each viewport, in the units of ``radius``.
    exclude : list of str | "bads"
        Channels to leave out. By default bad ones are kept.
    scale : bool
        Shrink the layout into the unit square, as MNE's plots need it.
        :func:`mne.channels.read_layout` does the same to a saved layout.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    layout : mne.channels.Layout
        The viewports, each by its lower left corner and its size.
    """
    for name, value in {"radius": radius, "width": width, "height": height}.items():
        if not 0 < value < np.inf:
            raise ValueError(f"The {name} must be a positive number, not {value}.")
    names, points = _electrodes(get_info(info), exclude)
    try:
        x, y, z = (points - (fit_sphere(points)[0] if fit else HEAD_CENTER)).T
    except ValueError as error:
        raise ValueError(f"{error} Use fit=False (--nofit).") from error
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    centres = (
        radius * polar / (np.pi / 2) * np.array([np.cos(azimuth), np.sin(azimuth)])
    )
    size = np.array([width, height])
    corners = centres.T - size / 2
    if scale:
        span = (np.ptp(corners, axis=0) + size).max()
        corners, size = (corners - corners.min(axis=0)) / span, size / span
    low, high = corners.min(axis=0), corners.max(axis=0) + size
    return mne.channels.Layout(
        box=(low[0], high[0], low[1], high[1]),
        pos=np.hstack([corners, np.broadcast_to(size, corners.shape)]),
        names=names,
        ids=np.arange(1, len(names) + 1),
        kind="EEG",
    )


def write_layout(
    fname: PathLike, layout: mne.channels.Layout, *, overwrite: bool
) -> None:
    """Write a .lout file that MNE can read back."""
    layout = layout.copy()
    for index, name in enumerate(layout.names):
        if len(name.split()) > 2:
            layout.names[index] = "_".join(name.split())
            warn(
                f"MNE reads no layout name with two spaces, so {name!r} is written "
                f"as {layout.names[index]!r}. Rename the channel to match."
            )
    with atomic_write(fname, overwrite=overwrite) as scratch:
        layout.save(scratch.with_suffix(".lout"))  # MNE goes by the suffix
        scratch.with_suffix(".lout").replace(scratch)


def _electrodes(
    info: mne.Info, exclude: Sequence[str] | str
) -> tuple[list[str], np.ndarray]:
    if not isinstance(exclude, str):
        exclude = respell(exclude, info.ch_names)
    picks = mne.pick_types(info, eeg=True, exclude=exclude)
    if not len(picks):
        raise ValueError("There are no EEG channels to lay out.")
    names = np.array(info.ch_names)[picks]
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    located = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not located.any():
        raise ValueError(
            "No EEG channel has a location. Set a montage, or copy the digitised "
            "points with check_eeg_locations."
        )
    if not located.all():
        warn(f"Left out, for want of a location: {', '.join(names[~located])}.")
    return names[located].tolist(), points[located]
