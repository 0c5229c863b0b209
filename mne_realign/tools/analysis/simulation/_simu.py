"""Simulate the signals of cortical regions."""

import copy
import os
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import mne
import numpy as np
from mne.utils import logger

from ...._mne import picks_to_idx, set_channels, validate_type, warn
from ...._names import find_name, respell
from ...._typing import Instance, Picks, Rng, Verbose
from ....io._files import PathLike, atomic_write
from ....io._matlab import write_mat
from ....io._recording import any_file_name, get_covariance, processing_record
from .._label_files import read_label
from .._mne_files import covariance_matrix, get_forward, lacks_normals
from ._waveform import evaluate_waveform, read_waveform

_Region: TypeAlias = mne.Label | mne.BiHemiLabel | PathLike

MAX_VALUES = 500_000_000
MAX_TIMES = 10_000_000
_PULSE_SFREQ, _PULSE_SAMPLES, _PULSE_MOMENT = 600.0, 100, 50e-9
_TIME_AXIS = {"sfreq": 1000.0, "tmin": -0.2, "tmax": 0.5}


@mne.verbose
def simu(
    fwd: mne.Forward | PathLike,
    labels: _Region | Sequence[_Region] | None,
    *,
    timecourses: PathLike | Sequence[PathLike] | None = None,
    sfreq: float | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    noise_cov: mne.Covariance | PathLike | None = None,
    nave: int = 100,
    picks: Picks = None,
    raw: bool = False,
    rng: Rng = None,
    verbose: Verbose = None,
) -> mne.Evoked | mne.io.RawArray:
    """Simulate dipoles normal to the cortex, in one or more regions.

    Parameters
    ----------
    fwd : mne.Forward | path-like
        A forward solution on the cortical surface.
    labels : mne.Label | path-like | list | "all"
        The regions. ``"all"`` is one region of every source.
    timecourses : str | path-like | list | None
        For each region in turn, a waveform such as ``"q = 2e-9*sin(2*pi*10*x)"`` or a
        file of one; the last serves any further regions. ``q`` is the moment in Am of
        *each* dipole. With None, the regions fire one after another, in pulses of 100
        samples at 600 Hz that peak at 50 nAm per *region*.
    sfreq : float | None
        The sampling rate of ``timecourses``. None means 1000 Hz.
    tmin, tmax : float | None
        Their first and last time. None means -0.2 and 0.5 s.
    noise_cov : mne.Covariance | path-like | None
        The covariance of unaveraged noise. None adds no noise.
    nave : int
        The number of averages, which divides ``noise_cov``.
    picks : str | list | slice | None
        The channels. None means all those of ``fwd``, the bad ones too.
    raw : bool
        Return continuous data, with an annotation at time zero.
    rng : int | numpy.random.Generator | None
        The source of the noise, and of the waveforms' random numbers.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    inst : mne.Evoked | mne.io.RawArray
        The signals. No projector or EEG reference is applied.

    Notes
    -----
    :doc:`/analysis_utilities` describes the waveform language.
    """
    validate_type(nave, "int-like", "nave")
    if nave < 1:
        raise ValueError(f"nave must be at least 1, not {nave}.")
    fwd, rng = get_forward(fwd), np.random.default_rng(rng)
    regions = _regions(fwd["src"], labels)
    info = _pick_channels(fwd, picks)
    axis = {"sfreq": sfreq, "tmin": tmin, "tmax": tmax}
    given = {name: value for name, value in axis.items() if value is not None}
    if courses := _as_list(timecourses):
        n_rows = max(info["nchan"], len(regions))
        rate, samples = _time_axis(n_rows, **(_TIME_AXIS | given))
        moments = _waveforms(courses, len(regions), samples, rate, rng)
    else:
        if given:
            warn(f"Ignored, as no time course is given: {', '.join(given)}.")
        rate, moments = _PULSE_SFREQ, _pulses([len(region) for region in regions])
        samples = np.arange(moments.shape[1])
    data = _fields(fwd, info.ch_names, regions) @ moments
    info = _recording_info(info, rate)
    if noise_cov is not None:
        cov = get_covariance(noise_cov, "noise_cov").copy()
        for key in ("names", "bads"):
            cov[key] = respell(cov[key], info.ch_names)
        bads = {*info["bads"], *cov["bads"]}
        info["bads"] = [name for name in info.ch_names if name in bads]
        data += (
            _noise_mixer(cov, info) / np.sqrt(nave) @ rng.standard_normal(data.shape)
        )
    start = samples[0] / rate
    if not raw:
        nave = 1 if noise_cov is None else nave
        return mne.EvokedArray(data, info, tmin=start, comment="Simulated", nave=nave)
    inst = mne.io.RawArray(data, info)
    if samples[0] <= 0 <= samples[-1]:
        inst.set_annotations(mne.Annotations(-start, 0, "time zero"))
    return inst


def write_simulation(
    fname: PathLike, inst: Instance, *, mat: bool, overwrite: bool
) -> None:
    """Write a FIF file, or a MATLAB file of an Evoked."""
    if np.abs(inst.get_data()).max() > 1e20:
        raise ValueError("The signals are too large to store. Give moments in Am.")
    if not mat:
        with (
            atomic_write(fname, overwrite=overwrite, sealed=True) as scratch,
            any_file_name(),
        ):
            inst.save(scratch)
        return
    variables = {
        "data": inst.data,
        "times": inst.times,
        "sfreq": inst.info["sfreq"],
        "nave": float(inst.nave),
        "ch_names": np.array(inst.ch_names, object),
        "bads": np.array(inst.info["bads"], object),
    }
    write_mat(fname, variables, overwrite=overwrite)


def _as_list(items: _Region | Iterable[_Region] | None) -> list:
    if isinstance(items, str | os.PathLike | mne.Label | mne.BiHemiLabel):
        return [items]
    return [] if items is None else list(items)


def _regions(
    src: mne.SourceSpaces, labels: _Region | Sequence[_Region] | None
) -> list[np.ndarray]:
    """Return the numbers of the sources in each label."""
    if lacks_normals(src):
        raise ValueError(
            "Sources in a volume have no normal to point along. Give a forward "
            "solution on the cortical surface."
        )
    if isinstance(labels, str) and labels == "all":
        return [np.arange(sum(space["nuse"] for space in src))]
    if not (labels := _as_list(labels)):
        raise ValueError("No source is active. Give labels (--label) or 'all' (--all).")
    if src.kind != "surface" or len(src) != 2:
        raise ValueError("Labels need a forward solution with two hemispheres.")
    regions = []
    for number, label in enumerate(labels, 1):
        validate_type(label, (mne.Label, mne.BiHemiLabel, "path-like"), "Each label")
        if isinstance(label, str | os.PathLike):
            label = read_label(label)
        name = label.name or f"number {number}"
        sides = [label.lh, label.rh] if label.hemi == "both" else [label]
        regions.append(np.concatenate([_sources_in(src, side, name) for side in sides]))
        if not len(regions[-1]):
            raise ValueError(
                f"The label {name} holds no source of the forward solution. Use "
                "a larger label or a denser source space."
            )
        logger.info(f"Label {name}: {len(regions[-1])} sources")
    return regions


def _sources_in(src: mne.SourceSpaces, label: mne.Label, name: str) -> np.ndarray:
    space, offset = (src[0], 0) if label.hemi == "lh" else (src[1], src[0]["nuse"])
    subjects = {label.subject, space.get("subject_his_id")} - {None}
    if len(subjects) > 1 or np.any(label.vertices >= space["np"]):
        raise ValueError(
            f"The label {name} belongs to another subject or surface than the "
            "forward solution. Morph it first."
        )
    return offset + np.flatnonzero(np.isin(space["vertno"], label.vertices))


def _pick_channels(fwd: mne.Forward, picks: Picks) -> mne.Info:
    if isinstance(picks, str):
        picks = find_name(picks, fwd.ch_names) or picks
    elif isinstance(picks, list | tuple) and all(isinstance(p, str) for p in picks):
        picks = respell(map(str, picks), fwd.ch_names)
    return mne.pick_info(fwd["info"], picks_to_idx(fwd["info"], picks, "all", ()))


def _recording_info(channels: mne.Info, sfreq: float) -> mne.Info:
    """Complete the partial Info of a forward solution."""
    info = mne.create_info(channels.ch_names, sfreq)
    set_channels(
        info,
        copy.deepcopy(channels["chs"]),
        bads=list(channels["bads"]),
        dev_head_t=channels.get("dev_head_t"),
        proc_history=[processing_record("simulated")],
    )
    return info


def _fields(fwd: mne.Forward, names: list[str], regions: list) -> np.ndarray:
    """Return the summed field of each region's unit dipoles."""
    solution = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]
    gain = solution["data"][[solution["row_names"].index(name) for name in names]]
    return np.array([gain[:, region].sum(axis=1, dtype=float) for region in regions]).T


def _time_axis(
    n_rows: int, sfreq: float, tmin: float, tmax: float
) -> tuple[float, np.ndarray]:
    if not 0 < sfreq < np.inf:
        raise ValueError(f"sfreq must be positive, not {sfreq}.")
    if not tmin < tmax:
        raise ValueError(f"tmin ({tmin} s) must come before tmax ({tmax} s).")
    limit = min(MAX_TIMES, MAX_VALUES // n_rows)
    if (tmax - tmin) * sfreq > limit or max(-tmin, tmax) * sfreq >= 2**31:
        raise ValueError(
            f"{tmin:g} to {tmax:g} s at {sfreq:g} Hz passes the limit of {limit:,} "
            "samples for these channels. Simulate less."
        )
    return float(sfreq), np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1)


def _waveforms(
    courses: list,
    n_regions: int,
    samples: np.ndarray,
    sfreq: float,
    rng: np.random.Generator,
) -> np.ndarray:
    if len(courses) > n_regions:
        warn(f"Only the first {n_regions} of {len(courses)} time courses has a region.")
    programs = [read_waveform(course) for course in courses[:n_regions]]
    programs += programs[-1:] * (n_regions - len(programs))
    return np.array([evaluate_waveform(p, samples, sfreq, rng) for p in programs])


def _pulses(sizes: list[int]) -> np.ndarray:
    pulse = np.sin(np.pi * np.arange(_PULSE_SAMPLES) / _PULSE_SAMPLES) ** 2
    moments = np.kron(np.diag(_PULSE_MOMENT / np.array(sizes)), pulse)
    return np.pad(moments, ((0, 0), (0, 1)))  # the zero that ends the last pulse


def _noise_mixer(cov: mne.Covariance, info: mne.Info) -> np.ndarray:
    """Return A such that A A' is the covariance. Bad channels may lack noise."""
    known = np.isin(info.ch_names, cov.ch_names)
    if missing := sorted(set(info.ch_names) - {*cov.ch_names, *info["bads"]}):
        raise ValueError(
            f"The covariance lacks {len(missing)} of the channels, such as "
            f"{missing[0]}. Give another, or choose channels (picks, --meg, --eeg)."
        )
    matrix = np.zeros((len(known), len(known)))
    names = np.array(info.ch_names)[known].tolist()
    matrix[np.ix_(known, known)] = covariance_matrix(cov, names)
    # Unscaled, the eigenvalues of MEG would drown in the rounding of EEG's.
    scales = np.sqrt(np.abs(np.diag(matrix)))
    divisors = np.where(scales > 0, scales, 1)
    powers, vectors = np.linalg.eigh(matrix / np.outer(divisors, divisors))
    if powers[0] < -1e-3 * powers[-1]:
        raise ValueError("The covariance has negative variances. Compute it again.")
    # The symmetric root is unique, so a seed gives the same noise on any machine.
    return scales[:, None] * (vectors * np.sqrt(powers.clip(0))) @ vectors.T
