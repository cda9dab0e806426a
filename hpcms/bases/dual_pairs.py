"""Embedded samplets, their duals, and functions of the kernel matrix."""

from functools import cached_property
from math import inf
from typing import Any

from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from ..arrays import Floats
from ..errors import ConvergenceError
from ..geometry import ClusterTree
from ..inputs import (
    checked_comm,
    checked_kernel,
    checked_points,
    checked_rows,
    require_between,
    require_same,
)
from ..kernels import Kernel
from ..linalg.fast_sum import FastSum
from ..linalg.lifetime import Destroyable, destructor
from ..linalg.multifrontal import SparseCholesky
from ..parallel import Comm, collective_call, collectively, local_call, one_blas_thread
from ..samplets import Compression, SampletMatrix
from ..samplets.compression import compression_for
from .inverse import KernelInverse, compression_for_inverse, sparsity_of

_SUM_ACCURACY = 1e-12
_TIGHTENING = 10  # whole columns of the inverse lose more than its diagonal does


class DualPairs(Destroyable):
    """The functions ψ = k(·) Tᵀ and ψ̃ = k(·) B Tᵀ, where B is the inverse of A + λI.

    T is the samplet transform, and k(x) has the kernels of all points. For λ = 0 the two are dual
    to each other in the kernel's Hilbert space, and the interpolant of f is Σ (T f)_k ψ̃_k. A + λI
    is compressed, and factored when that is first needed.

    All calls are collective; `destroy`, or the end of a `with` block, frees the memory.

    Args:
        points: this rank's (n, d) points, maybe none.
        smoothing: λ.
        compression: as for a `SampletMatrix`. By default it leaves B about four digits.
        comm: the ranks that hold the pairs; by default all.

    Attributes:
        matrix: A, as a `SampletMatrix`.
        basis: its `SampletBasis`.
    """

    @collective_call
    def __init__(
        self,
        kernel: Kernel,
        points: ArrayLike,
        *,
        smoothing: float = 0.0,
        compression: float | Compression | None = None,
        comm: Comm | None = None,
    ) -> None:
        self.comm = comm = checked_comm(comm)
        with collectively(comm):
            self.kernel = checked_kernel(kernel)
            self.smoothing = require_between("smoothing", smoothing, 0, inf, closed=True)
        require_same(comm, (kernel, self.smoothing, compression))
        self._points = points = checked_points(comm, points).copy()
        if compression is None:
            tree, _ = ClusterTree.sort(comm, points)
            compression = compression_for(
                compression_for_inverse(tree, kernel, self.smoothing) / _TIGHTENING
            )
        self.matrix = SampletMatrix(kernel, points, compression=compression, comm=comm)
        self.basis = self.matrix.row_basis

    @property
    @local_call
    def factor_entries(self) -> int:
        """How many entries the Cholesky factor has."""
        return self._inverse.factor.entries

    @collective_call
    def embedded(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Σ_k w_k ψ_k at this rank's points `x`, for w of shape (len(basis.rows), ...)."""
        return self._sum.values(self.basis.inverse(coefficients), x)

    @collective_call
    def dual(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """The same of the ψ̃_k."""
        return self._sum.values(self.solve(self.basis.inverse(coefficients)), x)

    @collective_call
    def solve(self, values: ArrayLike) -> Floats:
        """B f, for values of shape (n, ...) at the points."""
        columns, shape = checked_rows(self.comm, values, len(self._points), "values")
        with one_blas_thread():
            return self._inverse.solve(columns).reshape(len(columns), *shape)

    @collective_call
    def root(self, values: ArrayLike) -> Floats:
        """(A + λI)^(1/2) f. It turns white noise into a sample of the Gaussian process."""
        scaled = self.inverse_root(values)
        return self.matrix @ scaled + self.smoothing * scaled

    @collective_call
    def inverse_root(self, values: ArrayLike) -> Floats:
        """(A + λI)^(-1/2) f. Its columns are the coefficients of an orthonormal basis."""
        from .shifted import inverse_root_times  # starts PETSc

        columns, shape = checked_rows(self.comm, values, len(self._points), "values")
        sorting = self.basis._sorting
        with one_blas_thread():
            scaled = inverse_root_times(self.matrix, self.smoothing, sorting.forward(columns))
        return sorting.backward(scaled).reshape(len(columns), *shape)

    @collective_call
    def inverse_diagonal(self) -> Floats:
        """B_ii for each point."""
        with one_blas_thread():
            return self._inverse.diagonal()

    @collective_call
    def selected_inverse(self) -> Any:
        """T B Tᵀ where the compressed matrix has entries, as a new AIJ `PETSc.Mat`."""
        from ..linalg.petsc import aij_from, destroying, plus_transposed, rows_of

        def mirrored(rows: csr_matrix) -> csr_matrix:
            with (
                destroying(aij_from(self.comm, rows)) as half,
                destroying(plus_transposed(half, half)) as whole,
            ):
                return rows_of(whole)

        with one_blas_thread():
            selected, _ = self._inverse.factor.selected_inverse()
        sums = mirrored(selected)
        # Some entries, such as the diagonal's, are held on both sides.
        selected.data[:] = 1
        sums.data /= mirrored(selected).data
        return aij_from(self.comm, sums)

    @destructor
    def destroy(self) -> None:
        self.matrix.destroy()
        if inverse := vars(self).pop("_inverse", None):
            inverse.factor.destroy()

    @cached_property
    def _inverse(self) -> KernelInverse:
        try:
            with one_blas_thread():
                factor = SparseCholesky(sparsity_of(self.matrix), self.smoothing)
        except ConvergenceError as error:
            advice = "tighten the compression, or use some smoothing"
            raise ConvergenceError(f"{error}: {advice}") from None
        return KernelInverse(factor, self.basis)

    @cached_property
    def _sum(self) -> FastSum:
        return FastSum(self.kernel, self._points, accuracy=_SUM_ACCURACY, comm=self.comm)
