"""A distributed sparse matrix in the packed format of cython/samplets/strips.hpp."""

import numpy as np
from scipy.sparse import csr_matrix

from .._native.compression import RowStore
from ..arrays import Floats, Indices, offsets_of
from ..parallel import Comm, Gather, collectively, reduce_sum


class StripMatrix:
    """One half H of a compressed matrix. The constructor and `add_products` are collective.

    The constructor takes over a store whose columns have the global `numbers`, and drops its
    entries of fewer than `least` quanta. The columns that are left are this rank's own, and the
    ghost columns before and after them.

    Attributes
    ----------
    diagonal : ndarray or None
        This rank's part of the diagonal of H, if it is half of a symmetric matrix.
    entries, nbytes : int
        The number of this rank's entries, and their bytes.
    """

    def __init__(
        self, comm: Comm, store: RowStore, least: int, numbers: Indices, rows: range, columns: range
    ) -> None:
        is_own = (numbers >= columns.start) & (numbers < columns.stop)
        is_used = is_own.copy()
        with collectively(comm):
            store.sift(least, is_used.view(np.uint8))
        if not is_used.all():
            store.renumber((np.cumsum(is_used) - 1).astype(np.uint32))
        self._store, self._numbers, self.diagonal = store, numbers[is_used], store.diagonal
        self._ghosts = np.flatnonzero(~is_own[is_used])
        self._gather = Gather(comm, len(columns), self._numbers[self._ghosts])
        self._before = int(np.searchsorted(self._numbers, columns.start))
        self._rows, self._shape = rows, (len(rows), reduce_sum(comm, len(columns)))
        self._is_alone = comm.size == 1
        on_diagonal = 0 if self.diagonal is None else len(rows)
        self.entries, self.nbytes = store.entries + on_diagonal, store.nbytes + 8 * on_diagonal

    def add_products(
        self, x: Floats | None, y: Floats | None, x_rows: Floats | None, y_columns: Floats | None
    ) -> None:
        """Add H x to y and Hᵀ x_rows to y_columns in one pass; either pair may be None.

        The arrays are contiguous, with one column or `PANEL_WIDTH`. The diagonal is left out.
        """
        if self._is_alone:
            return self._store.multiply(x_rows, x, y, y_columns)
        if x is not None:
            ghosts = self._gather(x)
            x = np.concatenate([ghosts[: self._before], x, ghosts[self._before :]])
        if y_columns is None:
            return self._store.multiply(None, x, y, None)
        sums = np.zeros((len(self._numbers), y_columns.shape[1]))
        self._store.multiply(x_rows, x, y, sums)
        y_columns += sums[self._before :][: len(y_columns)]
        terms = self._gather.scatter_reverse(sums[self._ghosts])
        for column, term in zip(y_columns.T, terms.T, strict=True):
            column += np.bincount(self._gather.asked, term, len(column))
        return None

    def to_csr(self) -> csr_matrix:
        """Return a copy of this rank's rows, with global columns in ascending order."""
        counts = np.full(len(self._rows), self.diagonal is not None, np.intp)
        self._store.count_rows(counts)
        starts = offsets_of(counts)
        index = np.int32 if max(starts[-1], *self._shape) < 2**31 else np.int64
        columns, values = np.empty(starts[-1], index), np.empty(starts[-1])
        self._store.copy_rows(self._numbers, starts[:-1].copy(), columns, values)
        return csr_matrix((values, columns, starts.astype(index)), self._shape)
