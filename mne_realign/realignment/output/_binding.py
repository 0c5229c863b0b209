"""Fit an operator to the channels, bads and projectors of the data at hand."""

from collections.abc import Callable
from copy import deepcopy
from itertools import pairwise

import mne
import numpy as np
from mne.utils import logger

from ..._mne import warn
from ..._names import find_names, list_names
from ..._typing import OnMismatch
from ...sensors._info import meg_names, meg_projs
from .._history import rank_before_ssp, record_rank
from .._projectors import confine_change, find_proj, proj_vectors, ssp_basis
from .._records import Operator, fitted_matrix
from ..solvers._subspace import MISSING_REG
from ._guards import mismatch
from ._output_info import merge_info
from ._rank import count_ssp, matrix_rank, warn_of_rank

# Realigns (n_fitted, n_times), given the index of the first sample, into a last array.
BlockFunction = Callable[[np.ndarray, int, np.ndarray], None]

_BLOCK_SAMPLES = 2**16  # BLAS is at full speed
_GATHER_SAMPLES = 2**12  # scattered rows go through a buffer, which stays in the cache
_MOST_ABSENT = 0.25


class Binding:
    """Where an operator's channels lie in one set of data, and what else is copied."""

    def __init__(
        self,
        op: Operator,
        names: list[str],
        bads: list[str],
        projs: list[mne.Projection],
        names_after: list[str],
        on_mismatch: OnMismatch,
    ) -> None:
        self._op, self.names, self.names_after = op, names, names_after
        fitted = op.inputs.fitted_names
        rows = find_names(fitted, names)
        self._present = (rows >= 0) & ~np.isin(np.array(names)[rows], bads)
        self.rows_in = rows[self._present]
        self._fill = self._interpolator(
            [n for n, p in zip(fitted, self._present, strict=True) if not p]
        )

        self.rows_out = find_names(op.outputs.names, names_after)
        self._copied_out = np.setdiff1d(np.arange(len(names_after)), self.rows_out)
        self._copied_in = find_names([names_after[i] for i in self._copied_out], names)
        self._runs_in, self._runs_out = _runs(self.rows_in), _runs(self.rows_out)

        applied = [
            p for p in meg_projs(projs, [names[i] for i in self.rows_in]) if p["active"]
        ]
        if op.inputs.grade is not None and not _spans(
            op.inputs.ssp, proj_vectors(applied, fitted)
        ):
            mismatch(
                "SSP projectors were applied to these data that the source lacks",
                on_mismatch,
            )
        self.projs = deepcopy(meg_projs(op.outputs.info["projs"], op.outputs.names))
        # Applied to these data but not to the source, and the other way round.
        in_data = [p for p in self.projs if not p["active"] and find_proj(p, applied)]
        to_apply = [p for p in self.projs if p["active"] and not find_proj(p, applied)]
        self._ssp_in_data = proj_vectors(in_data, op.outputs.names)
        self._ssp_to_apply = ssp_basis(proj_vectors(to_apply, op.outputs.names))
        for proj in in_data:
            proj["active"] = True

    @classmethod
    def to_info(
        cls, op: Operator, info: mne.Info, on_mismatch: OnMismatch
    ) -> tuple["Binding", mne.Info]:
        """Bind to a recording, and describe it as it will be."""
        if not meg_names(info):
            raise ValueError("The data have no MEG channels to realign.")
        if op.inputs.grade not in (None, info.compensation_grade):
            raise ValueError(
                f"The operator is for compensation grade {op.inputs.grade}, but the "
                f"data are at grade {info.compensation_grade}. Call "
                f"apply_gradient_compensation({op.inputs.grade}) first."
            )
        if not op.outputs.described:
            warn(
                "MNE cannot describe the destination's balancing or montage, so a "
                "forward model made from this Info would be wrong. Use "
                "compute_lead_field."
            )
        after = merge_info(
            op.head_frame.restate(info),
            op.outputs.info,
            op.outputs.names,
            op.outputs.same_device,
        )
        binding = cls(
            op,
            info["ch_names"],
            info["bads"],
            info["projs"],
            after["ch_names"],
            on_mismatch,
        )
        after["projs"][: len(binding.projs)] = binding.projs
        rank = binding.rank(info["proc_history"])
        n_applied = count_ssp(op.outputs.info, applied=True)
        record_rank(after["proc_history"][0], rank, n_applied)
        warn_of_rank(op, rank, after)
        return binding, after

    def rank(self, history: list[dict] | None) -> int:
        """Return the output's rank, counting the SSP that ``op.rank`` counts.

        ``history`` is the data's proc_history. Without one, it is like the source's.
        """
        op, n_applied = self._op, count_ssp(self._op.outputs.info, applied=True)
        source_limit = rank_before_ssp(op.outputs.info["proc_history"][1:], n_applied)
        limit = source_limit if history is None else rank_before_ssp(history, n_applied)
        # An operator for data of low rank may have a higher one itself.
        wider = source_limit is not None and (limit or np.inf) > source_limit
        rank = op.summary.rank
        if self._fill is not None or wider:
            meg = op.outputs.types != "ref_meg"
            matrix = fitted_matrix(op)[meg] / op.outputs.noise[meg, np.newaxis]
            matrix = matrix if self._fill is None else matrix @ self._fill
            own = matrix_rank(matrix * op.inputs.noise[self._present]) - n_applied
            rank = max(rank, own) if wider else min(rank, own)
        if limit is not None and limit != source_limit:
            rank = min(rank, limit - n_applied)
        return rank

    def adapt(self, matrix: np.ndarray) -> np.ndarray:
        """Turn a matrix from the fitted channels into one from ``rows_in``."""
        matrix = confine_change(matrix, self._op.outputs.same_sensor, self._ssp_in_data)
        if (basis := self._ssp_to_apply).size:
            matrix = matrix - basis @ (basis.T @ matrix)
        return matrix if self._fill is None else matrix @ self._fill

    def fitted(self, data: np.ndarray) -> np.ndarray:
        """Return the channels that the operator fits, with absent ones filled in."""
        data = data[self.rows_in]
        return data if self._fill is None else self._fill @ data

    def mix(
        self,
        data: np.ndarray,
        function: BlockFunction,
        first: int = 0,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Realign all channels by times, a block at a time."""
        n_times, dtype = data.shape[1], np.result_type(data, float)
        if out is None:
            out = np.empty((len(self.names_after), n_times), dtype)
        for row_out, row_in in zip(self._copied_out, self._copied_in, strict=True):
            out[row_out] = data[row_in]
        source, target = _Rows(data, self._runs_in), _Rows(out, self._runs_out)
        step = _BLOCK_SAMPLES
        if source.scattered or target.scattered:
            step = min(step, _GATHER_SAMPLES)
        for start in range(0, n_times, step):
            times = slice(start, min(start + step, n_times))
            block, result = source.read(times), target.space(times)
            with np.errstate(invalid="ignore"):
                function(block, first + start, result)
            target.write(times, result)
            if not np.isfinite(result[0]).all():
                self._refuse_stray_nan(block)
        return out

    def whole_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """Extend a matrix to all channels."""
        whole = np.zeros((len(self.names_after), len(self.names)))
        whole[self._copied_out, self._copied_in] = 1
        whole[np.ix_(self.rows_out, self.rows_in)] = self.adapt(matrix)
        return whole

    def _refuse_stray_nan(self, block: np.ndarray) -> None:
        """Allow gaps in all channels, but not NaN that would spread from a few."""
        finite = np.isfinite(block)
        stray = ~finite[:, finite.any(axis=0)].all(axis=1)
        if stray.any():
            names = [self.names[row] for row in self.rows_in[stray]]
            raise ValueError(
                f"NaN or infinite samples in {list_names(names)} "
                "would spread to every channel. Mark them as bad."
            )

    def _interpolator(self, absent: list[str]) -> np.ndarray | None:
        if not absent:
            return None
        present, prior, level = (
            self._present,
            self._op.model.covariance,
            self._op.inputs.noise,
        )
        if len(absent) > _MOST_ABSENT * len(present):
            raise ValueError(
                f"Of the source's {len(present)} MEG channels, {len(absent)} are "
                f"missing or bad in these data: {list_names(absent)}. The source must "
                "be a recording with the same sensors."
            )
        logger.info(
            f"    Interpolating {list_names(absent)}: missing or bad in these data"
        )
        gram = prior[np.ix_(present, present)] + MISSING_REG * np.eye(present.sum())
        fill = np.eye(len(present))[:, present]
        fill[~present] = np.linalg.solve(gram, prior[np.ix_(present, ~present)]).T
        return level[:, np.newaxis] * fill / level[present]


def _spans(basis: np.ndarray, vectors: np.ndarray) -> bool:
    rest = vectors - basis @ (np.linalg.pinv(basis, 1e-6) @ vectors)
    return bool(np.linalg.norm(rest, axis=0).max(initial=0) < 0.05)


def _runs(rows: np.ndarray) -> list[tuple[slice, slice]]:
    """Split rows into consecutive runs: each one's place in the list, and its rows."""
    edges = np.r_[0, np.flatnonzero(np.diff(rows) != 1) + 1, len(rows)].tolist()
    return [
        (slice(start, stop), slice(rows[start], rows[start] + stop - start))
        for start, stop in pairwise(edges)
    ]


class _Rows:
    """Some rows of an array: a view if they are one run, or else a reused buffer."""

    def __init__(self, data: np.ndarray, runs: list[tuple[slice, slice]]) -> None:
        self._data, self._runs, self.scattered = data, runs, len(runs) > 1
        width = min(data.shape[1], _GATHER_SAMPLES) if self.scattered else 0
        self._buffer = np.empty((runs[-1][0].stop, width), data.dtype)

    def space(self, times: slice) -> np.ndarray:
        """Return an array in which to compute the rows."""
        if self.scattered:
            return self._buffer[:, : times.stop - times.start]
        return self._data[self._runs[0][1], times]

    def read(self, times: slice) -> np.ndarray:
        block = self.space(times)
        for place, rows in self._runs if self.scattered else ():
            block[place] = self._data[rows, times]
        return block

    def write(self, times: slice, block: np.ndarray) -> None:
        for place, rows in self._runs if self.scattered else ():
            self._data[rows, times] = block[place]
