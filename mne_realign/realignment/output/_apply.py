"""Make realigned copies of MNE's objects."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass
from typing import get_args

import mne
import numpy as np

from ..._mne import (
    StreamedRaw,
    adopt_annotations,
    loaded_raw,
    sample_type,
    stored_data,
    validate_type,
    with_data,
)
from ..._names import find_names
from ..._typing import Instance, OnMismatch, Realignable
from ...sensors._info import meg_projs
from .._records import Operator, fitted_matrix
from ..screening._sampling import good_blocks
from ._binding import Binding, BlockFunction
from ._forward import forward_sensors, realign_forward
from ._guards import check_position
from ._rank import warn_of_rank

_READ_SAMPLES = 2**14


@dataclass
class Product:
    """A block function for a head that is still."""

    matrix: np.ndarray

    def __call__(self, block: np.ndarray, first: int, out: np.ndarray) -> None:
        np.matmul(self.matrix, block, out=out)


@dataclass
class _Reader:
    source: mne.io.BaseRaw
    binding: Binding
    function: BlockFunction
    on_read: Callable[[int], object] | None = None  # told how many samples were read

    def read(self, start: int, stop: int) -> np.ndarray:
        shape = (len(self.binding.names_after), stop - start)
        out = np.empty(shape, sample_type(self.source))
        for first in range(start, stop, _READ_SAMPLES):
            last = min(first + _READ_SAMPLES, stop)
            data = self.source.get_data(start=first, stop=last)
            part = out[:, first - start : last - start]
            self.binding.mix(data, self.function, first, out=part)
        if self.on_read is not None:
            self.on_read(stop - start)
        return out

    def __deepcopy__(self, memo: dict) -> "_Reader":
        return self  # copies of the Raw can share their source


def apply_matrix(
    op: Operator, inst: Realignable, on_mismatch: OnMismatch
) -> Realignable:
    """Return a realigned copy of any object, for a head that is still."""
    validate_type(inst, (*get_args(Instance), mne.Covariance, mne.Forward), "inst")
    if isinstance(inst, mne.Forward):
        check_position(op, forward_sensors(inst), on_mismatch)
        return realign_forward(inst, op, fitted_matrix(op), on_mismatch)
    if isinstance(inst, mne.Covariance):
        return realign_covariance(inst, op, [(1, fitted_matrix(op))], on_mismatch)
    check_position(op, inst.info, on_mismatch)
    binding, info = Binding.to_info(op, inst.info, on_mismatch)
    product = Product(binding.adapt(fitted_matrix(op)))
    if isinstance(inst, mne.BaseEpochs):
        return realign_epochs(inst, binding, info, lambda _: product)
    if isinstance(inst, mne.Evoked):
        return realign_evoked(inst, binding, info, product)
    return realign_raw(inst, binding, info, product)


def realign_raw(
    raw: mne.io.BaseRaw, binding: Binding, info: mne.Info, function: BlockFunction
) -> mne.io.BaseRaw:
    """Return a realigned Raw, which is loaded only if the input is."""
    if raw.preload:
        out = loaded_raw(binding.mix(stored_data(raw), function), info, raw)
    else:
        out = StreamedRaw(info, raw, _Reader(raw.copy(), binding, function))
    adopt_annotations(out, _follow_channels(raw.annotations, info))
    return out


def realign_epochs(
    epochs: mne.BaseEpochs,
    binding: Binding,
    info: mne.Info,
    function_for: Callable[[int], BlockFunction],
) -> mne.BaseEpochs:
    """Return realigned Epochs, given the function for each event's sample."""
    if not epochs.preload:
        epochs = epochs.copy().drop_bad()
    shape = (len(epochs), info["nchan"], len(epochs.times))
    data = np.empty((0, *shape[1:]))
    # Trials that are not loaded are read a few at a time, so only the output is held.
    for index, trial in enumerate(good_blocks(epochs)):
        if not index:
            data = np.empty(shape, np.result_type(trial, float))
        binding.mix(trial, function_for(epochs.events[index, 0]), out=data[index])
    out = with_data(epochs, data, info)
    adopt_annotations(out, _follow_channels(epochs.annotations, info))
    return out


def realign_evoked(
    evoked: mne.Evoked, binding: Binding, info: mne.Info, function: BlockFunction
) -> mne.Evoked:
    """Return a realigned Evoked."""
    if evoked.kind == "standard_error":
        raise ValueError(
            f"{evoked.comment!r} is a standard error, which does not mix linearly. "
            "Realign the epochs, and take their standard error."
        )
    return with_data(evoked, binding.mix(evoked.data, function), info)


def realign_covariance(
    cov: mne.Covariance,
    op: Operator,
    weighted: Iterable[tuple[float, np.ndarray]],
    on_mismatch: OnMismatch,
) -> mne.Covariance:
    """Return the covariance after each matrix has acted for its share of the time."""
    data = np.diag(cov.data) if cov["diag"] else cov.data
    old = (find_names(cov["names"], op.inputs.all_names) >= 0) | (
        find_names(cov["names"], op.outputs.names) >= 0
    )
    names_after = op.outputs.names + [
        n for n, gone in zip(cov["names"], old, strict=True) if not gone
    ]
    unknown = np.array(cov["names"])[~np.isfinite(np.diag(data))]
    unusable = [*cov["bads"], *unknown]
    binding = Binding(
        op, cov["names"], unusable, cov["projs"], names_after, on_mismatch
    )
    warn_of_rank(op, binding.rank(None), None)
    data, total = np.nan_to_num(data), np.zeros((len(names_after),) * 2)
    for weight, matrix in weighted:
        whole = binding.whole_matrix(matrix)
        total += weight * whole @ data @ whole.T
    stale = meg_projs(cov["projs"], list(np.array(cov["names"])[old]))
    others = [deepcopy(p) for p in cov["projs"] if all(p is not q for q in stale)]
    bads = [
        name for name in cov["bads"] if name in names_after[len(op.outputs.names) :]
    ]
    extras = {key: cov.get(key) for key in ("method", "loglik")}
    return mne.Covariance(
        (total + total.T) / 2,
        names_after,
        bads,
        binding.projs + others,
        cov["nfree"],
        **extras,
    )


def _follow_channels(
    annotations: mne.Annotations | None, info: mne.Info
) -> mne.Annotations | None:
    """Respell annotations' channels. One that loses its last covers them all."""
    if annotations is None:
        return None
    annotations = annotations.copy()
    for index, names in enumerate(annotations.ch_names):
        if names:
            found = find_names(names, info["ch_names"])
            annotations.ch_names[index] = tuple(
                info["ch_names"][i] for i in found if i >= 0
            )
    return annotations
