"""The score of NIH's sam_coreg, and a line search that maximises it.

Where sensors and cortex agree, a beamformer's best orientation lies near the normal,
and the nearer the stronger the source. The score is minus the correlation of that angle
with the pseudo-z^2.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple, Self

import mne
import numpy as np
from mne.utils import ProgressBar, logger
from scipy import stats

from ..._geometry import axes_transform, unit_vectors
from ..._mne import check_option
from ...sensors._grad import Grad
from .._cortex import Cortex
from .._covariance import Measurement
from .._fields import Conductor
from .._objective import Term
from .._pose import matrix_pose, mean_distance, pose_matrix
from .._threads import Mapper
from ._files import ctf_to_head, sam_correction

MIN_VERTICES = 100
MAX_LINE_STEPS = 100
_CORRELATIONS = {
    "pearson": stats.pearsonr,
    "spearman": stats.spearmanr,
    "kendall": stats.kendalltau,
}


@dataclass(frozen=True)
class SamOptions:
    """The settings of the search, in SI units. The manual's SAM page lists them."""

    correlation: str = "pearson"
    num_verts: int | None = None
    min_z: float = 0.04
    max_dot: float = 0.2
    min_span: float = 0.0
    min_snr: float = 0.0
    max_angle: float = np.pi / 2
    init_displacement: float = 0.002
    end_displacement: float = 0.0001
    damping: float = 0.5
    line_steps: int = 8
    mu: float = 0.0
    mu_factor: float = 0.0
    pinv: int = 0

    def __post_init__(self) -> None:
        check_option("correlation", self.correlation, list(_CORRELATIONS))
        ranges = {
            "num_verts": (MIN_VERTICES, 10**6),
            "min_z": (-0.2, 0.2),
            "max_dot": (0, 1),
            "min_span": (0, 1),
            "min_snr": (0, 1),
            "max_angle": (0, np.pi),
            "init_displacement": (1e-6, 0.02),
            "end_displacement": (1e-6, self.init_displacement),
            "damping": (1e-3, 1),
            "line_steps": (2, MAX_LINE_STEPS),
            "mu": (0, 1e-9),
            "mu_factor": (0, 1e6),
            "pinv": (0, 1000),
        }
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise ValueError(f"{name} must be {low:g} to {high:g}; got {value:g}.")

    @classmethod
    def of(cls, settings: Mapping[str, Any] | None) -> Self:
        """Take ``coregister``'s ``method_params``."""
        for name in settings or ():
            check_option("method_params", name, [item.name for item in fields(cls)])
        return cls(**(settings or {}))

    def steps(self) -> np.ndarray:
        """Return each pass's step, halved from the first until it reaches the last."""
        count = 1 + np.ceil(np.log2(self.init_displacement / self.end_displacement))
        halved = self.init_displacement / 2 ** np.arange(count)
        return np.maximum(halved, self.end_displacement)


class Scatter(NamedTuple):
    """The vertices that count towards one score."""

    angle: np.ndarray
    z2: np.ndarray


class SamScore:
    """Two LCMV beamformers at every vertex."""

    def __init__(self, measurement: Measurement, options: SamOptions) -> None:
        self.options = options
        values = np.diag(measurement.data)
        values = values[: max(len(values) - options.pinv, 0)]
        if len(values) < 5:
            raise ValueError(f"pinv={options.pinv} leaves no data. Lower it.")
        # The noise power is read where the spectrum is flattest.
        noise = values[2 + np.argmin(values[:-4] - values[4:])]
        added = (options.mu / measurement.scale.min()) ** 2 + options.mu_factor * noise
        values = (values + added) / (noise + added)
        rows = measurement.basis[: len(values)] / measurement.scale
        rows /= np.sqrt(values)[:, np.newaxis] * np.abs(rows).max()
        self.whitener = (1e5 * rows).astype(np.float32)  # fields of about one
        self._powers = np.array([np.ones_like(values), 1 / values], np.float32)

    def scatter(self, white: np.ndarray, normals: np.ndarray) -> Scatter:
        """Return angle and z^2, given whitened lead fields of shape (n_axes, rank, n).

        ``normals`` are in terms of the same orthonormal axes.
        """
        n_axes = len(white)
        # L' C^-1 L and L' C^-2 L
        power, noise = forms = np.empty((2, len(normals), n_axes, n_axes))
        for i, j in zip(*np.tril_indices(n_axes), strict=True):
            forms[..., i, j] = forms[..., j, i] = self._powers @ (white[i] * white[j])
        z2 = np.divide(*np.einsum("vi,fvij,vj->fv", normals, forms, normals))
        floor = 1e-7 * np.einsum("vii->v", noise)[:, None, None] * np.eye(n_axes)
        root = np.linalg.inv(np.linalg.cholesky(noise + floor))
        values, vectors = np.linalg.eigh(root @ power @ root.transpose(0, 2, 1))
        best = unit_vectors(np.einsum("vji,vj->vi", root, vectors[..., -1]))
        angle = np.arccos(np.minimum(np.abs(np.sum(best * normals, axis=1)), 1))
        span = values[:, -1] / np.maximum(values[:, 0], 1e-12)
        kept = (
            (span >= np.quantile(span, self.options.min_span))
            & (z2 > self.options.min_snr * z2.max())
            & (angle <= self.options.max_angle)
        )
        return Scatter(angle[kept], z2[kept])

    def score(self, scatter: Scatter) -> float:
        """Return minus the correlation, or NaN if too few vertices count."""
        if len(scatter.z2) < MIN_VERTICES or not np.ptp(scatter, axis=1).all():
            return np.nan
        return -float(_CORRELATIONS[self.options.correlation](*scatter).statistic)


class MeshScore:
    """The score of some vertices, as a function of a 4 x 4 movement of the sensors."""

    def __init__(
        self,
        conductor: Conductor,
        grad: Grad,
        scorer: SamScore,
        rr: np.ndarray,
        nn: np.ndarray,
    ) -> None:
        axes = conductor.non_silent_axes(rr)
        self._conductor, self._grad, self._scorer = conductor, grad, scorer
        self._dipoles = conductor.dipoles(rr, axes)
        self._normals = np.einsum("avk,vk->va", axes, nn)

    def scatter(self, matrix: np.ndarray) -> Scatter:
        """Return angle and z^2."""
        white = self._conductor.lead_field(
            self._grad, matrix, self._dipoles, self._scorer.whitener
        )
        return self._scorer.scatter(white, self._normals)

    def score(self, matrix: np.ndarray) -> float:
        """Return minus their correlation."""
        return self._scorer.score(self.scatter(matrix))


class SamTrace(NamedTuple):
    """What the search tried and found. Values are SAM's six, in metres and radians."""

    values: np.ndarray
    passes: np.ndarray  # (n_passes, 6): where each pass ended
    trials: np.ndarray  # (n_trials, 8): pass, six values, score
    scatters: list[Scatter]  # at the end of each pass
    last_mesh: MeshScore
    to_matrix: Callable[[np.ndarray], np.ndarray]  # a movement in MNE's head frame
    pivot: np.ndarray

    def history(self) -> np.ndarray:
        """Return each trial as one of our poses, and its score."""
        poses = [
            matrix_pose(self.to_matrix(row[1:7]), self.pivot) for row in self.trials
        ]
        return np.column_stack([poses, self.trials[:, 7]])

    def score(self, pose: np.ndarray) -> float:
        """Return the last mesh's score at one of our poses."""
        return self.last_mesh.score(pose_matrix(pose, self.pivot))


def eligible_vertices(
    cortex: Cortex, to_ctf: np.ndarray, options: SamOptions
) -> np.ndarray:
    """List the vertices that lie high in the head and face along the skull."""
    radial = np.sum(unit_vectors(cortex.rr - cortex.centroid) * cortex.nn, axis=1)
    height = cortex.rr @ to_ctf[2, :3] + to_ctf[2, 3]
    index = np.flatnonzero(
        (np.abs(radial) < options.max_dot) & (height > options.min_z)
    )
    if len(index) < (options.num_verts or MIN_VERTICES):
        raise ValueError(
            f"Only {len(index)} vertices lie above min_z (MinZ) and within max_dot "
            f"(MaxDot), and {options.num_verts or MIN_VERTICES} are needed. Lower "
            "num_verts (NumVerts), loosen those limits, or give a denser cortex."
        )
    return index


def search_sam(
    conductor: Conductor,
    term: Term,
    options: SamOptions,
    cortex: Cortex,
    info: mne.Info,
    max_distance: float,
    rng: np.random.Generator,
    run: Mapper,
) -> SamTrace:
    """Search one of SAM's six values at a time, on a fresh mesh each pass."""
    try:
        to_head = ctf_to_head(info)
    except ValueError:  # no file is at stake, so CTF's axes will do
        to_head = axes_transform("ctf", "neuromag")
    score = SamScore(term.evidence.measurement, options)
    to_matrix = partial(sam_correction, to_head=to_head)
    eligible = eligible_vertices(cortex, np.linalg.inv(to_head), options)
    count = options.num_verts or max(min(len(eligible) // 2, 10000), MIN_VERTICES)
    steps = options.steps()
    ticks = np.arange(-options.line_steps, options.line_steps + 1)
    ticks = ticks[np.argsort(np.abs(ticks), kind="stable")]  # a tie stays put
    logger.info(f"    {len(steps)} passes, each on {count} of {len(eligible)} vertices")
    values, passes, trials, scatters = np.zeros(6), [], [], []
    with ProgressBar(6 * len(steps), mesg="Line searches") as progress:
        for number, step in enumerate(steps, 1):
            drawn = rng.choice(eligible, count, replace=False)
            mesh = MeshScore(
                conductor, term.grad, score, cortex.rr[drawn], cortex.nn[drawn]
            )
            for axis in np.eye(6):
                line = values + np.outer(step * ticks, axis)
                moves = [mean_distance(to_matrix(p), cortex.rr[::10]) for p in line]
                line = line[np.array(moves) <= max(max_distance, moves[0])]
                scores = np.array(run(mesh.score, map(to_matrix, line)))
                trials.append(np.c_[np.full(len(line), number), line, scores])
                if not np.isnan(scores).all():
                    values = values + options.damping * (
                        line[np.nanargmax(scores)] - values
                    )
                progress.update_with_increment_value(1)
            passes.append(values)
            scatters.append(mesh.scatter(to_matrix(values)))
    return SamTrace(
        np.mean(passes, axis=0),
        np.array(passes),
        np.vstack(trials),
        scatters,
        mesh,
        to_matrix,
        cortex.centroid,
    )
