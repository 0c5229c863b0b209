"""The score of all runs and bands, as a function of the pose of the sensors.

Exact lead fields G are computed at one pose, the anchor. Near it, a move acts on all of
them as one matrix: ``G(anchor + p) = expm(sum_k p_k D_k) G``. The six generators D_k
are fitted to the fields of a few dipoles at nudged poses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..sensors._grad import Grad
from ._cortex import Cortex, Patches, PatchSize, thin
from ._covariance import Measurement
from ._evidence import FEW_UPDATES, N_UPDATES, Evidence, Explanation
from ._fields import Conductor
from ._pose import pose_matrix
from ._threads import Mapper

# Larger patches can lie further apart. Single dipoles stand for diffuse activity: on
# the fine cortex they share one power, since each with its own would fit the noise.
_FINE = [
    PatchSize(0, 24000, 2),
    PatchSize(0.003, 6000),
    PatchSize(0.006, 2200),
    PatchSize(0.01, 800),
]
_COARSE = [PatchSize(0, 6000), PatchSize(0.006, 1500)]
_N_NUDGED, _NUDGE = 1500, 0.05  # dipoles; mm or degrees
# The unknown powers leave an error that no length cures. It is about that of 2,000
# samples, and limits the weight of a long run beside short ones.
_IRREDUCIBLE = 0.001


class SourceModel:
    """The dipoles and patches of a cortex, in a conductor."""

    def __init__(self, conductor: Conductor, cortex: Cortex, *, fine: bool) -> None:
        sizes = _FINE if fine else _COARSE
        self.conductor, self.cortex = conductor, thin(cortex, sizes[0].most)
        self.dipoles = conductor.dipoles(self.cortex.rr, self.cortex.nn)
        self.patches = Patches(self.cortex, sizes)
        self.n_updates = N_UPDATES if fine else FEW_UPDATES
        self.n_diffuse = len(self.cortex.rr) if fine else 0

    def fields(self, grad: Grad, pose: np.ndarray, evidence: Evidence) -> np.ndarray:
        """Return each source's lead field, as a row in the evidence's subspace."""
        matrix = pose_matrix(pose, self.cortex.centroid)
        mixed = self.conductor.lead_field(grad, matrix, self.dipoles, evidence.mixing)
        return self.patches.fields(np.ascontiguousarray(mixed[0].T))


class Term(NamedTuple):
    """One band of one run."""

    grad: Grad
    evidence: Evidence

    @classmethod
    def of(cls, grad: Grad, measurement: Measurement, cortex: Cortex) -> Self:
        """Pair a measurement with its sensors."""
        grad = grad.pick(measurement.names)
        return cls(grad, Evidence.uncalibrated(measurement, grad, cortex.rr))

    def calibrated(self, sources: SourceModel, pose: np.ndarray) -> Self:
        """Learn the gains and the noise with the sensors at this pose."""
        matrix = pose_matrix(pose, sources.cortex.centroid)
        field = sources.conductor.lead_field(self.grad, matrix, sources.dipoles)[0]
        return self._replace(evidence=self.evidence.calibrated(field.T))


class Evaluation(NamedTuple):
    """The weighted score at one pose, and its gradient."""

    pose: np.ndarray
    score: float
    gradient: np.ndarray
    explanations: list[Explanation]  # by term


@dataclass(frozen=True)
class Objective:
    """The weighted mean of the terms' scores, within some millimetres of an anchor."""

    anchor: np.ndarray
    evidences: list[Evidence]
    fields: list[np.ndarray]  # each (n_sources, n_dimensions)
    generators: list[np.ndarray]  # each (6, n_dimensions, n_dimensions)
    weights: np.ndarray
    n_updates: int
    n_diffuse: int

    @classmethod
    def at(
        cls,
        anchor: np.ndarray,
        terms: Sequence[Term],
        sources: SourceModel,
        run: Mapper,
    ) -> Self:
        """Compute the lead fields at a pose."""
        evidences = [term.evidence for term in terms]
        counts = np.array([evidence.measurement.n_samples for evidence in evidences])
        weights = 1 / (2 / counts + _IRREDUCIBLE)
        return cls(
            anchor,
            evidences,
            run(lambda term: sources.fields(term.grad, anchor, term.evidence), terms),
            run(lambda term: _generators(term, sources, anchor), terms),
            weights / weights.sum(),
            sources.n_updates,
            sources.n_diffuse,
        )

    def with_sources(self, sources: SourceModel, terms: Sequence[Term]) -> Self:
        """Return the same objective for other sources."""
        fields = [sources.fields(t.grad, self.anchor, t.evidence) for t in terms]
        return replace(
            self,
            fields=fields,
            n_updates=sources.n_updates,
            n_diffuse=sources.n_diffuse,
        )

    def __call__(self, pose: np.ndarray, half: int | None = None) -> Evaluation:
        """Evaluate the score of all the data, or of one half.

        The powers are learnt afresh at every pose: carried over, they would hold the
        search where it began. The gradient is ``2 tr(slope D_k G diag(w) G')``.
        """
        fits = [
            evidence.explain(
                fields, self.n_updates, move=move, half=half, n_diffuse=self.n_diffuse
            )
            for evidence, fields, move in zip(
                self.evidences, self.fields, self._moves(pose), strict=True
            )
        ]
        gradients = [
            2 * np.einsum("kij,ij->k", generators, fit.slope @ fit.brain)
            for generators, fit in zip(self.generators, fits, strict=True)
        ]
        score = float(self.weights @ [fit.score for fit in fits])
        return Evaluation(pose, score, self.weights @ gradients, fits)

    def score(self, pose: np.ndarray) -> float:
        """Return the score alone."""
        return self(pose).score

    def stiffness(self, point: Evaluation) -> np.ndarray:
        """Return the curvature that the score would have if the powers were fixed.

        It is Fisher's information, ``tr(inv(S) dS_j inv(S) dS_k)``.
        """
        total = np.zeros((6, 6))
        for weight, generators, fit in zip(
            self.weights, self.generators, point.explanations, strict=True
        ):
            half = generators @ fit.brain
            changes = fit.precision @ (half + half.transpose(0, 2, 1))
            total += weight * np.einsum("jab,kba->jk", changes, changes)
        return total + 1e-4 * np.trace(total) * np.eye(6)

    def source_gradients(self, point: Evaluation) -> np.ndarray:
        """Split the gradient among the sources, shape (n_sources, 6)."""
        total = np.zeros((len(self.fields[0]), 6))
        for index, move in enumerate(self._moves(point.pose)):
            fit, fields = point.explanations[index], self.fields[index]
            forms = move.T @ fit.slope @ self.generators[index] @ move
            for axis, form in enumerate(forms.astype(np.float32)):
                pulls = np.einsum("vi,vi->v", fields @ form, fields)
                total[:, axis] += 2 * self.weights[index] * fit.powers * pulls
        return total

    def sampling_variances(self, point: Evaluation) -> np.ndarray:
        """Return each term's 2 / n for its n samples, and for those its misfit implies.

        A true model leaves a score of d (d + 1) / 2 n in d dimensions.
        """
        counts = np.array(
            [evidence.measurement.n_samples for evidence in self.evidences]
        )
        sizes = np.array([len(evidence.subspace) for evidence in self.evidences])
        scores = np.array([fit.score for fit in point.explanations])
        return np.array([2 / counts, 4 * scores / (sizes * (sizes + 1))])

    def _moves(self, pose: np.ndarray) -> list[np.ndarray]:
        offset = pose - self.anchor
        return [linalg.expm(np.tensordot(offset, g, 1)) for g in self.generators]


def _generators(term: Term, sources: SourceModel, anchor: np.ndarray) -> np.ndarray:
    """Fit the matrices D_k for which ``dG / dp_k = D_k G``, by least squares."""
    conductor, cortex = sources.conductor, sources.cortex
    step = max(len(cortex.rr) // _N_NUDGED, 1)
    dipoles, mixing = (
        conductor.dipoles(cortex.rr[::step], cortex.nn[::step]),
        term.evidence.mixing,
    )
    base, *nudged = (
        conductor.lead_field(
            term.grad, pose_matrix(pose, cortex.centroid), dipoles, mixing
        )[0].astype(float)
        for pose in [anchor, *(anchor + _NUDGE * np.eye(6))]
    )
    return (nudged - base) / _NUDGE @ linalg.pinv(base, rtol=1e-5)
