"""The default method: a regularised estimate of the change that the movement makes.

All fields here are in units of each channel's nominal noise. :doc:`/method` has the
reasons behind the constants.
"""

from typing import Any

import mne
import numpy as np
from scipy.linalg import null_space

from .._mne import validate_type
from .._names import find_names, list_names
from ..forward._prior import DipolePrior, MonopolePrior, room_fields
from ..sensors._grad import Grad
from ._pair import ArrayPair
from ._projectors import confine_change, find_proj, proj_vectors
from ._ridge import MAX_REG, MIN_REG, Ridge
from ._solution import FIELD_NOISE, Solution, noise_levels

MAX_NOISE_GAIN, MAX_CHANNEL_GAIN = 1.45, 3.0  # as an RMS, and at any one channel
MISSING_REG = 5e-3  # for channels that have no counterpart to start from
# The room's uniform fields and gradients, beside the brain's. Magnetometers alone
# cannot tell them from deep sources, and have no gradiometers to protect from them.
_ROOM, _ROOM_FOR_MAGNETOMETERS = (0.3, 0.1), (0.03, 0.003)
_LEAST_SINGULAR_VALUE = 1e-3
_REG_AT_ONE_CM = 2e-4  # typical of whole-head arrays; it grows as the distance cubed


class RegularizedSolver:
    """Solve for one destination, from the source array at any position."""

    def __init__(
        self,
        pair: ArrayPair,
        prior: DipolePrior | MonopolePrior,
        reg: Any,
        noise_cov: Any,
    ) -> None:
        if reg != "auto" and (isinstance(reg, str) or not 0 < reg < np.inf):
            raise ValueError(f"reg must be 'auto' or a positive number, got {reg!r}.")
        self._pair, self._reg, self._least_reg = pair, reg, MIN_REG
        self._max_gain = MAX_CHANNEL_GAIN if reg == "auto" else np.inf
        self._level_in, self._level_out = noise_levels(pair)
        self._rows_in, self._carried = pair.rows_in, pair.same_sensor
        self._passing = np.flatnonzero(self._carried >= 0)
        self._selection = np.zeros((len(self._level_out), len(self._level_in)))
        self._selection[self._passing, self._carried[self._passing]] = 1

        self._fields_at = prior.bind(pair.source)
        parts = self._whiten_in(self._fields_at(np.eye(4)))
        sizes = [np.linalg.norm(part) / np.sqrt(len(part)) for part in parts]
        self._scales = np.divide(prior.amplitudes, sizes)
        (self._room,) = self._whiten_in([_room(pair.source, pair.source)])
        self._fields = self._join(parts, self._room)
        parts = self._whiten_out(prior.bind(pair.destination)(np.eye(4)))
        self._target = self._join(parts, self._room_at_output())
        self._set_up_noise(noise_cov)

    def solve(self) -> Solution:
        """Return the operator, with what it takes to verify it."""
        fields, target, carry = self._fields, self._target, self._selection.T
        ridge = Ridge(fields, self._change(fields), self._carry, self._whitener)
        reg = self._choose_reg(ridge)
        if self._passing.size:
            regs = np.where(self._carried < 0, max(reg, MISSING_REG), reg)
            matrix = ridge.matrix(regs, self._max_gain)
        else:
            # A clear gap after the last direction lets MNE find the output's rank.
            matrix = ridge.matrix(reg, self._max_gain)
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            matrix = left * np.where(values > _LEAST_SINGULAR_VALUE, values, 0) @ right
            self._least_reg = reg
        error = np.linalg.norm(matrix @ fields - target) / np.linalg.norm(target)

        prior = fields @ fields.T
        prior += 1e3 * self._nuisance @ self._nuisance.T  # these may hold anything
        fit = np.linalg.solve(prior + max(reg, 1e-4) * np.eye(len(prior)), prior)
        reverse = Ridge(target, fields - carry @ target, carry, None)
        to_input = self._level_in[:, np.newaxis]
        return Solution(
            matrix=self._to_physical(matrix),
            fit=to_input * fit / self._level_in,
            back=to_input
            * reverse.matrix(self._choose_reg(reverse), self._max_gain)
            / self._level_out,
            prior=prior,
            expected_error=float(error),
            reg=reg,
        )

    def matrix(self, motion: np.ndarray, distance: float) -> np.ndarray:
        """Return the operator alone, with the source array moved.

        A linear solve costs far less than an eigendecomposition, so ``reg`` is guessed
        from the ``distance`` that is left to go, and raised until the noise allows it.
        """
        fields = self._join(self._whiten_in(self._fields_at(motion)), self._room)
        change = self._change(fields)
        if self._whitener is not None:
            fields = self._whitener @ fields
        gram, cross = fields @ fields.T, fields @ change.T

        def estimate(reg: float, rows: Any) -> np.ndarray:
            # NumPy's, since SciPy's BLAS has its own threads, which NumPy's hold up.
            weights = np.linalg.solve(gram + reg * np.eye(len(gram)), cross[:, rows]).T
            return self._carry[rows] + (
                weights if self._whitener is None else weights @ self._whitener
            )

        reg = self._reg
        if reg == "auto":
            reg = max(self._least_reg, _REG_AT_ONE_CM * (distance / 0.01) ** 3)
        matrix = estimate(reg, slice(None))
        if 0 < len(self._passing) < len(matrix) and reg < MISSING_REG:
            matrix[self._carried < 0] = estimate(MISSING_REG, self._carried < 0)
        while self._reg == "auto" and reg < MAX_REG:
            powers = np.einsum("ij,ij->i", matrix, matrix)
            too_noisy = powers.mean() > MAX_NOISE_GAIN**2
            rows = powers > (1 if too_noisy else MAX_CHANNEL_GAIN**2)
            if not rows.any():
                break
            reg *= 4
            matrix[rows] = estimate(reg, rows)
        return self._to_physical(matrix)

    def _change(self, fields: np.ndarray) -> np.ndarray:
        """Return what carrying the channels over leaves to be added."""
        change = self._target - self._carry_nuisance @ (self._unmix @ fields)
        change[self._passing] -= fields[self._carried[self._passing]]
        return change

    def _choose_reg(self, ridge: Ridge) -> float:
        return (
            ridge.least_reg(MAX_NOISE_GAIN) if self._reg == "auto" else float(self._reg)
        )

    def _room_at_output(self) -> np.ndarray:
        """Leave the room's fields as they are, or for another array remove them."""
        pair = self._pair
        if not pair.same_device_and_grade or pair.motion is None:
            return np.zeros((len(self._level_out), self._room.shape[1]))
        unmoved = pair.destination.transform(np.linalg.inv(pair.motion))
        (room,) = self._whiten_out([_room(unmoved, pair.source)])
        room[self._passing] = self._room[self._carried[self._passing]]
        return room

    def _set_up_noise(self, noise_cov: Any) -> None:
        """Whiten the noise, and make the fit blind to what projectors remove."""
        pair = self._pair
        whitener = _whitener(noise_cov, pair.names_fitted, self._level_in)
        vectors = proj_vectors(pair.projs, pair.names_fitted) / self._level_in[:, None]
        lengths = np.linalg.norm(vectors, axis=0) + 1e-30
        self._nuisance = vectors / lengths
        whitened = whitener @ self._nuisance
        self._unmix = np.linalg.pinv(whitened, 1e-3) @ whitener
        if whitened.size:
            whitener = null_space(whitened.T, 1e-3).T @ whitener
        self._whitener = whitener if whitened.size or noise_cov is not None else None

        # What a kept projector would remove is left in place for it; the rest goes.
        outputs = [np.empty((len(pair.names_out), 0))]
        for proj in pair.projs:
            kept = find_proj(proj, pair.kept_projs)
            outputs.append(proj_vectors([kept or proj], pair.names_out) * bool(kept))
        left = np.hstack(outputs) / self._level_out[:, np.newaxis] / lengths
        self._carry_nuisance = left - self._selection @ self._nuisance
        self._carry = self._selection + self._carry_nuisance @ self._unmix
        applied = [proj for proj in pair.kept_projs if proj["active"]]
        self._applied_out = proj_vectors(applied, pair.names_out)

    def _whiten_in(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        return [part[self._rows_in] / self._level_in[:, np.newaxis] for part in parts]

    def _whiten_out(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        rows = self._pair.rows_out
        return [part[rows] / self._level_out[:, np.newaxis] for part in parts]

    def _join(self, parts: list[np.ndarray], room: np.ndarray) -> np.ndarray:
        scaled = (part * scale for part, scale in zip(parts, self._scales, strict=True))
        return np.hstack([*scaled, room])

    def _to_physical(self, matrix: np.ndarray) -> np.ndarray:
        matrix = matrix * (self._level_out[:, np.newaxis] / self._level_in)
        return confine_change(matrix, self._carried, self._applied_out)


def _room(grad: Grad, source: Grad) -> np.ndarray:
    gradiometers = {"meggrad", "megplanar"} & set(source.chantype)
    parts = zip(
        _ROOM if gradiometers else _ROOM_FOR_MAGNETOMETERS,
        room_fields(grad),
        strict=True,
    )
    return FIELD_NOISE * np.hstack([weight * fields for weight, fields in parts])


def _whitener(noise_cov: Any, names: list[str], level: np.ndarray) -> np.ndarray:
    if noise_cov is None:
        return np.eye(len(names))
    if not isinstance(noise_cov, mne.Covariance):
        validate_type(noise_cov, ("path-like", mne.Covariance), "noise_cov")
        noise_cov = mne.read_cov(noise_cov, verbose=False)
    rows = find_names(names, noise_cov["names"])
    if (rows < 0).any():
        missing = [names[index] for index in np.flatnonzero(rows < 0)]
        raise ValueError(
            f"noise_cov lacks {list_names(missing)}. Mark them as bad, or compute it "
            "with them."
        )
    data = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
    powers, vectors = np.linalg.eigh(data[np.ix_(rows, rows)] / np.outer(level, level))
    if not powers[-1] > 0:
        raise ValueError("noise_cov is zero or holds NaN on the MEG channels.")
    # Where the covariance has lost its rank, the noise is unknown rather than zero.
    typical = np.median(powers[powers > 1e-9 * powers[-1]])
    return (vectors / np.sqrt(np.maximum(powers / typical, 0.1))).T
