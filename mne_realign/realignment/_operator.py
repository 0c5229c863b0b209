"""The realignment operator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._mne import validate_type
from ..io._files import PathLike
from . import _apply, _storage
from ._arrays import INSTANCES
from ._binding import Binding, check_position
from ._verify import Residuals, residuals


@dataclass(frozen=True, eq=False, repr=False)
class Realignment:
    """A linear map from MEG channels at one head position to those at another.

    Get one from :func:`make_realignment` or :func:`read_realignment`. Calling it on an
    array of ``ch_names_in`` by times returns ``ch_names_out`` by times, which suits
    ``apply_function(op, picks=op.ch_names_in, channel_wise=False)``.

    Attributes
    ----------
    matrix : array, shape (n_out, n_in)
        The map, in the channels' own units. Bad channels have columns of zeros.
    ch_names_in, ch_names_out : list of str
        The channels of its columns and rows.
    info : mne.Info
        The source's Info as it is after realignment.
    method : str
        ``"regularized"`` or ``"knosche"``.
    reg : float
        The regularisation, or the prune ratio.
    rank : int
        The rank of the output's MEG channels, given SSP, SSS and bad channels.
    expected_error : float
        The relative error that the model expects on noise-free brain signals.
    distance, angle : float
        How far the middle of the head moves (m) and turns (rad); NaN between arrays.
    source_pos : array, shape (n_dipoles, 3)
        The source layer, in the source's head frame.
    """

    matrix: np.ndarray
    ch_names_in: list[str]
    ch_names_out: list[str]
    info: mne.Info
    method: str
    reg: float
    rank: int
    expected_error: float
    distance: float
    angle: float
    source_pos: np.ndarray
    # For checking data against the source. The grade is None for FieldTrip's arrays.
    _source_names: list[str]
    _source_position: np.ndarray | None
    _source_grade: int | None
    _same_device: bool
    _described: bool  # whether info describes the destination in full
    # As in ArrayPair and Solution. All but _good cover the fitted inputs only.
    _good: np.ndarray
    _carried: np.ndarray
    _nuisance: np.ndarray
    _level_in: np.ndarray
    _level_out: np.ndarray
    _fit: np.ndarray
    _back: np.ndarray
    _prior: np.ndarray
    # For pictures, in the frame of source_pos.
    _coordsys: str
    _sensors_in: np.ndarray
    _sensors_out: np.ndarray
    _scalp_rr: np.ndarray
    _scalp_tris: np.ndarray

    def __repr__(self) -> str:
        moved = "another array"
        if self._same_device:
            moved = f"{1e3 * self.distance:.1f} mm and {np.degrees(self.angle):.1f}°"
        return (
            f"<Realignment | {self.method}, {len(self.ch_names_in)} → "
            f"{len(self.ch_names_out)} channels, {moved}, rank {self.rank}, noise gain "
            f"{self.noise_gain:.2f}>"
        )

    @property
    def channel_noise_gain(self) -> np.ndarray:
        """The factor on white sensor noise, for each of ``ch_names_out``."""
        return (
            np.linalg.norm(self._fitted_matrix * self._level_in, axis=1)
            / self._level_out
        )

    @property
    def noise_gain(self) -> float:
        """The factor on white sensor noise, as an RMS over the MEG channels."""
        return float(np.sqrt(np.mean(self.channel_noise_gain[self._is_meg] ** 2)))

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """Realign an array of shape (..., n_in, n_times)."""
        return self._fitted_matrix @ self._select(data)

    @mne.verbose
    def apply(
        self, inst: Any, *, on_mismatch: str = "raise", verbose: Any = None
    ) -> Any:
        """Return a realigned copy of data.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | Covariance
            Data from the source's head position, or from an empty room. A Raw that is
            not loaded is realigned as it is read or saved. Channels that are missing or
            bad here, but were good in the source, are interpolated first.
        on_mismatch : "raise" | "warn" | "ignore"
            What to do if the data have another head position than the source, or
            applied projectors that the source lacks.
        verbose : bool | str | int | None
            MNE's logging level.

        Returns
        -------
        inst : Raw | Epochs | Evoked | Covariance
            A new object.
        """
        validate_type(inst, (*INSTANCES, mne.Covariance), "inst")
        if isinstance(inst, mne.Covariance):
            return _apply.realign_covariance(
                inst, self, [(1, self._fitted_matrix)], on_mismatch
            )
        check_position(self, inst.info, on_mismatch)
        binding, info = Binding.to_info(self, inst.info, on_mismatch)
        product = _apply.Product(binding.adapt(self._fitted_matrix))
        if isinstance(inst, mne.BaseEpochs):
            return _apply.realign_epochs(inst, binding, info, lambda _: product)
        if isinstance(inst, mne.Evoked):
            return _apply.realign_evoked(inst, binding, info, product)
        return _apply.realign_raw(inst, binding, info, product)

    def verify(self, inst: Any) -> Residuals:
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

    def plot(self, *, show: bool = True) -> Any:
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
        from ..viz import plot_noise_gain

        return plot_noise_gain(self, show=show)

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
        _storage.write(self, fname, overwrite)

    @cached_property
    def _fitted_matrix(self) -> np.ndarray:
        return self.matrix[:, self._good]

    @property
    def _names_fitted(self) -> list[str]:
        return [self.ch_names_in[index] for index in np.flatnonzero(self._good)]

    @cached_property
    def _is_meg(self) -> np.ndarray:
        return np.array(self.info.get_channel_types(self.ch_names_out)) != "ref_meg"

    def _select(self, data: np.ndarray) -> np.ndarray:
        """Drop the bad channels, whose NaN would survive a weight of zero."""
        data = np.asarray(data)
        if data.ndim < 2 or data.shape[-2] != len(self.ch_names_in):
            raise ValueError(
                f"The data have shape {data.shape}, but the operator needs "
                f"{len(self.ch_names_in)} channels by times. With apply_function, pass "
                "picks=op.ch_names_in and channel_wise=False."
            )
        return data if self._good.all() else data[..., self._good, :]


def read_realignment(fname: PathLike) -> Realignment:
    """Read an operator that :meth:`Realignment.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    op : Realignment
        The operator.
    """
    return _storage.read(Realignment, fname)
