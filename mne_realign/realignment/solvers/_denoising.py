"""The best estimate of the brain's field, with powers that are learnt from the data.

The operator is ``T W A' (A W A' + N)^-1``: W is the covariance of the brain's dipoles,
and N that of the sensors' noise, the room, the eyes and the heart.
"""

import numpy as np
from scipy.linalg import null_space, orth

from .._projectors import proj_vectors, ssp_basis
from .._records import FieldModel
from ..arrays._pair import ArrayPair
from ..screening._sampling import DataCovariance
from ._estimate import NoiseLimit, limit_noise, solve_positive
from ._expected import NO_MOTION, ExpectedFields, interference
from ._learning import learn
from ._solver import Solution, noise_levels, rows_by_type

_ROOM_ORDER = 4  # higher orders are hardly told from the brain, and gain under 1 %
_RANK_CUT = 0.02  # the least singular value that is ever kept
_CUT_COST = 0.1  # of the squared error, so 5 % of the error
_HIGHEST_CUT = 0.3  # a direction that passes more is not shrunk enough to matter


class DenoisingSolver:
    """Solve for one destination, from the source array at any position.

    ``data`` and ``room_cov`` cover the fitted channels, scaled by their nominal noise.
    """

    def __init__(
        self,
        pair: ArrayPair,
        expected: ExpectedFields,
        model: FieldModel,
        data: DataCovariance,
        room_cov: np.ndarray | None,
        max_gain: float | None,
    ) -> None:
        self._pair, self._expected, self._model = pair, expected, model
        self._noise_in, self._noise_out = noise_levels(pair)
        types = rows_by_type(pair, np.arange(len(pair.rows_out)))
        self._limits = [NoiseLimit(rows, max_gain or np.inf) for rows in types]
        basis = self._data_space()
        covariance = basis @ data.matrix @ basis.T
        if not np.median(np.diag(covariance)) > 0:
            raise ValueError(
                "denoise=True has nothing to learn from: the data do not vary. Give "
                "other data as data_cov=, or leave it out."
            )
        n_brain = expected.n_brain
        fields = basis @ self._recorded(expected.source)
        room = interference(pair.source, _ROOM_ORDER)
        patterns = np.hstack([basis @ self._recorded(room), fields[:, n_brain:]])
        lengths = np.linalg.norm(patterns, axis=0)
        visible = lengths > 1e-6 * lengths.max()  # SSS and SSP remove some
        patterns = patterns[:, visible] / lengths[visible]
        powers = np.full(visible.sum(), np.median(np.diag(covariance)))
        if room_cov is not None:
            more, axes = _room_patterns(basis @ room_cov @ basis.T, covariance)
            patterns, powers = np.hstack([patterns, axes]), np.r_[powers, more]
        sensors = basis @ self._recorded(np.eye(len(expected.source))[:, pair.rows_in])
        learnt = learn(
            covariance, data.n_samples, fields[:, :n_brain], sensors, patterns, powers
        )
        self._whitener = np.linalg.solve(np.linalg.cholesky(learnt.noise), basis)
        self._brain_at = expected.brain_mixtures(learnt.mixing)
        self._target = expected.destination[pair.rows_out, :n_brain] @ learnt.mixing
        applied = [proj for proj in pair.kept_projs if proj["active"]]
        self._applied_out = ssp_basis(proj_vectors(applied, pair.names_out))
        # One range serves every position of the head, so a moving run keeps its rank.
        self._fields = self._recorded(self._brain_at(NO_MOTION))
        self._matrix, self._reg = self._estimate(self._fields)
        self._range = _strong_range(self._matrix, self._fields, self._target)

    def solve(self) -> Solution:
        """Return the operator, with what it takes to verify it."""
        matrix = self._range @ (self._range.T @ self._matrix)
        error = np.linalg.norm(matrix @ self._fields - self._target)
        error /= np.linalg.norm(self._target)
        return Solution(self._to_physical(matrix), self._model, float(error), self._reg)

    def matrix(self, motion: np.ndarray) -> np.ndarray:
        """Return the matrix alone, with the source array moved."""
        matrix = self._estimate(self._recorded(self._brain_at(motion)))[0]
        return self._to_physical(self._range @ (self._range.T @ matrix))

    def _estimate(self, fields: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the Wiener filter, regularised further if the user limits its gain."""
        whitened = self._whitener @ fields
        gram, filters = whitened.T @ whitened, whitened.T @ self._whitener

        def matrix_for(reg: float) -> np.ndarray:
            return self._target @ solve_positive(
                gram + reg * np.eye(len(gram)), filters
            )

        return limit_noise(matrix_for, self._limits, by_rows=True)

    def _data_space(self) -> np.ndarray:
        """Return orthonormal rows that span what SSS and any projector leave."""
        pair, sss_range = self._pair, self._expected.sss_range
        basis = np.eye(len(pair.rows_in))
        if sss_range is not None:
            basis = orth(sss_range[pair.rows_in], 1e-6).T
        vectors = proj_vectors(pair.projs, pair.names_fitted) / self._noise_in[:, None]
        if vectors.any():
            # Being blind to them, the operator suits data with and without projection.
            removed = ssp_basis(vectors)
            if sss_range is not None:
                basis = orth(np.hstack([basis.T, removed]), 1e-6).T
            basis = null_space(removed.T @ basis.T).T @ basis
        return basis

    def _recorded(self, fields: np.ndarray) -> np.ndarray:
        return self._expected.as_recorded(fields)[self._pair.rows_in]

    def _to_physical(self, matrix: np.ndarray) -> np.ndarray:
        matrix = matrix * (self._noise_out[:, np.newaxis] / self._noise_in)
        return matrix - self._applied_out @ (self._applied_out.T @ matrix)


def _strong_range(
    matrix: np.ndarray, fields: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Return the directions worth keeping, of a matrix from ``fields`` to ``target``.

    The weakest add next to nothing to the field, and a whitener would blow them up.
    They are dropped while that costs little accuracy, which also leaves a clear gap
    at which MNE finds the rank.
    """
    powers, vectors = np.linalg.eigh(matrix @ matrix.T)
    wanted = vectors.T @ target
    errors = np.sum((wanted - (vectors.T @ matrix) @ fields) ** 2, axis=1)
    added = np.cumsum(np.sum(wanted**2, axis=1) - errors)
    cheap = np.maximum.accumulate(added) < _CUT_COST * errors.sum()
    return vectors[:, (powers > _RANK_CUT**2) & ~(cheap & (powers < _HIGHEST_CUT**2))]


def _room_patterns(
    room_cov: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an empty room's powers and eigenvectors, on the scale of the data.

    Averaging and filtering change that scale. Most eigenvectors see no brain, so the
    median ratio along them finds it.
    """
    powers, axes = np.linalg.eigh(room_cov)
    present = powers > 1e-9 * powers[-1]
    powers, axes = powers[present], axes[:, present]
    ratios = np.einsum("cj,cj->j", axes, covariance @ axes) / powers
    return powers * np.median(ratios), axes
