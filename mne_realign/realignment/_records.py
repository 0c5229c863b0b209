"""What an operator is made of: a matrix, and six small records about it."""

from dataclasses import dataclass, field
from functools import cached_property

import mne
import numpy as np

from .arrays.heads._frame import HeadFrame


@dataclass(frozen=True, eq=False)
class Inputs:
    """The channels that an operator reads, and the state that it expects them in."""

    names: list[str]
    fitted: np.ndarray  # for each name, whether it is used; bad channels are not
    noise: np.ndarray  # the nominal noise of each fitted channel
    ssp: np.ndarray  # (n_fitted, n_vectors): the projectors that the operator knows
    all_names: list[str]  # every sensor of the source, references included
    position: np.ndarray | None  # dev_head_t; a FieldTrip array has none
    grade: int | None  # of compensation; None for a FieldTrip array
    # (n_fitted, 6): places and normals in the head frame. Version 1 files lack them.
    locations: np.ndarray | None

    @cached_property
    def fitted_names(self) -> list[str]:
        """The names of the channels that are used."""
        return [self.names[index] for index in np.flatnonzero(self.fitted)]

    def select_fitted(self, data: np.ndarray) -> np.ndarray:
        """Drop the bad channels' rows, whose NaN would survive a weight of zero."""
        data = np.asarray(data)
        if data.ndim < 2 or data.shape[-2] != len(self.names):
            raise ValueError(
                f"The data have shape {data.shape}, but the operator needs "
                f"{len(self.names)} channels by times. With apply_function, pass "
                "picks=op.ch_names_in and channel_wise=False."
            )
        return data if self.fitted.all() else data[..., self.fitted, :]


@dataclass(frozen=True, eq=False)
class Outputs:
    """The channels that an operator computes."""

    names: list[str]
    info: mne.Info  # the source's, as it is after realignment
    noise: np.ndarray  # the nominal noise of each
    same_sensor: np.ndarray  # the fitted input that is the same sensor, or -1
    same_device: bool
    described: bool  # whether MNE could rebuild the destination's ``tra`` from info

    @cached_property
    def types(self) -> np.ndarray:
        """MNE's type of each channel: "mag", "grad" or "ref_meg"."""
        return np.array(self.info.get_channel_types(self.names))


@dataclass(frozen=True, eq=False)
class FieldModel:
    """What the model expects of the fitted channels, for checks and interpolation."""

    covariance: np.ndarray  # in units of nominal noise, with a mean diagonal near 1
    fit: np.ndarray  # from the input to the part of it that the model explains
    back: np.ndarray  # from the output back to the input


@dataclass(frozen=True, eq=False)
class Geometry:
    """Points in the source's head frame, for pictures."""

    coordsys: str
    dipoles: np.ndarray
    sensors_in: np.ndarray
    sensors_out: np.ndarray
    scalp_rr: np.ndarray
    scalp_tris: np.ndarray


@dataclass(frozen=True)
class Summary:
    """The numbers that describe an operator; ``Realignment`` documents each."""

    method: str
    reg: float
    rank: int
    expected_error: float
    distance: float
    angle: float
    denoised: bool = False
    screened: bool = False  # whether data were searched for suspect channels
    suspects: tuple[str, ...] = ()
    shrinks: bool = False  # whether weak patterns no longer match MNE's forward model
    doubts: list[str] = field(default_factory=list)  # why the result may be wrong


@dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """The matrix from ``inputs`` to ``outputs``, with zero columns for bad channels."""

    matrix: np.ndarray
    inputs: Inputs
    outputs: Outputs
    model: FieldModel
    geometry: Geometry
    summary: Summary
    head_frame: HeadFrame  # from the source's, which the inputs are in, to the output's


def fitted_matrix(op: Operator) -> np.ndarray:
    """Return the operator's matrix without the columns of bad channels."""
    return op.matrix[:, op.inputs.fitted]


def channel_gains(op: Operator, matrix: np.ndarray) -> np.ndarray:
    """Return the factor on white sensor noise at each output of a fitted matrix."""
    return np.sqrt(matrix**2 @ op.inputs.noise**2) / op.outputs.noise


def gains_by_type(op: Operator, gains: np.ndarray) -> dict[str, float]:
    """Return the RMS of the outputs' noise gains over each type of MEG channel."""
    types = op.outputs.types
    return {
        kind: float(np.sqrt(np.mean(gains[types == kind] ** 2)))
        for kind in ("mag", "grad")
        if kind in types
    }
