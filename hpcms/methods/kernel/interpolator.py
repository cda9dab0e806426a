"""The estimator with one kernel at one length scale: RBF interpolation and kriging."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import partial
from math import inf
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, skipping_missing
from ...geometry import nest
from ...inputs import checked_kernel, require_between, require_choice, require_integer, require_same
from ...io.atomic import PathLike
from ...io.checkpoint import Checkpoint
from ...kernels import Kernel
from ...manifolds import Manifold
from ...parallel import Comm, collectively, one_blas_thread, reduce_max, reduce_sum
from ...samplets.compression import Compression
from ..bounds import Bounds
from ..choices import split_by_choices
from ..column_sets import ColumnSet
from ..embedding import Embedding, Rescale
from ..fitted import Group
from ..layout import Layout
from ..observations import Observations, checked_tables
from ..solver.estimator import SolvingEstimator, checked_smoothing, is_auto
from ..solver.level_solver import Preconditioner
from ..solver.residual_correction import ResidualCorrection
from ..weights import warn_of_idle_weights
from . import process, queries
from .fitter import KrigingFitter
from .scoring import Given
from .uncertainty import Uncertainty

SOLVERS = ("cg", "cholesky", "local")

_POOR_LOCAL_FIT = 0.1  # a misfit, over the values' spread, that would show in a plot


class KernelInterpolator(SolvingEstimator):
    """RBF interpolation, kriging or kernel ridge regression, with one kernel at one length scale.

    With p the trend, it solves (A + λW⁻¹) c = f - p, where A holds the radial basis function (RBF)
    between all sites and W their weights, and gives p + Σ_j c_j φ(|x - x_j|). That is the mean of
    a Gaussian process whose nugget is λ times its sill. For λ = 0, a smooth kernel that is much
    wider than the spacing makes A singular to rounding.

    Whatever is "auto" is estimated for each column by the Vecchia approximation of the restricted
    likelihood, with near ties broken by validation on blocks, and stands in
    ``report_["covariance"]``. The constructor is local; fits, queries and `save` are collective.

    Parameters
    ----------
    kernel : Wendland, Matern, NestedMatern, Gaussian or "auto"
        The RBF. "auto" chooses a Matérn kernel of order 1/2, 1, 3/2 or 5/2 and its length scale,
        with a second scale and a geometric anisotropy where they pay.
    length_scale : "auto", float or None, default None
        "auto" replaces the kernel's own length scale by the most likely one. With the kernel
        "auto", a number fixes the range of one isotropic structure, whose order is estimated.
    smoothing : float or "auto", default 0.0
        The ridge parameter λ: the nugget over the sill.
    sill : float, optional
        The variance of the function about its trend, without the nugget. By default it is
        estimated.
    nugget : float, optional
        The noise variance of a row of weight 1, in place of `smoothing`. It is 1 for weights that
        are known to be the reciprocals of the variances.
    trend : {"linear", "constant", None}, default "linear"
        The polynomial mean. It is fitted jointly with the kernels, as in universal kriging. With a
        given kernel and smoothing, equal weights and no covariates or `sill`, it is fitted first,
        by least squares.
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
        basis, or one on latent sites for much noise, or the Lagrange basis for the solver "local".
    lonlat : bool, default False
        Whether the first two coordinates are longitude and latitude, in degrees.
    rescale : {"fit", "auto"}, (d,) array_like or dict, optional
        How to make unlike axes comparable. "fit" learns a geometric anisotropy from the values,
        "auto" divides each coordinate by its extent, and numbers are the units to divide by. A
        dictionary has the "lengths" and "directions" of the axes, as in ``report_["rescale"]``.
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
    _OWN_SETTINGS = ("length_scale", "smoothing", "sill", "nugget", "solver")

    _restore_function = staticmethod(process.restored)

    def __init__(
        self,
        kernel: Kernel | Literal["auto"],
        *,
        length_scale: Literal["auto"] | float | None = None,
        smoothing: float | Literal["auto"] = 0.0,
        sill: float | None = None,
        nugget: float | None = None,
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
        if is_auto(kernel) and not (length_scale is None or is_auto(length_scale)):
            length_scale = require_between("length_scale", length_scale, 0, inf)
        else:
            name = "length_scale (a number belongs in the kernel)"
            require_choice(name, length_scale, ("auto", None))
        if solver == "cholesky" and self._operator and not self._operator.has_entries:
            raise ValueError(f"the operator {operator!r} has no entries for the solver 'cholesky'")
        if solver == "local" and preconditioner is None:
            raise ValueError("the solver 'local' needs a preconditioner")
        self.kernel = kernel if is_auto(kernel) else checked_kernel(kernel)
        self.length_scale = length_scale
        self.smoothing = checked_smoothing(smoothing)
        self.sill = None if sill is None else require_between("sill", sill, 0, inf)
        self.nugget = None if nugget is None else require_between("nugget", nugget, 0, inf, True)
        if self.nugget is not None and self.smoothing not in (0, "auto"):
            raise ValueError("give the nugget or the smoothing, which is the nugget over the sill")
        self.solver = solver
        self._uncertainties: WeakKeyDictionary[Group, Uncertainty] = WeakKeyDictionary()

    def fit(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        checkpoint: PathLike | None = None,
    ) -> "KernelInterpolator":
        """Choose the settings that are "auto", and solve for the coefficients. Collective.

        Parameters
        ----------
        points : (n, d) array_like
            This rank's share of the sites. Any share will do, even none. Equal sites are merged.
        values : (n, ...) array_like
            The values there. NaN and masked entries are missing, and each column is fitted as if it
            were alone, but for the anisotropy.
        weights : (n,) array_like, optional
            The reciprocals of the rows' variances, up to a factor. A row's noise has the variance
            nugget / weight, and a weight of 0 drops it.
        covariates : (n, q) array_like, optional
            Further regressors of the trend, such as height. Queries then need them too.
        checkpoint : str or path-like, optional
            A folder that keeps each finished level. A fit resumes from what it holds.

        Returns
        -------
        KernelInterpolator
            The model itself.

        Raises
        ------
        ValueError
            If the data are invalid or do not fit in memory, covariates are collinear, or the
            checkpoint is another fit's.
        ConvergenceError
            If a linear system cannot be solved.

        Warns
        -----
        DataWarning, FitWarning
            If the data look suspicious, or the fit's own checks find it poor.
        """
        phases, given = self._start(), self._given_parameters
        tables = checked_tables(self.comm, [(points, values, None)], False, weights, covariates)
        if tables[0].weights is not None and given.smoothing == 0:
            warn_of_idle_weights()
        has_own_scales = given.length_scale is not None
        self._fit_parts(tables, checkpoint, phases, self._fit_part, has_own_scales=has_own_scales)
        return self

    def predict(self, x: ArrayLike, *, covariates: ArrayLike | None = None) -> Floats:
        """Evaluate the fitted function. Collective.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points. They may lie anywhere, and a rank may have none.
        covariates : (n, q) array_like, optional
            The covariates there, if the fit had any. Named columns are matched by their names.

        Returns
        -------
        (n, ...) ndarray
            The values, in the shape that the fitted values had. A query with a NaN or masked
            coordinate or covariate gives NaN.

        Raises
        ------
        ValueError
            If the model is not fitted, or the queries or their covariates are invalid or lacking.

        Warns
        -----
        FitWarning
            If the fit leaves the range of its values by far, inside their box.
        """
        rows = self._value_rows(x, covariates)
        return rows.reshape(len(rows), *self._fitted.layout.value_shape)

    def score(
        self, points: ArrayLike, values: Any, *, covariates: ArrayLike | None = None
    ) -> float:
        """Return the coefficient of determination R² on data, best held out. Collective.

        R² = 1 − Σ (y − s(x))² / Σ (y − ȳ)², as in scikit-learn, averaged over the columns.

        Parameters
        ----------
        points : (n, d) array_like
            This rank's points.
        values : (n, ...) array_like
            The true values there. Those that are NaN or masked are left out.
        covariates : (n, q) array_like, optional
            The covariates there, if the fit had any.

        Returns
        -------
        float
            The score of all ranks' rows together.

        Raises
        ------
        ValueError
            If the model is not fitted, the shapes do not fit it, or no value is known.
        """
        points = self._queries(points)
        rows = self._checked_values(values, len(points))
        return self._r_squared(points, rows, np.abs(self._value_rows(points, covariates) - rows))

    def leave_one_out(self, sites: ArrayLike, neighbours: int | None = None) -> Floats:
        """Return the leave-one-out residuals at sites of the fit. Collective.

        A residual is a site's value less what the other sites predict there, with the same trend.
        By Rippa's formula it is c_i / B_ii, where B is the inverse of A + λW⁻¹.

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
        points, count = self._queries(sites), self._checked_neighbours(neighbours)

        def of_group(group: Group, embedded: Floats) -> Floats:
            residuals = partial(self._uncertainty_of(group).leave_one_out, neighbours=count)
            return skipping_missing(embedded, residuals)

        with one_blas_thread():
            rows = self._by_group(points, of_group)
        is_foreign = np.isnan(rows).all(axis=1) & ~np.isnan(points).any(axis=1)
        if count := reduce_sum(self.comm, np.count_nonzero(is_foreign)):
            raise ValueError(f"{count:,} of the points are not sites of the fit")
        return rows.reshape(len(rows), *self._fitted.layout.value_shape)

    def standard_deviation(
        self,
        x: ArrayLike,
        neighbours: int | None = None,
        *,
        noise: bool = False,
        weights: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Floats:
        """Return the kriging standard deviation at the query points. Collective.

        The function's variance is the sill times 1 - kᵀ B k + uᵀ (Xᵀ B X)⁻¹ u. Here B is the
        inverse of A + λW⁻¹, k holds the kernels of all sites, X holds the trend's regressors, and u
        is what kriging misses of the query's own. The prediction ± 1.96 deviations is a 95 %
        interval. With few sites and estimated parameters, it is widened to allow for their errors.

        Parameters
        ----------
        x : (n, d) array_like
            This rank's query points.
        neighbours : int, optional
            Use only this many sites nearest to each point, which overstates the deviation in gaps
            and under much noise. By default a dense factor serves if it takes only seconds.
            Otherwise each point is conditioned on sites at all distances, which costs the same at
            any N and is right to a few per cent.
        noise : bool, default False
            Whether to return the deviation of a new measurement, which includes the nugget.
        weights : float or (n,) array_like, optional
            The weights of those new measurements; by default the median weight of the fit's rows.
        covariates : (n, q) array_like, optional
            The covariates at the points, if the fit had any.

        Returns
        -------
        (n, ...) ndarray
            The standard deviations, in the unit of the values.

        Raises
        ------
        ValueError
            If the queries, their weights or their covariates are invalid.
        ConvergenceError
            If the matrix is singular to rounding.
        """
        layout, points = self._fitted.layout, self._queries(x)
        count = self._checked_neighbours(neighbours)
        further = np.c_[
            queries.checked_covariates(self.comm, layout, covariates, len(points)),
            queries.noise_factors(self.comm, layout, bool(noise), weights, len(points)),
        ]

        def of_group(group: Group, embedded: Floats) -> Floats:
            deviation = partial(self._uncertainty_of(group).deviation, neighbours=count)
            return skipping_missing(np.c_[embedded, further], deviation)

        with one_blas_thread():
            rows = self._by_group(points, of_group)
        return rows.reshape(len(rows), *layout.value_shape)

    def _checked_neighbours(self, neighbours: Any) -> int | None:
        with collectively(self.comm):
            count = None if neighbours is None else require_integer("neighbours", neighbours, 1)
        require_same(self.comm, count)
        return count

    def _uncertainty_of(self, group: Group) -> Uncertainty:
        if group not in self._uncertainties:
            self._uncertainties[group] = Uncertainty(group, self._fitted.layout, self.trend)
        return self._uncertainties[group]

    def _value_rows(self, x: Any, covariates: Any = None) -> Floats:
        fitted, points = self._fitted, self._queries(x)
        regressors = queries.checked_covariates(self.comm, fitted.layout, covariates, len(points))
        rows = self._unbounded_values(points)
        for group in fitted.groups.at_hand if fitted.layout.covariate_names else ():
            assert isinstance(group.function, process.Process)
            rows[:, group.columns] += group.function.effect_of(regressors)
        return self._finished(points, rows)

    @property
    def _given_parameters(self) -> Given:
        kernel = None if is_auto(self.kernel) else self.kernel
        scale = self.length_scale or (kernel and kernel.length_scale)
        smoothing = None if is_auto(self.smoothing) else float(self.smoothing)
        if self.nugget is not None:
            smoothing = self.nugget / self.sill if self.sill else None if self.nugget else 0.0
        fixed_scale = None if scale is None or is_auto(scale) else float(scale)
        return Given(kernel, fixed_scale, smoothing, self.sill, self.nugget)

    def _fitter(self, layout: Layout) -> KrigingFitter:
        is_free = not self._operator and self.preconditioner == "auto" and self.solver != "local"
        settings = self._settings_for(
            layout.embedding, 0.0, dense_columns=1 if is_free else inf, method=self.solver
        )
        return KrigingFitter(self._given_parameters, layout, settings)

    def _embedding(
        self, table: Observations, manifold: Manifold | None, kept: Checkpoint
    ) -> Embedding:
        plain, given = super()._embedding(table, manifold, kept), self._given_parameters
        if given.kernel or given.length_scale or self.rescale is not None or self.lonlat:
            return plain

        def learned() -> dict[str, Any]:
            if kept.holds_work():  # of a release that knew no anisotropy
                return asdict(plain)
            metric = self._fitter(Layout.of(self.comm, table, plain)).metric(self.comm, table)
            metric = self.comm.bcast(metric)  # processors may round differently
            return asdict(plain if metric is None else Embedding.with_metric(False, metric))

        return Embedding(**kept.remembered("embedding", learned))

    def _fit_part(self, whole: ColumnSet) -> Iterator[Group]:
        fitter, nesting = self._fitter(whole.layout), nest(whole.samples.sites)
        whole.phases.end("thin")
        for part, chosen in split_by_choices(whole, partial(fitter.choices, whole, nesting)):
            fit, errors, entries = fitter.fitted(part, nesting, chosen, self._checks_itself)
            yield self._finish(part, fit, chosen["kernel"], errors, entries)

    def _advice_on_misfit(self, fit: ResidualCorrection) -> str | None:
        if self.solver != "local":
            advice = super()._advice_on_misfit(fit)
            return advice and f"{advice}; or if the matrix is nearly singular, use some smoothing"
        # With smoothing, the residual is meant to be λ c.
        _, coefficients = fit.expansion.kernel_sums[0].own_terms()
        left = (
            fit.residual
            - coefficients * (fit.settings.smoothing / fit.samples.all_weights)[:, None]
        )
        if reduce_max(self.comm, abs(left).max(initial=0.0)) <= _POOR_LOCAL_FIT:
            return None
        return "use larger footprints, a shorter length scale or the solver 'cg'"
