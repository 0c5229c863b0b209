"""The covariance of a frequency band, and the space in which it has full rank."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy import fft, linalg

from .._mne import annotation_samples, make_projector, picks_to_idx, sss_rank
from .._names import list_names, require_names
from ..io._files import check_input
from ..io._recording import read_recording
from ..sensors._grad import Grad
from ..sensors._info import meg_names, meg_projs
from ._fields import distant_fields

_BLOCK_SECONDS, _RAMP_SECONDS = 8.0, 1.0
_NOTCH_HALF_WIDTH = 1.5  # Hz
_MIN_RANK = 20
_SSS_MAG_SCALE = 100  # the weight that MaxFilter and MNE give to magnetometers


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


@dataclass(frozen=True)
class Measurement:
    """Covariances in units of sensor noise, with what is projected out left out."""

    names: list[str]
    scale: np.ndarray  # (n_channels,): each channel type's noise, in T or T/m
    basis: np.ndarray  # (rank, n_channels): from scaled channels to the space below
    data: np.ndarray  # (rank, rank)
    noise: np.ndarray | None  # (rank, rank)
    n_samples: float  # independent ones


def measure(
    inst: Any, data_cov: Any, noise_cov: Any, band: Band, picks: Any
) -> Measurement:
    """Gather the covariances of the good MEG channels."""
    info = inst if isinstance(inst, mne.Info) else inst.info
    if data_cov is None and not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(
            f"inst must be Raw or Epochs, or come with data_cov; got "
            f"{type(inst).__name__} alone."
        )
    data = inst if data_cov is None else _read(data_cov, "data_cov")
    room = None if noise_cov is None else _read(noise_cov, "noise_cov")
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

    matrix, n_samples = _covariance(data, info, names, band, "data_cov")
    live = np.diag(matrix) > 0
    if not n_samples or not live.any():
        empty = np.empty((0, 0))
        return Measurement(names, np.ones(len(names)), empty, empty, None, 0.0)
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
    if sss_rank(info):
        span = vectors * scale[:, np.newaxis]
        whitener = _as_sss_reads(info, names, span, projector)
    if room is not None:
        noise, n_noise = _covariance(room, info, names, band, "noise_cov")
        if not n_noise or not noise.any():
            raise ValueError("noise_cov holds no good data. Give another, or none.")
        noise = whitener @ noise @ whitener.T
    return Measurement(
        names, scale, whitener * scale, np.diag(values), noise, n_samples
    )


def band_covariance(
    inst: Any, rows: np.ndarray, band: Band
) -> tuple[np.ndarray, float]:
    """Return the covariance in a band, and the number of independent samples in it."""
    sfreq = inst.info["sfreq"]
    low, high = inst.info["highpass"], min(inst.info["lowpass"], sfreq / 2)
    if not 0 <= band.fmin < band.fmax <= sfreq / 2 or not (
        band.fmax > low and band.fmin < high
    ):
        raise ValueError(
            f"The band {band.fmin:g}-{band.fmax:g} Hz does not lie in the recording's "
            f"{low:g}-{high:g} Hz. Change fmin and fmax."
        )
    total, weight, n_samples = np.zeros((len(rows), len(rows))), 0.0, 0.0
    for block in _blocks(inst, rows):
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
        total += spectrum @ spectrum.T * (2 / length)
        weight += taper @ taper
        passed = inside & (freqs >= low) & (freqs <= high)
        n_samples += 2 * np.count_nonzero(passed) * np.mean(taper**2)
    return total / (weight or 1), n_samples


def _blocks(inst: Any, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield good data a few seconds at a time. Neighbours share a taper's ramp."""
    if isinstance(inst, mne.BaseEpochs):
        for epoch in inst:
            yield epoch[rows]
        return
    length = fft.next_fast_len(round(_BLOCK_SECONDS * inst.info["sfreq"]), real=True)
    ramp = round(_RAMP_SECONDS * inst.info["sfreq"])
    spans = annotation_samples(inst, ("bad", "edge"), invert=True)
    for first, last in zip(*spans, strict=True):
        for start in range(
            first, max(last - ramp, min(first + 1, last)), length - ramp
        ):
            yield inst.get_data(rows, start, min(start + length, last))


def _taper(length: int, ramp: int) -> np.ndarray:
    """Return a flat window whose ramps, overlapped, keep the power constant."""
    distance = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(distance / max(ramp, 1), 1))


def _read(source: Any, name: str) -> Any:
    if isinstance(source, str | os.PathLike):
        path = check_input(source)
        if path.name.endswith(("cov.fif", "cov.fif.gz")):
            return mne.read_cov(path, verbose=False)
        source = read_recording(path, preload_epochs=False)[0]
    if not isinstance(source, mne.Covariance | mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(
            f"{name} must be a Covariance, Raw, Epochs or a file; got "
            f"{type(source).__name__}."
        )
    return source


def _covariance(
    source: Any, info: mne.Info, names: list[str], band: Band, name: str
) -> tuple[np.ndarray, float]:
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
    return matrix, source["nfree"] * min(2 * bandwidth / info["sfreq"], 1)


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


def _as_sss_reads(
    info: mne.Info, names: list[str], span: np.ndarray, projector: np.ndarray
) -> np.ndarray:
    """Return the matrix from a field to what SSS made of it, in terms of ``span``.

    SSS fits a field by its inner basis, which the data span, and outer one together.
    A plain projection would treat the lead fields otherwise than the data were treated.
    """
    records = (
        step.get("max_info", {}).get("sss_info", {}) for step in info["proc_history"]
    )
    order = next(record["out_order"] for record in records if "out_order" in record)
    grad = Grad.from_info(info, accuracy="normal", proj=False).pick(names)
    weights = np.where(np.array(grad.chantype) == "megplanar", 1, _SSS_MAG_SCALE)
    weighted = weights[:, np.newaxis] * projector
    if order:
        outer = linalg.orth(weighted @ distant_fields(grad, order), 1e-6)
        weighted -= outer @ (outer.T @ weighted)
    return np.linalg.pinv(weighted @ span) @ weighted


def _check_rank(count: int, what: str) -> None:
    if count < _MIN_RANK:
        raise ValueError(
            f"The data have {count} {what}, and coregistration needs at least "
            f"{_MIN_RANK}. Give a whole-head recording."
        )
