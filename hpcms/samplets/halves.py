"""The samplet-compressed matrix as PETSc matrices, and its products."""

from scipy.sparse import csr_matrix

from ..arrays import Floats
from ..kernels import Kernel
from ..linalg.mirrored import SymmetricContext
from ..linalg.petsc import PETSc, Sizes, destroying, map_columns, plus_transposed, rows_of
from ..linalg.shell import shell_matrix
from ..linalg.sparse_matrix import matrix_over
from ..parallel import reduce_sum
from .assembly import compress
from .basis import SampletBasis
from .compression import Compression


class Halves:
    """The compressed matrix H + Gᵀ that `assembly` describes. All calls are collective.

    Each half is held as two AIJ matrices, which use the assembled arrays in place: the diagonal
    block, with the rank's own columns, and the off-diagonal block, with all others.

    Attributes
    ----------
    norm : float
        The Frobenius norm of the matrix.
    entries : int
        The number of entries stored on all ranks.
    """

    def __init__(
        self, kernel: Kernel, rows: SampletBasis, columns: SampletBasis, settings: Compression
    ) -> None:
        halves, self.norm = compress(kernel, rows, columns, settings, PETSc.IntType)
        self.comm, self.is_symmetric = rows.comm, rows is columns
        self.sizes: Sizes = (len(rows.rows), rows.size), (len(columns.rows), columns.size)
        stored = sum(len(part.values) for half in halves for part in half)
        self.entries = reduce_sum(self.comm, stored)
        self._diagonal_block = halves[0][0]
        self._matrices = [
            (
                matrix_over(self.comm, sizes, inner, outer.emptied()),
                matrix_over(self.comm, sizes, inner.emptied(), outer),
            )
            for (inner, outer), sizes in zip(halves, (self.sizes, self.sizes[::-1]), strict=False)
        ]

    def parts(self, half: int = 0) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the diagonal and off-diagonal blocks of H, or of G if `half` is -1."""
        if not self._matrices:
            raise ValueError("the matrix has been destroyed")
        return self._matrices[half]

    def joined(self, half: int = 0) -> PETSc.Mat:
        """Return H, or G if `half` is -1, as one new AIJ matrix."""
        inner, outer = self.parts(half)
        whole = inner.copy()
        if self.comm.size > 1:  # MatAXPY would copy the matrix even to add nothing
            whole.axpy(1.0, outer, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return whole

    def rows(self) -> csr_matrix:
        """Return a copy of this rank's rows of H, with global columns."""
        with destroying(self.joined()) as half:
            return rows_of(half)

    def product(self, x: Floats) -> Floats:
        """Multiply the matrix with samplet coefficients of shape (n, m)."""
        return self._product(0, -1, x)

    def transposed_product(self, x: Floats) -> Floats:
        return self._product(-1, 0, x)

    def shell(self, shift: float = 0.0) -> PETSc.Mat:
        """Return H + Gᵀ + shift I as a MatShell that shares this object's memory.

        Only a symmetric matrix is shifted.
        """
        if not self.is_symmetric:
            return shell_matrix(self.comm, self.sizes, self.product, self.transposed_product)
        with destroying(self.parts()[0].getDiagonal()) as halved:
            diagonal = 2 * halved.array_r + shift
        return shell_matrix(
            self.comm, self.sizes, lambda x: self.product(x) + shift * x, diagonal=diagonal
        )

    def assembled(self, shift: float = 0.0) -> PETSc.Mat:
        """Return H + Gᵀ + shift I as a new AIJ matrix. Only a symmetric matrix is shifted."""
        with destroying(self.joined()) as direct:
            if not self.is_symmetric:
                with destroying(self.joined(-1)) as transposed:
                    return plus_transposed(direct, transposed)
            whole = plus_transposed(direct, direct)
        whole.shift(shift)
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return whole

    def destroy(self) -> None:
        while self._matrices:
            for part in self._matrices.pop():
                part.destroy()
        self._diagonal_block = self._diagonal_block.emptied()

    def _product(self, direct: int, transposed: int, columns: Floats) -> Floats:
        """Multiply with the half `direct` plus the transpose of the half `transposed`."""
        inner, outer = self.parts(direct)

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            if self.is_symmetric:
                SymmetricContext(self._diagonal_block, outer, adds_across_transposed=True).mult(
                    None, x, y
                )
            else:
                inner.mult(x, y)
                outer.multAdd(x, y, y)
                for part in self.parts(transposed):
                    part.multTransposeAdd(x, y, y)

        return map_columns(multiply, inner, columns)
