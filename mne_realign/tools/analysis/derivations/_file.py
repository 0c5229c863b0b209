"""Read and write the -deriv.fif file, a sparse matrix with named rows and columns."""

import numpy as np
from mne.io.constants import FIFF

from ....io._files import PathLike
from ....io.fif._copier import write_fif
from ....io.fif._reader import FifFile
from ....io.fif._tags import Block, int_tag, new_block, string_tag
from .._sparse_tag import read_sparse, sparse_tag
from ._parser import MAX_CHANNELS, Weights


def write_weights(
    fname: PathLike,
    names: list[str],
    inputs: list[str],
    matrix: np.ndarray,
    overwrite: bool,
) -> None:
    """Write one matrix of derivations."""
    tags = [
        int_tag(FIFF.FIFF_MNE_NROW, len(names)),
        int_tag(FIFF.FIFF_MNE_NCOL, len(inputs)),
        string_tag(FIFF.FIFF_MNE_ROW_NAMES, ":".join(names)),
        string_tag(FIFF.FIFF_MNE_COL_NAMES, ":".join(inputs)),
        sparse_tag(FIFF.FIFF_MNE_DERIVATION_DATA, matrix),
    ]
    tags = new_block(FIFF.FIFFB_MNE_NAMED_MATRIX, tags)
    write_fif(fname, new_block(FIFF.FIFFB_MNE_DERIVATIONS, tags), overwrite=overwrite)


def read_weights(fname: PathLike) -> Weights:
    """Read the derivations of every matrix in a file."""
    weights: Weights = {}
    with FifFile(fname) as fif:
        for parent in fif.root.find(FIFF.FIFFB_MNE_DERIVATIONS):
            for block in parent.find(FIFF.FIFFB_MNE_NAMED_MATRIX):
                for name, row in _read_matrix(fif, block):
                    if name in weights:
                        raise ValueError(f"{fname} defines {name!r} twice. Remake it.")
                    weights[name] = row
    if not weights:
        raise ValueError(f"{fname} holds no derivations. Give a -deriv.fif file.")
    return weights


def _read_matrix(fif: FifFile, block: Block) -> list[tuple[str, dict[str, float]]]:
    data = block.tag(FIFF.FIFF_MNE_DERIVATION_DATA)
    row_names = block.tag(FIFF.FIFF_MNE_ROW_NAMES)
    column_names = block.tag(FIFF.FIFF_MNE_COL_NAMES)
    if not (data and row_names and column_names):
        raise fif.damaged("a derivation lacks its weights or its names")
    names, inputs = (fif.read_string(t).split(":") for t in (row_names, column_names))
    if max(len(names), len(inputs)) > MAX_CHANNELS:
        raise ValueError(f"{fif.path} passes the limit of {MAX_CHANNELS:,} channels.")
    rows: list[dict[str, float]] = [{} for _ in names]
    entries = read_sparse(fif, data, (len(names), len(inputs)))
    for row, column, value in zip(entries.row, entries.col, entries.data, strict=True):
        rows[row][inputs[column]] = rows[row].get(inputs[column], 0.0) + value
    return list(zip(names, rows, strict=True))
