"""The estimator with one kernel at one length scale."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices, skipping_missing
from ...geometry import Nesting, nest
from ...inputs import checked_kernel, require_choice, require_same, require_whole
from ...io.atomic import PathLike
from ...kernels import Kernel, Matern, describe, from_description
from ...parallel import Comm, collectively, one_blas_thread, reduce_max, reduce_sum
from ...samplets.compression import Compression
from ..choices import chosen_parts
from ..column_sets import ColumnSet
from ..embedding import Rescale
from ..error_estimate import by_leave_one_out
from ..fitted import Group
from ..model import Header
from ..multiscale.base import SolvingEstimator, checked_smoothing, is_auto
from ..multiscale.cascade import Cascade, Recipe
from ..multiscale.level_solver import Preconditioner
from ..observations import checked_tables
from ..report import opening_lines
from ..samples import Samples
from .likelihood import Likelihood, most_likely, shared_choices
from .twins import add_twin_levels, centre_rows
from .uncertainty import Uncertainty, coefficients_at

SOLVERS = ("cg", "cholesky", "local")

_CANDIDATES = (Matern(0.5), Matern(1.5), Matern(2.5))
_POOR_LOCAL_FIT = 0.1  # of the values' spread
_MOSTLY = 0.75  # of the sites


class KernelInterpolator(SolvingEstimator):
    """Interpolation, kriging or ridge regression with one kernel at one length scale.

    With p the trend, it solves (A + λI) c = f - p, where A holds the kernel between all sites, and
    gives p + Σ_j c_j φ(|x - x_j|). A is positive definite, but for λ = 0 a smooth kernel that is
    much wider than the spacing makes it singular to rounding.

    Whatever is "auto" among `kernel`, `length_scale` and `smoothing` is chosen by maximum
    likelihood, and stands in `report_`. Each column of the values chooses for itself.

    Args:
        kernel: "auto" takes a Matérn kernel of order 1/2, 3/2 or 5/2, and its length scale.
        length_scale: "auto" replaces the kernel's own.
        smoothing: λ.
        solver: "cg" iterates; "cholesky" factors the matrix once for all columns of the values.
            "local" solves nothing global: the preconditioner stands in for the inverse.
        operator: how A is held, as in `MultiscaleInterpolator`. With "auto", a small A is dense.
        preconditioner: "auto" is the Newton basis, or for "local" the Lagrange basis.

    The other arguments are those of `MultiscaleInterpolator`.
    """

    _METHOD = "kernel"
    _OWN_SETTINGS = ("length_scale", "smoothing", "solver")

    def __init__(
        self,
        kernel: Kernel | Literal["auto"],
        *,
        length_scale: Literal["auto"] | None = None,
        smoothing: float | Literal["auto"] = 0.0,
        trend: Literal["linear", "constant"] | None = "linear",
        solver: Literal["cg", "cholesky", "local"] = "cg",
        operator: Literal["auto", "sparse", "samplet", "fast-sum", "matrix-free"] = "auto",
        compression: float | Compression | None = None,
        preconditioner: Preconditioner = "auto",
        lonlat: bool = False,
        rescale: Rescale = None,
        tolerance: float = 1e-8,
        truncation: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(
            trend, operator, compression, preconditioner, lonlat, rescale, tolerance, truncation,
            petsc_options, verbose, comm,
        )  # fmt: skip
        require_choice("solver", solver, SOLVERS)
        require_choice("length_scale, which a kernel brings along,", length_scale, ("auto", None))
        if solver == "cholesky" and operator in ("fast-sum", "matrix-free"):
            raise ValueError(f"the operator {operator!r} has no entries for the solver 'cholesky'")
        if solver == "local" and preconditioner is None:
            raise ValueError("the solver 'local' needs a preconditioner")
        self.kernel = kernel if is_auto(kernel) else checked_kernel(kernel)
        self.length_scale = length_scale
        self.smoothing = checked_smoothing(smoothing)
        self.solver = solver

    def fit(
        self, points: ArrayLike, values: ArrayLike, *, checkpoint: PathLike | None = None
    ) -> "KernelInterpolator":
        """Fit values of shape (n,) or (n, ...) at this rank's (n, d) points. Collective."""
        phases, tables = self._start(), checked_tables(self.comm, [(points, values, None)])
        self._fit_parts(
            tables, checkpoint, phases, self._fit_part, has_own_scales=self._keeps_scale
        )
        return self

    def leave_one_out(self, sites: ArrayLike, neighbours: int | None = None) -> Floats:
        """The residuals, shape (n, ...), at any n of the points that were fitted. Collective.

        A residual is a site's value less what the others predict there, with the same trend. It is
        c_i / B_ii, where B is the inverse of A + λI.

        Args:
            neighbours: take B_ii from this many nearest sites, which scales to any N and makes the
                residual a little too large. By default it comes from a sparse factorisation.
        """
        points = self._queries(sites)
        residuals = self._assess(Uncertainty.leave_one_out, points, neighbours)
        is_unknown = np.isnan(residuals.reshape(len(points), self._fitted.layout.columns)).all(
            axis=1
        )
        strangers = np.count_nonzero(is_unknown & ~np.isnan(points).any(axis=1))
        if strangers := reduce_sum(self.comm, strangers):
            raise ValueError(f"{strangers:,} of the points are not sites of the fit")
        return residuals

    def standard_deviation(self, x: ArrayLike, neighbours: int | None = None) -> Floats:
        """That of the function, shape (n, ...), at this rank's n points `x`. Collective.

        It is σ √(1 - k(x)ᵀ B k(x)), where σ² = (f - p)ᵀ c / N is the most likely variance. It
        leaves out the noise of a new measurement, σ² λ, and the uncertainty of the trend.

        Args:
            neighbours: use only this many sites nearest to each point, which scales to any N and
                gives an upper bound. By default each point costs a solve with a sparse factor.
        """
        return self._assess(Uncertainty.deviation, self._queries(x), neighbours)

    def _assess(
        self,
        measure: Callable[[Uncertainty, Floats], Floats],
        points: Floats,
        neighbours: int | None,
    ) -> Floats:
        with collectively(self.comm):
            neighbours = None if neighbours is None else require_whole("neighbours", neighbours, 1)
        require_same(self.comm, neighbours)

        def of_group(group: Group, embedded: Floats) -> Floats:
            return skipping_missing(embedded, partial(measure, Uncertainty(group, neighbours)))

        with one_blas_thread():
            rows = self._by_group(points, of_group)
        return rows.reshape(len(rows), *self._fitted.layout.value_shape)

    @property
    def _keeps_scale(self) -> bool:
        return not (is_auto(self.kernel) or self.length_scale)

    def _recipe(self, smoothing: float, **solving: Any) -> Recipe:
        may_be_dense = self.operator == self.preconditioner == "auto" and self.solver != "local"
        dense_columns = 1 if may_be_dense else inf
        return super()._recipe(smoothing, dense_columns=dense_columns, method=self.solver)

    def _fit_part(self, whole: ColumnSet) -> Iterator[Group]:
        nesting = nest(whole.samples.sites)
        whole.phases.end("thin")
        for part, chosen in chosen_parts(whole, partial(self._chosen, whole.samples, nesting)):
            yield self._fit_chosen(part, nesting, chosen)

    def _chosen(self, samples: Samples, nesting: Nesting, columns: Indices) -> list[Header]:
        smoothing = None if is_auto(self.smoothing) else float(self.smoothing)
        choices = [(self.kernel, smoothing)] * len(columns)
        if smoothing is None or not self._keeps_scale:
            kernels = _CANDIDATES if is_auto(self.kernel) else [self.kernel]
            detrended = Cascade(samples.only(columns), self._recipe(0.0)).residual
            joint = Likelihood.without_twins(samples.sites, detrended, nesting)
            each = [joint.of_column(column) for column in range(len(columns))]
            best = [most_likely(own, kernels, self._keeps_scale, smoothing) for own in each]
            choices = [*shared_choices(each, best)]
        return [{"kernel": describe(kernel), "smoothing": ridge} for kernel, ridge in choices]

    def _fit_chosen(self, part: ColumnSet, nesting: Nesting, chosen: Header) -> Group:
        samples, recorder = part.samples, part.recorder()
        kernel, smoothing = from_description(chosen["kernel"]), chosen["smoothing"]
        cascade = Cascade(samples, self._recipe(smoothing), recorder, plain_iterations=inf)
        detrended = cascade.residual.copy()
        rows = centre_rows(cascade, nesting, kernel, is_chosen=not self._keeps_scale)
        centres = samples.subset(rows)
        has_all = centres.sites.size == samples.sites.size
        part.announce(opening_lines(samples.sites.size, chosen["kernel"], smoothing))
        cascade.resume()
        cascade.solve(cascade.stages.given([(samples if has_all else centres, kernel)]))
        if not has_all:
            add_twin_levels(cascade, nesting)
        errors = None
        if self._checks_itself and samples.sites.size > samples.sites.local.dim + 1:
            errors = _estimated_errors(cascade, nesting, detrended)
        return self._finish(part, cascade, recorder, chosen["kernel"], errors)

    def _advice_on_misfit(self, cascade: Cascade) -> str | None:
        if self.solver != "local":
            return super()._advice_on_misfit(cascade)
        # With smoothing, the residual is meant to be λ c.
        _, coefficients = cascade.expansion.corrections[0].own_terms()
        left = cascade.residual - cascade.recipe.smoothing * coefficients
        if reduce_max(self.comm, abs(left).max(initial=0.0)) <= _POOR_LOCAL_FIT:
            return None
        return "use larger footprints, a shorter length scale or the solver 'cg'"


def _estimated_errors(cascade: Cascade, nesting: Nesting, detrended: Floats) -> Floats:
    """By leave-one-out; where twins abound, without them, since each would predict the other."""
    level, sites = cascade.expansion.corrections[0], cascade.samples.sites
    last, coefficients = nesting.last_without_twins(), None
    if nesting.sizes[last] > _MOSTLY * sites.size and cascade.recipe.solver.method != "local":
        rows, coefficients = coefficients_at(sites, level)
    else:
        rows = nesting.members(last)
    nesting, ridge = (
        replace(nesting, first_levels=nesting.first_levels[rows]),
        cascade.recipe.smoothing,
    )
    return by_leave_one_out(
        sites.subset(rows), nesting, level.kernel, ridge, detrended[rows], coefficients
    )
