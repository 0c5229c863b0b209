"""The covariance of a frequency band, and the space in which it has full rank."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import mne
import numpy as np
from scipy import fft

from .._mne import annotation_samples, make_projector, picks_to_idx, sss_rank
from .._names import list_names, require_names
from .._typing import Picks
from ..forward._sss import sss_moments, sss_record
from ..sensors._grad import Grad
from ..sensors._info import meg_names, meg_projs

Samples: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

_BLOCK_SECONDS, _RAMP_SECONDS = 8.0, 1.0
_NOTCH_HALF_WIDTH = 1.5  # Hz
_MIN_RANK = 20


class Band(NamedTuple):
    """The frequencies to use, in Hz, without the multiples of ``notch``."""

    fmin: float
    fmax: float
    notch: float | None = None

    def contains(self, freqs: np.ndarray) -> np.ndarray:
        """Tell which frequencies belong to the band."""
        inside = (freqs >= self.fmin) & (freqs <= self.fmax)
        if self.notch:
            nearest = np.maximum(np.round(freqs / self.notch), 1) * self.notch
            inside &= np.abs(freqs - nearest) > _NOTCH_HALF_WIDTH
        return inside


class Spectral(NamedTuple):
    """The covariance of the channels in a band."""

    matrix: np.ndarray
    n_samples: float  # independent ones
    seconds: float
    halves: tuple[np.ndarray, ...] = ()  # of the earlier and the later data, if known


@dataclass(frozen=True)
class Measurement:
    """Covariances in units of sensor noise, with what is projected out left out."""

    names: list[str]
    scale: np.ndarray  # (n_channels,): each channel type's noise, in T or T/m
    basis: np.ndarray  # (rank, n_channels): from scaled channels to the space below
    data: np.ndarray  # (rank, rank)
    noise: np.ndarray | None  # (rank, rank)
    n_samples: float  # independent ones
    seconds: float
    halves: tuple[np.ndarray, ...] = ()  # like data, of its earlier and later half


def measure(
    info: mne.Info,
    data: Samples | mne.Covariance,
    room: Samples | mne.Covariance | None,
    band: Band,
    picks: Picks,
) -> Measurement:
    """Gather the covariances of the good MEG channels of one run, in one band."""
    headers = [info] + [getattr(s, "info", s) for s in (data, room) if s is not None]
    for header in headers:
        if getattr(header, "compensation_grade", None) not in (
            None,
            info.compensation_grade,
        ):
            raise ValueError(
                f"The compensation grades differ: {info.compensation_grade} and "
                f"{header.compensation_grade}. Give both the same one with "
                "apply_gradient_compensation."
            )
    bads = {name for header in headers for name in header["bads"]}
    chosen = picks_to_idx(info, picks, "all", exclude=())
    wanted = {info["ch_names"][index] for index in chosen} - bads
    names = [name for name in meg_names(info) if name in wanted]
    _check_rank(len(names), "good MEG channels")

    matrix, n_samples, seconds, halves = _covariance(
        data, info, names, band, "data_cov"
    )
    live = np.diag(matrix) > 0
    if not n_samples or not live.any():
        empty = np.empty((0, 0))
        return Measurement(names, np.ones(len(names)), empty, empty, None, 0.0, 0.0)
    names = [name for name, flag in zip(names, live, strict=True) if flag]
    projs = [p for header in headers for p in meg_projs(header["projs"], names)]
    projector = make_projector(projs, names)[0]
    matrix = projector @ matrix[np.ix_(live, live)] @ projector.T
    rank = sss_rank(info) or len(names)
    scale = _noise_by_type(matrix, np.array(info.get_channel_types(names)), rank)
    values, vectors = _spectrum(matrix / np.outer(scale, scale), rank)
    if n_samples > len(names):  # with fewer, the guard names the better reason
        _check_rank(len(values), "independent MEG signals")
    whitener, noise = (vectors.T / scale) @ projector, None
    if record := sss_record(info):
        # A plain projection would treat the lead fields otherwise than the data.
        grad = Grad.from_info(info, accuracy="normal", proj=False).pick(names)
        span = vectors * scale[:, np.newaxis]
        whitener = sss_moments(grad, record, span, projector)
    if room is not None:
        noise, n_noise = _covariance(room, info, names, band, "noise_cov")[:2]
        if not n_noise or not noise.any():
            raise ValueError("noise_cov holds no good data. Give another, or none.")
        noise = whitener @ noise @ whitener.T
    halves = tuple(whitener @ half[np.ix_(live, live)] @ whitener.T for half in halves)
    return Measurement(
        names,
        scale,
        whitener * scale,
        np.diag(values),
        noise,
        n_samples,
        seconds,
        halves,
    )


def band_covariance(inst: Samples, rows: np.ndarray, band: Band) -> Spectral:
    """Return the covariance in a band, from the spectra of tapered blocks."""
    sfreq = inst.info["sfreq"]
    low, high = inst.info["highpass"], min(inst.info["lowpass"], sfreq / 2)
    if not 0 <= band.fmin < band.fmax <= sfreq / 2 or not (
        band.fmax > low and band.fmin < high
    ):
        raise ValueError(
            f"The band {band.fmin:g}-{band.fmax:g} Hz does not lie in the recording's "
            f"{low:g}-{high:g} Hz. Change fmin= and fmax=."
        )
    totals = np.zeros((2, len(rows), len(rows)))
    weights, counts = np.zeros((2, 2))
    for half, block in _blocks(inst, rows):
        if not np.isfinite(block).all():
            broken = rows[~np.isfinite(block).all(axis=1)]
            raise ValueError(
                f"{list_names([inst.ch_names[row] for row in broken])}: the data hold "
                "NaN or infinity. Mark those channels or times as bad."
            )
        length = block.shape[1]
        freqs = fft.rfftfreq(length, 1 / sfreq)
        inside = band.contains(freqs) & (freqs > 0)
        taper = _taper(length, min(round(_RAMP_SECONDS * sfreq), length // 4))
        block = block - block[:, :1]  # so that a flat channel is exactly zero
        block -= block.mean(axis=1, keepdims=True)
        block *= taper
        spectrum = np.ascontiguousarray(fft.rfft(block)[:, inside]).view(float)
        totals[half] += spectrum @ spectrum.T * (2 / length)
        weights[half] += taper @ taper
        passed = inside & (freqs >= low) & (freqs <= high)
        counts[half] += 2 * np.count_nonzero(passed) * np.mean(taper**2)
    whole = totals.sum(axis=0) / (weights.sum() or 1)
    # With fewer samples than channels, a half's covariance is singular.
    halves = tuple(totals / weights[:, None, None]) if counts.min() > len(rows) else ()
    return Spectral(whole, counts.sum(), weights.sum() / sfreq, halves)


def _blocks(inst: Samples, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield good data a few seconds at a time, with the half that they belong to.

    Neighbouring blocks share the ramp of their tapers.
    """
    if isinstance(inst, mne.BaseEpochs):
        for index, epoch in enumerate(inst):
            yield int(2 * index >= len(inst.events)), epoch[rows]
        return
    length = fft.next_fast_len(round(_BLOCK_SECONDS * inst.info["sfreq"]), real=True)
    ramp = round(_RAMP_SECONDS * inst.info["sfreq"])
    spans = annotation_samples(inst, ("bad", "edge"), invert=True)
    limits = [
        (start, min(start + length, last))
        for first, last in zip(*spans, strict=True)
        for start in range(first, max(last - ramp, min(first + 1, last)), length - ramp)
    ]
    sizes = np.array([stop - start for start, stop in limits])
    is_later = sizes.cumsum() - sizes / 2 > sizes.sum() / 2
    for half, (start, stop) in zip(is_later, limits, strict=True):
        yield int(half), inst.get_data(rows, start, stop)


def _taper(length: int, ramp: int) -> np.ndarray:
    """Return a flat window whose ramps, overlapped, keep the power constant."""
    distance = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(distance / max(ramp, 1), 1))


def _covariance(
    source: Samples | mne.Covariance,
    info: mne.Info,
    names: list[str],
    band: Band,
    name: str,
) -> Spectral:
    rows = require_names(names, source.ch_names, f"{name} (mark them as bad)")
    if not isinstance(source, mne.Covariance):
        return band_covariance(source, rows, band)
    if source["diag"] and name == "data_cov":
        raise ValueError("data_cov is diagonal. Give the full covariance of the data.")
    matrix = (np.diag(source.data) if source["diag"] else source.data)[
        np.ix_(rows, rows)
    ]
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity. Compute it from good data.")
    bandwidth = info["lowpass"] - info["highpass"]
    n_samples = source["nfree"] * min(2 * bandwidth / info["sfreq"], 1)
    return Spectral(matrix, n_samples, source["nfree"] / info["sfreq"])


def _spectrum(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues that stand above rounding errors, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    floor = max(1e-10 * values[-1], -10 * values[0])
    rank = min(rank, int(np.count_nonzero(values > floor)))
    return values[::-1][:rank], vectors[:, ::-1][:, :rank]


def _noise_by_type(matrix: np.ndarray, kinds: np.ndarray, rank: int) -> np.ndarray:
    """Read each channel type's noise from the tail of its spectrum."""
    scale = np.empty(len(kinds))
    for kind in set(kinds):
        own = kinds == kind
        values = _spectrum(matrix[np.ix_(own, own)], rank)[0]
        scale[own] = np.sqrt(np.quantile(values, 0.25)) if len(values) else 1
    return scale


def _check_rank(count: int, what: str) -> None:
    if count < _MIN_RANK:
        raise ValueError(
            f"The data have {count} {what}, and coregistration needs at least "
            f"{_MIN_RANK}. Give a whole-head recording."
        )
