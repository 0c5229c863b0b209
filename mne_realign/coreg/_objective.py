"""The evidence for one cortex, as a function of where the sensors are."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ._anatomy import Cortex, thin
from ._evidence import Evidence
from ._fields import MovingSensors

_N_FINE, _N_COARSE = 24000, 5000
# Coherent patches: one for every few vertices, and twice as strong as a vertex.
_PATCH_RADIUS, _PATCH_STRIDE, _PATCH_STRENGTH = 0.005, 3, 2.0


class Objective:
    """Dipoles, and the patches that they form. Movements are 4 x 4 transforms."""

    def __init__(
        self, sensors: MovingSensors, evidence: Evidence, cortex: Cortex, patches: bool
    ) -> None:
        self.sensors, self.evidence, self.cortex = sensors, evidence, cortex
        self._dipoles = sensors.dipoles(cortex.rr, cortex.nn)
        self._patches = _patch_weights(cortex) if patches else None

    def calibrate(self, matrix: np.ndarray) -> None:
        """Learn the gains and the noise with the sensors at this place."""
        field = self.sensors.lead_field(matrix, self._dipoles)[0]
        self.evidence = self.evidence.calibrated(field)

    def field(self, matrix: np.ndarray) -> np.ndarray:
        """Return the lead field of every source, in the evidence's subspace."""
        field = self.sensors.lead_field(matrix, self._dipoles, self.evidence.mixing)[0]
        if self._patches is None:
            return field
        return np.hstack([field, (self._patches @ field.T).T])

    def score(self, matrix: np.ndarray) -> float:
        """Return the score."""
        return self.evidence.explain(self.field(matrix)).score


def make_objectives(
    sensors: MovingSensors, evidence: Evidence, cortex: Cortex
) -> tuple[Objective, Objective]:
    """Return a coarse objective and a fine one, calibrated at the start."""
    coarse = Objective(sensors, evidence, thin(cortex, _N_COARSE), patches=False)
    coarse.calibrate(np.eye(4))
    fine = Objective(sensors, coarse.evidence, thin(cortex, _N_FINE), patches=True)
    return coarse, fine


def _patch_weights(cortex: Cortex) -> sparse.csr_array:
    """Average neighbours that lie on the same bank of a fold, with a soft edge."""
    rr, nn = cortex.rr[::_PATCH_STRIDE], cortex.nn[::_PATCH_STRIDE]
    pairs = KDTree(rr).sparse_distance_matrix(
        KDTree(cortex.rr), 1.4 * _PATCH_RADIUS, output_type="ndarray"
    )
    pairs = pairs[np.sum(nn[pairs["i"]] * cortex.nn[pairs["j"]], axis=1) > 0]
    weights = np.exp(-((pairs["v"] / _PATCH_RADIUS) ** 4))
    weights *= _PATCH_STRENGTH / np.bincount(pairs["i"], weights)[pairs["i"]]
    return sparse.csr_array(
        (weights.astype(np.float32), (pairs["i"], pairs["j"])),
        shape=(len(rr), len(cortex.rr)),
    )
