"""Embedded samplets, their duals, and the inverse and square roots of the kernel matrix.

See Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
spaces": section 3.1 for dual pairs, 5.2 for embedded samplets, and 5.3 for selected inversion.
"""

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
from ..parallel import Comm, collective_call, collectively, local_call, one_blas_thread
from ..samplets import Compression, SampletMatrix
from ..samplets.cholesky import clustered
from ..samplets.compression import compression_for
from ..samplets.supports import transposed_transform
from .inverse import KernelInverse, compression_for_inverse

_SUM_ACCURACY = 1e-12  # near rounding, since the duals' large RBF coefficients cancel in the sums
_TIGHTENING = 10  # compression harms whole columns of the inverse more than its diagonal


class DualPairs(Destroyable):
    """The embedded samplets of a radial basis function (RBF), and their dual basis.

    Let k(x) be the row vector of the RBFs φ(|x - x_i|), A the kernel matrix, T the samplet
    transform and B = (A + λI)⁻¹. The embedded samplets ψ and their duals ψ̃ are

        ψ(x) = k(x) Tᵀ,    ψ̃(x) = k(x) B Tᵀ.

    For λ = 0 they are biorthogonal in the kernel's native space, and the interpolant of the data f
    is Σ_k (T f)_k ψ̃_k. The constructor compresses A in samplet coordinates. The first call that
    needs B computes a sparse Cholesky factor, which later calls reuse.

    All calls are collective. `destroy`, or the end of a ``with`` block, frees the memory.

    Parameters
    ----------
    kernel : Wendland, Matern or Gaussian
        The RBF φ.
    points : array_like of shape (n, d)
        This rank's points. A rank may have none.
    smoothing : float, default 0.0
        The nugget (ridge parameter) λ ≥ 0.
    compression : float or Compression, optional
        The relative error of the compressed A in the Frobenius norm, or the settings themselves, as
        for `SampletMatrix`. The default aims at about four correct digits in B.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the pairs. The default is `MPI.COMM_WORLD`.

    Attributes
    ----------
    matrix : SampletMatrix
        The compressed matrix A, without the nugget.
    basis : SampletBasis
        The samplet basis, whose transform is T.
    kernel, smoothing, comm
        The arguments of the same names.

    Raises
    ------
    ValueError
        If an argument is invalid, if the ranks disagree on one, or if the compressed matrix would
        not fit in memory.

    Warns
    -----
    FitWarning
        If `compression` is a number, and the compressed matrix does not reach that accuracy.

    References
    ----------
    H. Harbrecht, R. Kempf and M. Multerer, "On quasi-localized dual pairs in reproducing
    kernel Hilbert spaces", 2024, sections 5.2 and 5.3.

    Examples
    --------
    The duals, weighted with the samplet coefficients of the data, sum to the interpolant.

    >>> import numpy as np
    >>> from hpcms import Matern
    >>> from hpcms.bases import DualPairs
    >>> points = np.random.default_rng(0).random((300, 2))
    >>> f = np.sin(3 * points[:, 0])
    >>> with DualPairs(Matern(1.5, length_scale=0.3), points) as pairs:
    ...     value = pairs.dual(pairs.basis.forward(f), [[0.25, 0.5]])
    >>> print(f"{value[0]:.2f} {np.sin(0.75):.2f}")
    0.68 0.68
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
            accuracy = compression_for_inverse(tree, kernel, self.smoothing) / _TIGHTENING
            compression = compression_for(accuracy)
        self.matrix = SampletMatrix(kernel, points, compression=compression, comm=comm)
        self.basis = self.matrix.row_basis

    @property
    @local_call
    def factor_entries(self) -> int:
        """The number of entries of the sparse Cholesky factor, on all ranks.

        If the factor does not exist yet, reading this computes it, and is then collective.
        """
        return self._inverse.factor.entries

    @collective_call
    def embedded(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Evaluate the sum Σ_k w_k ψ_k of embedded samplets. Collective.

        Parameters
        ----------
        coefficients : array_like of shape (len(basis.rows), ...)
            This rank's coefficients w.
        x : array_like of shape (m, d)
            This rank's evaluation points.

        Returns
        -------
        ndarray of shape (m, ...)
            The values of the sum at `x`.

        Raises
        ------
        ValueError
            If an argument has the wrong shape or is not finite.
        """
        return self._kernel_sum.values(self.basis.inverse(coefficients), x)

    @collective_call
    def dual(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Evaluate the sum Σ_k w_k ψ̃_k of dual samplets. Collective.

        Parameters
        ----------
        coefficients : array_like of shape (len(basis.rows), ...)
            This rank's coefficients w.
        x : array_like of shape (m, d)
            This rank's evaluation points.

        Returns
        -------
        ndarray of shape (m, ...)
            The values of the sum at `x`.

        Raises
        ------
        ValueError
            If an argument has the wrong shape or is not finite, or if the factor would not fit in
            memory.
        ConvergenceError
            If the compressed A + λI is not positive definite.
        """
        return self._kernel_sum.values(self.solve(self.basis.inverse(coefficients)), x)

    @collective_call
    def solve(self, values: ArrayLike) -> Floats:
        """Solve (A + λI) c = f with the Cholesky factor of the compressed matrix. Collective.

        Parameters
        ----------
        values : array_like of shape (n, ...)
            The vector f at this rank's points, in the order in which they were given.

        Returns
        -------
        ndarray of shape (n, ...)
            The RBF coefficients c = B f of this rank's points.

        Raises
        ------
        ValueError
            If an argument has the wrong shape or is not finite, or if the factor would not fit in
            memory.
        ConvergenceError
            If the compressed A + λI is not positive definite.
        """
        columns, shape = checked_rows(self.comm, values, len(self._points), "values")
        with one_blas_thread():
            return self._inverse.solve(columns).reshape(len(columns), *shape)

    @collective_call
    def root(self, values: ArrayLike) -> Floats:
        """Return (A + λI)^(1/2) f, with the symmetric square root. Collective.

        If f is white noise, the result is a sample of the Gaussian process with covariance A + λI.
        It costs one call of `inverse_root` and one matrix-vector product.

        Parameters
        ----------
        values : array_like of shape (n, ...)
            The vector f at this rank's points, in the order in which they were given.

        Returns
        -------
        ndarray of shape (n, ...)
            This rank's rows of the result.

        Raises
        ------
        ValueError
            If an argument has the wrong shape or is not finite.
        ConvergenceError
            If a shifted solve fails, as it may if the compressed A + λI is not positive definite.
        """
        scaled = self.inverse_root(values)
        return self.matrix @ scaled + self.smoothing * scaled

    @collective_call
    def inverse_root(self, values: ArrayLike) -> Floats:
        """Return (A + λI)^(-1/2) f, with the symmetric square root. Collective.

        For λ = 0, the columns of this matrix are the RBF coefficients of an orthonormal basis in
        the native space. The product is a weighted sum of shifted CG solves, and needs no Cholesky
        factor.

        Parameters
        ----------
        values : array_like of shape (n, ...)
            The vector f at this rank's points, in the order in which they were given.

        Returns
        -------
        ndarray of shape (n, ...)
            This rank's rows of the result.

        Raises
        ------
        ValueError
            If an argument has the wrong shape or is not finite.
        ConvergenceError
            If a shifted solve fails, as it may if the compressed A + λI is not positive definite.
        """
        from .shifted import inverse_root_times  # starts PETSc

        columns, shape = checked_rows(self.comm, values, len(self._points), "values")
        sorting = self.basis._sorting
        with one_blas_thread():
            scaled = inverse_root_times(self.matrix, self.smoothing, sorting.forward(columns))
        return sorting.backward(scaled).reshape(len(columns), *shape)

    @collective_call
    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of B = (A + λI)⁻¹, by selected inversion. Collective.

        Returns
        -------
        ndarray of shape (n,)
            The entry B_ii for each of this rank's points, in the order in which they were given.

        Raises
        ------
        ValueError
            If the factor would not fit in memory.
        ConvergenceError
            If the compressed A + λI is not positive definite.
        """
        with one_blas_thread():
            return self._inverse.diagonal()

    @collective_call
    def selected_inverse(self) -> Any:
        """Return the entries of T B Tᵀ on the compressed matrix's sparsity pattern. Collective.

        Returns
        -------
        petsc4py.PETSc.Mat
            A new AIJ matrix of shape (N, N) with both triangles, which the caller destroys. It is
            in samplet coordinates, and this rank owns the rows `basis.rows`.

        Raises
        ------
        ValueError
            If the factor would not fit in memory.
        ConvergenceError
            If the compressed A + λI is not positive definite.
        """
        from ..linalg.petsc import aij_from, destroying, plus_transposed, rows_of

        def symmetrised(rows: csr_matrix) -> csr_matrix:
            with (
                destroying(aij_from(self.comm, rows)) as half,
                destroying(plus_transposed(half, half)) as whole,
            ):
                return rows_of(whole)

        with one_blas_thread():
            selected, _ = self._inverse.factor.selected_inverse(self._inverse.matrix)
        sums = symmetrised(selected)
        # H and Hᵀ both have some entries, such as the diagonal, so divide by the multiplicity.
        selected.data[:] = 1
        sums.data /= symmetrised(selected).data
        return aij_from(self.comm, sums)

    @destructor
    def destroy(self) -> None:
        """Free the compressed matrix and its factor. A second call does nothing. Collective."""
        self.matrix.destroy()
        if inverse := vars(self).pop("_inverse", None):
            inverse.factor.destroy()

    @cached_property
    def _inverse(self) -> KernelInverse:
        try:
            with one_blas_thread():
                matrix = clustered(self.matrix, transposed_transform(self.basis))
                return KernelInverse(matrix, self.smoothing, self.basis)
        except ConvergenceError as error:
            advice = "tighten the compression, or use some smoothing"
            raise ConvergenceError(f"{error}: {advice}") from None

    @cached_property
    def _kernel_sum(self) -> FastSum:
        return FastSum(self.kernel, self._points, accuracy=_SUM_ACCURACY, comm=self.comm)
