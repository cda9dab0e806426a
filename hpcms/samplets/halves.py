"""The samplet-compressed matrix, its products, and its forms for PETSc and SciPy."""

import numpy as np
from scipy.sparse import csr_matrix

from .._native.compression import PANEL_WIDTH
from ..arrays import Floats
from ..kernels import Kernel
from ..linalg.petsc import PETSc, Sizes, destroying, plus_transposed, require_indexable
from ..linalg.shell import shell_matrix
from ..parallel import reduce_max, reduce_sum
from .assembly import compress
from .basis import SampletBasis
from .compression import Compression
from .strips import StripMatrix

_FEWEST_IN_PANEL = 3  # a panel takes about as long as this many single columns


class Halves:
    """The compressed matrix H + Gᵀ that `assembly` describes. All calls but `rows` are collective.

    Attributes
    ----------
    norm : float
        The Frobenius norm of the matrix.
    entries, nbytes : int
        The number of entries stored on all ranks, and their bytes.
    """

    def __init__(
        self, kernel: Kernel, rows: SampletBasis, columns: SampletBasis, settings: Compression
    ) -> None:
        self._halves, self.norm = compress(kernel, rows, columns, settings)
        self.comm, self.is_symmetric = rows.comm, rows is columns
        self.sizes: Sizes = (len(rows.rows), rows.size), (len(columns.rows), columns.size)
        self.entries = reduce_sum(self.comm, sum(half.entries for half in self._halves))
        self.nbytes = reduce_sum(self.comm, sum(half.nbytes for half in self._halves))

    def rows(self) -> csr_matrix:
        """Return a copy of this rank's rows of H, with global columns in ascending order."""
        return self._half(0).to_csr()

    def product(self, x: Floats) -> Floats:
        """Multiply the matrix with samplet coefficients of shape (n, m)."""
        return self._product(0, -1, x)

    def transposed_product(self, x: Floats) -> Floats:
        return self._product(-1, 0, x)

    def shell(self, shift: float = 0.0) -> PETSc.Mat:
        """Return H + Gᵀ + shift I as a MatShell that shares this object's memory.

        Only a symmetric matrix is shifted.
        """
        if (halved := self._half(0).diagonal) is None:
            return shell_matrix(self.comm, self.sizes, self.product, self.transposed_product)
        return shell_matrix(
            self.comm,
            self.sizes,
            lambda x: self.product(x) + shift * x,
            diagonal=2 * halved + shift,
        )

    def assembled(self, shift: float = 0.0) -> PETSc.Mat:
        """Return H + Gᵀ + shift I as a new AIJ matrix. Only a symmetric matrix is shifted."""
        with destroying(self._aij(0)) as direct:
            if not self.is_symmetric:
                with destroying(self._aij(-1)) as transposed:
                    return plus_transposed(direct, transposed)
            whole = plus_transposed(direct, direct)
        whole.shift(shift)
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return whole

    def destroy(self) -> None:
        self._halves.clear()

    def _half(self, which: int) -> StripMatrix:
        """Return H, or G if `which` is -1."""
        if not self._halves:
            raise ValueError("the matrix has been destroyed")
        return self._halves[which]

    def _aij(self, which: int) -> PETSc.Mat:
        half, sizes = self._half(which), self.sizes[:: which or 1]
        most = max(2 * reduce_max(self.comm, half.entries), sizes[0][1], sizes[1][1])
        require_indexable(most, f"the assembled matrix of {sizes[0][1]:,} rows")
        rows = half.to_csr()
        indices = [each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices)]
        return PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=self.comm)

    def _product(self, direct: int, transposed: int, columns: Floats) -> Floats:
        """Multiply with the half `direct` plus the transpose of the half `transposed`."""
        first, second = self._half(direct), self._half(transposed)
        out = np.empty((self.sizes[direct][0], columns.shape[1]))
        done = 0
        while left := columns.shape[1] - done:
            count = min(left, PANEL_WIDTH) if left >= _FEWEST_IN_PANEL else 1
            x, y = columns[:, done : done + count], out[:, done : done + count]
            if first.diagonal is None:
                np.add(first.products(x, None)[0], second.products(None, x)[1], out=y)
            else:
                np.add(*first.products(x, x), out=y)
                y += 2 * first.diagonal[:, None] * x
            done += count
        return out
