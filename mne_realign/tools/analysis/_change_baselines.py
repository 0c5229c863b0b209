"""Subtract baselines from evoked responses."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from ..._mne import validate_type, warn
from ...io._files import PathLike
from ...io._text import read_lines, unknown_channel, unquote, uses_decimal_comma

Window = tuple[float | None, float | None]


@mne.verbose
def change_baselines(
    evoked: mne.Evoked,
    baseline: Window | Mapping[str, float] | PathLike,
    *,
    return_values: bool = False,
    verbose: bool | str | int | None = None,
) -> Any:
    """Subtract a baseline from each channel, in place.

    Parameters
    ----------
    evoked : mne.Evoked
        The response.
    baseline : tuple | dict | path-like
        A window ``(start, stop)`` in seconds, whose mean is subtracted; None stands for
        that end of the data. Or the values to subtract, in T, T/m or V: by channel
        name, or as a file of ``name:value`` lines. Channels not named stay as they are.
    return_values : bool
        Also return what was subtracted.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    evoked : mne.Evoked
        The same object.
    values : dict
        The baseline of each channel, if ``return_values``.
    """
    validate_type(evoked, mne.Evoked, "evoked")
    validate_type(baseline, (tuple, list, Mapping, "path-like"), "baseline")
    if evoked.kind == "standard_error":
        raise ValueError("A standard error has no baseline. Give the average.")
    names, window = [ch["ch_name"] for ch in evoked.info["chs"]], None
    if isinstance(baseline, tuple | list):
        inside = _samples_in(evoked, baseline)
        values = evoked.data[:, inside].mean(axis=1)
        window = tuple(evoked.times[inside[[0, -1]]].tolist())
    else:
        if not isinstance(baseline, Mapping):
            baseline = _read_values(baseline, names)
        for name, value in baseline.items():
            if name not in names:
                raise ValueError(f"In the baselines, {unknown_channel(name, names)}")
            if not np.isfinite(value):
                raise ValueError(f"The baseline of {name} is {value}. Give a number.")
        values = np.array([baseline.get(name, 0.0) for name in names])
    evoked.data -= values[:, np.newaxis]
    evoked.baseline = window
    if return_values:
        return evoked, dict(zip(names, values.tolist(), strict=True))
    return evoked


def format_values(values: Mapping[str, float]) -> str:
    """List baselines in the form in which they are read."""
    return "".join(f"{name}:{value:.9g}\n" for name, value in values.items())


def _samples_in(evoked: mne.Evoked, window: Any) -> np.ndarray:
    if len(window) != 2:
        raise ValueError(f"A baseline window is (start, stop), not {window}.")
    times, step = evoked.times, 1 / evoked.info["sfreq"]
    start = times[0] if window[0] is None else window[0]
    stop = times[-1] if window[1] is None else window[1]
    slack = 1e-3 * step  # files store their times in single precision
    inside = np.flatnonzero((times >= start - slack) & (times <= stop + slack))
    spans = (
        f"the baseline is {1e3 * start:g} to {1e3 * stop:g} ms, and the data of "
        f"{evoked.comment!r} span {1e3 * times[0]:g} to {1e3 * times[-1]:g} ms."
    )
    if not len(inside):
        raise ValueError(f"No sample is in the window: {spans}")
    if start < times[0] - step or stop > times[-1] + step:
        warn(f"Only part of the window is used: {spans}")
    elif len(inside) == 1 and start != stop:
        warn(f"Only one sample is in the window: {spans}")
    return inside


def _read_values(fname: PathLike, names: list[str]) -> dict[str, float]:
    lines = read_lines(fname, names=True)
    if not lines:
        raise ValueError(f"{fname} holds no baselines. Write name:value on each line.")
    words = [unquote(line.text.rpartition(":")[2]) for line in lines]
    values, comma = {}, uses_decimal_comma(words)
    for line, word in zip(lines, words, strict=True):
        if ":" not in line.text:
            raise line.error("expected a channel's name, a colon and a value.")
        name = line.to_channel(line.text.rpartition(":")[0].strip(), names)
        if name in values:
            raise line.error(f"{name} has a baseline already. Remove one of them.")
        values[name] = line.to_float(word, decimal_comma=comma)
    return values
