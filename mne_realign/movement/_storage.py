"""Read a saved operator."""

from ..io._files import PathLike
from ..realignment._operator import Realignment
from ..realignment._storage import from_entries, open_archive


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
    with open_archive(fname) as entries:
        return Realignment(**from_entries(entries))
