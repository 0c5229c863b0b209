"""Draw surfaces and points: with pyvista, or flat where there is no OpenGL."""

from __future__ import annotations

import subprocess
import sys
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from mne.viz.utils import plt_show

from .._mne import check_option

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyvista import Plotter

Backend: TypeAlias = Literal["auto", "pyvista", "matplotlib"]

# For each view, the direction of the camera and of its up, in MNE's head frame.
_VIEWS = {
    "From the right": ((1, 0, 0), (0, 0, 1)),
    "From the front": ((0, 1, 0), (0, 0, 1)),
    "From above": ((0, 0, 1), (0, 1, 0)),
}
_PROBE = """
import pyvista
plotter = pyvista.Plotter(off_screen=True)
plotter.add_mesh(pyvista.Cube())
plotter.screenshot()
"""


class Item(NamedTuple):
    """Points, drawn as a wire mesh or a translucent surface if they have triangles."""

    label: str
    color: str
    points: np.ndarray
    tris: np.ndarray | None = None
    wire: bool = False


@cache
def has_opengl() -> bool:
    """Try to render in another process, because VTK can crash when it cannot."""
    try:
        result = subprocess.run(
            [sys.executable, "-c", _PROBE], capture_output=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return result.returncode == 0


def draw(items: list[Item], backend: Backend, show: bool) -> Plotter | Figure:
    """Return a pyvista Plotter or a matplotlib Figure, with three views."""
    check_option("backend", backend, ("auto", "pyvista", "matplotlib"))
    if backend == "pyvista" or (backend == "auto" and has_opengl()):
        import pyvista

        with pyvista.vtk_verbosity("error"):  # VTK warns as it turns from X to EGL
            return _draw_3d(items, show)
    return _draw_flat(items, show)


def _draw_3d(items: list[Item], show: bool) -> Plotter:
    import pyvista

    plotter = pyvista.Plotter(
        shape=(1, 3),
        window_size=[1350, 520],
        border=False,
        off_screen=None if show else True,
    )
    plotter.set_background("white")
    for column, (title, (direction, up)) in enumerate(_VIEWS.items()):
        plotter.subplot(0, column)
        for item in items:
            look: dict[str, Any] = {"color": item.color, "label": item.label}
            if item.tris is None:
                size = 6 if len(item.points) < 2000 else 2
                plotter.add_points(item.points, point_size=size, **look)
                continue
            mesh = pyvista.PolyData.from_regular_faces(item.points, item.tris)
            if item.wire:
                plotter.add_mesh(
                    mesh, style="wireframe", lighting=False, line_width=1.5, **look
                )
            else:
                plotter.add_mesh(mesh, opacity=0.3, smooth_shading=True, **look)
        plotter.add_text(title, position="upper_edge", font_size=11, color="black")
        for place, item in enumerate(items[column::3]):
            plotter.add_text(
                item.label,
                position=(20, 10 + 24 * place),
                font_size=10,
                color=item.color,
            )
        plotter.enable_parallel_projection()
        plotter.view_vector(direction, up)
        plotter.camera.zoom(1.25)
    if show:
        plotter.show()
    return plotter


def _draw_flat(items: list[Item], show: bool) -> Figure:
    fig, axes = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained")
    for ax, (title, (direction, up)) in zip(axes, _VIEWS.items(), strict=True):
        to_plane = 1e3 * np.array([np.cross(up, direction), up])
        for item in items:
            size = 12 if item.wire else 4 if len(item.points) < 2000 else 0.5
            ax.scatter(
                *(to_plane @ item.points.T),
                s=size,
                color=item.color,
                label=item.label,
                linewidths=0,
            )
        ax.set(title=title, aspect="equal", xlabel="mm")
    legend = fig.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=len(items),
    )
    for handle in legend.legend_handles:
        handle.set_sizes([30])
    plt_show(show)
    return fig
