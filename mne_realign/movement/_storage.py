"""Read a saved operator."""

from ..io._files import PathLike
from ..realignment._operator import Realignment
from ..realignment._storage import from_entries, open_archive
from ._operator import MovingRealignment
from ._schema import MARK, from_moving_entries


def read_realignment(fname: PathLike) -> Realignment | MovingRealignment:
    """Read an operator that its ``save`` method wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    op : Realignment | MovingRealignment
        The operator, of the kind that was saved.
    """
    with open_archive(fname) as entries:
        op = Realignment(**from_entries(entries))
        if MARK in entries:
            return MovingRealignment(op, *from_moving_entries(entries, op))
        return op
