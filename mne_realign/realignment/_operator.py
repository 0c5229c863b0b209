"""The realignment operator."""

from __future__ import annotations

from typing import TYPE_CHECKING

import mne
import numpy as np

from .._typing import Instance, OnMismatch, Realignable, Verbose
from ..io._files import PathLike
from ._records import Operator, channel_gains, fitted_matrix, gains_by_type
from ._storage import to_entries, write_archive
from ._verify import Residuals, residuals
from .output._apply import apply_matrix

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Realignment(Operator):
    """A linear map from MEG channels at one head position to those at another.

    Get one from :func:`make_realignment` or :func:`read_realignment`. Calling it on an
    array of ``ch_names_in`` by times returns ``ch_names_out`` by times, which suits
    ``apply_function(op, picks=op.ch_names_in, channel_wise=False)``.

    Attributes
    ----------
    matrix : array, shape (n_out, n_in)
        The map, in the channels' own units. Bad channels have columns of zeros.
    inputs, outputs, model, geometry, summary, head_frame : object
        The records behind the properties below. Their contents are private.
    """

    matrix: np.ndarray

    def __repr__(self) -> str:
        moved = "another array"
        if self.outputs.same_device:
            moved = f"{1e3 * self.distance:.1f} mm and {np.degrees(self.angle):.1f}°"
        return (
            f"<Realignment | {self.method}, {len(self.ch_names_in)} → "
            f"{len(self.ch_names_out)} channels, {moved}, rank {self.rank}, noise gain "
            f"{self.noise_gain:.2f}>"
        )

    @property
    def ch_names_in(self) -> list[str]:
        """The channels of the matrix's columns."""
        return self.inputs.names

    @property
    def ch_names_out(self) -> list[str]:
        """The channels of the matrix's rows."""
        return self.outputs.names

    @property
    def info(self) -> mne.Info:
        """The source's Info as it is after realignment."""
        return self.outputs.info

    @property
    def method(self) -> str:
        """``"regularized"`` or ``"knosche"``."""
        return self.summary.method

    @property
    def reg(self) -> float:
        """The regularisation, or the prune ratio."""
        return self.summary.reg

    @property
    def rank(self) -> int:
        """The rank of the output's MEG channels, given SSP, SSS and bad channels."""
        return self.summary.rank

    @property
    def expected_error(self) -> float:
        """The relative error that the model expects on noise-free brain signals."""
        return self.summary.expected_error

    @property
    def distance(self) -> float:
        """How far the middle of the head moves, in metres; NaN between arrays."""
        return self.summary.distance

    @property
    def angle(self) -> float:
        """How far the head turns, in radians; NaN between arrays."""
        return self.summary.angle

    @property
    def suspects(self) -> list[str]:
        """The channels that looked noisy or flat.

        ``auto_bads`` has rebuilt those that no source in the head explains.
        """
        return list(self.summary.suspects)

    @property
    def source_pos(self) -> np.ndarray:
        """The dipoles' positions in the source's head frame, shape (n_dipoles, 3)."""
        return self.geometry.dipoles

    @property
    def channel_noise_gain(self) -> np.ndarray:
        """The factor on white sensor noise, for each of ``ch_names_out``."""
        return channel_gains(self, fitted_matrix(self))

    @property
    def noise_gain(self) -> float:
        """The factor on white sensor noise, as an RMS over the MEG channels."""
        gains = self.channel_noise_gain[self.outputs.types != "ref_meg"]
        return float(np.sqrt(np.mean(gains**2)))

    @property
    def noise_gain_by_type(self) -> dict[str, float]:
        """The same for ``"mag"`` and ``"grad"`` apart, where the output has them."""
        return gains_by_type(self, self.channel_noise_gain)

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """Realign an array of shape (..., n_in, n_times)."""
        return fitted_matrix(self) @ self.inputs.select_fitted(data)

    @mne.verbose
    def apply(
        self,
        inst: Realignable,
        *,
        on_mismatch: OnMismatch = "raise",
        verbose: Verbose = None,
    ) -> Realignable:
        """Return a realigned copy of data.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | Covariance | Forward
            Data from the source's head position or from an empty room, or a forward
            model that was made from the source's Info. A Raw that is
            not loaded is realigned as it is read or saved. Channels that are missing or
            bad here, but were good in the source, are interpolated first.
        on_mismatch : "raise" | "warn" | "ignore"
            What to do if the data have another head position than the source, or
            applied projectors that the source lacks.
        verbose : bool | str | int | None
            MNE's logging level.

        Returns
        -------
        inst : Raw | Epochs | Evoked | Covariance | Forward
            A new object.
        """
        return apply_matrix(self, inst, on_mismatch)

    def verify(self, inst: Instance | np.ndarray) -> Residuals:
        """Measure how well the operator suits some data.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | array
            Data before realignment. Of Raw and Epochs, twenty stretches or trials are
            used. An array has shape (..., n_in, n_times).

        Returns
        -------
        residuals : Residuals
            The change, the misfit and the round-trip error, in percent.
        """
        return residuals(self, inst)

    def plot(self, *, show: bool = True) -> Figure:
        """Plot the noise gain of each sensor.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._plot import draw_noise_gain  # matplotlib is slow to import

        return draw_noise_gain(self, show)

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the operator, for :func:`read_realignment`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-realign.npz``. It holds ``info``, and
            so whatever that says about the subject.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_archive(fname, to_entries(self), overwrite)
