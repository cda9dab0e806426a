"""A localized basis as a PETSc matrix and as a PETSc preconditioner. All calls are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..geometry.cluster_tree import TreePermutation
from ..parallel import first_row, local_call
from .contexts import PythonContext
from .local import FACTORIZED_KINDS, LocalFunctions
from .petsc import PETSc, aij_from, destroying, multiply_columns

ROUGHEST = 1e-4  # a product's error over the least eigenvalue; more makes it too asymmetric for CG


def coefficient_matrix(
    functions: LocalFunctions, sorting: TreePermutation | None = None
) -> PETSc.Mat:
    """Return Cᵀ, whose row i holds the coefficients of point i's function, as an AIJ matrix.

    Rows and columns are in tree order, or in the caller's order if `sorting` is given.
    """
    from scipy.sparse import csr_matrix  # slow to import

    tree = functions.footprints.halo.tree
    comm, numbers = tree.comm, tree.numbers
    if sorting is not None:
        numbers = sorting.forward(first_row(comm, len(sorting)) + np.arange(len(sorting)))
    columns = functions.footprints.spread(numbers)
    values, starts = functions.values, functions.starts
    if sorting is not None:
        columns, _ = sorting.backward_runs(columns, starts)
        values, starts = sorting.backward_runs(values, starts)
    return aij_from(comm, csr_matrix((values, columns, starts), (len(starts) - 1, tree.size)))


@dataclass(frozen=True, eq=False)
class ApproximateInverse(PythonContext):
    """A sparse approximate inverse, and the Python context of a PC that applies it.

    PETSc calls `apply`, `applyTranspose` and `view` by name.

    Attributes
    ----------
    transposed : PETSc.Mat
        The transpose Cᵀ of the coefficient matrix.
    is_factor : bool
        Whether the approximate inverse is C Cᵀ, as in FSAI, or C itself.
    columns : int
        The number of right-hand sides that are interleaved in one PETSc vector.
    """

    transposed: PETSc.Mat
    is_factor: bool
    columns: int = 1

    def product(self, x: Floats) -> Floats:
        """Apply the approximate inverse to columns of shape (n, m)."""
        if self.is_factor:
            x = multiply_columns(self._matrix, x)
        return multiply_columns(self._matrix, x, transpose=True)

    def tolerable_error(self) -> float:
        """Return the error in a kernel's value beyond which an inexact product stalls CG."""
        with destroying(self._matrix.getDiagonal()) as diagonal:
            # The least conditional variance is about the least eigenvalue.
            return ROUGHEST * float(diagonal.max()[1] ** -2)

    def install(self, pc: PETSc.PC) -> None:
        pc.setType("python")
        pc.setPythonContext(self)

    @local_call
    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.product(x.array_r.reshape(-1, self.columns)).ravel()

    @local_call
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.is_factor:
            self.apply(pc, x, y)
        else:
            y.array[:] = multiply_columns(self._matrix, x.array_r.reshape(-1, self.columns)).ravel()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  a local basis C, applied as {'C C^T' if self.is_factor else 'C'}\n")

    @property
    def _matrix(self) -> PETSc.Mat:
        """Cᵀ, checked because a KSP may outlive the basis and PETSc does not detect that."""
        if not self.transposed:
            raise ValueError("the basis that preconditions this KSP has been destroyed")
        return self.transposed


@contextmanager
def approximate_inverse(functions: LocalFunctions) -> Iterator[ApproximateInverse]:
    """Yield the basis as an approximate inverse in tree order, and destroy it afterwards."""
    is_factor, matrix = functions.kind in FACTORIZED_KINDS, coefficient_matrix(functions)
    del functions  # PETSc has a copy
    with destroying(matrix):
        yield ApproximateInverse(matrix, is_factor)
