"""One level's linear system."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...arrays import Floats
from ...errors import ConvergenceError
from ...geometry import ClusterTree
from ...kernels import Kernel
from ...linalg.dense import solve_dense
from ...linalg.local import KINDS, LocalFunctions, Localization
from ...linalg.sources import Sources
from ...parallel import reduce_sum
from ...samplets.compression import Compression
from .operators import Level, cheapest_operator

# Modules that need PETSc are imported late, so that loading and evaluating a model never start it.
if TYPE_CHECKING:
    from ...linalg.krylov import Solution
    from ...linalg.preconditioner import ApproximateInverse

PRECONDITIONERS = ("auto", *KINDS, None)

# One factorisation beats an iteration for each column, where the level is small enough to copy.
DENSE_POINTS = 3000

Preconditioner = Literal["auto", "newton", "root", "lagrange"] | Localization | None
Report = dict[str, Any]
# From (n, m) right-hand sides, and a bound for the 2-norm of each one's residual, to the solutions
# and their part of the level's report.
LevelSolve = Callable[[Floats, float], tuple[Floats, Report]]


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

    def plain(self) -> "LevelSolver":
        """One with the defaults, for levels that the user has not asked for. Not collective."""
        return LevelSolver(None, {}, "auto", None, "auto", self.truncation)

    def prepare(self, centres: ClusterTree, kernel: Kernel) -> Level:
        operator = self.operator
        if operator == "auto" and self.method == "local":
            operator = "fast-sum"
        elif operator == "auto":
            operator = cheapest_operator(
                centres,
                kernel,
                self.truncation,
                lambda: bool(self.compression) or self._needs_entries(centres),
            )
        level = Level(Sources(centres, kernel, self.truncation, operator != "sparse"), operator)
        is_open = self.operator == "auto" and operator == "sparse"
        if is_open and level.is_better_unstored() and not self._needs_entries(centres):
            level.operator = "matrix-free"
        return level

    def solve(
        self,
        number: int,
        level: Level,
        rhs: Floats,
        ridge: float | Floats,
        target: float,
        plain_iterations: float,
    ) -> tuple[Floats, Report]:
        """For one right-hand side; see `opened`."""
        with self.opened(number, level, ridge, rhs.shape[1], plain_iterations) as solve:
            return solve(rhs, target)

    @contextmanager
    def opened(
        self,
        number: int,
        level: Level,
        ridge: float | Floats,
        columns: int,
        plain_iterations: float,
    ) -> Iterator[LevelSolve]:
        """A solver of (A + diag(ridge)) c = rhs, which keeps its preconditioner and sparse matrix.

        `plain_iterations` is a guess at how many CG would take without a preconditioner.
        """
        sources = level.sources
        is_small = sources.centres.size <= DENSE_POINTS and self.operator in ("auto", "sparse")
        with ExitStack() as stack:
            solve: LevelSolve = partial(_factor, sources, ridge)
            if not (is_small and columns >= self.dense_columns):
                solve = self._by_petsc(stack, number, level, ridge, plain_iterations * columns)

            def explained(rhs: Floats, target: float) -> tuple[Floats, Report]:
                try:
                    return solve(rhs, target)
                except ConvergenceError as error:
                    raise ConvergenceError(
                        f"level {number} ({sources.centres.size:,} points, {sources.kernel}) was "
                        f"not solved: {error}. Use a shorter length scale, a less smooth kernel or "
                        "some smoothing."
                    ) from None

            yield explained

    def _needs_entries(self, centres: ClusterTree) -> bool:
        from ...linalg.krylov import needs_entries

        return needs_entries(self._options_for(0, centres)[1])

    def _by_petsc(
        self,
        stack: ExitStack,
        number: int,
        level: Level,
        ridge: float | Floats,
        plain_products: float,
    ) -> LevelSolve:
        tree = level.sources.centres
        prefix, options = self._options_for(number, tree)
        report: Report = {"operator": level.operator}
        local, inverse = self._localization(level, plain_products), None
        if local and ("pc_type" not in options or self.method == "local"):
            inverse, report["preconditioner"] = _local_inverse(stack, level.sources, local, ridge)
        elif np.ndim(ridge):
            options = {"pc_type": "jacobi", **options}
        if inverse and self.method == "local":
            report |= {"entries_per_row": None, "iterations": 0}
            return lambda rhs, _: (inverse.product(rhs), report)
        iterate = self._iteration(stack, level, ridge, (prefix, options, inverse))

        def solve(rhs: Floats, target: float) -> tuple[Floats, Report]:
            solution, of_matrix = iterate(rhs, target)
            return solution.coefficients, report | of_matrix | {"iterations": solution.iterations}

        return solve

    def _localization(self, level: Level, plain_products: float) -> Localization | None:
        given = self.preconditioner
        if given != "auto":
            return Localization(given) if isinstance(given, str) else given
        if self.method == "local":
            return Localization("lagrange")
        pays = not self.prefers_plain and level.newton_basis_pays(plain_products)
        return Localization() if pays else None

    def _iteration(
        self,
        stack: ExitStack,
        level: Level,
        ridge: float | Floats,
        ksp: tuple[str, Mapping[str, Any], "ApproximateInverse | None"],
    ) -> Callable[[Floats, float], tuple["Solution", Report]]:
        """Given the KSP's prefix, options and preconditioner. It also reports on the matrix."""
        sources, tree = level.sources, level.sources.centres
        if level.operator == "samplet":
            from ...samplets.solver import SampletSolver

            solver = SampletSolver(tree, sources.kernel, ridge, sources.product, *ksp)
            return partial(solver.solve, compression=self.compression)
        if level.operator == "sparse":
            from ...linalg.krylov import needs_entries, solver_for
            from ...linalg.petsc import destroying
            from ...linalg.sparse_matrix import entries_of, sparse_kernel_matrix

            is_halved = not needs_entries(ksp[1])
            matrix = sparse_kernel_matrix(sources.halo, sources.kernel, ridge, is_halved)
            solve = stack.enter_context(solver_for(stack.enter_context(destroying(matrix)), *ksp))
            entries = reduce_sum(tree.comm, entries_of(matrix))
            return lambda rhs, target: (
                solve(rhs, target),
                {"entries_per_row": entries / tree.size},
            )
        from ...linalg.matrix_free import solve_by_sums

        report = {"entries_per_row": None}
        return lambda rhs, target: (solve_by_sums(sources, ridge, rhs, target, *ksp), report)

    def _options_for(self, number: int, centres: ClusterTree) -> tuple[str, dict[str, Any]]:
        from ...linalg.krylov import cholesky_options
        from ...linalg.petsc import users_options

        options: dict[str, Any] = (
            cholesky_options(centres.comm) if self.method == "cholesky" else {}
        )
        if self.prefix is None:
            return "hpcms_private_", options
        prefix = f"{self.prefix}level{number}_"
        users = users_options([self.prefix, prefix]).items()
        # Those of other levels start with the shorter prefix too.
        return prefix, {**options, **self.options, **{k: v for k, v in users if k[:5] != "level"}}


def checked_options(options: Any) -> dict[str, str | None]:
    """PETSc options as text, without their dashes; None stands for a flag."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"petsc_options must be a dictionary, not {options!r}")
    return {
        str(name).lstrip("-"): None if value is None else str(value)
        for name, value in (options or {}).items()
    }


def _local_inverse(
    stack: ExitStack, sources: Sources, local: Localization, ridge: float | Floats
) -> tuple["ApproximateInverse", Report]:
    from ...linalg.preconditioner import inverse_from

    footprints = local._footprints(sources.centres)
    functions = LocalFunctions.solve(footprints, sources.kernel, local.kind, ridge)
    return stack.enter_context(inverse_from(functions)), functions.described()


def _factor(
    sources: Sources, ridge: float | Floats, rhs: Floats, _: float
) -> tuple[Floats, Report]:
    tree = sources.centres
    profile = sources.kernel._profile(tree.local.dim).cut_at(sources.radius)
    report = {"entries_per_row": float(tree.size), "operator": "dense", "iterations": 0}
    return solve_dense(tree, profile, np.full(len(rhs), ridge), rhs), report
