"""The geometry of a realignment or a coregistration, in three dimensions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import Delaunay, QhullError

from .._geometry import HEAD_CENTER, axes_transform, unit_vectors
from ..coreg._result import Coregistration
from ..quality._assess import AnyOperator, still_operator
from ..sensors._grad import Grad, helmet
from ._render import Backend, Item, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyvista import Plotter

_BEFORE, _AFTER = "#d55e00", "#0072b2"
_MAX_POINTS = 10_000


def plot_alignment(
    op: AnyOperator, *, backend: Backend = "auto", show: bool = True
) -> Plotter | Figure:
    """Show both helmets, the head and the source layer, like FieldTrip's ``feedback``.

    Parameters
    ----------
    op : Realignment | MovingRealignment
        The operator. A moving head is shown at its mean position.
    backend : "auto" | "pyvista" | "matplotlib"
        The first takes pyvista if OpenGL works, and else draws flat views.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : pyvista.Plotter | matplotlib.figure.Figure
        Views from the right, the front and above.
    """
    op = still_operator(op)
    to_mne = axes_transform(op.geometry.coordsys, "neuromag")
    before, after, scalp, sources = (
        apply_trans(to_mne, points)
        for points in (
            op.geometry.sensors_in,
            op.geometry.sensors_out,
            op.geometry.scalp_rr,
            op.source_pos,
        )
    )
    # The template's neck says nothing about this head.
    tris = op.geometry.scalp_tris
    tris = tris[scalp[tris, 2].min(axis=1) > sources[:, 2].min() - 0.025]
    used, tris = np.unique(tris, return_inverse=True)
    items = [
        Item(
            "Sensors as recorded", _BEFORE, before, _helmet_triangles(before), wire=True
        ),
        Item(
            "Sensors at the destination",
            _AFTER,
            after,
            _helmet_triangles(after),
            wire=True,
        ),
        Item("Source layer", "#009e73", sources),
        Item("Scalp", "#8c8c8c", scalp[used], tris.reshape(-1, 3)),
    ]
    return draw(items, backend, show)


def plot_coregistration(
    fit: Coregistration, *, backend: Backend = "auto", show: bool = True
) -> Plotter | Figure:
    """Show the cortex in the helmet, before and after coregistration.

    Parameters
    ----------
    fit : Coregistration
        The result of :func:`~mne_realign.coregister`.
    backend : "auto" | "pyvista" | "matplotlib"
        The first takes pyvista if OpenGL works, and else draws flat views.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : pyvista.Plotter | matplotlib.figure.Figure
        Views from the right, the front and above.
    """
    cortex = fit.cortex[:: len(fit.cortex) // _MAX_POINTS + 1]
    before, after = (
        apply_trans(np.linalg.inv(t["trans"]), cortex) for t in (fit.start, fit.trans)
    )
    sensors = helmet(Grad.from_info(fit.info, accuracy="point"))
    moved = f"{fit.distance_mm:.1f} mm away" if fit.informative else "unchanged"
    items = [
        Item("Cortex before", _BEFORE, before),
        Item(f"Cortex after: {moved}", _AFTER, after),
        Item("Sensors", "#8c8c8c", sensors, _helmet_triangles(sensors), wire=True),
    ]
    return draw(items, backend, show)


def _helmet_triangles(sensors: np.ndarray) -> np.ndarray | None:
    """Join neighbouring sensors, leaving the face and neck open."""
    directions = unit_vectors(sensors - HEAD_CENTER)
    try:
        tris = Delaunay(directions[:, :2] / (1 + directions[:, 2:])).simplices
    except QhullError:
        return None
    longest = np.linalg.norm(
        sensors[tris] - sensors[np.roll(tris, 1, axis=1)], axis=2
    ).max(1)
    return tris[longest < 1.6 * np.median(longest)]
