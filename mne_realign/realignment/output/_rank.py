"""The rank of realigned data, which an Info can state only after SSS and SSP."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import mne
import numpy as np

from ..._mne import make_projector, sss_rank, warn
from ..._typing import Instance
from ...io._files import PathLike
from ...io._kinds import Kind, file_kind
from ...io._recording import get_info, read_recording
from ...sensors._info import meg_names
from .._history import rank_before_ssp
from .._projectors import proj_vectors, ssp_basis
from .._records import Operator
from ..arrays._pieces import is_joined
from ..screening._sampling import measure_covariance
from ..solvers._expected import FIELD_NOISE, PLANAR_NOISE

# Of the squared singular values of an operator, whose largest are near 1.
_NEGLIGIBLE_POWER = 1e-10

# Of the data's median power in their stated dimensions. Noise has more in any other.
_WEAKEST_DIMENSION = 1e-3
_N_PIECES = 200
_EXACT_FORWARD = (
    "With these options, a forward model that is made from the output's Info can "
    "displace sources by millimetres to centimetres. Realign the run's own instead: "
    "realign(forward, realigned, source=run)."
)


class _Advice(NamedTuple):
    """What the next analysis must know of some realigned data."""

    rank: dict[str, int] | None  # if their Info cannot state it
    exact_forward: bool


# The ranks of which each operator has warned, and the advice that a list has gathered.
_reported: WeakKeyDictionary[Operator, set[int]] = WeakKeyDictionary()
_gathered: ContextVar[list[_Advice] | None] = ContextVar("advice", default=None)


def read_rank(inst: PathLike | Instance | mne.Info) -> dict[str, int]:
    """Return the rank of realigned MEG data, in the form that MNE's functions take.

    MNE's ``rank="info"`` knows of SSS and SSP. This also knows what realignment has
    left, after rebuilding bad channels, changing the sensor array or denoising.

    Joined runs have the first one's Info, and together may span more than it states,
    as when their bad channels differed. So give the data, and not just their Info.

    Parameters
    ----------
    inst : path-like | Raw | Epochs | Evoked | Info
        Realigned data, or their FIF file.

    Returns
    -------
    rank : dict
        Such as ``{"meg": 304}``, or ``{"mag": 151}`` for one type of channel. Like
        ``rank="info"``, it counts every projector as applied, and cannot know of ICA.

    Examples
    --------
    >>> import mne_realign as mr
    >>> info = mr.SimulatedHead().make_info()
    >>> info["bads"] = ["MEG 2443"]
    >>> mr.read_rank(mr.make_realignment(info, info["dev_head_t"]).info)
    {'meg': 305}
    """
    info = get_info(inst, "inst")
    names = _good_meg(info)
    if not names:
        raise ValueError("The data have no good MEG channels, and so no rank.")
    limit = rank_before_ssp(info["proc_history"], count_ssp(info, applied=True))
    rank = min(len(names), limit or len(names)) - count_ssp(info, applied=False)
    if rank < len(names) and (joined := _if_joined(inst)) is not None:
        rank = _measured_rank(joined, names, rank)
    kinds = set(info.get_channel_types(names))
    return {kinds.pop() if len(kinds) == 1 else "meg": rank}


def _if_joined(inst: PathLike | Instance | mne.Info) -> Instance | None:
    """Return data that may hold several runs. Epochs do not show whether they do."""
    if isinstance(inst, str | os.PathLike):
        with mne.use_log_level("error"):
            is_data = file_kind(Path(inst).expanduser()) in (Kind.RAW, Kind.EPOCHS)
            inst = read_recording(inst, preload_epochs=False)[0] if is_data else None
    joined = isinstance(inst, mne.io.BaseRaw) and is_joined(inst)
    return inst if joined or isinstance(inst, mne.BaseEpochs) else None


def _measured_rank(inst: Instance, names: list[str], stated: int) -> int:
    """Count the dimensions that hold real power, if there are more than is stated."""
    found = measure_covariance([inst], names, count=_N_PIECES)
    if found.n_samples < len(names) or not np.isfinite(found.matrix).all():
        return stated
    projector = make_projector(inst.info["projs"], names)[0]
    planar = np.array(inst.get_channel_types(names)) == "grad"
    projector /= np.where(planar, PLANAR_NOISE, FIELD_NOISE)[:, np.newaxis]
    powers = np.linalg.eigvalsh(projector @ found.matrix @ projector.T)
    typical = np.median(powers[-stated:])
    if not typical > _NEGLIGIBLE_POWER * powers[-1]:  # a simulation without noise
        return stated
    return max(stated, int(np.sum(powers > _WEAKEST_DIMENSION * typical)))


def count_ssp(info: mne.Info, *, applied: bool) -> int:
    """Count the independent SSP vectors on MEG channels: all, or the applied ones."""
    projs = [proj for proj in info["projs"] if proj["active"] or not applied]
    return ssp_basis(proj_vectors(projs, _good_meg(info))).shape[1]


def matrix_rank(whitened: np.ndarray) -> int:
    """Return the rank of an operator between channels in units of their noise."""
    return int(np.sum(np.linalg.eigvalsh(whitened @ whitened.T) > _NEGLIGIBLE_POWER))


def warn_of_rank(op: Operator, rank: int, info: mne.Info | None) -> None:
    """Warn of a rank that differs from the source's, or that the Info cannot state.

    ``info`` is the output's, or None for a covariance. An operator warns once of each.
    """
    reported = _reported.setdefault(op, set())
    if rank in reported:
        return
    if rank != op.summary.rank:
        reported.add(rank)
        warn(
            f"These data end with rank {rank}, but the operator's source with rank "
            f"{op.summary.rank}, because they differ in bad channels, SSS or SSP. A "
            "noise covariance must match its data, so mark the same bad channels in "
            "both and process them alike, or pass the lower rank to MNE."
        )
    elif info is not None:
        stated = sss_rank(info) or len(_good_meg(info))
        hidden = rank < stated - count_ssp(op.outputs.info, applied=True)
        if hidden or op.summary.shrinks:
            reported.add(rank)
            advice = _Advice(read_rank(info) if hidden else None, op.summary.shrinks)
            if (gathered := _gathered.get()) is None:
                _advise([advice])
            else:
                gathered.append(advice)


@contextmanager
def one_rank_warning() -> Iterator[None]:
    """Merge the warnings that the members of a list would each give of their rank."""
    gathered: list[_Advice] = []
    token = _gathered.set(gathered)
    try:
        yield
    finally:
        _gathered.reset(token)
    if gathered:
        _advise(gathered)


def _advise(gathered: list[_Advice]) -> None:
    sentences = []
    if ranks := [advice.rank for advice in gathered if advice.rank]:
        numbers = sorted({number for rank in ranks for number in rank.values()})
        span = f"{numbers[0]} to {numbers[-1]}" if numbers[1:] else numbers[0]
        sentences.append(
            f"The realigned MEG data have rank {span}, which their Info cannot state. "
            "Pass rank=mne_realign.read_rank(data) to MNE's covariance, inverse and "
            f"beamformer functions: for {'the lowest' if numbers[1:] else 'these'}, it "
            f"is rank={min(ranks, key=lambda rank: sum(rank.values()))}."
        )
    if any(advice.exact_forward for advice in gathered):
        sentences.append(_EXACT_FORWARD)
    warn(" ".join(sentences))


def _good_meg(info: mne.Info) -> list[str]:
    return [name for name in meg_names(info) if name not in info["bads"]]
