"""Define channels as weighted sums of others, and compute them."""

import copy
from collections.abc import Mapping

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.sparse import csr_array

from ...._mne import set_channels, stored_data, unlocked, validate_type, warn
from ...._names import find_name, unknown_channel
from ...._typing import Instance, Verbose
from ....io._files import PathLike
from ....io._text import read_text
from ._file import read_weights, write_weights
from ._parser import (
    MAX_BYTES,
    MAX_CHANNELS,
    format_name,
    parse_arithmetic,
    parse_matrix,
)


class Derivations:
    """Channels that are weighted sums of recorded ones.

    ``print`` lists them in the arithmetic format of :func:`make_derivations`.

    Parameters
    ----------
    weights : dict
        For each derived channel, the weights of its inputs, as in
        ``{"HEOG": {"EOG 061": 1, "EOG 062": -1}}``.

    Attributes
    ----------
    ch_names_out : list of str
        The derived channels.
    ch_names_in : list of str
        The channels that they are made of.
    matrix : array, shape (n_out, n_in)
        The weights.
    """

    def __init__(self, weights: Mapping[str, Mapping[str, float]]) -> None:
        validate_type(weights, Mapping, "weights")
        for row in weights.values():
            validate_type(row, Mapping, "The weights of each derivation")
        inputs = (name for row in weights.values() for name in row if row[name])
        columns = {name: index for index, name in enumerate(dict.fromkeys(inputs))}
        if not columns:
            raise ValueError("No derivation has a weight other than zero.")
        if max(len(weights), len(columns)) > MAX_CHANNELS:
            raise ValueError(f"The limit is {MAX_CHANNELS:,} channels. Use fewer.")
        self.ch_names_out, self.ch_names_in = list(weights), list(columns)
        for name in self.ch_names_out + self.ch_names_in:
            if not isinstance(name, str) or not name or ":" in name:
                raise ValueError(f"A name must be text without a colon, not {name!r}.")
        self.matrix = np.zeros((len(weights), len(columns)))
        for target, (derived, row) in zip(self.matrix, weights.items(), strict=True):
            for name in filter(row.get, row):
                target[columns[name]] = row[name]
            if not 0 < np.abs(target).max() < np.finfo(np.float32).max:
                raise ValueError(
                    f"The weights of {derived!r} are all zero, too large or NaN."
                )

    def __repr__(self) -> str:
        sizes = f"{len(self.ch_names_out)} channels from {len(self.ch_names_in)}"
        return f"<Derivations | {sizes}>"

    def __str__(self) -> str:
        lines = []
        for name, row in zip(self.ch_names_out, self.matrix, strict=True):
            terms = []
            for column in np.flatnonzero(row):
                factor = "" if abs(row[column]) == 1 else f"{abs(row[column]):.7g} * "
                sign = "-" if row[column] < 0 else "+"
                terms.append(f"{sign} {factor}{format_name(self.ch_names_in[column])}")
            lines.append(f"{format_name(name)} = {' '.join(terms).removeprefix('+ ')}")
        return "\n".join(lines)

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write a derivation file in MNE-C's format.

        Parameters
        ----------
        fname : path-like
            The file. By custom, its name ends in ``-deriv.fif``.
        overwrite : bool
            Replace the file if it exists.
        """
        write_weights(
            fname, self.ch_names_out, self.ch_names_in, self.matrix, overwrite
        )


@mne.verbose
def make_derivations(
    source: PathLike,
    *,
    matrix: bool = False,
    transpose: bool = False,
    threshold: float = 1e-6,
    verbose: Verbose = None,
) -> Derivations:
    """Read derivations from a text file.

    Parameters
    ----------
    source : path-like
        A file of definitions such as ``EEG-der = 3 * "EEG 010" - 2 * "EEG 002"``.
    matrix : bool
        The file is a matrix instead: the numbers of rows and columns, the names of the
        inputs, and then each derived channel's name and weights.
    transpose : bool
        The matrix has a row for each input, and a column for each derived channel.
    threshold : float
        Weights of this size or less count as zero.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    derivations : Derivations
        The definitions, for :func:`apply_derivations`.
    """
    if transpose and not matrix:
        raise ValueError("Only a matrix (matrix=True, --inmat) can be transposed.")
    if not threshold >= 0:
        raise ValueError(f"The threshold must be zero or more, not {threshold}.")
    text = read_text(source, max_bytes=MAX_BYTES)
    if matrix:
        typed = parse_matrix(text, str(source), transpose)
    else:
        typed = parse_arithmetic(text, str(source))
    weights = {}
    for name, row in typed.items():
        kept = {key: value for key, value in row.items() if not abs(value) <= threshold}
        if not kept:
            warn(f"{name!r} is left out, as no weight of it exceeds {threshold:g}.")
            continue
        if not matrix and len(kept) < sum(map(bool, row.values())):
            warn(f"{name!r} loses its weights of {threshold:g} or less.")
        weights[name] = kept
    return Derivations(weights)


def read_derivations(fname: PathLike) -> Derivations:
    """Read a derivation file.

    Parameters
    ----------
    fname : path-like
        A ``-deriv.fif`` file.

    Returns
    -------
    derivations : Derivations
        The definitions.
    """
    return Derivations(read_weights(fname))


@mne.verbose
def apply_derivations(
    inst: Instance,
    derivations: Derivations | PathLike,
    *,
    append: bool = True,
    verbose: Verbose = None,
) -> Instance:
    """Compute derived channels.

    The inputs of each must all be present, of one kind and in one unit. It takes that
    kind and unit, has no location, and is bad if any of them is.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        The data, which are not changed.
    derivations : Derivations | path-like
        The definitions, or a ``-deriv.fif`` file.
    append : bool
        Put the derived channels after the others. If False, return them alone.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    derived : Raw | Epochs | Evoked
        A new object, with its data in memory.

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["up", "down"], 10.0, "eog")
    >>> evoked = mne.EvokedArray([[5.0], [2.0]], info)
    >>> bipolar = mr.Derivations({"VEOG": {"up": 1, "down": -1}})
    >>> mr.apply_derivations(evoked, bipolar, append=False).data.tolist()
    [[3.0]]
    """
    validate_type(inst, (mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked), "inst")
    validate_type(derivations, (Derivations, "path-like"), "derivations")
    if not isinstance(derivations, Derivations):
        derivations = read_derivations(derivations)
    names = derivations.ch_names_out
    # One by one, since two derivations may spell an input differently.
    inputs = [find_name(n, inst.ch_names) or n for n in derivations.ch_names_in]
    if append and (taken := [name for name in names if name in inst.ch_names]):
        raise ValueError(
            f"There is a channel {taken[0]!r} already. Rename the derivation, or use "
            "append=False."
        )
    info = _derived_info(inst.info, derivations, inputs)
    out = inst.copy() if isinstance(inst, mne.Evoked) else inst.copy().load_data()
    if any(
        not proj["active"] and not set(inputs).isdisjoint(proj["data"]["col_names"])
        for proj in out.info["projs"]
    ):
        warn(
            "Projectors that are not yet applied will never reach the derived "
            "channels. Call apply_proj() first if they should."
        )
    rows = [inst.ch_names.index(name) for name in inputs]
    samples = np.moveaxis(stored_data(out), -2, 0)[rows]
    # Sparse, so that a NaN stays out of the derivations that do not use its channel.
    data = csr_array(derivations.matrix) @ samples.reshape(len(rows), -1)
    data = np.moveaxis(data.reshape(len(names), *samples.shape[1:]), 0, -2)
    added = list(info.ch_names)
    out.add_channels([_same_type_as(out, data, info)], force_update_info=True)
    if not append:
        with unlocked(out.info):
            out.info.update(projs=[], comps=[])
        out.pick(added)
    return out.rename_channels(dict(zip(added, names, strict=True)))


def _derived_info(
    info: mne.Info, derivations: Derivations, names_in: list[str]
) -> mne.Info:
    """Check the inputs, and describe the new channels under names that cannot clash."""
    channels = {ch["ch_name"]: ch for ch in info["chs"]}
    chs, bads = [], []
    for name, row in zip(derivations.ch_names_out, derivations.matrix, strict=True):
        inputs = [names_in[column] for column in np.flatnonzero(row)]
        for other in inputs:
            if other not in channels:
                reason = unknown_channel(other, info.ch_names)
                raise ValueError(f"Cannot derive {name!r}: {reason}")
            for key in ("kind", "unit"):
                if channels[other][key] != channels[inputs[0]][key]:
                    raise ValueError(
                        f"Cannot derive {name!r}: {inputs[0]!r} and {other!r} differ "
                        f"in {key}. Combine only channels of one kind and unit."
                    )
        ch = copy.deepcopy(channels[inputs[0]])
        # With an input's location, a forward model would take it for that input.
        ch.update(ch_name=f"{name}:derived", loc=np.full(12, np.nan))
        if ch["kind"] == FIFF.FIFFV_EEG_CH and abs(row.sum()) < 1e-6 * abs(row).max():
            ch["coil_type"] = FIFF.FIFFV_COIL_EEG_BIPOLAR
        chs.append(ch)
        if not set(inputs).isdisjoint(info["bads"]):
            bads.append(ch["ch_name"])
    derived = mne.create_info([ch["ch_name"] for ch in chs], info["sfreq"])
    set_channels(derived, chs, bads=bads)
    return derived


def _same_type_as(inst: Instance, data: np.ndarray, info: mne.Info) -> Instance:
    if isinstance(inst, mne.io.BaseRaw):
        return mne.io.RawArray(data, info, verbose=False)
    make = mne.EvokedArray if isinstance(inst, mne.Evoked) else mne.EpochsArray
    return make(data, info, tmin=inst.tmin, verbose=False)
