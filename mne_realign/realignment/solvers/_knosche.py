"""Knösche's truncated inverse, with the numbers of ``ft_megrealign``."""

import numpy as np

from ...forward._layer import SourceLayer
from ...sensors._grad import Grad
from .._projectors import proj_vectors, ssp_basis
from .._records import FieldModel
from ..arrays._pair import ArrayPair
from ._solver import Solution, noise_levels


class KnoscheSolver:
    """Solve for one destination, from the source array at any position."""

    def __init__(self, pair: ArrayPair, layer: SourceLayer, prune_ratio: float) -> None:
        if not 0 < prune_ratio < 1:
            raise ValueError(
                f"prune_ratio must lie between 0 and 1, got {prune_ratio}."
            )
        self._pair, self._layer, self._prune_ratio = pair, layer, prune_ratio
        self._project_in = _applied_projector(pair.projs, pair.names_fitted)
        project_out = _applied_projector(pair.kept_projs, pair.names_out)
        self._target = self._lead_field(pair.destination, pair.rows_out, project_out)

    def matrix(self, motion: np.ndarray) -> np.ndarray:
        """Return the operator alone, with the source array moved."""
        source = self._pair.source.transform(motion)
        fields = self._lead_field(source, self._pair.rows_in, self._project_in)
        return self._target @ np.linalg.pinv(fields, self._prune_ratio)

    def solve(self) -> Solution:
        """Return the operator, with what it takes to verify it."""
        pair, target = self._pair, self._target
        fields = self._lead_field(pair.source, pair.rows_in, self._project_in)
        inverse = np.linalg.pinv(fields, self._prune_ratio)
        matrix = target @ inverse
        level_in, level_out = noise_levels(pair)
        scaled = fields / level_in[:, np.newaxis]
        error = (matrix @ fields - target) / level_out[:, np.newaxis]
        return Solution(
            matrix=matrix,
            model=FieldModel(
                covariance=scaled @ scaled.T / np.mean(np.sum(scaled**2, axis=1)),
                fit=fields @ inverse,
                back=fields @ np.linalg.pinv(target, self._prune_ratio),
            ),
            expected_error=float(
                np.linalg.norm(error) / np.linalg.norm(target.T / level_out)
            ),
            reg=self._prune_ratio,
        )

    def _lead_field(
        self, grad: Grad, rows: np.ndarray, project: np.ndarray
    ) -> np.ndarray:
        fields = self._layer.model.lead_field(grad, self._layer.pos)[rows]
        blocks = np.tensordot(project, fields, 1).transpose(1, 0, 2)
        # Each dipole loses its weakest direction, which in a sphere is silent anyway.
        weakest = np.linalg.svd(blocks, full_matrices=False)[2][:, 2:]
        blocks = blocks - blocks @ weakest.transpose(0, 2, 1) @ weakest
        return blocks.transpose(1, 0, 2).reshape(len(rows), -1)


def _applied_projector(projs: list, names: list[str]) -> np.ndarray:
    vectors = proj_vectors([proj for proj in projs if proj["active"]], names)
    basis = ssp_basis(vectors)
    return np.eye(len(names)) - basis @ basis.T
