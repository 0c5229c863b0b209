"""The rank of realigned data, which an Info can state only after SSS and SSP."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from weakref import WeakKeyDictionary

import mne
import numpy as np

from ..._mne import sss_rank, warn
from ..._typing import Instance
from ...io._files import PathLike
from ...io._recording import get_info
from ...sensors._info import meg_names
from .._history import rank_before_ssp
from .._projectors import proj_vectors, ssp_basis
from .._records import Operator

# Of the squared singular values of an operator, whose largest are near 1.
_NEGLIGIBLE_POWER = 1e-10

# The ranks of which each operator has warned, and those that a list has gathered.
_reported: WeakKeyDictionary[Operator, set[int]] = WeakKeyDictionary()
_gathered: ContextVar[list[dict[str, int]] | None] = ContextVar("ranks", default=None)


def read_rank(inst: PathLike | Instance | mne.Info) -> dict[str, int]:
    """Return the rank of realigned MEG data, in the form that MNE's functions take.

    MNE's ``rank="info"`` knows of SSS and SSP. This also knows what realignment has
    left, after rebuilding bad channels, changing the sensor array or denoising.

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
    kinds = set(info.get_channel_types(names))
    return {kinds.pop() if len(kinds) == 1 else "meg": rank}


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
        if rank < stated - count_ssp(op.outputs.info, applied=True):
            reported.add(rank)
            if (gathered := _gathered.get()) is None:
                _advise([read_rank(info)])
            else:
                gathered.append(read_rank(info))


@contextmanager
def one_rank_warning() -> Iterator[None]:
    """Merge the warnings that the members of a list would each give of their rank."""
    ranks: list[dict[str, int]] = []
    token = _gathered.set(ranks)
    try:
        yield
    finally:
        _gathered.reset(token)
    if ranks:
        _advise(ranks)


def _advise(ranks: list[dict[str, int]]) -> None:
    lowest = min(ranks, key=lambda rank: sum(rank.values()))
    numbers = sorted({number for rank in ranks for number in rank.values()})
    span = f"{numbers[0]} to {numbers[-1]}" if numbers[1:] else numbers[0]
    warn(
        f"The realigned MEG data have rank {span}, which their Info cannot state. Pass "
        f"rank={lowest} to MNE's covariance, inverse and beamformer functions; "
        "mne_realign.read_rank gives it from the saved file."
    )


def _good_meg(info: mne.Info) -> list[str]:
    return [name for name in meg_names(info) if name not in info["bads"]]
