"""Hold a rebuilt operator to the one that made some realigned data.

A forward model is exact only with the very operator that the data went through. The
options may have differed, and a list's denoising filter was learnt from other runs too.
"""

from dataclasses import replace

import mne
import numpy as np
from mne.utils import logger

from .._names import find_names
from .._typing import Instance
from ..io._kinds import PROGRAM
from ._history import SHARED
from ._operator import Realignment
from ._records import fitted_matrix
from .output._binding import Binding
from .output._rank import matrix_rank, read_rank
from .screening._sampling import pieces

_WAYS = {
    "denoised": "denoise=True",
    "knosche": "method='knosche'",
    "following": "head_pos=",
}
_N_PIECES = 20
_ROUNDING = 1e-4  # of samples in a FIF file, beside their offsets
_SPARE_SAMPLES = 20  # beyond those that any matrix would fit


def as_applied(
    op: Realignment, source: object, realigned: object, *, strict: bool
) -> Realignment:
    """Return the operator that took ``source`` to ``realigned``, where that is known.

    The two recordings' samples show it, unless there are few or they have been changed
    since. Then the record must agree with ``op``: in all that it says if ``strict``.
    """
    info = realigned.info if isinstance(realigned, Instance) else realigned
    history = info["proc_history"] if isinstance(info, mne.Info) else ()
    record = (history[0].get("creator") or "") if history else ""
    if not record.startswith(PROGRAM) or not (strict or SHARED in record):
        return op
    if isinstance(source, Instance) and isinstance(realigned, Instance):
        found = _from_samples(op, source, realigned)
        if found is not None:
            return found
    if SHARED in record:
        raise ValueError(
            "The destination was denoised along with other runs, and its samples do "
            "not show the filter. Give the whole list again: realign(forwards, "
            "destination, source=runs, denoise=True), and likewise for covariances."
        )
    ours = op.info["proc_history"][0]["creator"]
    for word, option in _WAYS.items():
        if (word in record) != (word in ours):
            how = "with" if word in record else "without"
            raise ValueError(
                f"The destination was realigned {how} {option}, and its forward model "
                "must be too. Give the same options."
            )
    return op


def _from_samples(
    op: Realignment, source: Instance, realigned: Instance
) -> Realignment | None:
    """Return ``op`` if it fits the samples, else an operator that does, else None."""
    rows = find_names(op.ch_names_out, realigned.ch_names)
    before, after = (
        np.hstack([data for _, data in pieces(inst, _N_PIECES, demean=True)])
        for inst in (source, realigned)
    )
    if (rows < 0).any() or before.shape[1] != after.shape[1]:
        return None
    binding = Binding(
        op, source.ch_names, source.info["bads"], [], op.ch_names_out, "ignore"
    )
    level_in, level_out = op.inputs.noise, op.outputs.noise[:, np.newaxis]
    before, after = binding.fitted(before) / level_in[:, None], after[rows] / level_out
    usable = np.isfinite(before).all(axis=0) & np.isfinite(after).all(axis=0)
    before, after = before[:, usable].real, after[:, usable].real
    whitened = fitted_matrix(op) * level_in / level_out
    error, tolerance = after - whitened @ before, _ROUNDING * np.linalg.norm(after)
    if np.linalg.norm(error) <= tolerance:
        return op
    change, _, rank, _ = np.linalg.lstsq(before.T, error.T, rcond=_ROUNDING / 10)
    needed = min(
        sum(read_rank(source.info).values()), len(before) - op.inputs.ssp.shape[1]
    )
    if (
        not needed <= rank < before.shape[1] - _SPARE_SAMPLES
        or np.linalg.norm(error - change.T @ before) > tolerance
    ):
        return None
    logger.info("    The operator is taken from the samples before and after")
    whitened = whitened + change.T
    matrix = np.zeros_like(op.matrix)
    matrix[:, op.inputs.fitted] = level_out * whitened / level_in
    rank = min(sum(read_rank(realigned.info).values()), matrix_rank(whitened))
    return replace(op, matrix=matrix, summary=replace(op.summary, rank=rank))
