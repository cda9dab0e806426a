"""The sparse Cholesky factor of a kernel matrix in samplet coordinates.

Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids", section 4.3, order the
compressed matrix by nested dissection. Here the cuts come from the samplets' own cluster tree.
"""

from scipy.sparse import csr_matrix

from ..arrays import Floats
from ..linalg.multifrontal import ClusteredMatrix, SparseCholesky
from ..parallel import release_free_memory
from .matrix import SampletMatrix
from .supports import spans_of


class SampletCholesky(SparseCholesky):
    """The factor of a compressed matrix plus `ridge` I, for solves at the points.

    It destroys the matrix, whose memory the factor needs. All calls are collective.
    """

    def __init__(
        self, matrix: SampletMatrix, ridge: float, advice: str, may_be_single: bool
    ) -> None:
        with matrix:
            self._basis, rows = matrix.row_basis, clustered(matrix)
        release_free_memory(rows.half.data.nbytes)
        super().__init__(rows, ridge, advice, may_be_single)

    def solve(self, rhs: Floats) -> Floats:
        """Solve for (n, m) columns, whose rows belong to the points that the matrix was given."""
        return self._basis._inverse(super().solve(self._basis._forward(rhs)))


def clustered(matrix: SampletMatrix, probes: csr_matrix | None = None) -> ClusteredMatrix:
    """Return a copy of a symmetric compressed matrix in the form that is factored. Collective."""
    basis = matrix.row_basis
    return ClusteredMatrix(basis._tree, matrix._halves.rows(), spans_of(basis), probes)
