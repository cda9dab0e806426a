"""The public fast kernel sum, which takes and returns arrays in the caller's order."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..geometry import BoxTree, ClusterTree
from ..geometry.queries import evaluate_at
from ..inputs import (
    Shape,
    checked_comm,
    checked_kernel,
    checked_points,
    checked_queries,
    checked_rows,
    require_between,
    require_same,
)
from ..kernels import Kernel
from ..parallel import Comm, collective_call, collectively, one_blas_thread
from .sources import Sources, Sum
from .startup import start_petsc


class FastSum:
    """A sum of radial basis functions (RBFs), evaluated by the fast multipole method (FMM).

    The sum is s(x) = Σ_j c_j φ(|x - x_j|). Its cost is about linear in the number of centres x_j
    and evaluation points x. The FMM serves Matérn and Gaussian kernels in one to three dimensions.
    Wendland kernels, kernels with few centres within their range, and all kernels in more than
    three dimensions are summed directly, over the centres within that range.

    The constructor and all methods are collective.

    Parameters
    ----------
    kernel : Wendland, Matern or Gaussian
        The radial function φ, which must be the same on all ranks.
    points : array_like of shape (n, d)
        This rank's centres x_j. A rank may have none.
    accuracy : float, default 1e-8
        The typical absolute error of one kernel value, from 1e-15 to 1. The error of a sum is about
        `accuracy` times ‖c‖₂.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the centres. The default is `MPI.COMM_WORLD`.

    Raises
    ------
    ValueError
        On all ranks, if an argument is invalid, if no rank has a centre, or if the ranks disagree
        on the kernel, the accuracy or the dimension.

    References
    ----------
    W. Fong and E. Darve, "The black-box fast multipole method", J. Comput. Phys. 228 (2009).

    Examples
    --------
    Two Matérn-1/2 kernels, φ(r) = exp(-r), sum to 1 + 2/e at the first centre.

    >>> import hpcms
    >>> from mpi4py import MPI
    >>> centres = [[0.0, 0.0], [1.0, 0.0]]
    >>> fast_sum = hpcms.FastSum(hpcms.Matern(0.5, 1.0), centres, comm=MPI.COMM_SELF)
    >>> fast_sum.values([1.0, 2.0], [[0.0, 0.0]]).round(4)
    array([1.7358])
    """

    @collective_call
    def __init__(
        self, kernel: Kernel, points: ArrayLike, *, accuracy: float = 1e-8, comm: Comm | None = None
    ) -> None:
        self.comm = comm = checked_comm(comm)
        with collectively(comm):
            checked_kernel(kernel)
            accuracy = require_between("accuracy", accuracy, 1e-15, 1, closed=True)  # 1e-15 ≈ 5 eps
        require_same(comm, (kernel, accuracy))
        self._centres, self._sorting = ClusterTree.sort(comm, checked_points(comm, points))
        with one_blas_thread():
            self._sources = Sources(self._centres, kernel, accuracy)

    @collective_call
    def values(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Evaluate the sum s(x) = Σ_j c_j φ(|x - x_j|). Collective.

        Parameters
        ----------
        coefficients : array_like of shape (n, ...)
            The coefficients c_j of this rank's centres, in the order of `points`. Trailing axes
            hold several sets of coefficients.
        x : array_like of shape (k, d)
            This rank's evaluation points. They may lie anywhere, and there may be none.

        Returns
        -------
        ndarray of shape (k, ...)
            The sum over the centres of all ranks, at each of this rank's points.

        Raises
        ------
        ValueError
            On all ranks, if an array has the wrong shape or a coefficient is not finite.
        """
        terms, shape = self._weighted(coefficients)
        values = self._evaluate(terms.add_values, x, (int(np.prod(shape)),))
        return values.reshape(len(values), *shape)

    @collective_call
    def gradients(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Evaluate the gradient of the sum with respect to x. Collective.

        Parameters
        ----------
        coefficients : array_like of shape (n, ...)
            The coefficients c_j of this rank's centres, in the order of `points`. Trailing axes
            hold several sets of coefficients.
        x : array_like of shape (k, d)
            This rank's evaluation points. They may lie anywhere, and there may be none.

        Returns
        -------
        ndarray of shape (k, ..., d)
            The gradient at each of this rank's points. A term contributes zero at its own centre.

        Raises
        ------
        ValueError
            On all ranks, if an array has the wrong shape or a coefficient is not finite.
        """
        (terms, shape), dim = self._weighted(coefficients), self._centres.local.dim
        gradients = self._evaluate(terms.add_gradients, x, (dim, int(np.prod(shape))))
        return gradients.transpose(0, 2, 1).reshape(len(gradients), *shape, dim)

    @collective_call
    def to_petsc(self) -> Any:
        """Return the kernel matrix [φ(|x_i - x_j|)] as a matrix-free PETSc operator. Collective.

        Returns
        -------
        petsc4py.PETSc.Mat
            A new symmetric shell matrix, which supports products and `getDiagonal`. A rank's rows
            are its own centres, in the order of `points`.
        """
        start_petsc(self.comm)
        from .shell import shell_matrix

        def product(columns: Floats) -> Floats:
            with one_blas_thread():
                return self._sorting.backward(self._sources.product(self._sorting.forward(columns)))

        size = (len(self._sorting), self._centres.size)
        return shell_matrix(self.comm, (size, size), product, diagonal=1.0)

    def _weighted(self, coefficients: Any) -> tuple[Sum, Shape]:
        columns, shape = checked_rows(self.comm, coefficients, len(self._sorting), "coefficients")
        with one_blas_thread():
            return self._sources.weighted(self._sorting.forward(columns)), shape

    def _evaluate(self, add: Any, x: Any, shape: Shape) -> Floats:
        def evaluate(targets: BoxTree) -> Floats:
            sums = np.zeros((len(targets), *shape))
            add(targets, sums)
            return sums

        points = checked_queries(self.comm, x, self._centres.local.dim)
        return evaluate_at(self._centres.partition, points, evaluate, shape)
