"""The default method: a regularised estimate of the change that the movement makes.

All fields here are in units of each channel's nominal noise, in which the brain has a
mean power of 1. :doc:`/method` explains the whole.
"""

from collections.abc import Callable

import numpy as np
from mne.transforms import apply_trans

from .._options import Options
from .._projectors import confine_change, find_proj, proj_vectors
from .._records import FieldModel
from ..arrays._pair import ArrayPair
from ._estimate import (
    Moments,
    NoiseLimit,
    balanced_estimate,
    limit_noise,
    solve_positive,
)
from ._expected import NO_MOTION, ExpectedFields, room_columns
from ._solver import Solution, noise_levels, pairing, rows_by_type
from ._subspace import (
    GAIN_OF_NEW_SENSORS,
    SSP_POWER,
    WEAK_BODY,
    Subspace,
    missing_types,
)

# What real recordings hold beside the model's fields, over the brain's power at a
# typical channel. With less, a small move amplifies it; with more, detail stays behind.
_UNMODELLED = 3e-3
# The default limit on the noise gain, at two distances of the brain's centre in metres.
# It stays 2 % under 1.25 and 2, as the types' nominal noise is no better known.
_DISTANCES, _GAINS = (0.013, 0.017), (1.225, 1.96)
# The share of the limit that is left for passing on what the model cannot explain.
_RESIDUAL_SHARE = 0.6
_SINGLE_RANGE = 5e4  # a channel's power over reg, up to which single precision serves
_FIT_REG = 1e-4  # what counts as explained: patterns above 1 % of the field
# SSS's own loss is restored in full once a movement changes the fields by this share,
# about 10 mm. Below that it fades out: a small move must change real data little.
_RESTORING_CHANGE = 0.3
_NOISE_OUTSIDE_SSS = 0.1  # of the typical power: unknown there, rather than zero
_SENSOR_NOISE = 3e-3  # an empty room's typical power, over the brain's
_LOUD = 3  # times that; chance alone gives up to 2.5 in a short recording


class RegularizedSolver:
    """Solve for one destination, from the source array at any position.

    The input is ``x = A q + n``, and the output should be ``y = T q + b H n``: the
    dipoles q move with the head, and a share b of the noise n stays with its sensor.
    ``room_cov`` is the empty room's covariance on the fitted channels, in their noise.
    """

    quick = False  # allows single precision, which rounds a matrix by about 0.1 %

    def __init__(
        self,
        pair: ArrayPair,
        expected: ExpectedFields,
        subspace: Subspace,
        options: Options,
        room_cov: np.ndarray | None,
    ) -> None:
        self._pair, self._expected, self._subspace = pair, expected, subspace
        self._reg, self._max_gain = options.reg, options.max_noise_gain
        self._noise_in, self._noise_out = noise_levels(pair)
        self._pairing = pairing(pair)
        self._measured = np.flatnonzero(pair.same_sensor >= 0)
        # A type that is rebuilt from others ties their limits to its own.
        rebuilt = missing_types(pair) if subspace.filters is None else []
        self._types = rows_by_type(pair, subspace.rows) + rebuilt
        self._by_rows = subspace.filters is None and not rebuilt
        self._passed = subspace.coordinates(self._pairing)
        noise = self._noise_covariance()
        passed_noise = self._passed @ noise
        self._noise = noise, passed_noise, passed_noise @ self._passed.T
        brain = expected.source[pair.rows_in, : expected.n_brain]
        self._least_reg = _UNMODELLED * float(np.median(np.sum(brain**2, axis=1)))
        self._set_up_projectors()
        self._set_up_room(room_cov)

    def solve(self) -> Solution:
        """Return the operator, with what it takes to verify it."""
        fields, target = self._fields(NO_MOTION)
        matrix, reg = self._estimate(fields, target, NO_MOTION)
        brain = np.s_[:, : self._expected.n_brain]
        error = np.linalg.norm(matrix @ fields[brain] - target[brain])
        return Solution(
            self._to_physical(matrix),
            self._field_model(fields, target),
            float(error / np.linalg.norm(target[brain])),
            reg,
            self._subspace.sss,
        )

    def matrix(self, motion: np.ndarray) -> np.ndarray:
        """Return the matrix alone, with the source array moved."""
        return self._to_physical(self._estimate(*self._fields(motion), motion)[0])

    def field_model(self) -> FieldModel:
        """Return the model for checking data, without solving for the operator."""
        return self._field_model(*self._fields(NO_MOTION))

    def _fields(self, motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A and T: the fields as the input holds them, and as wanted."""
        pair, expected = self._pair, self._expected
        true = expected.source_at(motion)
        fields = expected.as_recorded(true)[pair.rows_in]
        target = expected.destination[pair.rows_out]
        if not pair.same_device_and_grade:
            target[:, -expected.n_heart :] = 0  # one array may reject what another sees
        if expected.sss is not None and self._measured.size:
            rows, columns = self._measured, pair.same_sensor[self._measured]
            true = true[pair.rows_in[columns]]
            change = np.linalg.norm(target[rows] - true) / np.linalg.norm(true)
            # What SSS took of the eyes and the heart is not wanted back.
            unrestored = np.ones(true.shape[1])
            unrestored[: expected.n_brain] = max(1 - change / _RESTORING_CHANGE, 0)
            target[rows] -= unrestored * (true - fields[columns])
        if expected.sss is not None or not pair.same_device_and_grade:
            weights = expected.column_weights(WEAK_BODY)
            fields, target = fields * weights, target * weights
        return (
            np.hstack([fields, self._room_in, np.sqrt(SSP_POWER) * self._ssp_in]),
            np.hstack([target, self._room_out, np.sqrt(SSP_POWER) * self._ssp_out]),
        )

    def _estimate(
        self, fields: np.ndarray, target: np.ndarray, motion: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the operator, and the largest reg that a type of channel needed."""
        matrix_for = self._estimator(fields, target)
        if self._reg != "auto":
            return self._subspace.channels(matrix_for(self._reg, 1)), self._reg
        limits = [x for rows in self._types for x in self._limits(rows, motion)]
        least_share = min(1, _RESIDUAL_SHARE * min(limit.level for limit in limits))
        by_rows, subspace = self._by_rows, self._subspace

        def cautious(factor: float) -> np.ndarray:
            # If noise costs a Lagrange multiplier l, the best operator has reg = e + l
            # and b = e / (e + l), where e is the power of what is not modelled.
            matrix = matrix_for(factor * self._least_reg, max(1 / factor, least_share))
            return subspace.channels(matrix)

        matrix, factor = limit_noise(cautious, limits, by_rows=by_rows)
        if by_rows:  # rebuilt channels follow the others
            matrix = subspace.channels(subspace.coordinates(matrix))
        return matrix, factor * self._least_reg

    def _estimator(
        self, fields: np.ndarray, target: np.ndarray
    ) -> Callable[[float, float], np.ndarray]:
        """Return the operator into the subspace, as a function of reg and b."""
        passed, (noise, passed_noise, output_noise) = self._passed, self._noise
        wanted = change = self._subspace.coordinates(target)
        if self._subspace.filters is None:
            change = wanted - fields[self._pair.same_sensor[self._measured]]
        elif self._measured.size:
            change = wanted - passed @ fields
        quick = self.quick and self._reg == "auto" and self._subspace.filters is None
        strongest = np.einsum("cj,cj->c", fields, fields).max()
        if quick and strongest < _SINGLE_RANGE * self._least_reg:
            fields, change, wanted, passed, noise, passed_noise, output_noise = (
                x.astype(np.float32)
                for x in (fields, change, wanted, passed, *self._noise)
            )
        xx, dx, dd = fields @ fields.T, change @ fields.T, change @ change.T
        yy = wanted @ wanted.T
        yy[np.diag_indices_from(yy)] *= 1 + 1e-12  # against rounding
        ssp_out = self._subspace.coordinates(self._ssp_out)

        def matrix_for(reg: float, share: float) -> np.ndarray:
            reg, share = float(reg), float(share)  # which keep the arrays' precision
            moments = Moments(
                xx + reg * noise,
                dx + (share - 1) * reg * passed_noise,
                dd + (share - 1) ** 2 * reg * output_noise,
                yy + share**2 * reg * output_noise,
            )
            matrix = balanced_estimate(moments, passed)
            # The projectors' vectors are strong in the model, and this makes it exact.
            return matrix + (ssp_out - matrix @ self._ssp_in) @ self._ssp_filters

        return matrix_for

    def _default_gain(self, rows: np.ndarray, motion: np.ndarray) -> float:
        """Allow more for a longer move, and to new sensors less for a weaker signal."""
        pair, expected = self._pair, self._expected
        if pair.motion is not None and (pair.same_sensor[rows] >= 0).any():
            center = expected.center
            moved = apply_trans(pair.motion @ np.linalg.inv(motion), center)
            return float(np.interp(np.linalg.norm(moved - center), _DISTANCES, _GAINS))
        brain = np.s_[: expected.n_brain]
        after = np.mean(expected.destination[pair.rows_out[rows], brain] ** 2)
        before = np.mean(expected.source[pair.rows_in, brain] ** 2)
        return GAIN_OF_NEW_SENSORS * min(1.0, float(np.sqrt(after / before)))

    def _limits(self, rows: np.ndarray, motion: np.ndarray) -> list[NoiseLimit]:
        """Limit white noise, and after SSS the sensors' noise as it came through."""
        gain = self._max_gain or self._default_gain(rows, motion)
        limits, sss = [NoiseLimit(rows, gain)], self._expected.sss
        if sss is not None and self._measured.size:
            root = sss[self._pair.rows_in]
            # SSS itself doubles the magnetometers' noise, which is not our doing.
            so_far = np.linalg.norm(self._pairing[rows] @ root) / np.sqrt(len(rows))
            limits.append(NoiseLimit(rows, gain * max(so_far, 1), root))
        return limits

    def _noise_covariance(self) -> np.ndarray:
        """Return the shape of the input's noise: white, or as SSS has coloured it."""
        rows, sss = self._pair.rows_in, self._expected.sss
        if sss is None:
            return np.eye(len(rows))
        powers, axes = np.linalg.eigh(sss[rows] @ sss[rows].T)
        powers /= np.median(powers[powers > 1e-9 * powers[-1]])
        return axes * np.maximum(powers, _NOISE_OUTSIDE_SSS) @ axes.T

    def _set_up_projectors(self) -> None:
        """Leave in place what a kept projector would remove, and remove the rest."""
        pair = self._pair
        vectors = proj_vectors(pair.projs, pair.names_fitted) / self._noise_in[:, None]
        outputs = [np.empty((len(pair.names_out), 0))]
        for proj in pair.projs:
            kept = find_proj(proj, pair.kept_projs)
            outputs.append(bool(kept) * proj_vectors([kept or proj], pair.names_out))
        lengths = np.linalg.norm(vectors, axis=0) + 1e-30
        self._ssp_in = vectors / lengths
        self._ssp_out = np.hstack(outputs) / self._noise_out[:, np.newaxis] / lengths
        self._ssp_filters = np.linalg.pinv(self._ssp_in, 1e-3)
        applied = [proj for proj in pair.kept_projs if proj["active"]]
        self._applied_out = proj_vectors(applied, pair.names_out)

    def _set_up_room(self, room_cov: np.ndarray | None) -> None:
        """Leave interference as it is, or for another array remove it."""
        pair = self._pair
        room = self._expected.as_recorded(room_columns(pair.source))[pair.rows_in]
        if room_cov is not None:
            room = np.hstack([room, _loud_patterns(room_cov)])
        # What lies along a projector's vectors shares their fate.
        self._room_in = room - self._ssp_in @ (self._ssp_filters @ room)
        self._room_out = pair.same_device_and_grade * self._pairing @ self._room_in

    def _field_model(self, fields: np.ndarray, target: np.ndarray) -> FieldModel:
        """Return C = A A', the fit C (C + reg I)^-1, and the estimate of A from T."""
        covariance = fields @ fields.T
        fit = solve_positive(covariance + _FIT_REG * np.eye(len(fields)), covariance)
        gram = target @ target.T
        change = target @ fields.T - gram @ self._pairing
        gram[np.diag_indices_from(gram)] += _FIT_REG
        back = self._pairing.T + solve_positive(gram, change).T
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
    return axes[:, loud] * np.sqrt(np.minimum(_SENSOR_NOISE * powers[loud], SSP_POWER))
