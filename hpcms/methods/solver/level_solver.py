"""The solver of one level's system (A + diag(ridge)) c = rhs, through any operator."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...arrays import Floats, Indices
from ...errors import ConvergenceError
from ...geometry import ClusterTree
from ...geometry.crowding import mean_neighbours
from ...kernels import Kernel
from ...linalg.local import PRECONDITIONER_KINDS, LocalFunctions, Localization
from ...linalg.refinement import Solution, refine, tighten_until_success
from ...linalg.sources import Sources, is_expandable
from ...parallel import has_room
from ...samplets.compression import Compression
from ..records import LevelReport
from .cost_model import DENSE_POINTS, cheapest_operator
from .operators import DenseOperator, KspSettings, MatrixTraits, Operator
from .operators.factored import FactoredSampletOperator
from .operators.matrix_free import FastSumOperator
from .operators.samplet import SampletOperator
from .operators.sparse import SparseOperator

# Modules that need PETSc are imported late, so that loading and evaluating a model never start it.
if TYPE_CHECKING:
    from ...linalg.preconditioner import ApproximateInverse

PRECONDITIONERS = ("auto", *PRECONDITIONER_KINDS, None)

Preconditioner = Literal["auto", "newton", "root", "lagrange"] | Localization | None
# It takes (n, m) right-hand sides and a bound for the 2-norm of each one's residual. It returns the
# coefficients, and the solver's part of the level's report.
LevelSolve = Callable[[Floats, float], tuple[Floats, LevelReport]]


@dataclass(frozen=True, eq=False)
class LevelSolver:
    """The settings with which one fit solves its levels. Solving is collective.

    Attributes
    ----------
    prefix : str or None
        The prefix of the user's options in PETSc's database. None ignores those and `options`.
    options : mapping
        PETSc options for every level, without dash or prefix.
    operator : type or None
        The operator that the user has named. None leaves the choice to the cost model.
    dense_columns : float
        From this many columns on, one dense factorisation of a small level beats CG for each.
    method : str
        "cg", "cholesky", or "local" for one application of the preconditioner.
    prefers_plain : bool
        Whether the preconditioner "auto" means none.
    has_budget : bool
        Whether each operator will be given the `room` that it may take.
    """

    prefix: str | None
    options: Mapping[str, Any]
    operator: type[Operator] | None
    compression: Compression | float | None
    preconditioner: Preconditioner
    truncation: float
    dense_columns: float = 16
    method: str = "cg"
    prefers_plain: bool = False
    has_budget: bool = False

    def with_defaults(self) -> "LevelSolver":
        """Return a solver with the defaults, for levels that the user has not asked for."""
        return LevelSolver(None, {}, None, None, "auto", self.truncation)

    def prepare(self, number: int, centres: ClusterTree, kernel: Kernel) -> Operator:
        """Choose the operator of level `number`, and exchange its halo."""
        from ...linalg.krylov import needs_entries

        dim = centres.local.dim
        row_length = mean_neighbours(centres, kernel._radius(dim, self.truncation))
        traits = MatrixTraits(dim, row_length, is_expandable(kernel, dim), self.compression)
        kind = self.operator or (FastSumOperator if self.method == "local" else None)
        if kind is None:
            is_whole = needs_entries(self._ksp(number, centres).options)
            # A packed matrix needs room for its columns alone, which take two bytes for each pair.
            may_pack = self.has_budget and not is_whole
            if may_pack and has_room(centres.comm, row_length * len(centres.local)):
                kind = cheapest_operator(traits)
            else:
                kind = cheapest_operator(traits, is_whole, centres)
        return kind(Sources(centres, kernel, self.truncation, kind.may_use_fmm), traits)

    @contextmanager
    def set_up(
        self,
        number: int,
        operator: Operator,
        ridge: float | Floats,
        columns: int,
        plain_iterations: float,
        latent_rows: Callable[[], Indices | None] | None = None,
    ) -> Iterator[LevelSolve]:
        """Give a solver of level `number`, which keeps its preconditioner and any exact matrix.

        `plain_iterations` is a guess at how many steps CG would take without a preconditioner.
        `latent_rows` may find the latent sites of a preconditioner for a large nugget.
        """
        sources, ksp = operator.sources, self._ksp(number, operator.sources.centres)
        is_small = sources.centres.size <= DENSE_POINTS and self.operator in (None, SparseOperator)
        with ExitStack() as stack:
            local = None
            if is_small and columns >= self.dense_columns:
                operator = DenseOperator(sources, operator.traits)
            elif self._factors_itself(number, operator, ridge):
                operator = FactoredSampletOperator(sources, operator.traits)
            else:
                local = self._localization(operator, plain_iterations * columns)
            report: LevelReport = {"operator": operator.name}
            if local and ("pc_type" not in ksp.options or self.method == "local"):
                may_be_latent = self.preconditioner == "auto" and self.method != "local"
                if may_be_latent and latent_rows and (rows := latent_rows()) is not None:
                    inverse = _latent_inverse(stack, sources, rows, ridge, report)
                else:
                    inverse = stack.enter_context(_local_inverse(sources, local, ridge, report))
                ksp = ksp._replace(preconditioner=inverse)
            elif np.ndim(ridge):
                ksp = ksp._replace(options={"pc_type": "jacobi", **ksp.options})
            solve = self._matrix_solve(stack, operator, ridge, ksp)

            def reported(rhs: Floats, target: float) -> tuple[Floats, LevelReport]:
                try:
                    found, of_matrix = solve(rhs, target)
                except ConvergenceError as error:
                    raise ConvergenceError(
                        f"level {number} ({sources.centres.size:,} points, {sources.kernel}) was "
                        f"not solved: {error}. Use a shorter length scale, a less smooth kernel or "
                        "some smoothing."
                    ) from None
                return found.coefficients, report | of_matrix | {"iterations": found.iterations}

            yield reported

    def _matrix_solve(
        self, stack: ExitStack, operator: Operator, ridge: float | Floats, ksp: KspSettings
    ) -> Callable[[Floats, float], tuple[Solution, LevelReport]]:
        if (inverse := ksp.preconditioner) and self.method == "local":
            return lambda rhs, _: (Solution(inverse.product(rhs)), {"entries_per_row": None})
        if not operator.is_exact:
            return partial(_solve_inexact, operator, ridge, ksp)
        solve, report = stack.enter_context(operator.build(ridge, ksp))
        return lambda rhs, target: (solve(rhs, target), report)

    def _localization(self, operator: Operator, plain_products: float) -> Localization | None:
        given = self.preconditioner
        if given != "auto":
            return Localization(given) if isinstance(given, str) else given
        if self.method == "local":
            return Localization("lagrange")
        pays = not self.prefers_plain and operator.needs_preconditioner(plain_products)
        return Localization() if pays else None

    def _factors_itself(self, number: int, operator: Operator, ridge: float | Floats) -> bool:
        """Tell whether hpcms factors the matrix. PETSc options leave that to PETSc's packages."""
        is_suited = self.method == "cholesky" and isinstance(operator, SampletOperator)
        return is_suited and not np.ndim(ridge) and not self._users_options(number)

    def _ksp(self, number: int, centres: ClusterTree) -> KspSettings:
        from ...linalg.krylov import PRIVATE_PREFIX, cholesky_options

        options = cholesky_options(centres.comm) if self.method == "cholesky" else {}
        prefix = PRIVATE_PREFIX if self.prefix is None else f"{self.prefix}level{number}_"
        return KspSettings(prefix, {**options, **self._users_options(number)}, None)

    def _users_options(self, number: int) -> dict[str, Any]:
        from ...linalg.petsc import users_options

        if self.prefix is None:
            return {}
        given = users_options([self.prefix, f"{self.prefix}level{number}_"])
        # The options of other levels start with the shorter prefix too.
        return {**self.options, **{k: v for k, v in given.items() if k[:5] != "level"}}


def _solve_inexact(
    operator: Operator, ridge: float | Floats, ksp: KspSettings, rhs: Floats, target: float
) -> tuple[Solution, LevelReport]:
    """Solve by iterative refinement, and tighten the operator for as long as that fails."""
    from ...linalg.krylov import has_own_tolerance

    def attempt(version: Operator) -> tuple[Solution, LevelReport]:
        with version.build(ridge, ksp) as (solve, report):
            if has_own_tolerance(ksp.options):
                return solve(rhs, target), report
            comm = operator.sources.centres.comm
            return refine(comm, solve, partial(operator.apply, ridge), rhs, target), report

    return tighten_until_success(attempt, operator.tighten(ridge, ksp, target))


def _local_inverse(
    sources: Sources, local: Localization, ridge: float | Floats, report: LevelReport
) -> "AbstractContextManager[ApproximateInverse]":
    """Build a local basis as a preconditioner, and enter it in the report."""
    from ...linalg.preconditioner import approximate_inverse

    footprints = local._footprints(sources.centres)
    functions = LocalFunctions.solve(footprints, sources.kernel, local.kind, ridge)
    report["preconditioner"] = functions.described()
    return approximate_inverse(functions)


def _latent_inverse(
    stack: ExitStack, sources: Sources, rows: Indices, ridge: float | Floats, report: LevelReport
) -> "ApproximateInverse":
    from ...linalg.latent import latent_inverse

    context = latent_inverse(sources.centres, rows, sources.kernel, ridge)
    inverse, report["preconditioner"] = stack.enter_context(context)
    return inverse
