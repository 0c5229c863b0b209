"""The head's movement over time, and what it costs."""

from matplotlib.figure import Figure

from ..movement._operator import MovingRealignment
from ..movement.tracking._clock import Recording


def plot_movement(
    op: MovingRealignment, inst: Recording | None = None, *, show: bool = True
) -> Figure:
    """Plot the head's distance, the noise gain and the misfit over time.

    Parameters
    ----------
    op : MovingRealignment
        The operator.
    inst : Raw | Epochs | None
        The data before realignment. Without them there is no misfit.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure, with bad stretches shaded.
    """
    return op.plot(inst, show=show)
