"""The estimator with one kernel at one length scale: RBF interpolation and kriging."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices, skipping_missing
from ...geometry import Nesting, nest
from ...inputs import checked_kernel, require_choice, require_integer, require_same
from ...io.atomic import PathLike
from ...kernels import Kernel, Matern, describe, from_description
from ...linalg.refinement import tighten_until_success
from ...parallel import Comm, collectively, one_blas_thread, reduce_max, reduce_sum
from ...samplets.compression import Compression
from ..bounds import Bounds
from ..choices import split_by_choices
from ..column_sets import ColumnSet
from ..embedding import Rescale
from ..error_estimate import by_leave_one_out
from ..fitted import Group
from ..model import Header
from ..observations import checked_tables
from ..report import first_lines
from ..solver.estimator import SolvingEstimator, checked_smoothing, is_auto
from ..solver.level_solver import Preconditioner
from ..solver.residual_correction import FitSettings, ResidualCorrection
from .likelihood import Likelihood, most_likely, shared_choices
from .twins import add_twin_levels, centre_rows
from .uncertainty import Uncertainty, coefficients_at

SOLVERS = ("cg", "cholesky", "local")

_CANDIDATES = (Matern(0.5), Matern(1.5), Matern(2.5))  # the usual orders, all in closed form
_FINE_TRUNCATION = 1e-14  # well below the least variance that a chosen kernel may leave a site
_POOR_LOCAL_FIT = 0.1  # a misfit, over the values' spread, that would show in a plot
_MOSTLY = 0.75  # with fewer sites that have no twin, the twins would rule the estimate


class KernelInterpolator(SolvingEstimator):
    """RBF interpolation, kriging or kernel ridge regression, with one kernel at one length scale.

    With p the trend, it solves (A + λI) c = f - p, where A holds the radial basis function (RBF)
    between all sites, and gives p + Σ_j c_j φ(|x - x_j|). That is the mean of a Gaussian process
    with the nugget λ. For λ = 0, a smooth kernel that is much wider than the spacing makes A
    singular to rounding.

    Whatever is "auto" among `kernel`, `length_scale` and `smoothing` is chosen for each column by
    maximising the Vecchia approximation of the likelihood, and stands in `report_`. The constructor
    is local; fits, queries and `save` are collective.

    Parameters
    ----------
    kernel : Wendland, Matern, Gaussian or "auto"
        The RBF. "auto" chooses a Matérn kernel of order 1/2, 3/2 or 5/2, and its length scale.
    length_scale : {"auto", None}, default None
        "auto" replaces the kernel's own length scale by the most likely one.
    smoothing : float or "auto", default 0.0
        The nugget, or ridge parameter, λ: the variance of the noise over that of the function.
    trend : {"linear", "constant", None}, default "linear"
        The polynomial that is fitted by least squares first, and subtracted.
    solver : {"cg", "cholesky", "local"}, default "cg"
        "cg" iterates, and "cholesky" factors the matrix once for all columns. "local" solves no
        global system: the preconditioner stands in for the inverse.
    operator : {"auto", "sparse", "samplet", "fast-sum", "matrix-free"}, default "auto"
        How A is held: by its entries within the kernel's radius, compressed in samplet coordinates,
        or not at all, with products by kernel sums or the fast multipole method (FMM).
        By default "matrix-free" has no preconditioner. "auto" takes the cheapest. Unless a
        preconditioner is named, it factors up to 3,000 sites as a dense matrix, without a KSP.
    compression : float or samplets.Compression, optional
        The relative accuracy of samplet matrices, or their settings. By default each matrix is as
        accurate as `tolerance` needs.
    preconditioner : {"auto", "newton", "root", "lagrange", None} or bases.Localization
        The local basis that preconditions the Krylov solver. The default, "auto", is the Newton
        basis, or the Lagrange basis for the solver "local".
    lonlat : bool, default False
        Whether the first two coordinates are longitude and latitude, in degrees.
    rescale : {"fit", "auto"} or (d,) array_like, optional
        How to make unlike axes comparable. "fit" learns a geometric anisotropy from the values,
        "auto" divides each coordinate by its extent, and numbers are the units to divide by.
    bounds : (float or None, float or None), optional
        The least and the greatest value, such as ``(0, None)`` for rain. Predictions are clipped to
        them, and data beyond them are refused.
    tolerance : float, default 1e-8
        The root-mean-square residual at which a solve stops, relative to the spread of the values.
    truncation : float, default 1e-10
        The error allowed in a value of a Matérn or Gaussian kernel. It sets where the kernel is cut
        off, and the accuracy of the FMM.
    petsc_options : mapping, optional
        Options for PETSc's KSP, such as `{"ksp_rtol": 1e-6}`.
    verbose : bool, default False
        Whether to print a line for each level on standard error.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that hold the model; by default all.

    Raises
    ------
    ValueError
        If an argument is invalid.

    References
    ----------
    Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
    spaces". Vecchia, "Estimation and model identification for continuous spatial processes".

    Examples
    --------
    >>> import numpy as np
    >>> import hpcms
    >>> points = hpcms.halton(500)
    >>> noise = 0.05 * np.random.default_rng(0).normal(size=500)
    >>> model = hpcms.KernelInterpolator("auto", smoothing="auto")
    >>> model.fit(points, np.sin(3 * points).prod(axis=1) + noise).predict([[0.5, 0.5]]).round(1)
    array([1.])
    >>> inside, outside = model.standard_deviation([[0.5, 0.5], [1.5, 0.5]])
    >>> print(outside > 10 * inside)
    True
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
        bounds: Bounds = None,
        tolerance: float = 1e-8,
        truncation: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(
            trend, operator, compression, preconditioner, lonlat, rescale, bounds, tolerance,
            truncation, petsc_options, verbose, comm,
        )  # fmt: skip
        require_choice("solver", solver, SOLVERS)
        require_choice(
            "length_scale (a number belongs in the kernel)", length_scale, ("auto", None)
        )
        if solver == "cholesky" and self._operator and not self._operator.has_entries:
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
        """Choose the settings that are "auto", and solve for the coefficients. Collective.

        Parameters
        ----------
        points : (n, d) array_like
            This rank's share of the sites. Any share will do, even none. Equal sites are merged.
        values : (n, ...) array_like
            The values there. NaN and masked entries are missing, and each column is fitted as if it
            were alone.
        checkpoint : str or path-like, optional
            A folder that keeps each finished level. A fit resumes from what it holds.

        Returns
        -------
        KernelInterpolator
            The model itself.

        Raises
        ------
        ValueError
            If the data are invalid or do not fit in memory, or the checkpoint is another fit's.
        ConvergenceError
            If a linear system cannot be solved.

        Warns
        -----
        DataWarning, FitWarning
            If the data look suspicious, or the fit's own checks find it poor.
        """
        phases, tables = self._start(), checked_tables(self.comm, [(points, values, None)])
        self._fit_parts(
            tables, checkpoint, phases, self._fit_part, has_own_scales=self._keeps_scale
        )
        return self

    def leave_one_out(self, sites: ArrayLike, neighbours: int | None = None) -> Floats:
        """Return the leave-one-out residuals at sites of the fit. Collective.

        A residual is a site's value less what the other sites predict there, with the same trend.
        By Rippa's formula it is c_i / B_ii, where B is the inverse of A + λI.

        Parameters
        ----------
        sites : (n, d) array_like
            Any of the fitted points, in any order and on any rank.
        neighbours : int, optional
            Take B_ii from this many nearest sites, which scales to any N and makes the residual a
            little too large. By default it comes from the selected inversion of a sparse factor.

        Returns
        -------
        (n, ...) ndarray
            The residuals, with NaN in a column that has a gap at the site.

        Raises
        ------
        ValueError
            If a point is not a site of the fit, or the factor does not fit in memory.
        ConvergenceError
            If the matrix is singular to rounding.
        """
        points = self._queries(sites)
        residuals = self._assess(Uncertainty.leave_one_out, points, neighbours)
        rows = residuals.reshape(len(points), self._fitted.layout.columns)
        is_foreign = np.isnan(rows).all(axis=1) & ~np.isnan(points).any(axis=1)
        if count := reduce_sum(self.comm, np.count_nonzero(is_foreign)):
            raise ValueError(f"{count:,} of the points are not sites of the fit")
        return residuals

    def standard_deviation(self, x: ArrayLike, neighbours: int | None = None) -> Floats:
        """Return the kriging standard deviation at the query points. Collective.

        It is σ √(1 - k(x)ᵀ B k(x)), where B is the inverse of A + λI, k(x) holds the kernels of all
        sites, and σ² = (f - p)ᵀ c / N is the most likely variance. It leaves out the noise σ² λ of
        a new measurement, and the uncertainty of the trend.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points.
        neighbours : int, optional
            Use only this many sites nearest to each point, which scales to any N and gives an upper
            bound. By default each point costs a solve with a sparse factor.

        Returns
        -------
        (n, ...) ndarray
            The standard deviations, in the unit of the values.

        Raises
        ------
        ValueError
            If the queries are invalid, or the factor does not fit in memory.
        ConvergenceError
            If the matrix is singular to rounding.
        """
        return self._assess(Uncertainty.deviation, self._queries(x), neighbours)

    def _assess(
        self,
        measure: Callable[[Uncertainty, Floats], Floats],
        points: Floats,
        neighbours: int | None,
    ) -> Floats:
        with collectively(self.comm):
            neighbours = (
                None if neighbours is None else require_integer("neighbours", neighbours, 1)
            )
        require_same(self.comm, neighbours)

        def of_group(group: Group, embedded: Floats) -> Floats:
            return skipping_missing(embedded, partial(measure, Uncertainty(group, neighbours)))

        with one_blas_thread():
            rows = self._by_group(points, of_group)
        return rows.reshape(len(rows), *self._fitted.layout.value_shape)

    @property
    def _keeps_scale(self) -> bool:
        return not (is_auto(self.kernel) or self.length_scale)

    def _fit_settings(self, part: ColumnSet, smoothing: float, **solving: Any) -> FitSettings:
        may_be_dense = (
            not self._operator and self.preconditioner == "auto" and self.solver != "local"
        )
        dense_columns = 1 if may_be_dense else inf
        return super()._fit_settings(
            part, smoothing, dense_columns=dense_columns, method=self.solver
        )

    def _fit_part(self, whole: ColumnSet) -> Iterator[Group]:
        nesting = nest(whole.samples.sites)
        whole.phases.end("thin")
        for part, chosen in split_by_choices(whole, partial(self._chosen, whole, nesting)):
            yield self._fit_chosen(part, nesting, chosen)

    def _chosen(self, part: ColumnSet, nesting: Nesting, columns: Indices) -> list[Header]:
        smoothing = None if is_auto(self.smoothing) else float(self.smoothing)
        choices = [(self.kernel, smoothing)] * len(columns)
        if smoothing is None or not self._keeps_scale:
            kernels = _CANDIDATES if is_auto(self.kernel) else [self.kernel]
            samples = part.samples.only(columns)
            detrended = ResidualCorrection(samples, self._fit_settings(part, 0.0)).residual
            joint = Likelihood.without_twins(samples.sites, detrended, nesting)
            each = [joint.of_column(column) for column in range(len(columns))]
            best = [most_likely(own, kernels, self._keeps_scale, smoothing) for own in each]
            choices = [*shared_choices(each, best)]
        return [{"kernel": describe(kernel), "smoothing": ridge} for kernel, ridge in choices]

    def _fit_chosen(self, part: ColumnSet, nesting: Nesting, chosen: Header) -> Group:
        samples, recorder = part.samples, part.recorder()
        kernel, smoothing = from_description(chosen["kernel"]), chosen["smoothing"]
        fit = ResidualCorrection(
            samples, self._fit_settings(part, smoothing), recorder, plain_iterations=inf
        )
        detrended = fit.residual.copy()
        rows = centre_rows(fit, nesting, kernel, is_chosen=not self._keeps_scale)
        centres = samples.subset(rows)
        has_all = centres.sites.size == samples.sites.size
        part.announce(first_lines(samples.sites.size, chosen["kernel"], smoothing))
        fit.resume()

        def solve(truncation: float) -> None:
            solver = replace(fit.settings.solver, truncation=truncation)
            level = samples if has_all else centres, kernel
            fit.solve(replace(fit.remaining, solver=solver).given([level]))

        # A chosen kernel may leave eigenvalues so small that its truncation makes them negative.
        may_tighten = not self._keeps_scale and self.truncation > _FINE_TRUNCATION
        finer = [_FINE_TRUNCATION] if may_tighten else []
        tighten_until_success(solve, [self.truncation, *finer])
        if not has_all:
            add_twin_levels(fit, nesting)
        errors = None
        if self._checks_itself and recorder.can_estimate:
            errors = _estimated_errors(fit, nesting, detrended)
        return self._finish(part, fit, chosen["kernel"], errors, {})

    def _advice_on_misfit(self, fit: ResidualCorrection) -> str | None:
        if self.solver != "local":
            advice = super()._advice_on_misfit(fit)
            return advice and f"{advice}; or if the matrix is nearly singular, use some smoothing"
        # With smoothing, the residual is meant to be λ c.
        _, coefficients = fit.expansion.kernel_sums[0].own_terms()
        left = fit.residual - fit.settings.smoothing * coefficients
        if reduce_max(self.comm, abs(left).max(initial=0.0)) <= _POOR_LOCAL_FIT:
            return None
        return "use larger footprints, a shorter length scale or the solver 'cg'"


def _estimated_errors(fit: ResidualCorrection, nesting: Nesting, detrended: Floats) -> Floats:
    """Estimate by leave-one-out; without the twins if they abound, as each predicts the other."""
    level, sites = fit.expansion.kernel_sums[0], fit.samples.sites
    last, coefficients = nesting.last_without_twins(), None
    if nesting.sizes[last] > _MOSTLY * sites.size and fit.settings.solver.method != "local":
        rows, coefficients = coefficients_at(sites, level)
    else:
        rows = nesting.members(last)
    nesting = replace(nesting, first_levels=nesting.first_levels[rows])
    ridge = fit.settings.smoothing
    return by_leave_one_out(
        sites.subset(rows), nesting, level.kernel, ridge, detrended[rows], coefficients
    )
