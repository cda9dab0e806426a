"""A direct solver for a large kernel matrix on one process, as the factors of sparse grids need.

It follows Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids": a samplet
compression and a sparse Cholesky factorisation. Iterative refinement removes the compression error.
"""

from collections.abc import Callable
from math import isfinite, sqrt

import numpy as np

from ..arrays import Floats, scramble
from ..errors import ConvergenceError
from ..linalg.krylov import factorisation
from ..linalg.refinement import STALL_RATIO, Solution, refine, tighten_until_success
from ..linalg.sources import Sources
from ..linalg.sparse_matrix import sparse_kernel_matrix
from .cholesky import SampletCholesky
from .compression import FINEST, accuracy_for_solving, compression_for, tighter_accuracies
from .matrix import SampletMatrix

_MARGIN = 0.5  # of the least eigenvalue: a step of refinement then gains a digit or two
_RIDGES = (1e-13, 1e-12, 1e-11)  # times √N: the size of the entries' rounding, and above
_TOLERANCE = 1e-10  # of a relative residual: below the error of any grid that fits in memory
_ADVICE = "use a lower level, or fewer ranks on each node"


class DirectSolver:
    """A sparse Cholesky factor, in samplet coordinates unless the kernel has compact support.

    Residuals come from the kernel sums of the `sources`. A matrix that is singular to rounding gets
    a nugget, which `ridge` then holds.
    """

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        tree, kernel = sources.centres, sources.kernel
        self.is_compressed = not isfinite(kernel._profile(tree.local.dim).radius)
        first = accuracy_for_solving(_MARGIN, tree, kernel, 0.0) if self.is_compressed else FINEST
        settings = [(accuracy, 0.0, accuracy == first) for accuracy in tighter_accuracies(first)]
        settings += [(FINEST, ridge * sqrt(tree.size), False) for ridge in _RIDGES]
        try:
            tighten_until_success(lambda setting: self._factor(*setting), settings)
        except ConvergenceError:
            raise ConvergenceError(
                f"the matrix of {tree.size:,} points and {kernel} is singular to rounding: use a "
                "shorter length scale, a less smooth kernel or a lower level"
            ) from None

    def solve(self, rhs: Floats) -> Floats:
        """Solve for (n, m) columns in tree order, to the tolerance or as far as rounding allows.

        Slices of a smooth function span few directions, so only their singular vectors are solved.
        """
        lengths = np.linalg.norm(rhs, axis=0)
        left, sizes, right = np.linalg.svd(rhs / np.where(lengths > 0, lengths, 1), False)
        rank = np.count_nonzero(sizes > _TOLERANCE / 100)
        if not rank:
            return np.zeros(rhs.shape)
        comm, span = self._sources.centres.comm, left[:, :rank] * sizes[:rank]
        found = refine(comm, self._solve_once, self._product, span, _TOLERANCE, may_stall=True)
        return found.coefficients @ (right[:rank] * lengths)

    def _factor(self, accuracy: float, ridge: float, may_be_single: bool) -> None:
        """Factor the matrix, and check on a random vector that refinement will converge."""
        tree, kernel, self.ridge = self._sources.centres, self._sources.kernel, ridge
        self._solve: Callable[[Floats], Floats] | None = None  # frees an earlier attempt's factor
        if self.is_compressed:
            settings = compression_for(accuracy)
            matrix = SampletMatrix(kernel, tree.points, compression=settings, comm=tree.comm)
            self._solve = SampletCholesky(matrix, ridge, _ADVICE, may_be_single).solve
        else:
            self._solve = factorisation(sparse_kernel_matrix(self._sources.halo, kernel, ridge))
        probe = scramble(tree.numbers)[:, None] / 2.0**64 - 0.5
        residual = probe - self._product(self._solve_once(probe, 0.0).coefficients)
        if not np.linalg.norm(residual) < STALL_RATIO * np.linalg.norm(probe):
            raise ConvergenceError("the factor is too far from the matrix")

    def _solve_once(self, rhs: Floats, _target: float) -> Solution:
        assert self._solve is not None
        return Solution(self._solve(rhs))

    def _product(self, columns: Floats) -> Floats:
        return self._sources.product(columns) + self.ridge * columns
