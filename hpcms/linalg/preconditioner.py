"""A local basis as a PETSc matrix and as a PETSc preconditioner. All calls are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..geometry.cluster_tree import Sorting
from ..parallel import first_row, local_call
from .contexts import Context
from .local import FACTORS, LocalFunctions
from .petsc import PETSc, aij_from, destroying, multiply_columns


def matrix_of(functions: LocalFunctions, sorting: Sorting | None = None) -> PETSc.Mat:
    """Row i has the coefficients of point i's function: in tree order, or in that of the caller."""
    from scipy.sparse import csr_matrix  # slow to import

    tree = functions.footprints.halo.tree
    comm, numbers = tree.comm, tree.numbers
    if sorting is not None:
        numbers = sorting.forward(first_row(comm, len(sorting)) + np.arange(len(sorting)))
    columns, values, starts = (
        functions.footprints.spread(numbers),
        functions.values,
        functions.starts,
    )
    if sorting is not None:
        columns, _ = sorting.backward_runs(columns, starts)
        values, starts = sorting.backward_runs(values, starts)
    return aij_from(comm, csr_matrix((values, columns, starts), (len(starts) - 1, tree.size)))


@dataclass(frozen=True, eq=False)
class ApproximateInverse(Context):
    """C Cᵀ if `is_factor`, or else C, given the `transposed` Cᵀ.

    It is the context of a PC of type "python", and PETSc calls most of its methods by name. A
    vector may hold several columns, row by row.
    """

    transposed: PETSc.Mat
    is_factor: bool
    columns: int = 1

    def product(self, x: Floats) -> Floats:
        if self.is_factor:
            x = multiply_columns(self._alive, x)
        return multiply_columns(self._alive, x, transpose=True)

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
            y.array[:] = multiply_columns(self._alive, x.array_r.reshape(-1, self.columns)).ravel()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  a local basis C, applied as {'C C^T' if self.is_factor else 'C'}\n")

    @property
    def _alive(self) -> PETSc.Mat:
        """A caller's KSP may outlive the basis, and PETSc does not check for a null matrix."""
        if not self.transposed:
            raise ValueError("the basis that preconditions this KSP has been destroyed")
        return self.transposed


@contextmanager
def inverse_from(functions: LocalFunctions) -> Iterator[ApproximateInverse]:
    is_factor, matrix = functions.kind in FACTORS, matrix_of(functions)
    del functions  # PETSc has a copy
    with destroying(matrix):
        yield ApproximateInverse(matrix, is_factor)
