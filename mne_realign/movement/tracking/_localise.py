"""Have MNE find the head's positions in a recording with continuous localisation."""

from inspect import signature

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger
from scipy.ndimage import minimum_filter1d

from ..._mne import unlocked
from ..._typing import Instance
from .._options import Tracking
from ._coil_signals import coil_frequencies, coils_are_on
from ._screening import MNE_LIMITS, fit_limits

CoilPlaces = dict[str, np.ndarray]  # as from mne.chpi.compute_chpi_locs

_CHUNK_SECONDS = 120  # the coils' amplitudes take 1 MB a second
_SEAM = 0.1  # seconds; between closer fits of two chunks, jitter would pass for speed
_FAINT = 0.1  # of a coil's usual amplitude; moving the head does not cost that much
_SWITCHING = 30  # fits of 10 ms: a window that sees the coils switch gives a wrong fit


def localise(raw: Instance, kind: str, tracking: Tracking) -> np.ndarray:
    """Return MNE's table of head positions, by a kind of localisation."""
    if not isinstance(raw, mne.io.BaseRaw):
        raise ValueError(
            f"head_pos={kind!r} needs a Raw. For Epochs, give the positions."
        )
    logger.info("Fitting the head's positions")
    gof, error = fit_limits(tracking, MNE_LIMITS)
    # Where MNE can weight the coils by their fit, it asks for an explicit choice.
    can_weight = "weighted" in signature(mne.chpi.compute_head_pos).parameters
    options = {"weighted": False} if can_weight else {}
    try:
        # MNE warns of each failed fit, of which there may be thousands.
        with mne.use_log_level("ERROR"):
            ctf = mne.chpi.extract_chpi_locs_ctf
            coils = {"chpi": _chpi, "ctf": ctf, "kit": _kit}[kind](raw)
            info = _for_fitting(raw.info)
            table = mne.chpi.compute_head_pos(info, coils, error, gof, **options)
    except (RuntimeError, ValueError, TypeError, IndexError) as problem:
        raise ValueError(
            f"Cannot follow the head with head_pos={kind!r}: "
            f"{str(problem).rstrip('.')}. Was continuous localisation on?"
        ) from problem
    if not len(table):
        raise ValueError(
            f"No fit of the head's position succeeded with head_pos={kind!r}: none of "
            f"{len(coils['times'])} had three coils with a goodness of {gof:g} within "
            f"{1e3 * error:g} mm of their digitised places. Check that continuous "
            "localisation was on, or loosen gof_limit= and dist_limit=."
        )
    logger.info(f"    {len(table)} of {len(coils['times'])} fits succeeded")
    return _with_failures(table, coils["times"]) if kind == "ctf" else table


def _for_fitting(info: mne.Info) -> mne.Info:
    """Drop the coils' fitted places, which Artemis lists among the digitised ones."""
    coils = [
        point for point in info["dig"] or () if point["kind"] == FIFF.FIFFV_POINT_HPI
    ]
    if len({point["coord_frame"] for point in coils}) < 2:
        return info
    info = info.copy()
    with unlocked(info):
        info["dig"] = [
            p for p in info["dig"] if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ]
    return info


def _with_failures(table: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give failed fits a row of goodness 0, as no row would mean a still head."""
    last = np.maximum(np.searchsorted(table[:, 0], times, "right") - 1, 0)
    full = table[last]
    full[full[:, 0] != times, 7:] = 0
    full[:, 0] = times
    return full


def _kit(raw: mne.io.BaseRaw) -> CoilPlaces:
    if not isinstance(raw, mne.io.kit.kit.RawKIT):
        raise ValueError("only KIT's own .con or .sqd file holds the coils' places")
    # MNE pairs the file's measurements with the pulses from the first one on.
    if raw.first_samp or len(raw.filenames) > 1:
        raise ValueError("the recording must be read whole, not cropped or joined")
    return mne.chpi.extract_chpi_locs_kit(raw)


def _chpi(raw: mne.io.BaseRaw) -> CoilPlaces:
    """Fit the coils a chunk at a time, and only while they are on."""
    mne.chpi.get_chpi_info(raw.info)  # raises if the file names no coils
    if len(coil_frequencies(raw.info)) < 3:
        raise ValueError("the coils' frequencies have been filtered out")
    sfreq, second = raw.info["sfreq"], int(raw.info["sfreq"])
    length, found, info = _CHUNK_SECONDS * second, [], _for_fitting(raw.info)
    for start in range(0, raw.n_times, length):
        data = raw.get_data(start=start, stop=start + length + second)
        if start and data.shape[1] < second:
            break
        chunk = mne.io.RawArray(data, raw.info, raw.first_samp + start)
        on = coils_are_on(chunk, np.arange(0, max(1, len(chunk) - sfreq), sfreq))
        if not on.any():
            continue
        tmin = max(on.argmax() - 1, 0)
        amplitudes = mne.chpi.compute_chpi_amplitudes(chunk, tmin=tmin)
        times = amplitudes["times"] - chunk.first_time
        on = on[times.astype(int).clip(0, len(on) - 1)]
        driven = _driven(amplitudes["slopes"], on)
        if len(chunk) == length + second:  # the last second is the next chunk's
            driven &= times < length / sfreq - _SEAM
        if driven.any():
            amplitudes["slopes"][~driven] = np.nan  # which MNE skips
            found.append(mne.chpi.compute_chpi_locs(info, amplitudes))
    if not found:
        raise ValueError("no fit succeeded, since the coils' signals are absent")
    return {key: np.concatenate([part[key] for part in found]) for key in found[0]}


def _driven(slopes: np.ndarray, on: np.ndarray) -> np.ndarray:
    """Mark the fits with three coils on. MNE would spend minutes on fitting noise."""
    sizes = np.nan_to_num(np.linalg.norm(slopes, axis=2))
    usual = np.percentile(sizes[on], 75, axis=0)
    driven = np.sum(sizes > _FAINT * usual, axis=1) >= 3
    return minimum_filter1d(driven, 2 * _SWITCHING + 1, mode="nearest")
