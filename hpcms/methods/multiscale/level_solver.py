"""One level's linear system."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import ConvergenceError
from ...geometry import ClusterTree
from ...geometry.crowding import mean_neighbours
from ...kernels import Kernel
from ...linalg.dense import solve_dense
from ...linalg.sources import Sources
from ...parallel import reduce_sum
from ...samplets.compression import Compression

OPERATORS = ("auto", "sparse", "samplet")

# One factorisation beats an iteration for each column, where the level is small enough to copy.
_DENSE_POINTS = 3000
# In one, two and three dimensions: the sparse rows' length from which samplets are cheaper.
_LONG_ROWS = (300, 3000, 15_000)

Report = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Level:
    """A level's centres and kernel, and the form of its matrix: "sparse" or "samplet"."""

    sources: Sources
    operator: str


@dataclass(frozen=True, eq=False)
class LevelSolver:
    """Solves the levels of one fit. All methods are collective.

    Attributes:
        prefix: that of the user's options in PETSc's database. None ignores them and `options`,
            as trials do.
        options: PETSc options for every level, without dash or prefix.
        dense_columns: from this many columns on, a small level is factored as a dense matrix.
        is_direct: whether a sparse Cholesky factorisation takes the place of CG.
        scales_samplets: whether CG in samplet coordinates is preconditioned by the diagonal.
    """

    prefix: str | None
    options: Mapping[str, Any]
    operator: str
    compression: Compression | float | None
    truncation: float
    dense_columns: float = 16
    is_direct: bool = False
    scales_samplets: bool = True

    def prepare(self, centres: ClusterTree, kernel: Kernel) -> Level:
        operator = self.operator
        if operator == "auto":
            operator = "samplet" if self._has_long_rows(centres, kernel) else "sparse"
        return Level(Sources(centres, kernel, self.truncation, operator == "samplet"), operator)

    def solve(
        self, number: int, level: Level, rhs: Floats, ridge: float | Floats, target: float
    ) -> tuple[Floats, Report]:
        """The solution of (A + diag(ridge)) c = rhs, and the solve's part of the level's report.

        `target` bounds the 2-norm of each column's residual.
        """
        sources = level.sources
        is_small = sources.centres.size <= _DENSE_POINTS and self.operator != "samplet"
        try:
            if is_small and rhs.shape[1] >= self.dense_columns:
                return _factor(sources, rhs, ridge)
            return self._solve_by_petsc(number, level, rhs, ridge, target)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"level {number} ({sources.centres.size:,} points, {sources.kernel}) was not "
                f"solved: {error}. Use a shorter length scale, a less smooth kernel or some "
                "smoothing."
            ) from None

    def _has_long_rows(self, centres: ClusterTree, kernel: Kernel) -> bool:
        """Samplets gain little on a kernel whose support ends, or in many dimensions."""
        dim = centres.local.dim
        if dim > len(_LONG_ROWS) or isfinite(kernel._profile(dim).radius):
            return False
        return mean_neighbours(centres, kernel._radius(dim, self.truncation)) > _LONG_ROWS[dim - 1]

    def _solve_by_petsc(
        self, number: int, level: Level, rhs: Floats, ridge: float | Floats, target: float
    ) -> tuple[Floats, Report]:
        # Imported here, so that loading and evaluating a model never start PETSc.
        from ...linalg.krylov import solver_for
        from ...linalg.petsc import destroying
        from ...linalg.sparse_matrix import sparse_kernel_matrix

        sources, tree = level.sources, level.sources.centres
        prefix, options = self._options_for(number, level, ridge)
        if level.operator == "samplet":
            from ...samplets.solver import SampletSolver

            solver = SampletSolver(tree, sources.kernel, ridge, sources.product, prefix, options)
            solution, report = solver.solve(rhs, target, self.compression)
        else:
            with (
                destroying(sparse_kernel_matrix(sources.patch, sources.kernel, ridge)) as matrix,
                solver_for(matrix, prefix, options) as solve,
            ):
                solution = solve(rhs, target)
                entries = int(matrix.getInfo(matrix.InfoType.LOCAL)["nz_used"])
            report = {"entries_per_row": reduce_sum(tree.comm, entries) / tree.size}
        report |= {"operator": level.operator, "iterations": solution.iterations}
        return solution.coefficients, report

    def _options_for(
        self, number: int, level: Level, ridge: float | Floats
    ) -> tuple[str, dict[str, Any]]:
        from ...linalg.krylov import cholesky_options
        from ...linalg.petsc import users_options

        options: dict[str, Any] = {}
        if self.is_direct:
            options = cholesky_options(level.sources.centres.comm)
        elif np.ndim(ridge) or (level.operator == "samplet" and self.scales_samplets):
            options = {"pc_type": "jacobi"}
        if self.prefix is None:
            return "hpcms_private_", options
        prefix = f"{self.prefix}level{number}_"
        return prefix, {**options, **self.options, **users_options([self.prefix, prefix])}


def checked_options(options: Any) -> dict[str, str | None]:
    """PETSc options as text, without their dashes; None stands for a flag."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"petsc_options must be a dictionary, not {options!r}")
    return {
        str(name).lstrip("-"): None if value is None else str(value)
        for name, value in (options or {}).items()
    }


def _factor(sources: Sources, rhs: Floats, ridge: float | Floats) -> tuple[Floats, Report]:
    tree = sources.centres
    profile = sources.kernel._profile(tree.local.dim).cut_at(sources.radius)
    report = {"entries_per_row": float(tree.size), "operator": "dense", "iterations": 0}
    return solve_dense(tree, profile, np.full(len(rhs), ridge), rhs), report
