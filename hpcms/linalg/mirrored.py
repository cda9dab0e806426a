"""Symmetric sparse matrices that store only one entry of each symmetric pair.

One pass over the stored entries multiplies with both triangles. PETSc's SBAIJ format does the same,
but it copies the rows, which costs more than its products save.
"""

from dataclasses import dataclass

from .._native import products
from ..arrays import Floats
from ..geometry.box_tree import SparseRows
from .contexts import PythonContext
from .petsc import PETSc


@dataclass(frozen=True, eq=False)
class SymmetricContext(PythonContext):
    """The Python context of a MatShell for H + Hᵀ + B. PETSc calls its methods by name.

    Attributes
    ----------
    half : SparseRows
        H, which holds half of the rank's diagonal block, including half of each diagonal entry.
    across : PETSc.Mat
        B, which holds the entries that couple different ranks. It is destroyed with the MatShell.
    diagonal : float or ndarray, optional
        The diagonal of the whole matrix, for the Jacobi preconditioner.
    """

    half: SparseRows
    across: PETSc.Mat
    diagonal: float | Floats | None = None

    def mult(self, _: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.across.mult(x, y)
        half = self.half
        products.add_symmetric_product(half.starts, half.columns, half.values, x.array_r, y.array)

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array[:] = self.diagonal

    def destroy(self, owner: PETSc.Mat) -> None:
        super().destroy(owner)
        self.across.destroy()
