"""The patterns that the output is made of, where they are fewer than its channels.

Runs can be joined only if they share these patterns: else each adds its own few weak
dimensions to the whole, which a whitener blows up. So they depend on the destination
and the number of dimensions alone, never on where the source was or on its head shape.
"""

from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np

from ..._mne import unlocked
from ...forward._layer import DEFAULT_DIPOLES, make_source_layer
from ...forward._prior import DipoleFields
from ...forward._sss import sss_inner_basis, sss_record
from ...sensors._grad import helmet
from .._history import rank_before_ssp
from .._projectors import proj_vectors, ssp_basis
from ..arrays._maxwell import accurate_array, is_unchanged, sss_at_destination
from ..arrays._pair import ArrayPair
from ._estimate import NoiseLimit, limit_noise, solve_positive
from ._expected import ExpectedFields, room_columns
from ._solver import noise_levels, rows_by_type

# A channel that is rebuilt has nothing of its own to start from. This value predicts
# hidden channels of real recordings best, within a factor of three either way.
MISSING_REG = 1.5e-2
# For another array. More patterns than a helmet can predict displace fitted dipoles,
# and fewer lose the field's detail.
N_PATTERNS = 100
_SHALLOW = 0.002  # m under the typical skull: the patterns must suit larger heads too
# Sensors that were not recorded may get as much noise as those that move far.
GAIN_OF_NEW_SENSORS = 1.96
_LEFT_FOR_MOVING = 0.8  # of that limit goes to rebuilding a whole type of channel
# Factors on the eyes and the heart, where few patterns are left to tell them from the
# brain (after SSS), or where no field of theirs was recorded to start from.
WEAK_BODY = (0.3, 0.1)
SSP_POWER = 1e3  # what a projector removes may hold anything
_MOST_UNUSED = 0.1  # of the fitted channels, which may have no place in the output
# Multipoles are fitted with weights of this power of each channel's nominal noise. At 0
# the magnetometers decide, and at 1 the gradiometers; in between both fields are kept.
_GRADIOMETER_WEIGHT = 0.3


class Subspace(NamedTuple):
    """The output is ``basis`` times coordinates, in units of nominal noise.

    The coordinates of a field are its ``rows``, times ``filters`` if there are any.
    """

    rows: np.ndarray
    filters: np.ndarray | None = None
    basis: np.ndarray | None = None  # None if the rows are all the channels
    sss: dict | None = None  # the ``sss_info`` that describes the basis, if one does

    def coordinates(self, fields: np.ndarray) -> np.ndarray:
        """Return the coordinates of each column."""
        own = fields[self.rows]
        return own if self.filters is None else self.filters @ own

    def channels(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the field at every output channel, for each column."""
        return coordinates if self.basis is None else self.basis @ coordinates


def output_subspace(
    pair: ArrayPair, max_gain: float | None, *, moving: bool
) -> Subspace:
    """Choose the patterns of a pair's output.

    On the same array these are the recorded channels themselves, or after SSS the
    multipoles. On another, they are the brain's strongest patterns there.
    """
    measured = np.flatnonzero(pair.same_sensor >= 0)
    n_meg, n_fitted = len(pair.destination.meg_label), len(pair.rows_in)
    is_whole = len(measured) == len(pair.rows_out)
    if sss_record(pair.source.info) and len(measured) > _input_rank(pair, kept=True):
        if is_whole and not moving and is_unchanged(pair.source, pair.destination):
            return Subspace(measured)
        return _multipoles(pair, measured)
    if is_whole:
        return Subspace(measured)
    if len(measured) >= min(n_meg, (1 - _MOST_UNUSED) * n_fitted):
        return _with_rebuilt(
            pair, measured, min(max_gain or np.inf, GAIN_OF_NEW_SENSORS)
        )
    return _strongest_patterns(pair, min(N_PATTERNS, _input_rank(pair, kept=False)))


def missing_types(pair: ArrayPair) -> list[np.ndarray]:
    """Return the outputs of each type of MEG channel that has no recorded sensor."""
    types = rows_by_type(pair, np.arange(len(pair.destination.meg_label)))
    return [rows for rows in types if (pair.same_sensor[rows] < 0).all()]


def _input_rank(pair: ArrayPair, *, kept: bool) -> int:
    """Count the input's dimensions, with or without those of the kept projectors."""
    info, size = pair.source.info, len(pair.rows_in)
    lost, stay = (
        ssp_basis(proj_vectors(projs, pair.names_fitted)).shape[1]
        for projs in (pair.projs, pair.kept_projs)
    )
    limit = None if info is None else rank_before_ssp(info["proc_history"], lost)
    return min(size, limit or size) - lost + kept * stay


def _with_rebuilt(pair: ArrayPair, measured: np.ndarray, gain: float) -> Subspace:
    """Interpolate the other channels from the measured ones, at the destination."""
    noise = noise_levels(pair)[1][:, np.newaxis]
    ssp = proj_vectors(pair.kept_projs, pair.names_out) / noise
    ssp /= np.linalg.norm(ssp, axis=0) + 1e-30
    fields = [_standard_fields(pair, for_patterns=False), np.sqrt(SSP_POWER) * ssp]
    if pair.same_device_and_grade:
        fields.append(room_columns(pair.destination)[pair.rows_out])
    columns = np.hstack(fields)
    covariance = columns @ columns.T
    gram, identity = covariance[np.ix_(measured, measured)], np.eye(len(measured))

    def weights_for(caution: float) -> np.ndarray:
        reg = caution * MISSING_REG
        return solve_positive(gram + reg * identity, covariance[measured]).T

    limits = [NoiseLimit(rows, _LEFT_FOR_MOVING * gain) for rows in missing_types(pair)]
    basis = limit_noise(weights_for, limits, by_rows=True)[0]
    basis[measured] = identity
    # A projector's vector is completed exactly, so that the projector still removes it.
    seen = ssp[:, np.linalg.norm(ssp[measured], axis=0) > 0.5]
    basis += (seen - basis @ seen[measured]) @ np.linalg.pinv(seen[measured], 1e-3)
    return Subspace(measured, None, basis)


def _strongest_patterns(pair: ArrayPair, count: int) -> Subspace:
    """Project orthogonally in SI units, as MNE's whitener does to a forward model."""
    meg = np.arange(len(pair.destination.meg_label))
    noise = noise_levels(pair)[1][meg]
    weights = noise / noise.max()
    fields = _standard_fields(pair, for_patterns=True)
    weighted = weights[:, np.newaxis] * fields[meg]
    powers, axes = np.linalg.eigh(weighted @ weighted.T)
    count = min(count, int(np.sum(powers > 1e-12 * powers[-1])))
    filters = axes[:, -count:].T * weights
    # The regression on their coordinates is the patterns, and covers references too.
    return Subspace(meg, filters, fields @ (filters @ fields[meg]).T / powers[-count:])


def _multipoles(pair: ArrayPair, measured: np.ndarray) -> Subspace:
    """Use the basis that Maxwell filtering has at the destination."""
    array = accurate_array(pair.destination)
    record = sss_at_destination(pair.source.info, array, _input_rank(pair, kept=True))
    noise = noise_levels(pair)[1][:, np.newaxis]
    basis = sss_inner_basis(array, record)[pair.rows_out] / noise
    basis /= np.linalg.norm(basis, axis=0)
    weights = (noise[measured] / noise.min()) ** _GRADIOMETER_WEIGHT
    filters = np.linalg.pinv(weights * basis[measured]) * weights.T
    return Subspace(measured, filters, basis, record["max_info"]["sss_info"])


@mne.verbose
def _standard_fields(
    pair: ArrayPair, *, for_patterns: bool, verbose: bool = False
) -> np.ndarray:
    """Return the fields of a typical head at the destination, whoever was recorded."""
    grad = pair.destination
    if grad.info is not None:
        info = grad.info.copy()
        with unlocked(info):
            info.update(dig=None, proc_history=[])
        grad = replace(grad, info=info)
    layer = make_source_layer(
        grad,
        helmet(grad),
        bem=None,
        trans=None,
        headshape=None,
        inward_shift=_SHALLOW if for_patterns else None,
        n_dipoles=DEFAULT_DIPOLES,
        like_fieldtrip=False,
    )
    expected = ExpectedFields(grad, grad, layer, DipoleFields(layer))
    weights = expected.column_weights(WEAK_BODY if for_patterns else (1, 1))
    if not pair.same_device_and_grade:
        weights[-expected.n_heart :] = 0
    return expected.source[pair.rows_out] * weights
