"""The kernel matrices of one factor. A process factors each once, and needs no other process."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from ...arrays import Floats
from ...errors import ConvergenceError
from ...geometry import BoxTree, ClusterTree
from ...geometry.cluster_tree import Sorting
from ...geometry.queries import evaluate_at
from ...kernels import Kernel
from ...linalg.sources import Sources
from ...linalg.startup import start_petsc
from ...parallel import self_comm
from .integrals import box_integrals

if TYPE_CHECKING:
    from ...samplets.direct import DirectSolver

DENSE_POINTS = 5000

_RIDGES = (0.0, 1e-15, 1e-14, 1e-13)  # times N
_FEW_PLACES = 200  # for these a fast sum's set-up costs more than it saves
_SUM_ACCURACY = (1e-14, 1e-12, 1e-10)  # lower dimensions reach finer spacings
_ENTRIES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Probe:
    """What is asked of a factor's functions: values at places, or a derivative there, or else,
    with no places, the integral.
    """

    places: Floats | None
    derivative: int | None = None

    def __len__(self) -> int:
        return 1 if self.places is None else len(self.places)

    def part(self, rows: slice) -> "Probe":
        return self if self.places is None else Probe(self.places[rows], self.derivative)


class Direction:
    """A factor's points, listed level by level.

    So the Cholesky factor of its largest dense level has those of all lower ones in its corner.

    Attributes:
        sizes: of the levels.
        dense_levels: how many of them have dense matrices.
        ridges: by level, what was added to the diagonals of matrices singular to rounding.
    """

    def __init__(
        self, kernel: Kernel, points: Floats, sizes: list[int], box: Floats | None
    ) -> None:
        self.kernel, self.points, self.sizes, self.box = kernel, points, sizes, box
        self.dim = points.shape[1]
        self.dense_levels = sum(size <= DENSE_POINTS for size in sizes)
        self.dense_size = max([0, *sizes[: self.dense_levels]])
        self.ridges: dict[int, float] = {}
        self._sorted: dict[int, tuple[Sources, Sorting]] = {}
        self._solvers: dict[int, DirectSolver] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Direction, (self.kernel, self.points, self.sizes, self.box)

    def is_like(self, other: "Direction") -> bool:
        return (
            (self.kernel, self.sizes) == (other.kernel, other.sizes)
            and np.array_equal(self.points, other.points)
            and np.array_equal(np.asarray(self.box), np.asarray(other.box))
        )

    def born(self, level: int) -> slice:
        """The points that a level adds."""
        return slice(self.sizes[level - 1] if level else 0, self.sizes[level])

    @cached_property
    def triangle(self) -> Floats:
        """L, with L Lᵀ the largest dense matrix."""
        size = self.dense_size
        for ridge in _RIDGES:
            matrix = self.kernels(Probe(self.points[:size]), size)
            # The first entry stays 1, so that a level of one point has nothing to solve.
            matrix.flat[size + 1 :: size + 1] += ridge * size
            upper, failure = lapack.dpotrf(matrix.T, overwrite_a=True) if size else (matrix, 0)
            if not failure:
                self.ridges |= {self.dense_levels - 1: ridge * size} if ridge else {}
                return upper.T
        raise ConvergenceError(f"the matrix of {size:,} points and {self.kernel} is not definite")

    @property
    def least_pivot(self) -> float:
        """Of the largest dense matrix: about the reciprocal of its inverse's norm."""
        return float(self.triangle.diagonal().min(initial=1) ** 2)

    @cached_property
    def corrections(self) -> list[Floats]:
        """For each dense level, minus the matrix that interpolates the last at its new points."""
        matrices: list[Floats] = [np.empty((0, 0))]
        for level in range(1, self.dense_levels):
            old, new = slice(self.sizes[level - 1]), self.born(level)
            transposed = _solve(self.triangle[old, old], self.triangle[new, old].T, "T")
            matrices.append(np.ascontiguousarray(-transposed.T))
        return matrices

    def kernels(self, probe: Probe, count: int) -> Floats:
        """(count, len(probe)): the probe of the first points' kernels."""
        centres = self.points[:count]
        if probe.places is None:
            return self._integrals[:count, None]
        distances = cdist(centres, probe.places)
        if (axis := probe.derivative) is None:
            return self.kernel._profile(self.dim)(distances)
        along = probe.places[:, axis] - centres[:, axis, None]
        return self.kernel._slope(self.dim)(distances) * along / np.where(distances, distances, 1)

    def lagrange(self, probe: Probe, levels: int) -> Floats:
        """The same, on the first dense levels, of the Lagrange functions of their new points."""
        return self.hierarchical(self.kernels(probe, max([0, *self.sizes[:levels]])), levels)

    def hierarchical(self, kernels: Floats, levels: int) -> Floats:
        """Turn functionals of the first levels' kernels into those of their Lagrange functions."""
        rows = _solve(self.triangle[: len(kernels), : len(kernels)], kernels, "N")
        for new in map(self.born, range(levels)):
            rows[new] = _solve(self.triangle[new, new], rows[new], "T")
        return np.ascontiguousarray(rows)

    def solve(self, level: int, columns: Floats) -> Floats:
        """The coefficients of the level's interpolants."""
        if level < self.dense_levels:
            triangle = self.triangle[: len(columns), : len(columns)]
            return _solve(triangle, _solve(triangle, columns, "N"), "T")
        sources, sorting = self._sources(level)
        if level not in self._solvers:
            start_petsc(self_comm())
            from ...samplets.direct import DirectSolver

            solver = self._solvers[level] = DirectSolver(sources)
            self.ridges |= {level: solver.ridge} if solver.ridge else {}
        return sorting.backward(self._solvers[level].solve(sorting.forward(columns)))

    def sums(self, level: int, coefficients: Floats, probe: Probe) -> Floats:
        """(len(probe), m): the probe of sums of the level's kernels."""
        size, width = coefficients.shape
        if probe.places is None or len(probe) <= _FEW_PLACES or level < self.dense_levels:
            step = 1 + _ENTRIES_AT_ONCE // size
            parts = (probe.part(slice(start, start + step)) for start in range(0, len(probe), step))
            return np.concatenate([self.kernels(part, size).T @ coefficients for part in parts])
        sources, sorting = self._sources(level)
        terms = sources.weighted(sorting.forward(coefficients))

        def evaluate(targets: BoxTree) -> Floats:
            if probe.derivative is None:
                terms.add_values(targets, values := np.zeros((len(targets), width)))
                return values
            terms.add_gradients(targets, slopes := np.zeros((len(targets), self.dim, width)))
            return slopes[:, probe.derivative]

        places = np.ascontiguousarray(probe.places)
        return evaluate_at(sources.centres.partition, places, evaluate, (width,))

    def release(self) -> None:
        """Free the large levels' factors."""
        self._solvers.clear()

    @cached_property
    def _integrals(self) -> Floats:
        assert self.box is not None
        return box_integrals(self.kernel, self.points, self.box)

    def _sources(self, level: int) -> tuple[Sources, Sorting]:
        if level not in self._sorted:
            tree, sorting = ClusterTree.sort(self_comm(), self.points[: self.sizes[level]])
            accuracy = _SUM_ACCURACY[min(self.dim, len(_SUM_ACCURACY)) - 1]
            self._sorted[level] = Sources(tree, self.kernel, accuracy), sorting
        return self._sorted[level]


def _solve(lower: Floats, columns: Floats, transpose: str) -> Floats:
    if not columns.size:
        return columns.copy()
    return solve_triangular(lower, columns, transpose, lower=True, check_finite=False)
