"""The inverse of a kernel matrix, through the Cholesky factor of its sparse or compressed form."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Floats
from ..errors import ConvergenceError
from ..geometry import ClusterTree, Halo
from ..geometry.crowding import mean_neighbours
from ..kernels import Kernel
from ..linalg.multifrontal import SparseCholesky, Sparsity
from ..linalg.sources import suits_polynomials
from ..linalg.startup import start_petsc
from ..parallel import require_memory
from ..samplets import SampletBasis, SampletMatrix
from ..samplets.compression import FINEST, compression_for
from ..samplets.supports import spans_of, transposed_transform

# The error of a compression, as a part of the smallest eigenvalue. It leaves the inverse about
# four digits, since few of the dropped entries meet its large ones.
_MARGIN = 1e-3
_TIGHTENING = 1000
_TRUNCATION = 1e-16
_LONG_ROW = 4000  # samplets pay beyond this many entries
_BYTES_PER_ENTRY = 64  # on the way to a sparse half


class KernelInverse:
    """(A + λI)⁻¹ on a tree's points, in their order. All calls are collective.

    Attributes:
        basis: the samplets in which the factor works, if it does not work at the points.
    """

    def __init__(self, factor: SparseCholesky, basis: SampletBasis | None) -> None:
        self.factor, self.basis = factor, basis

    def solve(self, rhs: Floats) -> Floats:
        solution = self.factor.solve(self._transformed(rhs))
        return self.basis._inverse(solution) if self.basis else solution

    def quadratic_forms(self, vectors: Floats) -> Floats:
        return self.factor.quadratic_forms(self._transformed(vectors))

    def diagonal(self) -> Floats:
        _, forms = self.factor.selected_inverse()
        return self.basis._sorting.backward(forms) if self.basis else forms

    def _transformed(self, columns: Floats) -> Floats:
        return self.basis._forward(columns) if self.basis else columns


@contextmanager
def kernel_inverse(tree: ClusterTree, kernel: Kernel, ridge: float) -> Iterator[KernelInverse]:
    """In samplet coordinates if the rows are long."""
    dim = tree.local.dim
    radius = kernel._radius(dim, _TRUNCATION)
    may_compress = suits_polynomials(kernel, dim)
    try:
        if may_compress and mean_neighbours(tree, radius) > _LONG_ROW:
            accuracy = compression_for_inverse(tree, kernel, ridge)
            inverse = _compressed_inverse(tree, kernel, ridge, accuracy)
        else:
            inverse = KernelInverse(SparseCholesky(_sparse(tree, kernel, radius), ridge), None)
    except ConvergenceError as error:
        raise ConvergenceError(f"{error} to rounding: use some smoothing") from None
    try:
        yield inverse
    finally:
        inverse.factor.destroy()


def compression_for_inverse(tree: ClusterTree, kernel: Kernel, ridge: float) -> float:
    """Collective."""
    start_petsc(tree.comm)
    from ..samplets.solver import accuracy_within

    return accuracy_within(_MARGIN, tree, kernel, ridge)


def sparsity_of(matrix: SampletMatrix) -> Sparsity:
    """Its probes are the columns of the samplet transform. Collective."""
    from ..linalg.petsc import destroying, rows_of

    with destroying(matrix._halves.joined()) as half:
        basis, rows = matrix.row_basis, rows_of(half)
    return Sparsity(basis._tree, rows, spans_of(basis), transposed_transform(basis))


def _compressed_inverse(
    tree: ClusterTree, kernel: Kernel, ridge: float, accuracy: float
) -> KernelInverse:
    """An accuracy that costs the matrix its definiteness is tightened."""
    settings = compression_for(accuracy)
    with SampletMatrix(kernel, tree.points, compression=settings, comm=tree.comm) as matrix:
        sparsity = sparsity_of(matrix)
    try:
        return KernelInverse(SparseCholesky(sparsity, ridge), matrix.row_basis)
    except ConvergenceError:
        if accuracy <= FINEST:
            raise
    return _compressed_inverse(tree, kernel, ridge, max(accuracy / _TIGHTENING, FINEST))


def _sparse(tree: ClusterTree, kernel: Kernel, radius: float) -> Sparsity:
    halo, count = Halo(tree, radius), len(tree.local)
    needed = _BYTES_PER_ENTRY * tree.local.estimate_pairs(halo.points, radius)
    what = f"the matrix of {tree.size:,} points with kernel radius {radius:.3g}"
    require_memory(tree.comm, needed, what, "use more nodes, or nearest neighbours in its place")
    pairs = tree.local.pairs(halo.points, radius, kernel._profile(tree.local.dim))
    rows, columns = (
        tree.numbers.repeat(np.diff(pairs.starts)),
        halo.extend(tree.numbers)[pairs.columns],
    )
    values, is_kept = np.where(rows == columns, 0.5, 1.0) * pairs.values, columns <= rows
    shape = (count, tree.size)
    half = csr_matrix((values[is_kept], (rows[is_kept] - tree.first, columns[is_kept])), shape)
    units = csr_matrix((np.ones(count), tree.numbers, np.arange(count + 1)), shape)
    return Sparsity(tree, half, np.arange(count)[:, None] + [0, 1], units)
