"""Symmetric sparse matrices that store one entry for each pair.

One pass over those gives both halves of a product. PETSc's SBAIJ does the same, but it copies its
rows, which costs more than its products save.
"""

from dataclasses import dataclass

from .._native import products
from ..arrays import Floats
from ..geometry.box_tree import SparseRows
from .contexts import Context
from .petsc import PETSc


@dataclass(frozen=True, eq=False)
class Mirrored(Context):
    """H + Hᵀ + B. It is the context of a matrix of type "python", which calls it by name.

    Attributes:
        half: H, among the rank's own points.
        across: B, which has the entries between ranks.
        is_half_across: whether Bᵀ is to be added too.
        diagonal: that of the sum, for Jacobi's method.
    """

    half: SparseRows
    across: PETSc.Mat
    is_half_across: bool = False
    diagonal: float | Floats | None = None

    def mult(self, _: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.across.mult(x, y)
        if self.is_half_across:
            self.across.multTransposeAdd(x, y, y)
        half = self.half
        products.add_mirrored(half.starts, half.columns, half.values, x.array_r, y.array)

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array[:] = self.diagonal

    def destroy(self, owner: PETSc.Mat) -> None:
        super().destroy(owner)
        self.across.destroy()
