"""PETSc matrices that are given by their products."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Floats
from ..parallel import Comm, local_call
from .contexts import Context
from .petsc import PETSc, Sizes, require_indexable

Product = Callable[[Floats], Floats]  # collective, from (n, m) to (k, m)


def shell_matrix(
    comm: Comm,
    sizes: Sizes,
    product: Product,
    transposed: Product | None = None,
    diagonal: float | Floats | None = None,
) -> PETSc.Mat:
    """Without `transposed`, it is symmetric. With a diagonal, Jacobi's method works. Collective."""
    require_indexable(max(sizes[0][1], sizes[1][1]), f"a matrix of {sizes[0][1]:,} rows")
    context = _Products(product, transposed or product, diagonal)
    matrix = PETSc.Mat().createPython(sizes, context, comm=comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, transposed is None)
    return matrix


@dataclass(frozen=True, eq=False)
class _Products(Context):
    """PETSc calls these methods by name."""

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
