"""Realign FieldTrip's data structures."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .. import __version__
from .._names import find_names, require_names
from .._typing import (
    CovarianceLike,
    Picks,
    TransformLike,
    Verbose,
)
from ..forward._convert import HeadModelLike, HeadShapeLike
from ..io._files import PathLike
from ..io._matlab import cell, find_struct, read_mat, write_mat
from ..movement.tracking._fiducial_channels import NAMES, trial_motions
from ..realignment._make import build
from ..realignment._operator import Realignment
from ..realignment._options import Method, Options, Reg
from ..realignment._records import fitted_matrix
from ..realignment.arrays._destination import Destination
from ..realignment.arrays._pair import match
from ..realignment.arrays.heads._frame import MatchHeads
from ..realignment.output._apply import Product
from ..realignment.output._binding import Binding
from ..sensors import _struct
from ..sensors._grad import Grad

# These describe the old channels, and cannot be carried to the new ones.
_STALE = ("cfg", "cov", "dof", "hdr", "sem", "var")
_PER_TRIAL = ("sampleinfo", "trialinfo")


@dataclass(frozen=True)
class FieldTripData:
    """A raw or timelock structure, with its samples as a list of channels by times."""

    variable: str
    struct: dict[str, Any]
    label: list[str]
    trials: list[np.ndarray]
    times: list[np.ndarray]
    grad: Grad
    bads: Sequence[str] = ()

    @classmethod
    def read(
        cls, fname: PathLike, trials: Sequence[int] | None, bads: Sequence[str]
    ) -> Self:
        """Read the data structure of a MAT file."""
        variable, struct = find_struct(read_mat(fname), "data", ("avg", "trial"), fname)
        data = cls.from_dict(struct, trials, variable)
        rows = require_names(bads, data.label, str(fname))
        return replace(data, bads=[data.label[row] for row in rows])

    @classmethod
    def from_dict(
        cls,
        struct: Mapping[str, Any],
        trials: Sequence[int] | None,
        variable: str = "data",
    ) -> Self:
        """Unpack a structure, whose dimensions of length one may have been squeezed."""
        struct = {key: value for key, value in struct.items() if key not in _STALE}
        label = _struct.strings(_struct.field(struct, "label"))
        grad = Grad.from_dict(_struct.field(struct, "grad"))
        data, time = (
            _struct.field(struct, "trial", "avg"),
            _struct.field(struct, "time"),
        )
        several = isinstance(data, list) or data.dtype == object or data.ndim == 3
        blocks = [
            np.reshape(x, (len(label), -1)) for x in (data if several else [data])
        ]
        if several and "dimord" not in struct:
            times = [np.ravel(t) for t in time]
        else:
            times = [np.ravel(time)] * len(blocks)
        chosen = np.arange(len(blocks)) if trials is None else np.array(trials, int)
        if not chosen.size or chosen.min() < 0 or chosen.max() >= len(blocks):
            raise ValueError(
                f"trials= asks for more than the data have, which is {len(blocks)}."
            )
        for key in struct.keys() & set(_PER_TRIAL):
            if np.size(struct[key]) and "trial" in struct:
                struct[key] = np.reshape(struct[key], (len(blocks), -1))[chosen]
        return cls(
            variable,
            struct,
            label,
            [blocks[i] for i in chosen],
            [times[i] for i in chosen],
            grad,
        )

    def realign(
        self, destination: Destination, options: Options
    ) -> tuple[Self, Realignment]:
        """Return the realigned data, and the operator."""
        pair = match(self.grad, destination, options, self._usable_channels())
        op, solver = build(pair, options, data=self._as_epochs())

        same_array = pair.motion is not None  # which keeps its references
        replaced = self.grad.meg_label if same_array else self.grad.label
        rows = find_names(self.label, list(dict.fromkeys(replaced + op.ch_names_out)))
        label = op.ch_names_out + [self.label[i] for i in np.flatnonzero(rows < 0)]
        binding = Binding(op, self.label, [], [], label, "ignore")
        matrices: Iterable[np.ndarray] = [fitted_matrix(op)] * len(self.trials)
        if set(NAMES) <= set(self.label):  # each trial has its own head position
            coils = [self.label.index(name) for name in NAMES]
            motions = trial_motions([trial[coils] for trial in self.trials], self.grad)
            matrices = map(solver.matrix, motions)
        trials = [
            binding.mix(trial, Product(matrix))
            for trial, matrix in zip(self.trials, matrices, strict=True)
        ]

        grad = pair.destination.to_dict() | {"type": _system_name(pair.destination)}
        if same_array and "type" in self.struct["grad"]:
            grad["type"] = self.struct["grad"]["type"]
        record = {
            "method": options.method,
            "version": {"name": f"mne_realign {__version__}"},
        }
        struct = self.struct | {"label": cell(label), "grad": grad, "cfg": record}
        out = replace(
            self,
            struct=struct | self._pack(trials),
            label=label,
            trials=trials,
            grad=pair.destination,
            bads=(),
        )
        return out, op

    def input_trials(self, op: Realignment) -> list[np.ndarray]:
        """Return the trials as the operator takes them, with NaN for absent rows."""
        rows = find_names(op.ch_names_in, self.label)
        return [np.where(rows[:, np.newaxis] < 0, np.nan, x[rows]) for x in self.trials]

    def write(self, fname: PathLike, overwrite: bool) -> None:
        """Save the structure under the variable name that the input had."""
        write_mat(fname, {self.variable: self.struct}, overwrite=overwrite)

    def _usable_channels(self) -> list[str]:
        """Return the sensors that have data. FieldTrip marks a bad one with NaN."""
        rows = find_names(self.grad.label, self.label)
        return [
            name
            for name, row in zip(self.grad.label, rows, strict=True)
            if row >= 0
            and self.label[row] not in self.bads
            and not all(np.isnan(trial[row]).all() for trial in self.trials)
        ]

    def _as_epochs(self) -> list[mne.EpochsArray]:
        """Group the trials by length, as data to screen and to learn from."""
        steps = np.diff(max(self.times, key=len))
        sfreq = 1 / np.median(steps) if steps.size and steps.min() > 0 else 1.0
        info = mne.create_info(self.label, sfreq, verbose=False)
        by_length = defaultdict(list)
        for trial in self.trials:
            by_length[trial.shape[1]].append(trial)
        return [mne.EpochsArray(x, info, verbose=False) for x in by_length.values()]

    def _pack(self, trials: list[np.ndarray]) -> dict[str, Any]:
        times = [time[np.newaxis] for time in self.times]
        if "trial" not in self.struct:
            return {"avg": trials[0], "time": times[0]}
        if "dimord" not in self.struct:
            return {
                "trial": cell(trials, column=False),
                "time": cell(times, column=False),
            }
        mean = {"avg": np.mean(trials, axis=0)} if "avg" in self.struct else {}
        return {"trial": np.array(trials), "time": times[0]} | mean


@mne.verbose
@Options.document
def realign_fieldtrip(
    data: Mapping[str, Any],
    destination: Destination,
    *,
    trials: Sequence[int] | None = None,
    denoise: bool = False,
    auto_bads: bool = False,
    match_heads: MatchHeads = "auto",
    max_noise_gain: float | None = None,
    data_cov: CovarianceLike | None = None,
    noise_cov: CovarianceLike | None = None,
    picks: Picks = None,
    trust_position: bool = False,
    method: Method = Options.method,
    bem: HeadModelLike | None = None,
    trans: TransformLike | None = None,
    headshape: HeadShapeLike | None = None,
    inward_shift: float | None = None,
    n_dipoles: int = Options.n_dipoles,
    prune_ratio: float = Options.prune_ratio,
    reg: Reg = Options.reg,
    verbose: Verbose = None,
) -> dict[str, Any]:
    """Realign one of FieldTrip's raw or timelock structures.

    Parameters
    ----------
    data : dict
        The structure, with its ``grad``, as ``pymatreader.read_mat`` gives it. Planar
        gradiometers are taken to be in T/m. With the nine channels ``nasX`` to
        ``rpaZ``, each trial is realigned from its own head position.
    destination : Grad | Info | path-like | str | list
        As in :func:`make_realignment`, but not a bare position.
    trials : list of int | None
        The trials to keep, counted from zero.
    {Options}
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    data : dict
        A new structure for ``scipy.io.savemat``: the destination's channels and then
        the others. ``var``, ``sem``, ``dof``, ``cov`` and ``hdr`` no longer hold, and
        are gone.
    """
    options = Options.from_arguments(locals())
    return FieldTripData.from_dict(data, trials).realign(destination, options)[0].struct


def _system_name(grad: Grad) -> str:
    """Name the system as FieldTrip does, which its readers need for layouts."""
    if "megplanar" in grad.chantype and "megmag" in grad.chantype:
        return "neuromag306"
    if find_names(["MLC11"], grad.label)[0] >= 0:
        return "ctf151" if len(grad.meg_label) <= 151 else "ctf275"
    return "meg"
