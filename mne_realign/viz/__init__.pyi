from ._movement import plot_movement
from ._scenes import plot_alignment, plot_coregistration
from ._topography import plot_noise_gain, plot_topographies

__all__ = [
    "plot_alignment",
    "plot_coregistration",
    "plot_movement",
    "plot_noise_gain",
    "plot_topographies",
]
