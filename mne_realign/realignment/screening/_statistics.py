"""What building an operator takes from data: the covariances of signal and noise.

All covariances here cover a pair's fitted channels, in units of their nominal noise.
"""

from collections.abc import Sequence

import mne
import numpy as np

from ..._names import find_names, list_names
from ..._typing import CovarianceLike, Instance
from ...io._recording import get_covariance_or_recording
from ..arrays._pair import ArrayPair
from ..solvers._solver import noise_levels
from ._sampling import (
    DataCovariance,
    independent_share,
    measure_covariance,
    usable_names,
)

_MOST_ABSENT = 0.25  # of the fitted channels, from an empty room


def data_covariance(
    pair: ArrayPair, data: Sequence[Instance], data_cov: CovarianceLike | None
) -> DataCovariance:
    """Return what ``denoise`` learns from: ``data_cov``, or else the data."""
    given = list(data)
    if data_cov is not None:
        given = [get_covariance_or_recording(data_cov, "data_cov")]
    if not given:
        raise ValueError(
            "denoise=True learns from data, and the source has none. Give a recording "
            "as the source, or give data_cov=."
        )
    names = pair.names_fitted
    usable = set(usable_names(names, given))
    if absent := [name for name in names if name not in usable]:
        raise ValueError(
            f"denoise=True cannot learn about {list_names(absent)}: missing or bad in "
            "the data that it was given. Mark them as bad in the source too."
        )
    covariance = _scaled(_covariance(pair, given, names), noise_levels(pair)[0])
    if stray := [
        names[i] for i in np.flatnonzero(~np.isfinite(np.diag(covariance[0])))
    ]:
        raise ValueError(
            f"There is NaN or infinity in {list_names(stray)}. Mark them as bad."
        )
    return covariance


def room_covariance(
    pair: ArrayPair, noise_cov: CovarianceLike | None
) -> np.ndarray | None:
    """Return an empty room's covariance. Its bad channels get the typical noise."""
    if noise_cov is None:
        return None
    room = [get_covariance_or_recording(noise_cov, "noise_cov")]
    names = usable_names(pair.names_fitted, room)
    if len(names) < (1 - _MOST_ABSENT) * len(pair.names_fitted):
        absent = [name for name in pair.names_fitted if name not in names]
        raise ValueError(
            f"noise_cov lacks {list_names(absent)}. Give an empty room of this scanner."
        )
    rows = find_names(names, pair.names_fitted)
    known = _scaled(_covariance(pair, room, names), noise_levels(pair)[0][rows]).matrix
    if not (np.isfinite(known).all() and known.any()):
        raise ValueError("noise_cov is zero or holds NaN on the MEG channels.")
    whole = np.median(np.diag(known)) * np.eye(len(pair.names_fitted))
    whole[np.ix_(rows, rows)] = known
    return whole


def _covariance(
    pair: ArrayPair, given: Sequence[Instance | mne.Covariance], names: list[str]
) -> DataCovariance:
    info = pair.source.info
    if isinstance(cov := given[0], mne.Covariance):
        matrix = np.diag(cov.data) if cov["diag"] else cov.data
        share = 1.0 if info is None else independent_share(info)
        covariance = DataCovariance(matrix, max(share * cov["nfree"], 1))
        return covariance.pick(find_names(names, cov["names"]))
    for inst in given:
        if info is not None and inst.compensation_grade != info.compensation_grade:
            raise ValueError(
                f"The recording for noise_cov or data_cov is at compensation grade "
                f"{inst.compensation_grade}, but the data are at "
                f"{info.compensation_grade}. Bring it there with "
                "apply_gradient_compensation."
            )
    return measure_covariance(given, names)


def _scaled(covariance: DataCovariance, noise: np.ndarray) -> DataCovariance:
    return covariance._replace(matrix=covariance.matrix / np.outer(noise, noise))
