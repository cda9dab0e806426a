"""The inverse of a kernel matrix, through the Cholesky factor of its sparse or compressed form."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Floats
from ..errors import ConvergenceError
from ..geometry import ClusterTree, Halo
from ..geometry.crowding import mean_neighbours
from ..kernels import Kernel
from ..linalg.multifrontal import ClusteredMatrix, SparseCholesky
from ..linalg.refinement import tighten_until_success
from ..linalg.sources import is_expandable
from ..linalg.storage import sparse_bytes
from ..parallel import require_memory
from ..samplets import SampletBasis, SampletMatrix
from ..samplets.cholesky import clustered
from ..samplets.compression import accuracy_for_solving, compression_for, tighter_accuracies
from ..samplets.supports import transposed_transform

# The error of a compression, as a part of the smallest eigenvalue. It leaves the inverse about
# four digits, since few of the dropped entries meet its large ones.
_MARGIN = 1e-3
_TIGHTENING = 1000  # a long step, since each attempt costs a whole factorisation
_TRUNCATION = 1e-16  # the sparse matrix is exact to rounding, as no refinement follows
_LONG_ROW = 4000  # beyond this many entries in a row, the samplet matrix has the cheaper factor
_COPIES = 16 / 3  # of the entries, at the peak of taking the lower triangle with NumPy


class KernelInverse:
    """The matrix (A + λI)⁻¹ on a tree's points, in their order. All calls are collective.

    With a `basis`, the matrix is given in those samplet coordinates.
    """

    def __init__(self, matrix: ClusteredMatrix, ridge: float, basis: SampletBasis | None) -> None:
        self.matrix, self.basis = matrix, basis
        advice = "use more nodes, or nearest neighbours in its place"
        self.factor = SparseCholesky(matrix, ridge, advice)

    def solve(self, rhs: Floats) -> Floats:
        solution = self.factor.solve(self._transformed(rhs))
        return self.basis._inverse(solution) if self.basis else solution

    def quadratic_forms(self, vectors: Floats) -> Floats:
        return self.factor.quadratic_forms(self._transformed(vectors))

    def diagonal(self) -> Floats:
        _, forms = self.factor.selected_inverse(self.matrix)
        return self.basis._sorting.backward(forms) if self.basis else forms

    def _transformed(self, columns: Floats) -> Floats:
        return self.basis._forward(columns) if self.basis else columns


@contextmanager
def kernel_inverse(
    tree: ClusterTree, kernel: Kernel, ridge: float | Floats
) -> Iterator[KernelInverse]:
    """Factor the kernel matrix, in samplet coordinates if its rows are long. Collective.

    Samplets need one nugget for all points.
    """
    dim = tree.local.dim
    radius = kernel._radius(dim, _TRUNCATION)
    try:
        if isinstance(ridge, np.ndarray):
            inverse = KernelInverse(_sparse(tree, kernel, radius, ridge), 0.0, None)
        elif is_expandable(kernel, dim) and mean_neighbours(tree, radius) > _LONG_ROW:
            accuracy = compression_for_inverse(tree, kernel, ridge)
            attempt = partial(_compressed_inverse, tree, kernel, ridge)
            inverse = tighten_until_success(attempt, tighter_accuracies(accuracy, _TIGHTENING))
        else:
            inverse = KernelInverse(_sparse(tree, kernel, radius), ridge, None)
    except ConvergenceError as error:
        raise ConvergenceError(f"{error} to rounding: use some smoothing") from None
    try:
        yield inverse
    finally:
        inverse.factor.destroy()


def compression_for_inverse(tree: ClusterTree, kernel: Kernel, ridge: float) -> float:
    """Return the accuracy of compression that the inverse needs. Collective."""
    return accuracy_for_solving(_MARGIN, tree, kernel, ridge)


def _compressed_inverse(
    tree: ClusterTree, kernel: Kernel, ridge: float, accuracy: float
) -> KernelInverse:
    settings = compression_for(accuracy)
    with SampletMatrix(kernel, tree.points, compression=settings, comm=tree.comm) as matrix:
        sparsity = clustered(matrix, transposed_transform(matrix.row_basis))
    return KernelInverse(sparsity, ridge, matrix.row_basis)


def _sparse(
    tree: ClusterTree, kernel: Kernel, radius: float, ridges: Floats | float = 0.0
) -> ClusteredMatrix:
    halo, count = Halo(tree, radius), len(tree.local)
    needed = _COPIES * sparse_bytes(tree.local.estimate_pairs(halo.points, radius))
    what = f"the matrix of {tree.size:,} points with kernel radius {radius:.3g}"
    require_memory(tree.comm, needed, what, "use more nodes, or nearest neighbours in its place")
    pairs = tree.local.pairs(halo.points, radius, kernel._profile(tree.local.dim))
    rows, columns = (
        tree.numbers.repeat(np.diff(pairs.starts)),
        halo.extend(tree.numbers)[pairs.columns],
    )
    values, is_kept = pairs.values, columns <= rows
    values[rows == columns] = (1 + ridges) / 2
    shape = (count, tree.size)
    half = csr_matrix((values[is_kept], (rows[is_kept] - tree.first, columns[is_kept])), shape)
    units = csr_matrix((np.ones(count), tree.numbers, np.arange(count + 1)), shape)
    return ClusteredMatrix(tree, half, np.arange(count)[:, None] + [0, 1], units)
