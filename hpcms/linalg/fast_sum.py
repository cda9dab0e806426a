"""The fast kernel sum, for callers with points in their own order."""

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
    """x ↦ Σ_j c_j φ(|x - x_j|), at any points, in time about linear in their and the x_j's number.

    All calls are collective.

    Args:
        points: this rank's (n, d) centres x_j, maybe none.
        accuracy: about the error of each φ(|x - x_j|). A sum's error is about ‖c‖₂ times that.
        comm: the ranks that hold the centres; by default all.
    """

    @collective_call
    def __init__(
        self, kernel: Kernel, points: ArrayLike, *, accuracy: float = 1e-8, comm: Comm | None = None
    ) -> None:
        self.comm = comm = checked_comm(comm)
        with collectively(comm):
            checked_kernel(kernel)
            accuracy = require_between("accuracy", accuracy, 1e-15, 1, closed=True)
        require_same(comm, (kernel, accuracy))
        self._centres, self._sorting = ClusterTree.sort(comm, checked_points(comm, points))
        with one_blas_thread():
            self._sources = Sources(self._centres, kernel, accuracy)

    @collective_call
    def values(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Shape (k, ...), for coefficients of shape (n, ...) and this rank's k points `x`."""
        terms, shape = self._weighted(coefficients)
        values = self._evaluate(terms.add_values, x, (int(np.prod(shape)),))
        return values.reshape(len(values), *shape)

    @collective_call
    def gradients(self, coefficients: ArrayLike, x: ArrayLike) -> Floats:
        """Shape (k, ..., d)."""
        (terms, shape), dim = self._weighted(coefficients), self._centres.local.dim
        gradients = self._evaluate(terms.add_gradients, x, (dim, int(np.prod(shape))))
        return gradients.transpose(0, 2, 1).reshape(len(gradients), *shape, dim)

    @collective_call
    def to_petsc(self) -> Any:
        """[φ(|x_i - x_j|)] as a new shell `PETSc.Mat`. A rank's rows are its own centres."""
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
