"""A distributed sparse matrix in the packed format of cython/samplets/strips.hpp."""

import numpy as np
from scipy.sparse import csr_matrix

from .._native.compression import PANEL_WIDTH, RowStore
from ..arrays import Floats, Indices, offsets_of
from ..parallel import Comm, Gather, collectively, reduce_sum


class StripMatrix:
    """One half H of a compressed matrix. The constructor and `products` are collective.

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
        self._own = slice(*np.searchsorted(self._numbers, [columns.start, columns.stop]))
        self._shape = len(rows), reduce_sum(comm, len(columns))
        on_diagonal = 0 if self.diagonal is None else len(rows)
        self.entries, self.nbytes = store.entries + on_diagonal, store.nbytes + 8 * on_diagonal

    def products(self, x_columns: Floats | None, x_rows: Floats | None) -> tuple[Floats, Floats]:
        """Return H x_columns and Hᵀ x_rows, without the diagonal, from one pass over the entries.

        The operands have up to `PANEL_WIDTH` columns. One may be None, and then gives zeros.
        """
        count = next(x.shape[1] for x in (x_columns, x_rows) if x is not None)
        width = 1 if count == 1 else PANEL_WIDTH
        direct, transposed = (np.zeros((n, width)) for n in (self._shape[0], len(self._numbers)))
        extended = None
        if x_columns is not None:
            extended = np.zeros_like(transposed)
            extended[self._own, :count] = x_columns
            extended[self._ghosts, :count] = self._gather(x_columns)
        if x_rows is not None and x_rows is x_columns and extended is not None:
            x_rows = extended[self._own]
        elif x_rows is not None:
            x_rows = np.ascontiguousarray(np.pad(x_rows, ((0, 0), (0, width - count))))
        self._store.multiply(x_rows, extended, direct, transposed)
        own = transposed[self._own, :count]
        if x_rows is not None:
            terms = self._gather.scatter_reverse(transposed[self._ghosts, :count])
            for column, term in zip(own.T, terms.T, strict=True) if len(terms) else ():
                column += np.bincount(self._gather.asked, term, len(column))
        return direct[:, :count], own

    def to_csr(self) -> csr_matrix:
        """Return a copy of this rank's rows, with global columns in ascending order."""
        counts = np.full(self._shape[0], self.diagonal is not None, np.intp)
        self._store.count_rows(counts)
        starts = offsets_of(counts)
        index = np.int32 if max(starts[-1], *self._shape) < 2**31 else np.int64
        columns, values = np.empty(starts[-1], index), np.empty(starts[-1])
        self._store.copy_rows(self._numbers, starts[:-1].copy(), columns, values)
        return csr_matrix((values, columns, starts.astype(index)), self._shape)
