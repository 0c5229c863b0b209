"""The grad/tra model of an MEG array."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import mne
import numpy as np

from .._geometry import metres_per_unit
from .._mne import validate_type
from .._names import find_names, require_names
from ..io._files import PathLike
from ..io._matlab import cell, read_struct
from . import _struct
from ._array import SensorArray
from ._info import at_position, coils_from_info, info_from_coils


@dataclass(frozen=True, eq=False, repr=False)
class Grad(SensorArray):
    """An MEG array: coils, channels, and the weights that join them.

    A channel reads ``tra`` times the field at the coils. Methods return new arrays.

    Parameters
    ----------
    label : list of str
        The channels' names, references included.
    coilpos, coilori : array, shape (n_coils, 3)
        Positions (m) and orientations of the integration points.
    tra : array, shape (n_channels, n_coils)
        Each coil's weight in each channel.
    chanpos, chanori : array, shape (n_channels, 3)
        The channels' positions (m) and orientations.
    chantype : list of str
        For each channel ``"megmag"``, ``"meggrad"`` (axial), ``"megplanar"`` (in T/m),
        ``"refmag"`` or ``"refgrad"``.
    coordsys : str | None
        The frame: ``"neuromag"`` (MNE's head frame), ``"ctf"``, ``"device"``, another
        of FieldTrip's names, or None if it is not known.
    info : mne.Info | None
        The recording that the array came from. Its ``dev_head_t`` follows the array.
    """

    label: list[str]
    coilpos: np.ndarray
    coilori: np.ndarray
    tra: np.ndarray
    chanpos: np.ndarray
    chanori: np.ndarray
    chantype: list[str]
    coordsys: str | None = None
    info: mne.Info | None = None
    _positions: ClassVar = ("coilpos", "chanpos")
    _directions: ClassVar = ("coilori", "chanori")

    def __post_init__(self) -> None:
        n_channels, n_coils = len(self.label), len(self.coilpos)
        self._check(
            coilpos=(n_coils, 3),
            coilori=(n_coils, 3),
            tra=(n_channels, n_coils),
            chanpos=(n_channels, 3),
            chanori=(n_channels, 3),
            chantype=(n_channels,),
        )
        for name in ("coilpos", "coilori", "tra"):
            if not np.isfinite(getattr(self, name)).all():
                raise ValueError(f"{name} holds NaN. Remove the sensors concerned.")

    @property
    def meg_label(self) -> list[str]:
        """The names of the channels that are not references."""
        pairs = zip(self.label, self.chantype, strict=True)
        return [name for name, kind in pairs if kind.startswith("meg")]

    @classmethod
    def from_info(
        cls, info: mne.Info, *, accuracy: str = "accurate", proj: bool = True
    ) -> Self:
        """Build the array of a recording from MNE's coil definitions.

        Parameters
        ----------
        info : mne.Info
            The recording. Its compensation goes into ``tra``. Its bad channels stay,
            unless they have no position.
        accuracy : "accurate" | "normal" | "point"
            How finely to integrate. ``mne.make_forward_solution`` uses the first.
        proj : bool
            Whether ``tra`` includes the SSP projectors that have been applied.

        Returns
        -------
        grad : Grad
            In the head frame, or without ``dev_head_t`` in the device frame.
        """
        validate_type(info, mne.Info, "info")
        return cls(**coils_from_info(info, accuracy, proj), info=info.copy())

    @classmethod
    def from_dict(cls, struct: Mapping[str, Any]) -> Self:
        """Build the array from FieldTrip's ``grad``, or its old ``pnt``/``ori`` form.

        Parameters
        ----------
        struct : dict
            As ``scipy.io.loadmat(..., simplify_cells=True)`` gives it.

        Returns
        -------
        grad : Grad
            In metres and T/m, with the axes that it came in. If it states neither its
            frame nor its system, they are inferred from the helmet where that is clear.
        """
        return cls(**_struct.grad_fields(struct))

    def to_dict(self, unit: str = "m") -> dict[str, Any]:
        struct = super().to_dict(unit)
        planar = np.array(self.chantype) == "megplanar"
        struct["tra"][planar] *= metres_per_unit(unit)
        units = [f"T/{unit}" if flag else "T" for flag in planar]
        return struct | {"chantype": cell(self.chantype), "chanunit": cell(units)}

    def transform(self, matrix: np.ndarray) -> Self:
        moved, info = super().transform(matrix), None
        # An Info can follow only as long as the array is in MNE's head frame.
        if self.info is not None and self.coordsys == "neuromag":
            info = at_position(self.info, matrix @ self.info["dev_head_t"]["trans"])
        return replace(moved, info=info)

    def to_info(self) -> mne.Info:
        """Describe the MEG channels to MNE, by the nearest coil types.

        Returns
        -------
        info : mne.Info
            In head coordinates. It has no references, balancing or montage.
        """
        grad = self.pick(self.meg_label).to_coordsys("neuromag")
        return info_from_coils(
            label=grad.label,
            chantype=grad.chantype,
            chanpos=grad.chanpos,
            chanori=grad.chanori,
            coilpos=grad.coilpos,
            coilori=grad.coilori,
            tra=grad.tra,
        )

    def pick(self, names: Sequence[str]) -> Self:
        """Select channels, and the coils that they use.

        Parameters
        ----------
        names : list of str
            The channels, in the order wanted. Spaces and CTF suffixes are ignored.

        Returns
        -------
        grad : Grad
            The selection.
        """
        rows = require_names(names, self.label, "the sensor array")
        tra = self.tra[rows]
        used = tra.any(axis=0)
        return replace(
            self,
            label=[self.label[row] for row in rows],
            chantype=[self.chantype[row] for row in rows],
            chanpos=self.chanpos[rows],
            chanori=self.chanori[rows],
            coilpos=self.coilpos[used],
            coilori=self.coilori[used],
            tra=tra if used.all() else tra[:, used],
        )

    def apply_montage(
        self,
        matrix: np.ndarray,
        names_in: Sequence[str],
        names_out: Sequence[str] | None = None,
        *,
        chantype: str | None = None,
    ) -> Self:
        """Follow a linear operation that was applied to the data.

        Parameters
        ----------
        matrix : array, shape (n_out, n_in)
            The operation: removing components, regressing references, and so on.
        names_in : list of str
            The channels that it reads.
        names_out : list of str | None
            The channels that it makes, by default those that it reads. They replace
            ``names_in``. A new name takes the weighted mean position of its inputs.
        chantype : str | None
            The type of the new channels, such as ``"megplanar"`` for synthetic
            gradients. By default, that of the input with the largest weight.

        Returns
        -------
        grad : Grad
            The new channels, then those that the operation did not read.
        """
        names_out = list(names_in if names_out is None else names_out)
        matrix = np.asarray(matrix, float)
        if matrix.shape != (len(names_out), len(names_in)):
            raise ValueError(
                f"The montage must be {len(names_out)} x {len(names_in)} (names_out x "
                f"names_in), but it has shape {matrix.shape}."
            )
        read = require_names(names_in, self.label, "the sensor array")
        known = find_names(names_out, self.label)
        rest = np.setdiff1d(np.arange(len(self.label)), np.r_[read, known])
        like = np.r_[np.where(known < 0, read[np.abs(matrix).argmax(1)], known), rest]
        chanpos, chantypes = self.chanpos[like], [self.chantype[row] for row in like]
        for row in np.flatnonzero((known < 0) & matrix.any(axis=1)):
            chanpos[row] = np.average(self.chanpos[read], 0, np.abs(matrix[row]))
            chantypes[row] = chantype or chantypes[row]
        return replace(
            self,
            label=names_out + [self.label[row] for row in rest],
            tra=np.vstack([matrix @ self.tra[read], self.tra[rest]]),
            chanpos=chanpos,
            chanori=self.chanori[like],
            chantype=chantypes,
        )

    def apply_ica(self, ica: mne.preprocessing.ICA) -> Self:
        """Follow the removal of the components in ``ica.exclude``.

        Parameters
        ----------
        ica : mne.preprocessing.ICA
            A decomposition of MEG channels.

        Returns
        -------
        grad : Grad
            The array that the cleaned data correspond to.
        """
        # ICA adds a mean back, so its response to zeros is subtracted.
        size, amplitude = len(ica.ch_names), 1e-12
        impulses = mne.EvokedArray(amplitude * np.eye(size, size + 1), ica.info)
        response = ica.apply(impulses, on_baseline="ignore", verbose=False).data
        matrix = (response[:, :-1] - response[:, -1:]) / amplitude
        return self.apply_montage(matrix, ica.ch_names)


def helmet(grad: Grad) -> np.ndarray:
    """Return the distinct places of the MEG channels."""
    places = grad.chanpos[np.char.startswith(grad.chantype, "meg")]
    return np.unique(places[np.isfinite(places).all(axis=1)].round(6), axis=0)


def read_grad(fname: PathLike) -> Grad:
    """Read FieldTrip's ``grad`` from a MAT file (v7 or v7.3).

    Parameters
    ----------
    fname : path-like
        A file with the structure itself, or with data that hold it.

    Returns
    -------
    grad : Grad
        The array, in SI units.
    """
    return Grad.from_dict(read_struct(fname, "grad", ("coilpos", "ori")))
