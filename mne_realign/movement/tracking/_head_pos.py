"""Read and write MNE's table of head positions.

A row holds the time, three quaternion terms and a translation from device to head, the
fit's goodness and error, and the head's speed.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias, overload

import mne
import numpy as np
from mne.transforms import quat_to_rot

from ..._typing import Instance
from ...io._files import PathLike, atomic_write
from ...io._text import read_lines, split_numbers, to_rows
from .._options import LOCALISERS, Tracking
from ._localise import localise

HeadPos: TypeAlias = np.ndarray | Sequence[Sequence[float]] | PathLike
"""MNE's table of head positions, its file, or the name of a kind of localisation."""

_NAN = re.compile(r"[+-]?\bnan\b", re.IGNORECASE)
_NAN_AS_NUMBER = "1e300"  # the reader of text takes finite numbers only


@overload
def load_head_pos(
    head_pos: HeadPos, inst: Instance, tracking: Tracking | None = None
) -> np.ndarray: ...
@overload
def load_head_pos(
    head_pos: None, inst: Instance, tracking: Tracking | None = None
) -> None: ...
def load_head_pos(
    head_pos: HeadPos | None, inst: Instance, tracking: Tracking | None = None
) -> np.ndarray | None:
    """Return MNE's table for a file, a kind of localisation, or a table."""
    if head_pos is None:
        return None
    if isinstance(head_pos, str) and head_pos in LOCALISERS:
        return localise(inst, head_pos, tracking or Tracking())
    if isinstance(head_pos, str | os.PathLike):
        return _checked(_read(head_pos), str(head_pos))
    return _checked(np.array(head_pos, float), "head_pos")


def write_head_pos(fname: PathLike, table: np.ndarray, *, overwrite: bool) -> None:
    """Save a table as a ``.pos`` file, atomically."""
    with atomic_write(fname, overwrite=overwrite) as scratch:
        mne.chpi.write_head_pos(scratch, table)


def to_transforms(table: np.ndarray) -> np.ndarray:
    """Return the 4 x 4 device-to-head transform of each row."""
    transforms = np.tile(np.eye(4), (len(table), 1, 1))
    transforms[:, :3, :3] = quat_to_rot(table[:, 1:4])
    transforms[:, :3, 3] = table[:, 4:7]
    return transforms


def _read(fname: PathLike) -> np.ndarray:
    lines = read_lines(fname)
    while lines and lines[0].text.lstrip('"')[:1].isalpha():  # the column names
        del lines[0]
    lines = [replace(x, text=_NAN.sub(_NAN_AS_NUMBER, x.text)) for x in lines]
    # MaxFilter can append a column for each coil.
    width = max(10, len(split_numbers(lines[0]))) if lines else 10
    table = np.reshape(to_rows(lines, width), (-1, width))[:, :10]
    return np.where(table == float(_NAN_AS_NUMBER), np.nan, table)


def _checked(table: np.ndarray, name: str) -> np.ndarray:
    if not table.size:
        raise ValueError(
            f"{name} holds no head positions, so no fit of the head's coils succeeded. "
            "Check the localisation, or realign without head_pos=."
        )
    if table.ndim != 2 or table.shape[1] != 10:
        raise ValueError(
            f"{name} must have rows of 10 numbers, as mne.chpi.read_head_pos gives; "
            f"got shape {table.shape}."
        )
    if not (np.diff(table[:, 0]) >= 0).all() or not np.isfinite(table[:, 0]).all():
        raise ValueError(
            f"The times in {name} must rise from row to row. Give each run its own "
            "table, in order."
        )
    return table
