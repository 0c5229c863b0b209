"""FIF's sparse matrices of single precision."""

import numpy as np
from mne.io.constants import FIFF
from scipy.sparse import coo_array, csr_array, sparray

from ...io.fif._reader import FifFile
from ...io.fif._tags import NewTag, Tag

_FLOATS = FIFF.FIFFT_MATRIX | FIFF.FIFFT_FLOAT
_BY_ROWS = _FLOATS | FIFF.FIFFT_SPARSE_RCS_MATRIX
_BY_COLUMNS = _FLOATS | FIFF.FIFFT_SPARSE_CCS_MATRIX


def sparse_tag(kind: int, matrix: np.ndarray | sparray) -> NewTag:
    """Make a tag that holds a matrix by rows."""
    rows = csr_array(matrix)
    parts = [rows.indices, rows.indptr, [rows.nnz, *rows.shape, 2]]
    integers = np.concatenate(parts, dtype=">i4")
    payload = rows.data.astype(">f4").tobytes() + integers.tobytes()
    return NewTag(kind, _BY_ROWS, payload)


def read_sparse(fif: FifFile, tag: Tag, shape: tuple[int, int]) -> coo_array:
    """Read a matrix of known shape, stored by rows or by columns."""
    if tag.type not in (_BY_ROWS, _BY_COLUMNS) or tag.size % 4 or tag.size < 16:
        raise fif.damaged(f"tag {tag.kind} is not a sparse matrix")
    words = np.frombuffer(fif.read(tag), ">i4")
    count, *stored_shape = words[-4:-1].tolist()
    values = words[:count].view(">f4").astype(float)
    indices, starts = np.split(words[count:-4].astype(int), [count])
    n_lines, length = shape if tag.type == _BY_ROWS else shape[::-1]
    if (
        tuple(stored_shape) != shape
        or len(starts) != n_lines + 1
        or (starts[0], starts[-1], len(indices)) != (0, count, count)
        or np.any(np.diff(starts) < 0)
        or np.any((indices < 0) | (indices >= length))
    ):
        raise fif.damaged(f"the sparse matrix in tag {tag.kind} is inconsistent")
    matrix = csr_array((values, indices, starts), (n_lines, length))
    return (matrix if tag.type == _BY_ROWS else matrix.T).tocoo()
