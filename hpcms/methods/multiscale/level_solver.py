"""One level's linear system."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from math import inf, isfinite
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...arrays import Floats
from ...errors import ConvergenceError
from ...geometry import ClusterTree
from ...geometry.crowding import mean_neighbours
from ...kernels import Kernel
from ...linalg.dense import solve_dense
from ...linalg.local import KINDS, LocalFunctions, Localization, usual_neighbours
from ...linalg.sources import Sources
from ...parallel import reduce_sum
from ...samplets.compression import Compression

# Modules that need PETSc are imported late, so that loading and evaluating a model never start it.
if TYPE_CHECKING:
    from ...linalg.krylov import Solution
    from ...linalg.preconditioner import ApproximateInverse

OPERATORS = ("auto", "sparse", "samplet", "fast-sum")
PRECONDITIONERS = ("auto", *KINDS, None)

# One factorisation beats an iteration for each column, where the level is small enough to copy.
_DENSE_POINTS = 3000
# In one, two and three dimensions: the sparse rows' length from which another form is cheaper.
_LONG_ROWS = {"samplet": (300, 3000, 15_000), "fast-sum": (200, 800, 5000)}
# A Newton function costs as much as this many entries in a product, for each of its neighbours.
_ENTRIES_PER_NEIGHBOUR = 700

Preconditioner = Literal["auto", "newton", "root", "lagrange"] | Localization | None
Report = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Level:
    """A level's centres and kernel, and the form of its matrix: any operator but "auto"."""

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
        method: "cg", "cholesky", or "local" for one application of the preconditioner.
        prefers_plain: whether the preconditioner "auto" means none.
    """

    prefix: str | None
    options: Mapping[str, Any]
    operator: str
    compression: Compression | float | None
    preconditioner: Preconditioner
    truncation: float
    dense_columns: float = 16
    method: str = "cg"
    prefers_plain: bool = False

    def prepare(self, centres: ClusterTree, kernel: Kernel) -> Level:
        operator = self._cheapest(centres, kernel) if self.operator == "auto" else self.operator
        return Level(Sources(centres, kernel, self.truncation, operator != "sparse"), operator)

    def solve(
        self,
        number: int,
        level: Level,
        rhs: Floats,
        ridge: float | Floats,
        target: float,
        plain_iterations: float = inf,
    ) -> tuple[Floats, Report]:
        """The solution of (A + diag(ridge)) c = rhs, and the solve's part of the level's report.

        `target` bounds the 2-norm of each column's residual. `plain_iterations` is a guess at how
        many CG would take without a preconditioner.
        """
        sources = level.sources
        is_small = sources.centres.size <= _DENSE_POINTS and self.operator in ("auto", "sparse")
        try:
            if is_small and rhs.shape[1] >= self.dense_columns:
                return _factor(sources, rhs, ridge)
            return self._solve_by_petsc(number, level, rhs, ridge, target, plain_iterations)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"level {number} ({sources.centres.size:,} points, {sources.kernel}) was not "
                f"solved: {error}. Use a shorter length scale, a less smooth kernel or some "
                "smoothing."
            ) from None

    def _cheapest(self, centres: ClusterTree, kernel: Kernel) -> str:
        """Polynomials gain little on a kernel whose support ends, or in many dimensions."""
        from ...linalg.krylov import needs_entries

        if self.method == "local":
            return "fast-sum"
        dim = centres.local.dim
        if dim > 3 or isfinite(kernel._profile(dim).radius):
            return "sparse"
        needs_matrix = self.compression or needs_entries(self._options_for(0, centres)[1])
        wide = "samplet" if needs_matrix else "fast-sum"
        row_length = mean_neighbours(centres, kernel._radius(dim, self.truncation))
        return wide if row_length > _LONG_ROWS[wide][dim - 1] else "sparse"

    def _solve_by_petsc(
        self,
        number: int,
        level: Level,
        rhs: Floats,
        ridge: float | Floats,
        target: float,
        plain_iterations: float,
    ) -> tuple[Floats, Report]:
        from ...linalg.preconditioner import inverse_from

        tree = level.sources.centres
        prefix, options = self._options_for(number, tree)
        report: Report = {"operator": level.operator}
        preconditioning: Any = nullcontext()
        local = self._localization(level, plain_iterations * rhs.shape[1])
        if local and ("pc_type" not in options or self.method == "local"):
            footprints = local._footprints(tree)
            functions = LocalFunctions.solve(footprints, level.sources.kernel, local.kind, ridge)
            report["preconditioner"] = functions.described()
            preconditioning = inverse_from(functions)
            del footprints, functions
        elif np.ndim(ridge):
            options = {"pc_type": "jacobi", **options}
        with preconditioning as inverse:
            if self.method == "local":
                return inverse.product(rhs), report | {"entries_per_row": None, "iterations": 0}
            solution, of_matrix = self._iterate(level, ridge, rhs, target, prefix, options, inverse)
        return solution.coefficients, report | of_matrix | {"iterations": solution.iterations}

    def _localization(self, level: Level, plain_products: float) -> Localization | None:
        given = self.preconditioner
        if given != "auto":
            return Localization(given) if isinstance(given, str) else given
        if self.method == "local":
            return Localization("lagrange")
        if self.prefers_plain:
            return None
        sources = level.sources
        if level.operator == "sparse":
            plain_cost = plain_products * mean_neighbours(sources.centres, sources.radius)
            if plain_cost < _ENTRIES_PER_NEIGHBOUR * usual_neighbours(sources.centres.local.dim):
                return None
        return Localization()

    def _iterate(
        self,
        level: Level,
        ridge: float | Floats,
        rhs: Floats,
        target: float,
        prefix: str,
        options: Mapping[str, Any],
        inverse: "ApproximateInverse | None",
    ) -> tuple["Solution", Report]:
        from ...linalg.krylov import solver_for
        from ...linalg.matrix_free import solve_by_sums
        from ...linalg.petsc import destroying
        from ...linalg.sparse_matrix import sparse_kernel_matrix
        from ...samplets.solver import SampletSolver

        sources, tree = level.sources, level.sources.centres
        ksp = prefix, options, inverse
        if level.operator == "fast-sum":
            return solve_by_sums(sources, ridge, rhs, target, *ksp), {"entries_per_row": None}
        if level.operator == "samplet":
            solver = SampletSolver(tree, sources.kernel, ridge, sources.product, *ksp)
            return solver.solve(rhs, target, self.compression)
        with (
            destroying(sparse_kernel_matrix(sources.patch, sources.kernel, ridge)) as matrix,
            solver_for(matrix, *ksp) as solve,
        ):
            entries = reduce_sum(tree.comm, int(matrix.getInfo(matrix.InfoType.LOCAL)["nz_used"]))
            return solve(rhs, target), {"entries_per_row": entries / tree.size}

    def _options_for(self, number: int, centres: ClusterTree) -> tuple[str, dict[str, Any]]:
        from ...linalg.krylov import cholesky_options
        from ...linalg.petsc import users_options

        options: dict[str, Any] = (
            cholesky_options(centres.comm) if self.method == "cholesky" else {}
        )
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
