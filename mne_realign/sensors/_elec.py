"""FieldTrip's descriptions of electrodes and optodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._geometry import extent
from ..io._files import PathLike
from ..io._matlab import cell, read_struct
from . import _struct
from ._array import SensorArray


@dataclass(frozen=True, eq=False, repr=False)
class Elec(SensorArray):
    """An EEG array: electrodes, channels, and the weights that join them.

    Parameters
    ----------
    label : list of str
        The channels' names.
    elecpos : array, shape (n_electrodes, 3)
        The electrodes' positions, in metres.
    tra : array, shape (n_channels, n_electrodes)
        Each electrode's weight in each channel, the reference included.
    chanpos : array, shape (n_channels, 3)
        The channels' positions, for plots.
    coordsys : str | None
        FieldTrip's name for the frame.
    """

    label: list[str]
    elecpos: np.ndarray
    tra: np.ndarray
    chanpos: np.ndarray
    coordsys: str | None = None
    _positions: ClassVar = ("elecpos", "chanpos")

    def __post_init__(self) -> None:
        n_channels, n_sensors = len(self.label), len(self.elecpos)
        self._check(
            elecpos=(n_sensors, 3), tra=(n_channels, n_sensors), chanpos=(n_channels, 3)
        )

    @classmethod
    def from_dict(cls, struct: Mapping[str, Any]) -> Self:
        """Build the array from FieldTrip's ``elec``, or its old ``pnt`` form.

        Parameters
        ----------
        struct : dict
            The structure. Without ``tra``, it has an average reference.

        Returns
        -------
        elec : Elec
            In metres, with the axes that it came in.
        """
        positions = _struct.matrix(_struct.field(struct, "elecpos", "pnt"))
        count = len(positions)
        tra = _struct.matrix(struct.get("tra", np.eye(count) - 1 / count), count)
        return cls(**_shared_fields(struct, "elecpos", positions, tra))


@dataclass(frozen=True, eq=False, repr=False)
class Opto(SensorArray):
    """A NIRS array: optodes, and the channels that pairs of them form.

    Parameters
    ----------
    label : list of str
        The channels' names.
    optopos : array, shape (n_optodes, 3)
        The optodes' positions, in metres.
    tra : array, shape (n_channels, n_optodes)
        Which optodes form each channel.
    chanpos : array, shape (n_channels, 3)
        The channels' positions.
    coordsys : str | None
        FieldTrip's name for the frame.
    optolabel, optotype : list of str | None
        Each optode's name, and whether it is a transmitter or a receiver.
    wavelength, laserstrength : array, shape (n_wavelengths,) | None
        As FieldTrip states them.
    transmits : array, shape (n_optodes, n_wavelengths) | None
        Which optode emits which wavelength.
    """

    label: list[str]
    optopos: np.ndarray
    tra: np.ndarray
    chanpos: np.ndarray
    coordsys: str | None = None
    optolabel: list[str] | None = None
    optotype: list[str] | None = None
    wavelength: np.ndarray | None = None
    laserstrength: np.ndarray | None = None
    transmits: np.ndarray | None = None
    _positions: ClassVar = ("optopos", "chanpos")

    def __post_init__(self) -> None:
        n_channels, n_sensors = len(self.label), len(self.optopos)
        self._check(
            optopos=(n_sensors, 3), tra=(n_channels, n_sensors), chanpos=(n_channels, 3)
        )

    @classmethod
    def from_dict(cls, struct: Mapping[str, Any]) -> Self:
        """Build the array from FieldTrip's ``opto``.

        Parameters
        ----------
        struct : dict
            The structure.

        Returns
        -------
        opto : Opto
            In metres, with the axes that it came in.
        """
        positions = _struct.matrix(_struct.field(struct, "optopos", "fiberpos"))
        tra = _struct.matrix(
            _struct.field(struct, "tra", "transceiver"), len(positions)
        )
        fields = _shared_fields(struct, "optopos", positions, tra)
        for name in struct.keys() & {"optolabel", "optotype"}:
            fields[name] = _struct.strings(struct[name])
        for name in struct.keys() & {"wavelength", "laserstrength"}:
            fields[name] = np.ravel(struct[name]).astype(float)
        if "transmits" in struct:
            fields["transmits"] = (
                np.reshape(struct["transmits"], (len(positions), -1)) != 0
            )
        return cls(**fields)

    def to_dict(self, unit: str = "m") -> dict[str, Any]:
        struct = super().to_dict(unit)
        for name in (
            "optolabel",
            "optotype",
            "wavelength",
            "laserstrength",
            "transmits",
        ):
            if (value := getattr(self, name)) is not None:
                struct[name] = cell(value) if isinstance(value, list) else value
        return struct


def read_elec(fname: PathLike) -> Elec:
    """Read FieldTrip's ``elec`` from a MAT file (v7 or v7.3).

    Parameters
    ----------
    fname : path-like
        A file with the structure itself, or with data that hold it.

    Returns
    -------
    elec : Elec
        The array, in metres.
    """
    return Elec.from_dict(read_struct(fname, "elec", ("elecpos", "pnt")))


def read_opto(fname: PathLike) -> Opto:
    """Read FieldTrip's ``opto`` from a MAT file (v7 or v7.3).

    Parameters
    ----------
    fname : path-like
        A file with the structure itself, or with data that hold it.

    Returns
    -------
    opto : Opto
        The array, in metres.
    """
    return Opto.from_dict(read_struct(fname, "opto", ("optopos", "fiberpos")))


def _shared_fields(
    struct: Mapping[str, Any], name: str, positions: np.ndarray, tra: np.ndarray
) -> dict[str, Any]:
    if tra.shape[1] != len(positions):
        raise ValueError(
            f"tra has {tra.shape[1]} columns for {len(positions)} sensors."
        )
    scale = _struct.length_scale(struct, extent(positions))
    if "chanpos" in struct:
        chanpos = _struct.matrix(struct["chanpos"])
    else:  # amid the sensors that weigh most
        main = np.abs(tra) >= 0.5 * np.abs(tra).max(axis=1, keepdims=True)
        chanpos = main @ positions / main.sum(axis=1, keepdims=True)
    return {
        "label": _struct.strings(_struct.field(struct, "label")),
        name: positions * scale,
        "tra": tra,
        "chanpos": chanpos * scale,
        "coordsys": _struct.text(struct, "coordsys"),
    }
