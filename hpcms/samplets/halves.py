"""The compressed matrix in PETSc."""

import numpy as np

from ..arrays import Floats
from ..kernels import Kernel
from ..linalg.petsc import PETSc, Sizes, destroying, metered, plus_transposed
from ..linalg.shell import shell_matrix
from ..linalg.sparse_matrix import matrix_over
from ..parallel import reduce_sum
from .assembly import compress
from .basis import SampletBasis
from .compression import Compression


class Halves:
    """H + Gᵀ, as in `assembly`. The constructor and all methods are collective.

    Attributes:
        norm: the Frobenius norm.
        entries: how many numbers all ranks store.
    """

    def __init__(
        self, kernel: Kernel, rows: SampletBasis, columns: SampletBasis, settings: Compression
    ) -> None:
        halves, self.norm = compress(kernel, rows, columns, settings, PETSc.IntType)
        self.comm, self.is_symmetric = rows.comm, rows is columns
        self.sizes: Sizes = (len(rows.rows), rows.size), (len(columns.rows), columns.size)
        stored = sum(len(part.values) for half in halves for part in half)
        self.entries = reduce_sum(self.comm, stored)
        self._matrices = [
            matrix_over(self.comm, sizes, *half)
            for half, sizes in zip(halves, (self.sizes, self.sizes[::-1]), strict=False)
        ]

    @property
    def matrices(self) -> list[PETSc.Mat]:
        """H, and G if it differs."""
        if not self._matrices:
            raise ValueError("the matrix has been destroyed")
        return self._matrices

    def product(self, x: Floats) -> Floats:
        """With (n, m) coefficients."""
        return _product(self.matrices[0], self.matrices[-1], x)

    def transposed_product(self, x: Floats) -> Floats:
        return _product(self.matrices[-1], self.matrices[0], x)

    def shell(self, shift: float = 0.0) -> PETSc.Mat:
        """The sum, with a shift of its diagonal if it is symmetric. It copies nothing."""
        if not self.is_symmetric:
            return shell_matrix(self.comm, self.sizes, self.product, self.transposed_product)
        with destroying(self.matrices[0].getDiagonal()) as halved:
            diagonal = 2 * halved.array_r + shift
        return shell_matrix(
            self.comm, self.sizes, lambda x: self.product(x) + shift * x, diagonal=diagonal
        )

    def assembled(self, shift: float = 0.0) -> PETSc.Mat:
        """The same as a new AIJ matrix."""
        whole = plus_transposed(self.matrices[0], self.matrices[-1])
        if self.is_symmetric:
            whole.shift(shift)
            whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return whole

    def destroy(self) -> None:
        while self._matrices:
            self._matrices.pop().destroy()


def _product(plain: PETSc.Mat, flipped: PETSc.Mat, columns: Floats) -> Floats:
    out = np.empty((plain.getLocalSize()[0], columns.shape[1]))
    with metered(), destroying(plain.createVecRight()) as x, destroying(plain.createVecLeft()) as y:
        for column in range(columns.shape[1]):
            x.array[:] = columns[:, column]
            plain.mult(x, y)
            flipped.multTransposeAdd(x, y, y)
            out[:, column] = y.array_r
    return out
