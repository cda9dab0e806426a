"""The compressed matrix in PETSc."""

import numpy as np

from ..arrays import Floats
from ..kernels import Kernel
from ..linalg.mirrored import Mirrored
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
        self._own_rows = halves[0][0]
        self._matrices = [
            (
                matrix_over(self.comm, sizes, inner, outer.emptied()),
                matrix_over(self.comm, sizes, inner.emptied(), outer),
            )
            for (inner, outer), sizes in zip(halves, (self.sizes, self.sizes[::-1]), strict=False)
        ]

    def parts(self, half: int = 0) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The entries of H, or with -1 of G, within the ranks and between them."""
        if not self._matrices:
            raise ValueError("the matrix has been destroyed")
        return self._matrices[half]

    def joined(self, half: int = 0) -> PETSc.Mat:
        """The same, as one new matrix."""
        inner, outer = self.parts(half)
        whole = inner.copy()
        if self.comm.size > 1:  # even adding no entries would copy all again
            whole.axpy(1.0, outer, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return whole

    def product(self, x: Floats) -> Floats:
        """With (n, m) coefficients."""
        return self._product(0, -1, x)

    def transposed_product(self, x: Floats) -> Floats:
        return self._product(-1, 0, x)

    def shell(self, shift: float = 0.0) -> PETSc.Mat:
        """The sum, with a shift of its diagonal if it is symmetric. It copies nothing."""
        if not self.is_symmetric:
            return shell_matrix(self.comm, self.sizes, self.product, self.transposed_product)
        with destroying(self.parts()[0].getDiagonal()) as halved:
            diagonal = 2 * halved.array_r + shift
        return shell_matrix(
            self.comm, self.sizes, lambda x: self.product(x) + shift * x, diagonal=diagonal
        )

    def assembled(self, shift: float = 0.0) -> PETSc.Mat:
        """The same as a new AIJ matrix."""
        with destroying(self.joined()) as plain:
            if self.is_symmetric:
                whole = plus_transposed(plain, plain)
            else:
                with destroying(self.joined(-1)) as flipped:
                    whole = plus_transposed(plain, flipped)
        if self.is_symmetric:
            whole.shift(shift)
            whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return whole

    def destroy(self) -> None:
        while self._matrices:
            for part in self._matrices.pop():
                part.destroy()
        self._own_rows = self._own_rows.emptied()

    def _product(self, plain: int, flipped: int, columns: Floats) -> Floats:
        inner, outer = self.parts(plain)
        out = np.empty((inner.getLocalSize()[0], columns.shape[1]))
        with (
            metered(),
            destroying(inner.createVecRight()) as x,
            destroying(inner.createVecLeft()) as y,
        ):
            for column in range(columns.shape[1]):
                x.array[:] = columns[:, column]
                if self.is_symmetric:
                    Mirrored(self._own_rows, outer, is_half_across=True).mult(None, x, y)
                else:
                    inner.mult(x, y)
                    outer.multAdd(x, y, y)
                    for part in self.parts(flipped):
                        part.multTransposeAdd(x, y, y)
                out[:, column] = y.array_r
        return out
