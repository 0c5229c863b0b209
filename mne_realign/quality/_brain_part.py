"""Take from each run the part that moves with the head, before and after realignment.

What stays with the helmet is alike in all runs as recorded, and realignment rightly
makes it differ. So it must be kept out of a comparison of runs:

* A noisy channel or a machine has a pattern that no brain makes. Whatever goes along
  with the part of the data outside the brain's patterns is regressed out, run by run.
* The sensors' white noise is subtracted from the covariance.
* What remains is seen through the brain's strongest patterns only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np
from scipy.linalg import null_space

from .._geometry import HEAD_CENTER
from ..realignment._projectors import proj_vectors
from ..realignment.arrays._arrays import as_grad
from ..realignment.solvers._expected import channel_noise
from ._dipole_powers import helmet_fields
from ._moments import Moments
from ._signals import interference_basis

_INTERFERENCE_ORDER = 2  # uniform fields and first gradients take little of the brain
_N_PATTERNS = 30  # in which runs are compared
# The weakest patterns count as no brain's: those with this share of its power, but at
# least this share of all that the data hold, as after SSS and on sparse arrays.
_UNSEEN, _LEAST_UNSEEN = 1e-3, 0.3
_LEAK = 3  # times that share of the strongest pattern may be the brain's after all
_MOST_PROJECTED = 4  # they span one pattern and its changes with the head's position
_EMPTY = 1e-8  # of the mean power: below it, a direction was removed by SSP or SSS
_SHARED = 0.02  # how much of a direction the runs must hold, for the control to use it


class BrainParts(NamedTuple):
    """Each run's moments in the brain's strongest patterns."""

    before: list[Moments]
    after: list[Moments]
    control: list[Moments]  # times one matrix for all runs; empty if arrays differ
    brain_share: float  # of the power in those patterns, as recorded

    def without_strongest(self) -> "BrainParts":
        """Project out each run's strongest pattern, from all runs alike."""
        stages: list[list[Moments]] = []
        for runs in (self.before, self.after, self.control):
            tops = np.linalg.eigh([x.covariance.mean(axis=0) for x in runs])[1][..., -1]
            rest = np.linalg.svd(tops)[2][min(len(runs), _MOST_PROJECTED) :]
            stages.append([run.mapped(rest) for run in runs])
        return BrainParts(stages[0], stages[1], stages[2], self.brain_share)


class _Patterns:
    """The patterns that a brain makes at some runs' channels, over nominal noise."""

    def __init__(self, infos: Sequence[mne.Info], names: list[str]) -> None:
        grad = as_grad(infos[0], trust_position=True).pick(names)
        self.noise = channel_noise(grad)
        fields = helmet_fields(grad, HEAD_CENTER)[1].reshape(len(names), -1)
        fields /= self.noise[:, np.newaxis]
        self.prior = prior = fields @ fields.T
        ssp = proj_vectors([proj for info in infos for proj in info["projs"]], names)
        outer = interference_basis(grad, ssp, self.noise, _INTERFERENCE_ORDER)
        inner = null_space(outer.T)
        strongest = np.linalg.eigh(inner.T @ prior @ inner)[1][:, -_N_PATTERNS:]
        self.view = (inner @ strongest).T


class _Run:
    """One run in units of nominal noise, and the matrices that take it apart."""

    def __init__(self, joint: Moments, source: _Patterns, target: _Patterns) -> None:
        self._target, size = target, len(source.noise)
        noise = np.r_[source.noise, target.noise]
        self._joint = Moments(
            joint.evoked / noise[:, np.newaxis],
            joint.covariance / np.outer(noise, noise),
        )
        whole = self._joint.covariance.mean(axis=0)
        powers, vectors = np.linalg.eigh(whole[:size, :size])
        if not powers[-1] > 0:
            raise ValueError("A run's MEG channels are flat, or hold NaN throughout.")
        held = powers > _EMPTY * powers.mean()
        powers, vectors = powers[held], vectors[:, held]
        # The run was multiplied by C_yx C_xx^+, on the directions that its data hold.
        self.matrix = whole[size:, :size] @ vectors / powers @ vectors.T
        self.held, self._white = vectors @ vectors.T, np.median(powers)
        prior = vectors.T @ source.prior @ vectors
        self._cleaner = vectors @ _cleaner(powers, prior, self._white) @ vectors.T

    def seen(self, view: np.ndarray, subtract: bool = True) -> Moments:
        """Return the brain's moments in some mixtures of the recorded channels."""
        mixing = view @ self._cleaner
        unused = np.zeros((len(view), len(self._target.noise)))
        return self._less_white(np.hstack([mixing, unused]), mixing * subtract)

    def realigned(self) -> Moments:
        """Return them after realignment, with all that one matrix cannot have done."""
        view = self._target.view
        whole = view @ self.matrix
        mixing = whole @ self._cleaner
        return self._less_white(np.hstack([mixing - whole, view]), mixing)

    def _less_white(self, joint_mixing: np.ndarray, mixing: np.ndarray) -> Moments:
        evoked, covariance = self._joint.mapped(joint_mixing)
        return Moments(evoked, covariance - self._white * mixing @ mixing.T)


def brain_parts(
    joint: Sequence[Moments],
    infos: tuple[Sequence[mne.Info], Sequence[mne.Info]],
    names: tuple[Sequence[list[str]], list[str]],
) -> BrainParts:
    """Reduce what ``read_moments`` gave. Infos and names are of before, then after."""
    target = _Patterns(infos[1], names[1])
    if one_array := all(own == names[0][0] for own in names[0]):
        sources = [_Patterns(infos[0], names[0][0])] * len(joint)
    else:
        pairs = zip(infos[0], names[0], strict=True)
        sources = [_Patterns([info], own) for info, own in pairs]
    runs = [_Run(*pair, target) for pair in zip(joint, sources, strict=True)]
    views = list(zip(runs, (source.view for source in sources), strict=True))
    before = [run.seen(view) for run, view in views]
    shares = [
        _power(brain) / _power(run.seen(view, subtract=False))
        for brain, (run, view) in zip(before, views, strict=True)
    ]
    control = []
    if one_array:  # the mean of the runs' matrices is (sum M_i) (sum P_i)^+
        held = np.mean([run.held for run in runs], axis=0)
        shared = np.mean([run.matrix for run in runs], axis=0)
        view = target.view @ shared @ np.linalg.pinv(held, _SHARED, hermitian=True)
        control = [run.seen(view) for run in runs]
    return BrainParts(before, [run.realigned() for run in runs], control, min(shares))


def _power(moments: Moments) -> float:
    return float(np.einsum("hii->", moments.covariance))


def _cleaner(powers: np.ndarray, prior: np.ndarray, white: float) -> np.ndarray:
    """Return the matrix that removes what goes along with the brain's weakest patterns.

    All is in the basis where the data's covariance is the diagonal ``powers``.
    """
    expected, patterns = np.linalg.eigh(prior)
    shares = np.cumsum(expected) / expected.sum()
    count = max(np.sum(shares < _UNSEEN), int(_LEAST_UNSEEN * len(powers)))
    unseen, cleaner = patterns[:, :count], np.eye(len(powers))
    found, mixing = np.linalg.eigh(unseen.T * powers @ unseen)
    unseen = unseen @ mixing
    for _ in range(3):  # at first the strongest pattern may be a machine's
        strongest = np.linalg.eigvalsh(cleaner * powers @ cleaner.T)[-1]
        harmless = _LEAK * shares[count - 1] * strongest + 2 * white
        weights = found / (found**2 + harmless**2)
        cleaner = np.eye(len(powers)) - np.outer(powers, weights) * unseen @ unseen.T
    return cleaner
