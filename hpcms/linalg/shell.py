"""Matrix-free PETSc matrices: MatShell, in the form of petsc4py's type "python"."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Floats
from ..parallel import Comm, local_call
from .contexts import PythonContext
from .petsc import PETSc, Sizes, require_indexable

Product = Callable[[Floats], Floats]  # a collective map from (n, m) to (k, m) columns


def shell_matrix(
    comm: Comm,
    sizes: Sizes,
    product: Product,
    transposed: Product | None = None,
    diagonal: float | Floats | None = None,
) -> PETSc.Mat:
    """Return a MatShell whose MatMult is `product`. Collective.

    `transposed` is its MatMultTranspose; without it, the matrix is marked as symmetric. `diagonal`
    serves MatGetDiagonal, which the Jacobi preconditioner needs.
    """
    require_indexable(max(sizes[0][1], sizes[1][1]), f"a matrix of {sizes[0][1]:,} rows")
    context = _ShellContext(product, transposed or product, diagonal)
    matrix = PETSc.Mat().createPython(sizes, context, comm=comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, transposed is None)
    return matrix


@dataclass(frozen=True, eq=False)
class _ShellContext(PythonContext):
    """The Python context of a MatShell. PETSc calls its methods by name."""

    product: Product
    transposed: Product
    diagonal: float | Floats | None

    @local_call
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.product(x.array_r[:, None])[:, 0]

    @local_call
    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.transposed(x.array_r[:, None])[:, 0]

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        if self.diagonal is None:
            raise ValueError("a matrix between two point sets has no diagonal")
        out.array[:] = self.diagonal
