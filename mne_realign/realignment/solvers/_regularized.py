"""The default method: a regularised estimate of the change that the movement makes.

All fields here are in units of each channel's nominal noise, in which the brain has a
mean power of 1. :doc:`/method` explains the whole.
"""

import numpy as np
from scipy.linalg import null_space

from .._options import Options
from .._projectors import confine_change, find_proj, proj_vectors
from .._records import FieldModel
from ..arrays._pair import ArrayPair
from ._expected import NO_MOTION, ExpectedFields, scaled_room
from ._ridge import NoiseLimit, Ridge
from ._solver import Solution, cut_rank, noise_levels, output_groups, pairing

LEAST_REG = 1e-6  # the model is trusted to 0.1 % of the field
# A channel that is rebuilt has nothing of its own to start from. This value predicts
# hidden channels of real recordings best, within a factor of three either way.
MISSING_REG = 1.5e-2
# Sensors of another array or type have only a nominal noise to compare with, so it is
# noise over signal that may grow by this much. At 1, the error is half as large again.
_GAIN_OF_NEW_SENSORS = 1.45
_RANK_CUT = 0.01  # for another array, the least singular value that is ever kept
_FIT_REG = 1e-4  # what counts as explained: patterns above 1 % of the field
# The room's uniform fields and gradients, beside the brain's. Magnetometers alone
# cannot tell them from deep sources, and have no gradiometers to protect from them.
_ROOM, _ROOM_FOR_MAGNETOMETERS = (1.0, 0.03), (0.03, 0.003)
# SSS's own loss is restored in full once a movement changes the fields by this share,
# about 2 mm. Below that it fades out, since no movement must change nothing.
_RESTORING_CHANGE = 0.06
# Factors on the eyes and the heart, where few patterns are left to tell them from the
# brain (after SSS), or where no field of theirs was recorded to start from.
_WEAK_BODY = (0.3, 0.1)
_SSP_POWER = 1e3  # what a projector removes may hold anything
_NOISE_OUTSIDE_SSS = 0.1  # of the typical power: unknown there, rather than zero
_SENSOR_NOISE = 3e-3  # an empty room's typical power, over the brain's
_LOUD = 3  # times that; chance alone gives up to 2.5 in a short recording


class RegularizedSolver:
    """Solve for one destination, from the source array at any position.

    ``room_cov`` is the empty room's covariance on the fitted channels, in their noise.
    """

    def __init__(
        self,
        pair: ArrayPair,
        expected: ExpectedFields,
        options: Options,
        room_cov: np.ndarray | None,
    ) -> None:
        self._pair, self._expected = pair, expected
        self._reg, self._max_gain = options.reg, options.max_noise_gain
        self._noise_in, self._noise_out = noise_levels(pair)
        self._pairing, self._groups = pairing(pair), output_groups(pair)
        self._measured = np.flatnonzero(pair.same_sensor >= 0)
        self._has_new_sensors = not pair.same_device_and_grade or not all(
            self._is_recorded(rows) for rows in self._groups
        )
        self._set_up_noise()
        self._set_up_room(room_cov)

    def solve(self) -> Solution:
        """Return the operator, with what it takes to verify it."""
        fields, target = self._fields(NO_MOTION)
        matrix, reg = self._estimate(fields, target)
        if not self._measured.size:
            matrix = cut_rank(matrix, fields, target, _RANK_CUT)
        brain = np.s_[:, : self._expected.n_brain]
        error = np.linalg.norm(matrix @ fields[brain] - target[brain])
        return Solution(
            self._to_physical(matrix),
            self._field_model(fields, target),
            float(error / np.linalg.norm(target[brain])),
            reg,
        )

    def matrix(self, motion: np.ndarray) -> np.ndarray:
        """Return the matrix alone, with the source array moved."""
        return self._to_physical(self._estimate(*self._fields(motion))[0])

    def field_model(self) -> FieldModel:
        """Return the model for checking data, without solving for the operator."""
        return self._field_model(*self._fields(NO_MOTION))

    def _fields(self, motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A and T: the fields as the input holds them, and as wanted."""
        pair, expected = self._pair, self._expected
        true = expected.source_at(motion)
        fields = expected.as_recorded(true)[pair.rows_in]
        target = expected.destination[pair.rows_out]
        if (
            not pair.same_device_and_grade
        ):  # what one array rejects, another cannot show
            target[:, -expected.n_heart :] = 0
        if expected.sss is not None and self._measured.size:
            rows, columns = self._measured, pair.same_sensor[self._measured]
            true = true[pair.rows_in[columns]]
            change = np.linalg.norm(target[rows] - true) / np.linalg.norm(true)
            # What SSS took of the eyes and the heart is not wanted back.
            unrestored = np.ones(true.shape[1])
            unrestored[: expected.n_brain] = max(1 - change / _RESTORING_CHANGE, 0)
            target[rows] -= unrestored * (true - fields[columns])
        if expected.sss is not None or self._has_new_sensors:
            weights = np.ones(fields.shape[1])
            weights[expected.n_brain :], weights[-expected.n_heart :] = _WEAK_BODY
            fields, target = fields * weights, target * weights
        return np.hstack([fields, self._room_in]), np.hstack([target, self._room_out])

    def _estimate(
        self, fields: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the operator, and the largest reg among its main groups of rows."""
        change = target - self._ssp_change @ (self._ssp_filters @ fields)
        change[self._measured] -= fields[self._pair.same_sensor[self._measured]]
        ridge = Ridge(fields, change, self._passed, self._residual, self._whitener)
        matrix, regs = np.empty_like(self._passed), []
        for rows in self._groups:
            rebuilt = self._pair.same_sensor[rows[0]] < 0 and self._is_recorded(rows)
            least = MISSING_REG if rebuilt else LEAST_REG
            if self._reg == "auto":
                matrix[rows], reg = ridge.limited_rows(rows, least, self._limits(rows))
            else:
                reg = max(self._reg, least) if rebuilt else self._reg
                matrix[rows] = ridge.rows(rows, reg, share=1)
            regs += [] if rebuilt else [reg]
        return matrix, float(max(regs))

    def _is_recorded(self, rows: np.ndarray) -> bool:
        """Tell whether any outputs of these rows' type were themselves recorded."""
        pair = self._pair
        kinds = np.array(pair.destination.chantype)[pair.rows_out]
        return kinds[rows[0]] in kinds[self._measured]

    def _default_gain(self, rows: np.ndarray) -> float:
        """Return 1 for recorded sensors. New ones get less for a weaker signal."""
        if self._is_recorded(rows):
            return 1.0
        pair, brain = self._pair, np.s_[: self._expected.n_brain]
        after = np.mean(self._expected.destination[pair.rows_out[rows], brain] ** 2)
        before = np.mean(self._expected.source[pair.rows_in, brain] ** 2)
        return _GAIN_OF_NEW_SENSORS * min(1.0, float(np.sqrt(after / before)))

    def _limits(self, rows: np.ndarray) -> list[NoiseLimit]:
        """Limit white noise, and after SSS the sensors' noise as it came through."""
        gain = self._max_gain or self._default_gain(rows)
        limits, sss = [NoiseLimit(None, gain)], self._expected.sss
        if sss is not None and self._pair.same_sensor[rows[0]] >= 0:
            root = sss[self._pair.rows_in]
            # SSS itself doubles the magnetometers' noise, and we add nothing to that.
            so_far = np.linalg.norm(self._pairing[rows] @ root) / np.sqrt(len(rows))
            limits.append(NoiseLimit(root, gain * max(so_far, 1)))
        return limits

    def _set_up_room(self, room_cov: np.ndarray | None) -> None:
        """Leave the room's fields as they are, or for another array remove them."""
        pair = self._pair
        gradiometers = {"meggrad", "megplanar"} & set(pair.source.chantype)
        weights = np.repeat(_ROOM if gradiometers else _ROOM_FOR_MAGNETOMETERS, (3, 5))
        room = weights * np.hstack(scaled_room(pair.source, 2))
        self._room_in = self._expected.as_recorded(room)[pair.rows_in]
        if room_cov is not None:
            self._room_in = np.hstack([self._room_in, _loud_patterns(room_cov)])
        self._room_out = np.zeros((len(pair.rows_out), self._room_in.shape[1]))
        if not pair.same_device_and_grade or pair.motion is None:
            return
        # What a projector that is not kept takes of the room stays away.
        self._room_out = self._passed @ self._room_in
        rebuilt = pair.same_sensor < 0
        if rebuilt.any() and self._expected.sss is None:
            unmoved = pair.destination.transform(np.linalg.inv(pair.motion))
            room = (weights * np.hstack(scaled_room(unmoved, 2)))[pair.rows_out]
            removed = self._ssp_removed @ (
                self._ssp_filters @ self._room_in[:, : len(weights)]
            )
            self._room_out[rebuilt, : len(weights)] = (room - removed)[rebuilt]

    def _set_up_noise(self) -> None:
        """Whiten the noise that SSS leaves, and blind the fit to what SSP removes."""
        pair, size = self._pair, len(self._noise_in)
        vectors = proj_vectors(pair.projs, pair.names_fitted) / self._noise_in[:, None]
        lengths = np.linalg.norm(vectors, axis=0) + 1e-30
        self._ssp = vectors / lengths
        whitener = inverse = np.eye(size)
        if (sss := self._expected.sss) is not None:
            powers, axes = np.linalg.eigh(sss[pair.rows_in] @ sss[pair.rows_in].T)
            powers /= np.median(powers[powers > 1e-9 * powers[-1]])
            roots = np.sqrt(np.maximum(powers, _NOISE_OUTSIDE_SSS))
            whitener, inverse = (axes / roots).T, axes * roots
        whitened = whitener @ self._ssp
        self._ssp_filters = np.linalg.pinv(whitened, 1e-3) @ whitener
        if whitened.size:
            rest = null_space(whitened.T, 1e-3)
            whitener, inverse = rest.T @ whitener, inverse @ rest
        self._whitener = whitener if whitened.size or sss is not None else None
        self._residual = self._pairing @ inverse

        # What a kept projector would remove is left in place for it; the rest goes.
        outputs, stays = [np.empty((len(pair.names_out), 0))], []
        for proj in pair.projs:
            kept = find_proj(proj, pair.kept_projs)
            outputs.append(proj_vectors([kept or proj], pair.names_out))
            stays += [bool(kept)] * outputs[-1].shape[1]
        at_output = np.hstack(outputs) / self._noise_out[:, np.newaxis] / lengths
        left = at_output * np.array(stays, float)
        self._ssp_removed = at_output - left
        self._ssp_change = left - self._pairing @ self._ssp
        self._passed = self._pairing + self._ssp_change @ self._ssp_filters
        applied = [proj for proj in pair.kept_projs if proj["active"]]
        self._applied_out = proj_vectors(applied, pair.names_out)

    def _field_model(self, fields: np.ndarray, target: np.ndarray) -> FieldModel:
        """Return C = A A', the fit C (C + reg I)^-1, and the estimate of A from T."""
        covariance = fields @ fields.T + _SSP_POWER * self._ssp @ self._ssp.T
        fit = np.linalg.solve(covariance + _FIT_REG * np.eye(len(fields)), covariance)
        gram = target @ target.T
        change = target @ fields.T - gram @ self._pairing
        gram[np.diag_indices_from(gram)] += _FIT_REG
        back = self._pairing.T + np.linalg.solve(gram, change).T
        to_input = self._noise_in[:, np.newaxis]
        return FieldModel(
            covariance,
            to_input * fit / self._noise_in,
            to_input * back / self._noise_out,
        )

    def _to_physical(self, matrix: np.ndarray) -> np.ndarray:
        matrix = matrix * (self._noise_out[:, np.newaxis] / self._noise_in)
        return confine_change(matrix, self._pair.same_sensor, self._applied_out)


def _loud_patterns(room_cov: np.ndarray) -> np.ndarray:
    """Return the patterns that stand above an empty room's sensor noise, as columns."""
    powers, axes = np.linalg.eigh(room_cov)
    powers /= np.median(powers[powers > 1e-12 * powers[-1]])
    loud = powers > _LOUD
    return axes[:, loud] * np.sqrt(np.minimum(_SENSOR_NOISE * powers[loud], _SSP_POWER))
