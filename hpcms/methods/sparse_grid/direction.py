"""The kernel matrices of one factor. Each rank factors them once, without communication.

Small levels use a dense Cholesky factor. Large ones use samplet compression and a sparse Cholesky
factor, as in section 4.3 of Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse
grids".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from ...arrays import Floats
from ...errors import ConvergenceError
from ...geometry import BoxTree, ClusterTree
from ...geometry.cluster_tree import TreePermutation
from ...geometry.queries import evaluate_at
from ...kernels import Kernel
from ...linalg.sources import Sources
from ...linalg.startup import start_petsc
from ...parallel import self_comm
from .integrals import box_integrals

if TYPE_CHECKING:
    from ...samplets.direct import DirectSolver

DENSE_POINTS = 5000  # the most points of a dense level, whose matrix then takes 200 MB

_RIDGES = (0.0, 1e-15, 1e-14, 1e-13)  # times N, since rounding may move an eigenvalue by about N ε
_MAX_DIRECT_TARGETS = 200  # for so few targets, the set-up of the FMM costs more than it saves
_SUM_ACCURACY = (1e-14, 1e-12, 1e-10)  # by dimension, since lower ones reach finer spacings
_ENTRIES_AT_ONCE = 2**22  # a direct sum forms 32 MiB of the kernel matrix at a time


@dataclass(frozen=True, eq=False)
class FactorQuery:
    """Linear functionals to apply to the functions of one factor.

    They are the values at `points`, or the partial derivatives there along the axis `derivative`.
    If `points` is None, the only functional is the integral over the factor's box.
    """

    points: Floats | None
    derivative: int | None = None

    def __len__(self) -> int:
        return 1 if self.points is None else len(self.points)

    def part(self, rows: slice) -> "FactorQuery":
        return self if self.points is None else FactorQuery(self.points[rows], self.derivative)


class Direction:
    """A factor's points, listed level by level, with the solvers for their kernel matrices.

    In this order, the Cholesky factor of each dense level is a leading block of the largest one's.

    Attributes
    ----------
    sizes : list of int
        The number of points of each level.
    dense_levels : int
        The number of levels with a dense matrix. All later levels are called large.
    ridges : dict
        The ridge (nugget) that was added to a matrix that is singular to rounding, by level.
    """

    def __init__(
        self, kernel: Kernel, points: Floats, sizes: list[int], box: Floats | None
    ) -> None:
        self.kernel, self.points, self.sizes, self.box = kernel, points, sizes, box
        self.dim = points.shape[1]
        self.dense_levels = sum(size <= DENSE_POINTS for size in sizes)
        self.dense_size = self.size_below(self.dense_levels)
        self.ridges: dict[int, float] = {}
        self._sorted: dict[int, tuple[Sources, TreePermutation]] = {}
        self._solvers: dict[int, DirectSolver] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Direction, (self.kernel, self.points, self.sizes, self.box)

    def equals(self, other: "Direction") -> bool:
        return (
            (self.kernel, self.sizes) == (other.kernel, other.sizes)
            and np.array_equal(self.points, other.points)
            and np.array_equal(np.asarray(self.box), np.asarray(other.box))
        )

    def size_below(self, level: int) -> int:
        """Return the number of points of the level before, which is 0 for level 0."""
        return self.sizes[level - 1] if level else 0

    def new_points(self, level: int) -> slice:
        """Return the rows of the points that a level adds."""
        return slice(self.size_below(level), self.sizes[level])

    @cached_property
    def cholesky(self) -> Floats:
        """The lower triangular L for which L Lᵀ is the kernel matrix of the largest dense level."""
        size = self.dense_size
        for ridge in _RIDGES:
            matrix = self.kernels(FactorQuery(self.points[:size]), size)
            # The first entry stays 1, so that a level of one point has nothing to solve.
            matrix.flat[size + 1 :: size + 1] += ridge * size
            upper, failure = lapack.dpotrf(matrix.T, overwrite_a=True) if size else (matrix, 0)
            if not failure:
                self.ridges |= {self.dense_levels - 1: ridge * size} if ridge else {}
                return upper.T
        raise ConvergenceError(f"the matrix of {size:,} points and {self.kernel} is not definite")

    @property
    def least_pivot(self) -> float:
        """The least Cholesky pivot, which is about the reciprocal of the inverse matrix's norm."""
        return float(self.cholesky.diagonal().min(initial=1) ** 2)

    @cached_property
    def corrections(self) -> list[Floats]:
        """For each dense level, the matrix that maps old values to minus their interpolant.

        The old values are those on the level before, and the interpolant is taken at the new
        points.
        """
        matrices: list[Floats] = [np.empty((0, 0))]
        for level in range(1, self.dense_levels):
            old, new = slice(self.sizes[level - 1]), self.new_points(level)
            transposed = _solve(self.cholesky[old, old], self.cholesky[new, old].T, "T")
            matrices.append(np.ascontiguousarray(-transposed.T))
        return matrices

    def kernels(self, query: FactorQuery, count: int) -> Floats:
        """Apply the query to the first `count` kernel translates, which give one row each."""
        centres = self.points[:count]
        if query.points is None:
            return self._integrals[:count, None]
        distances = cdist(centres, query.points)
        if (axis := query.derivative) is None:
            return self.kernel._profile(self.dim)(distances)
        along = query.points[:, axis] - centres[:, axis, None]
        return self.kernel._slope(self.dim)(distances) * along / np.where(distances, distances, 1)

    def to_lagrange(self, kernels: Floats, levels: int) -> Floats:
        """Convert the result of `kernels` on the first dense levels to the hierarchical basis.

        A point's basis function is its Lagrange function on the level that adds it.
        """
        rows = _solve(self.cholesky[: len(kernels), : len(kernels)], kernels, "N")
        for new in map(self.new_points, range(levels)):
            rows[new] = _solve(self.cholesky[new, new], rows[new], "T")
        return np.ascontiguousarray(rows)

    def solve(self, level: int, columns: Floats) -> Floats:
        """Return the kernel coefficients that interpolate each column of values on a level."""
        if level < self.dense_levels:
            cholesky = self.cholesky[: len(columns), : len(columns)]
            return _solve(cholesky, _solve(cholesky, columns, "N"), "T")
        sources, sorting = self._sources(level)
        if level not in self._solvers:
            start_petsc(self_comm())
            from ...samplets.direct import DirectSolver

            solver = self._solvers[level] = DirectSolver(sources)
            self.ridges |= {level: solver.ridge} if solver.ridge else {}
        return sorting.backward(self._solvers[level].solve(sorting.forward(columns)))

    def sums(self, level: int, coefficients: Floats, query: FactorQuery) -> Floats:
        """Apply the query to a level's kernel expansions, one for each column of coefficients."""
        size, width = coefficients.shape
        if query.points is None or len(query) <= _MAX_DIRECT_TARGETS or level < self.dense_levels:
            step = 1 + _ENTRIES_AT_ONCE // size
            parts = (query.part(slice(start, start + step)) for start in range(0, len(query), step))
            return np.concatenate([self.kernels(part, size).T @ coefficients for part in parts])
        sources, sorting = self._sources(level)
        terms = sources.weighted(sorting.forward(coefficients))

        def evaluate(targets: BoxTree) -> Floats:
            if query.derivative is None:
                terms.add_values(targets, values := np.zeros((len(targets), width)))
                return values
            terms.add_gradients(targets, slopes := np.zeros((len(targets), self.dim, width)))
            return slopes[:, query.derivative]

        points = np.ascontiguousarray(query.points)
        return evaluate_at(sources.centres.partition, points, evaluate, (width,))

    def release(self) -> None:
        """Free the sparse Cholesky factors of the large levels."""
        self._solvers.clear()

    @cached_property
    def _integrals(self) -> Floats:
        assert self.box is not None
        return box_integrals(self.kernel, self.points, self.box)

    def _sources(self, level: int) -> tuple[Sources, TreePermutation]:
        if level not in self._sorted:
            tree, sorting = ClusterTree.sort(self_comm(), self.points[: self.sizes[level]])
            accuracy = _SUM_ACCURACY[min(self.dim, len(_SUM_ACCURACY)) - 1]
            self._sorted[level] = Sources(tree, self.kernel, accuracy), sorting
        return self._sorted[level]


def _solve(lower: Floats, columns: Floats, transpose: str) -> Floats:
    if not columns.size:
        return columns.copy()
    return solve_triangular(lower, columns, transpose, lower=True, check_finite=False)
