"""Make SSP projectors from the eigenvectors of a covariance."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral

import mne
import numpy as np

from ..._mne import check_option, warn
from ..._names import find_name, respell
from ..._typing import Instance, Verbose
from ...io._files import PathLike
from ...io._recording import get_covariance, get_info
from ._mne_files import covariance_matrix

_VECTORVIEW = re.compile(r"MEG ?\d{3}[123]")


@mne.verbose
def cov2proj(
    cov: mne.Covariance | PathLike,
    include: int | Iterable[int],
    *,
    ch_type: str | Sequence[str] | None = None,
    bads: Sequence[str] = (),
    info: Instance | mne.Info | PathLike | None = None,
    verbose: Verbose = None,
) -> list[mne.Projection]:
    """Turn eigenvectors of a covariance into projectors.

    Parameters
    ----------
    cov : mne.Covariance | path-like
        The covariance, taken as it is stored.
    include : int | iterable of int
        The numbers of the eigenvectors, counted from 1 for the largest. So ``3`` is the
        third alone, and ``range(1, 4)`` the first three.
    ch_type : str | list of str | None
        Keep only ``"meg"``, ``"mag"``, ``"grad"`` or ``"eeg"`` channels. None keeps
        all, and then the type with the largest numbers dominates.
    bads : list of str
        Channels to leave out, besides those that ``cov`` marks as bad.
    info : mne.Info | Raw | Epochs | Evoked | path-like | None
        Tells the channel types, which a covariance does not store. None goes by
        Neuromag's channel names.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    projs : list of mne.Projection
        Inactive projectors, for ``inst.add_proj`` or :func:`mne.write_proj`.
    """
    cov = get_covariance(cov)
    wanted = [ch_type] if isinstance(ch_type, str) else list(ch_type or ())
    names = _choose_channels(cov, wanted, bads, info)
    powers, vectors = np.linalg.eigh(covariance_matrix(cov, names))
    powers, vectors = powers[::-1], vectors.T[::-1]
    rank = int(np.sum(powers > powers[0] * len(powers) * np.finfo(float).eps))
    projs = []
    for number in _check_numbers(include, rank):
        vector = vectors[number - 1]
        vector = vector * np.sign(vector[np.abs(vector).argmax()])
        data = {
            "nrow": 1,
            "ncol": len(names),
            "row_names": None,
            "col_names": list(names),
            "data": vector[np.newaxis],
        }
        projs.append(
            mne.Projection(
                data=data,
                desc=f"{'+'.join(wanted) or 'all'}-cov-PCA-{number:02d}",
                explained_var=float(powers[number - 1] / powers.sum()),
            )
        )
    return projs


def _check_numbers(include: int | Iterable[int], rank: int) -> list[int]:
    numbers: set[int] = set()
    for number in include if isinstance(include, Iterable) else [include]:
        if not isinstance(number, Integral):
            raise TypeError(f"include must hold whole numbers, not {number!r}.")
        if not 1 <= int(number) <= rank:
            raise ValueError(
                f"There is no eigenvector {number}. They count from 1 to {rank}, the "
                "rank of these channels' covariance."
            )
        numbers.add(int(number))
    if not numbers:
        raise ValueError("include is empty. Name an eigenvector, counting from 1.")
    return sorted(numbers)


def _choose_channels(
    cov: mne.Covariance,
    wanted: list[str],
    bads: Sequence[str],
    info: Instance | mne.Info | PathLike | None,
) -> list[str]:
    for kind in wanted:
        check_option("ch_type", kind, ("meg", "mag", "grad", "eeg"))
    left_out = {
        find_name(n, cov.ch_names) or n
        for n in ([bads] if isinstance(bads, str) else bads)
    }
    if unknown := sorted(left_out - set(cov.ch_names)):
        warn(f"These bad channels are not in the covariance: {', '.join(unknown)}.")
    left_out.update(cov["bads"])
    if info is None:
        types = {name: _type_from_name(name) for name in cov.ch_names}
    else:
        known = get_info(info)
        types = dict(
            zip(
                respell(known.ch_names, cov.ch_names),
                known.get_channel_types(),
                strict=True,
            )
        )
    kinds = {*wanted, "mag", "grad"} if "meg" in wanted else set(wanted)
    names = [
        name
        for name in cov.ch_names
        if name not in left_out and (not kinds or types.get(name) in kinds)
    ]
    if not names:
        raise ValueError(
            f"The covariance has no good {' or '.join(wanted) or 'data'} channels. If "
            "their names are not Neuromag's, give a recording as info=."
        )
    found = {types.get(name) for name in names}
    if "eeg" in found and found & {"meg", "mag", "grad"}:
        warn(
            "MEG and EEG are decomposed together, so volts outweigh teslas. Choose one "
            "type with ch_type (--megmag, --meggrad, --eeg)."
        )
    return names


def _type_from_name(name: str) -> str:
    if _VECTORVIEW.fullmatch(name):
        return "mag" if name.endswith("1") else "grad"
    return name[:3].lower()
