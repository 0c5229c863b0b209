"""Maps over the sensors."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.viz.utils import plt_show

from .._mne import validate_type
from .._names import find_names
from ..quality._assess import AnyOperator, still_operator
from ..realignment._arrays import INSTANCES
from ..realignment._sampling import pieces
from ..sensors._layout import flatten, meg_types, merge_sites

_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}


class _Map(NamedTuple):
    title: str
    info: mne.Info
    values: np.ndarray


def plot_noise_gain(op: AnyOperator, *, show: bool = True) -> Any:
    """Plot the factor by which white noise grows at each output sensor.

    Parameters
    ----------
    op : Realignment
        The operator.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The sensors seen from above, nose up. Those at one place share their RMS.
    """
    return still_operator(op).plot(show=show)


def plot_topographies(
    before: Any,
    after: Any,
    *,
    reference: Any = None,
    time: float | None = None,
    show: bool = True,
) -> Any:
    """Plot the field before and after realignment and, for one array, the difference.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        The data. Epochs are averaged.
    reference : Evoked | Raw | None
        What the result should be. Given that, the errors before and after are shown.
    time : float | None
        The instant, in seconds. By default, the strongest of an average, or of a few
        good stretches of a Raw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        A row for each sensor type, on one colour scale. Planar pairs show their RMS.
    """
    for inst in (before, after):
        validate_type(inst, INSTANCES, "before and after")
    before, after = (
        x.average() if isinstance(x, mne.BaseEpochs) else x for x in (before, after)
    )
    sample = (
        _peak(after)
        if time is None
        else after.time_as_index(time, use_rounding=True)[0]
    )
    if not 0 <= sample < len(after.times):
        raise ValueError(
            f"time must lie between {after.times[0]:g} and {after.times[-1]:g} s."
        )
    old, new = _field(before, sample), _field(after, sample)
    maps = [_Map("Before", before.info, old), _Map("After", after.info, new)]
    if reference is None:
        maps += _difference("After - before", maps[1], maps[0])
    else:
        truth = _Map("Reference", reference.info, _field(reference, sample))
        errors = [_difference(f"Error {m.title.lower()}", m, truth) for m in maps]
        maps += [truth, *errors[0], *errors[1]]

    kinds = list(dict.fromkeys(meg_types(before.info) + meg_types(after.info)))
    size = (1 + 2.6 * len(maps), 0.5 + 2.5 * len(kinds))
    fig, axes = plt.subplots(
        len(kinds), len(maps), figsize=size, squeeze=False, layout="constrained"
    )
    for row, kind in zip(axes, kinds, strict=True):
        _draw_row(row, kind, maps)
    fig.suptitle(f"Field at {after.times[sample]:.3f} s")
    plt_show(show)
    return fig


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


def _draw_row(axes: Any, kind: str, maps: list[_Map]) -> None:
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
    limit = max((np.abs(values).max() for *_, values in panels), default=0) or 1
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


def _peak(inst: Any) -> int:
    picks = mne.pick_types(inst.info, meg=meg_types(inst.info)[-1], ref_meg=False)
    best = (-1.0, 0)
    for start, data in pieces(inst, 5, demean=True):
        power = np.nan_to_num(np.sum(data[picks] ** 2, axis=0))
        offset = (
            0
            if isinstance(inst, mne.Evoked)
            else round((start - inst.first_time) * inst.info["sfreq"])
        )
        best = max(best, (power.max(), offset + int(power.argmax())))
    return best[1]


def _field(inst: Any, sample: int) -> np.ndarray:
    if isinstance(inst, mne.Evoked):
        return inst.data[:, sample]
    # A recording's offsets would hide its field.
    start = max(sample - 250, 0)
    data = inst.get_data(start=start, stop=sample + 250)
    return data[:, sample - start] - data.mean(axis=1)
