"""Maps over the sensors."""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mne.viz.utils import plt_show

from .._mne import validate_type
from .._names import find_names, list_names
from .._typing import Instance
from ..quality._assess import AnyOperator, still_operator
from ..sensors._info import unplaced_names
from ..sensors._layout import flatten, meg_types, merge_sites
from ._instant import Mappable, brain_instant, field_at

_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}


class _Map(NamedTuple):
    title: str
    info: mne.Info
    values: np.ndarray


def plot_noise_gain(op: AnyOperator, *, show: bool = True) -> Figure:
    """Plot the factor by which white noise grows at each output sensor.

    Parameters
    ----------
    op : Realignment | MovingRealignment
        The operator. A moving head is shown at its mean position.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The sensors seen from above, nose up. Those at one place share their RMS.
    """
    return still_operator(op).plot(show=show)


def plot_topographies(
    before: Instance,
    after: Instance,
    *,
    reference: Instance | None = None,
    time: float | None = None,
    exclude: Sequence[str] = (),
    show: bool = True,
) -> Figure:
    """Plot the field before and after realignment and, for one array, the difference.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        The data. Epochs are averaged. Projectors are applied, an average without a
        baseline gets one, and a Raw is shown from 3 to 40 Hz.
    reference : Raw | Epochs | Evoked | None
        What the result should be. Given that, the errors before and after are shown.
    time : float | None
        The instant, in seconds. By default one whose field is strong and looks like
        the brain's, not like a blink, a heartbeat or the room.
    exclude : list of str
        Channels to leave out besides the bad ones, such as ``op.suspects``.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        A row for each sensor type, on one colour scale. Planar pairs show their RMS.
    """
    for inst in (before, after):
        validate_type(inst, get_args(Instance), "before and after")
    before, after = _averaged(before), _averaged(after)
    others = [after] if reference is None else [after, _averaged(reference)]
    if any(len(inst.times) != len(before.times) for inst in others):
        raise ValueError("The data must all have the same times. Crop them alike.")
    sample = (
        brain_instant(before)
        if time is None
        else after.time_as_index(time, use_rounding=True)[0]
    )
    if not 0 <= sample < len(after.times):
        raise ValueError(
            f"time must lie between {after.times[0]:g} and {after.times[-1]:g} s."
        )

    def read(title: str, inst: Mappable) -> _Map:
        hidden = find_names(inst.ch_names, [*exclude, *unplaced_names(inst.info)]) >= 0
        return _Map(title, inst.info, np.where(hidden, np.nan, field_at(inst, sample)))

    maps = [read("Before", before), read("After", after)]
    if reference is None:
        maps += _difference("After - before", maps[1], maps[0])
    else:
        truth = read("Reference", others[1])
        errors = [_difference(f"Error {m.title.lower()}", m, truth) for m in maps]
        maps += [truth, *errors[0], *errors[1]]

    kinds = list(dict.fromkeys(meg_types(before.info) + meg_types(after.info)))
    size = (1 + 2.6 * len(maps), 0.5 + 2.5 * len(kinds))
    fig, axes = plt.subplots(
        len(kinds), len(maps), figsize=size, squeeze=False, layout="constrained"
    )
    for row, kind in zip(axes, kinds, strict=True):
        _draw_row(row, kind, maps)
    what = before.comment if isinstance(before, mne.Evoked) else "3 to 40 Hz"
    title = f"Field at {after.times[sample]:.3f} s" + f" ({what})" * bool(what)
    title += f", without {list_names(exclude, 3)}" * bool(exclude)
    fig.suptitle(title, parse_math=False)
    plt_show(show)
    return fig


def _averaged(inst: Instance) -> Mappable:
    return inst.average() if isinstance(inst, mne.BaseEpochs) else inst


def _difference(title: str, first: _Map, second: _Map) -> list[_Map]:
    """Return the map of a difference, or none between different arrays."""
    rows = find_names(first.info["ch_names"], second.info["ch_names"])
    rows[np.isin(np.array(second.info["ch_names"])[rows], second.info["bads"])] = -1
    if (rows[mne.pick_types(first.info, meg=True, ref_meg=False)] >= 0).mean() < 0.5:
        return []
    return [
        _Map(
            title,
            first.info,
            first.values - np.where(rows >= 0, second.values[rows], np.nan),
        )
    ]


def _draw_row(axes: Sequence[Axes], kind: str, maps: list[_Map]) -> None:
    unit, factor = _UNITS[kind]
    panels = []
    for ax, (title, info, values) in zip(axes, maps, strict=True):
        picks = mne.pick_types(info, meg=kind, ref_meg=False)
        picks = picks[np.isfinite(values[picks])]
        ax.set_axis_off()
        if len(picks) > 3:
            ax.set_title(title)
            panels.append(
                (ax, *merge_sites(flatten(info, picks), factor * values[picks]))
            )
    # The second largest, so that one noisy sensor does not set the scale.
    tops = (np.sort(np.abs(values))[-2:][0] for *_, values in panels)
    limit = 1.1 * max(tops, default=0) or 1
    signed = any(values.min() < 0 for *_, values in panels)
    for ax, places, values in panels:
        image, _ = mne.viz.plot_topomap(
            values,
            places,
            axes=ax,
            vlim=(-limit * signed, limit),
            sphere=(0, 0, 0, np.pi / 2),
            cmap="RdBu_r" if signed else "Reds",
            contours=0,
            show=False,
        )
    if panels:
        image.figure.colorbar(image, ax=axes, label=unit, shrink=0.8)
