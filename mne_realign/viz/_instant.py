"""Choose the instant at which a recording shows the brain, and read its field there.

The loudest instant is usually a blink, a heartbeat or a jump. The one shown is strong,
and looks like a dipole in the upper part of the head.
"""

from typing import TypeAlias

import mne
import numpy as np
from scipy.fft import dct, idct
from scipy.signal import detrend

from .._mne import make_projector
from ..forward._sphere_fit import fit_sphere
from ..quality._dipole_powers import brain_subspace, helmet_fields
from ..quality._signals import BRAIN_BAND, good_meg, taper, without_jumps
from ..quality._trials import MIN_TRIALS, RESPONSE, RawTrials
from ..realignment._projectors import proj_vectors
from ..realignment.arrays._arrays import as_grad
from ..realignment.screening._sampling import pieces, thin_out
from ..realignment.screening._suspects import type_medians
from ..sensors._grad import helmet

Mappable: TypeAlias = mne.io.BaseRaw | mne.Evoked

_STRETCHES, _CANDIDATES, _MAX_TRIALS = 10, 300, 100
_LEAST_WINDOW = 0.3  # under this the taper is not undone, and the field fades out
_CONTEXT = 0.5  # the seconds on each side of an instant that the filter sees


def field_at(inst: Mappable, sample: int) -> np.ndarray:
    """Return all channels at one sample, with projectors and without offsets."""
    if isinstance(inst, mne.Evoked):
        return _cleaned_average(inst)[:, sample]
    reach = max(round(_CONTEXT * inst.info["sfreq"]), 1)
    start = max(sample - reach, 0)
    data = inst.get_data(start=start, stop=sample + reach, verbose=False)
    return _cleaned_stretch(data, inst.info)[:, sample - start]


def brain_instant(inst: Mappable) -> int:
    """Return the sample to show."""
    picks = good_meg(inst.info)
    if isinstance(inst, mne.Evoked):
        samples = np.flatnonzero((inst.times >= 0) | (inst.times[-1] <= 0))
        data = _cleaned_average(inst)[np.ix_(picks, samples)]
    else:
        indices, parts = [], []
        for time, part in pieces(inst, _STRETCHES, demean=False):
            margin = part.shape[1] // 10  # where the filter is not to be trusted
            inner = np.arange(margin, part.shape[1] - margin)
            indices.append(round((time - inst.first_time) * inst.info["sfreq"]) + inner)
            parts.append(_cleaned_stretch(part, inst.info)[np.ix_(picks, inner)])
        samples, data = np.concatenate(indices), np.hstack(parts)
    chosen = thin_out(np.arange(len(samples)), _CANDIDATES)
    scores = _brain_scores(np.nan_to_num(data[:, chosen]), inst.info, picks)
    return int(samples[chosen[np.argmax(scores)]])


def event_averages(
    before: mne.io.BaseRaw, after: mne.io.BaseRaw
) -> tuple[Mappable, Mappable]:
    """Average both on the commonest event, or return them as they are if none is."""
    run = RawTrials(before, after)
    name, trials = max(
        run.by_event().items(), key=lambda e: len(e[1]), default=("", [])
    )
    if len(trials) < MIN_TRIALS:
        return before, after
    trials = thin_out(np.array(trials), _MAX_TRIALS).tolist()
    sums = [np.zeros(1), np.zeros(1)]
    for trial in trials:
        sums = [
            s + np.nan_to_num(x) for s, x in zip(sums, run.read(trial), strict=True)
        ]
    first, second = (
        mne.EvokedArray(
            total / len(trials),
            raw.info,
            RESPONSE[0],
            f"mean of {len(trials)} events '{name}'",
            verbose=False,
        )
        for total, raw in zip(sums, (before, after), strict=True)
    )
    return first, second


def _projected(data: np.ndarray, info: mne.Info) -> np.ndarray:
    projector, count, _ = make_projector(info["projs"], info["ch_names"], info["bads"])
    return projector @ np.nan_to_num(data) if count else data


def _cleaned_average(evoked: mne.Evoked) -> np.ndarray:
    data, early = evoked.data.real, evoked.times < 0
    if evoked.baseline is None and early.any() and not early.all():
        data = data - data[:, early].mean(axis=1, keepdims=True)
    return _projected(data, evoked.info)


def _cleaned_stretch(data: np.ndarray, info: mne.Info) -> np.ndarray:
    """Keep ``BRAIN_BAND`` of the good MEG channels; the others come back as NaN."""
    picks, cleaned = good_meg(info), np.full(data.shape, np.nan)
    meg = np.nan_to_num(data[picks].real)
    meg = without_jumps(
        meg, _type_levels(np.diff(meg, prepend=meg[:, :1]), info, picks)
    )
    frequencies = np.arange(data.shape[1]) * info["sfreq"] / (2 * data.shape[1])
    wanted = (frequencies >= BRAIN_BAND[0]) & (frequencies <= BRAIN_BAND[1])
    if wanted.any():
        window = taper(data.shape[1])
        meg = idct(dct(detrend(meg) * window) * wanted) / window.clip(_LEAST_WINDOW)
    cleaned[picks] = meg
    return _projected(cleaned, info)


def _type_levels(data: np.ndarray, info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Return for each row the median amplitude of its type of channel."""
    types = np.array(info.get_channel_types(picks))
    levels = type_medians(np.linalg.norm(data, axis=1), types)
    return np.where(levels > 0, levels, 1)


def _brain_scores(data: np.ndarray, info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Score each sample by the amplitude and the fit of its best dipole."""
    # A channel with over twice the usual amplitude counts for less: it may be noisy.
    levels = np.maximum(
        _type_levels(data, info, picks), np.linalg.norm(data, axis=1) / 2
    )
    data = data / levels[:, np.newaxis]
    power = np.sum(data**2, axis=0)
    names = [info["ch_names"][pick] for pick in picks]
    try:
        grad = as_grad(info, trust_position=True).pick(names)
        center = fit_sphere(helmet(grad))[0]
    except ValueError:  # without their geometry, strength is all there is to go by
        return power
    places, fields = helmet_fields(grad, center)
    basis = brain_subspace(grad, levels, proj_vectors(info["projs"], names))
    if not len(places) or basis.shape[1] < 2:
        return power
    fields = np.linalg.qr((basis.T / levels) @ fields.transpose(1, 0, 2))[0]
    explained = np.sum((fields.transpose(0, 2, 1) @ (basis.T @ data)) ** 2, axis=1)
    fit = explained.max(axis=0) / np.maximum(power, 1e-300)
    # Under the helmet's middle lie the eyes, the jaw and the neck.
    in_brain = places[explained.argmax(axis=0), 2] > center[2]
    return np.sqrt(explained.max(axis=0)) * fit**2 * np.where(in_brain, 1, 1e-3)
