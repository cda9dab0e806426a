"""Solving with a kernel matrix through its compression."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats
from ..errors import ConvergenceError
from ..geometry import ClusterTree
from ..kernels import Kernel
from ..linalg.krylov import Solution, has_own_tolerance, needs_entries, refine, solver_for
from ..linalg.petsc import PETSc, destroying
from ..linalg.preconditioner import ApproximateInverse
from ..linalg.shell import shell_matrix
from ..parallel import reduce_min
from .compression import FINEST, Compression, compression_for, described
from .matrix import SampletMatrix
from .sampling import estimate_norm

_ATTEMPTS = 4
_TIGHTENING = 100
_PATCHES, _PATCH_SIZE = 32, 64
# The error of a compression, as a part of the smallest eigenvalue.
_MARGIN = 0.05
_COARSEST = 1e-3


@dataclass(frozen=True, eq=False)
class SampletSolver:
    """Solves (A + diag(ridge)) c = f on a tree's points.

    Attributes:
        product: gives A c without compression. Residuals come from it, so the compression need
            only be good enough for the corrections to converge.
        prefix, options: those of the KSP on the compressed matrix.
        inverse: its preconditioner, at the points.
    """

    centres: ClusterTree
    kernel: Kernel
    ridge: float | Floats
    product: Callable[[Floats], Floats]
    prefix: str
    options: Mapping[str, Any]
    inverse: ApproximateInverse | None

    @property
    def _works_at_points(self) -> bool:
        """A ridge that varies is diagonal only there, and a local basis is sparse only there."""
        return bool(np.ndim(self.ridge) or self.inverse)

    def solve(
        self, rhs: Floats, target: float, compression: Compression | float | None
    ) -> tuple[Solution, dict[str, Any]]:
        """Also returns a report on the matrix. An accuracy that fails is tightened. Collective."""
        if isinstance(compression, Compression):
            try:
                return self._solve_with(compression, rhs, target)
            except ConvergenceError as error:
                raise ConvergenceError(
                    f"{error}. The compression may have cost the matrix its definiteness: lower "
                    "its threshold, raise its moments and admissibility, or leave it to be chosen"
                ) from None
        accuracy = compression or self._accuracy_needed(target)
        tightest = max(accuracy / _TIGHTENING ** (_ATTEMPTS - 1), FINEST)
        while True:
            try:
                return self._solve_with(compression_for(accuracy), rhs, target)
            except ConvergenceError as error:
                if accuracy < 2 * tightest:
                    raise ConvergenceError(f"{error}, even compressed to {accuracy:.1g}") from None
            accuracy = max(accuracy / _TIGHTENING, FINEST)

    def _accuracy_needed(self, target: float) -> float:
        accuracy = accuracy_within(_MARGIN, self.centres, self.kernel, self.ridge)
        if has_own_tolerance(self.options):
            accuracy = min(accuracy, target / sqrt(self.centres.size))
        return max(accuracy, FINEST)

    def _solve_with(
        self, settings: Compression, rhs: Floats, target: float
    ) -> tuple[Solution, dict[str, Any]]:
        comm, ridge = self.centres.comm, np.reshape(self.ridge, (-1, 1))
        with (
            SampletMatrix(self.kernel, self.centres.points, compression=settings, comm=comm) as a,
            destroying(self._operator(a)) as operator,
            solver_for(operator, self.prefix, self.options, self.inverse) as solve,
        ):

            def roughly(residual: Floats, target: float) -> Solution:
                if self._works_at_points:
                    return solve(residual, target)
                found = solve(a.row_basis._forward(residual), target)
                return Solution(a.row_basis._inverse(found.coefficients), found.iterations)

            if has_own_tolerance(self.options):
                solution = roughly(rhs, target)
            else:
                solution = refine(comm, roughly, lambda c: self.product(c) + ridge * c, rhs, target)
            return solution, {
                "entries_per_row": a.entries / self.centres.size,
                "compression": described(settings),
                "compression_error": a.error,
            }

    def _operator(self, matrix: SampletMatrix) -> PETSc.Mat:
        if self._works_at_points:
            size, ridge = (
                (len(self.centres.local), self.centres.size),
                np.reshape(self.ridge, (-1, 1)),
            )
            return shell_matrix(
                matrix.comm, (size, size), lambda x: matrix @ x + ridge * x, diagonal=1 + self.ridge
            )
        halves, shift = matrix._halves, float(self.ridge)
        if not needs_entries(self.options):
            return halves.shell(shift)
        whole = halves.assembled(shift)
        whole.setOption(PETSc.Mat.Option.SPD, True)
        return whole


def accuracy_within(
    margin: float, tree: ClusterTree, kernel: Kernel, ridge: float | Floats
) -> float:
    """That of a compression whose error is about this part of the least eigenvalue. Collective.

    Dropped entries act like noise, whose 2-norm is twice its Frobenius norm over √N.
    """
    profile = kernel._profile(tree.local.dim)
    ridge = np.broadcast_to(ridge, len(tree.local))
    smallest = np.inf
    # Neighbours in the tree lie close together, and so bear the small eigenvalues.
    for row in tree.sample(_PATCHES):
        rows = slice(row, row + _PATCH_SIZE)
        block = profile(cdist(tree.points[rows], tree.points[rows])) + np.diag(ridge[rows])
        smallest = min(smallest, np.linalg.eigvalsh(block)[0])
    allowed = margin * reduce_min(tree.comm, smallest) * sqrt(tree.size) / 2
    return float(np.clip(allowed / estimate_norm(tree, tree, profile), FINEST, _COARSEST))
