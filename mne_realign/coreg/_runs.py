"""Gather one person's runs and bands, which share one correction."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias, cast

import mne
import numpy as np

from .._typing import CovarianceLike, Instance
from ..io._recording import get_covariance_or_recording
from ..realignment.arrays._placeholders import check_measured
from ..realignment.arrays.heads._frame import HeadFrame, MatchHeads
from ..realignment.arrays.heads._sessions import common_frames
from ._covariance import Band, Samples

Recordings: TypeAlias = Instance | mne.Info | Sequence[Instance | mne.Info]
Covariances: TypeAlias = CovarianceLike | Sequence[CovarianceLike] | None


class Run(NamedTuple):
    """One recording, at one head position."""

    info: mne.Info
    data: Samples | mne.Covariance
    room: Samples | mne.Covariance | None


class RunFrame(NamedTuple):
    """A run as it was given, and how its head frame lies in that of the first."""

    info: mne.Info
    frame: HeadFrame


def as_runs(
    inst: Recordings,
    data_cov: Covariances,
    noise_cov: Covariances,
    trust_position: bool,
) -> list[Run]:
    """Pair each recording with its covariances, and check its head position."""
    insts = list(inst) if isinstance(inst, list | tuple) else [inst]
    if not insts:
        raise ValueError("inst is empty. Give at least one recording.")
    runs = []
    for item, data, room in zip(
        insts,
        _one_for_each(data_cov, len(insts), "data_cov", shared=False),
        _one_for_each(noise_cov, len(insts), "noise_cov", shared=True),
        strict=True,
    ):
        info = getattr(item, "info", item)
        if not isinstance(info, mne.Info):
            raise TypeError(
                f"inst must be Raw, Epochs, Info or a list; got {type(item).__name__}."
            )
        if data is None and isinstance(item, mne.Evoked):
            raise TypeError(
                "An average holds too little of the brain's activity. Give the raw "
                "data or the epochs, or their covariance as data_cov=."
            )
        if data is None and not isinstance(item, Samples):
            raise TypeError(
                "An Info holds no data. Give their covariance as data_cov=."
            )
        if info["dev_head_t"] is None:
            raise ValueError(
                "The recording has no head position (dev_head_t), so there is nothing "
                "to refine. An empty room belongs in noise_cov."
            )
        if not trust_position:
            check_measured(info)
        runs.append(Run(info, item if data is None else data, room))
    if len({id(run.data) for run in runs}) < len(runs):
        raise ValueError("A run is given twice. Give each once.")
    return runs


def in_one_head_frame(
    runs: Sequence[Run], match_heads: MatchHeads
) -> tuple[list[Run], list[RunFrame]]:
    """Describe all runs in the head frame of the first, and say how each was moved."""
    infos = [run.info for run in runs]
    frames = common_frames(infos, match_heads, one_person=True)
    pairs = list(zip(runs, frames, strict=True))
    return (
        [run._replace(info=frame.restate(run.info)) for run, frame in pairs],
        [RunFrame(run.info.copy(), frame) for run, frame in pairs],
    )


def frame_of(info: mne.Info, fitted: Sequence[RunFrame]) -> np.ndarray:
    """Return the change from a run's own head frame into that of the fit."""
    if not any(run.frame.moves for run in fitted):
        return np.eye(4)
    session = [run for run in fitted if run.info["dig"] == info["dig"]]
    if not session:
        raise ValueError(
            "The fit joined several sessions, and this recording's digitisation is "
            "that of none of them. Give a run as it was recorded, or fit it too."
        )
    same = [run for run in session if run.info["dev_head_t"] == info["dev_head_t"]]
    return (same or session)[0].frame.change


def as_bands(
    fmin: float | Sequence[float],
    fmax: float | Sequence[float],
    notch: float | None,
    runs: Sequence[Run],
) -> list[Band]:
    """Return the bands, which must not share samples."""
    lows, highs = np.ravel(fmin).tolist(), np.ravel(fmax).tolist()
    if len(lows) != len(highs) or not lows:
        raise ValueError(
            f"Give as many fmin= as fmax=; got {len(lows)} and {len(highs)}."
        )
    bands = sorted(Band(*edges, notch) for edges in zip(lows, highs, strict=True))
    if any(upper.fmin < lower.fmax for lower, upper in pairwise(bands)):
        raise ValueError("The bands overlap. Give bands that share no frequencies.")
    if len(bands) > 1 and any(isinstance(run.data, mne.Covariance) for run in runs):
        raise ValueError(
            "A covariance cannot be split into bands. Give the recording, or one band."
        )
    return bands


def _one_for_each(
    given: Covariances, count: int, name: str, *, shared: bool
) -> list[Samples | mne.Covariance | None]:
    if given is None:
        return [None] * count
    is_list = isinstance(given, list | tuple)
    items = cast("Sequence[CovarianceLike]", given if is_list else [given])
    found = [get_covariance_or_recording(item, name) for item in items]
    if any(isinstance(item, mne.Evoked) for item in found):
        raise TypeError(f"{name}= takes a covariance, raw data or epochs, no average.")
    if shared and len(found) == 1:
        return found * count
    if len(found) != count:
        raise ValueError(
            f"Give one {name}= for each run{' or one for all' * shared}; got "
            f"{len(found)} for {count}."
        )
    return found
