"""What MEG, EEG and NIRS arrays have in common."""

from collections import Counter
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from mne.transforms import apply_trans

from .._geometry import axes_transform, check_rigid, metres_per_unit
from .._names import list_names
from ..io._files import PathLike
from ..io._matlab import cell, write_mat


class SensorArray:
    """The base of frozen dataclasses whose channels are ``tra`` times their sensors."""

    label: list[str]
    tra: np.ndarray
    coordsys: str | None
    _positions: ClassVar[tuple[str, ...]]
    _directions: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} | {len(self.label)} channels from "
            f"{self.tra.shape[1]} points, {self.coordsys or 'unknown'} frame>"
        )

    def transform(self, matrix: np.ndarray) -> Self:
        """Move the array rigidly.

        Parameters
        ----------
        matrix : array, shape (4, 4)
            The movement, in metres.

        Returns
        -------
        array : Grad | Elec | Opto
            The moved array.
        """
        matrix = check_rigid(matrix, "The movement")
        turn = matrix[:3, :3]
        return self._replace(
            **{
                name: apply_trans(matrix, getattr(self, name))
                for name in self._positions
            },
            **{name: getattr(self, name) @ turn.T for name in self._directions},
        )

    def to_coordsys(self, coordsys: str) -> Self:
        """Swap between CTF and Neuromag axes; :doc:`/frames` says how exact that is.

        Parameters
        ----------
        coordsys : "ctf" | "neuromag"
            The new axes. An array in an unknown frame is taken to have them already.

        Returns
        -------
        array : Grad | Elec | Opto
            The array in the new axes.
        """
        if coordsys == self.coordsys:
            return self
        swap = axes_transform(self.coordsys or coordsys, coordsys)
        return self._replace(coordsys=coordsys).transform(swap)

    def to_dict(self, unit: str = "m") -> dict[str, Any]:
        """Return FieldTrip's structure.

        Parameters
        ----------
        unit : "m" | "dm" | "cm" | "mm"
            The length unit, of planar gradiometers too.

        Returns
        -------
        struct : dict
            Ready for ``scipy.io.savemat``.
        """
        scale = metres_per_unit(unit)
        struct = {name: getattr(self, name) / scale for name in self._positions}
        struct |= {
            name: getattr(self, name).copy() for name in (*self._directions, "tra")
        }
        struct |= {"label": cell(self.label), "unit": unit}
        return struct | ({"coordsys": self.coordsys} if self.coordsys else {})

    def save(
        self, fname: PathLike, *, unit: str = "m", overwrite: bool = False
    ) -> None:
        """Write a MAT file whose one variable is ``grad``, ``elec`` or ``opto``.

        Parameters
        ----------
        fname : path-like
            The file.
        unit : "m" | "dm" | "cm" | "mm"
            The length unit.
        overwrite : bool
            Whether to replace an existing file.
        """
        name = type(self).__name__.lower()
        write_mat(fname, {name: self.to_dict(unit)}, overwrite=overwrite)

    def _replace(self, **changes: object) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def _check(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            if (actual := np.shape(getattr(self, name))) != shape:
                raise ValueError(f"{name} must have shape {shape}, but has {actual}.")
        if repeated := [name for name, n in Counter(self.label).items() if n > 1]:
            raise ValueError(
                f"Channel names repeat: {list_names(repeated)}. Rename them."
            )
