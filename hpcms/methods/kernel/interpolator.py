"""The estimator with one kernel at one length scale."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf
from typing import Any, Literal

from numpy.typing import ArrayLike

from ...arrays import Floats
from ...inputs import checked_kernel, require_choice, require_same, require_whole
from ...io.atomic import PathLike
from ...kernels import Kernel, Matern, describe, from_description
from ...parallel import Comm, collectively, one_blas_thread, reduce_max
from ...samplets.compression import Compression
from ..embedding import Rescale
from ..journal import Journal
from ..layout import Layout
from ..model import Header
from ..multiscale.base import SolvingEstimator, checked_smoothing, is_auto
from ..multiscale.cascade import Cascade
from ..multiscale.level_solver import Preconditioner
from ..report import log_for, opening_lines
from ..samples import Samples
from .likelihood import Likelihood, most_likely
from .uncertainty import Uncertainty

SOLVERS = ("cg", "cholesky", "local")

_CANDIDATES = (Matern(0.5), Matern(1.5), Matern(2.5))
_POOR_LOCAL_FIT = 0.1  # of the values' spread


class KernelInterpolator(SolvingEstimator):
    """Interpolation, kriging or ridge regression with one kernel at one length scale.

    With p the trend, it solves (A + λI) c = f - p, where A holds the kernel between all sites, and
    gives p + Σ_j c_j φ(|x - x_j|). A is positive definite, but for λ = 0 a smooth kernel that is
    much wider than the spacing makes it singular to rounding.

    Whatever is "auto" among `kernel`, `length_scale` and `smoothing` is chosen by maximum
    likelihood, and stands in `report_`.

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
        phases, log = self._start(), log_for(self.comm, self.verbose)
        may_be_dense = self.operator == self.preconditioner == "auto" and self.solver != "local"
        recipe = self._recipe(0.0, dense_columns=1 if may_be_dense else inf, method=self.solver)
        with one_blas_thread():
            layout, embedded, rows = Layout.of(self.comm, points, values, self.lonlat, self.rescale)
            samples, repeats = Samples.distinct(self.comm, embedded, rows)
            del embedded, rows  # they may be copies
            kept = self._checkpoint(checkpoint, [(points, values, None)])
            phases.end("sort")
            journal = Journal(samples.sites, log, phases, kept)
            cascade = Cascade(samples, recipe, journal, plain_iterations=inf)
            chosen = kept.remembered("choices", lambda: self._chosen(cascade))
            phases.end("choose")
            kernel, smoothing = chosen["kernel"], chosen["smoothing"]
            cascade.recipe = replace(recipe, smoothing=smoothing)
            log(opening_lines(samples.sites.size, kernel, smoothing))
            cascade.resume()
            cascade.solve(cascade.stages.given([(samples, from_description(kernel))]))
            self._finish(layout, cascade, journal, kernel, repeats)
        return self

    def leave_one_out(self, sites: ArrayLike, neighbours: int | None = None) -> Floats:
        """The residuals, shape (n, ...), at any n of the points that were fitted. Collective.

        A residual is a site's value less what the others predict there, with the same trend. It is
        c_i / B_ii, where B is the inverse of A + λI.

        Args:
            neighbours: take B_ii from this many nearest sites, which scales to any N and makes the
                residual a little too large. By default it comes from a sparse factorisation.
        """
        return self._assess(Uncertainty.leave_one_out, sites, neighbours)

    def standard_deviation(self, x: ArrayLike, neighbours: int | None = None) -> Floats:
        """That of the function, shape (n, ...), at this rank's n points `x`. Collective.

        It is σ √(1 - k(x)ᵀ B k(x)), where σ² = (f - p)ᵀ c / N is the most likely variance. It
        leaves out the noise of a new measurement, σ² λ, and the uncertainty of the trend.

        Args:
            neighbours: use only this many sites nearest to each point, which scales to any N and
                gives an upper bound. By default each point costs a solve with a sparse factor.
        """
        return self._assess(Uncertainty.deviation, x, neighbours)

    def _assess(
        self, measure: Callable[[Uncertainty, Floats], Floats], x: Any, neighbours: int | None
    ) -> Floats:
        layout, points = self._fitted.layout, self._queries(x)
        with collectively(self.comm):
            neighbours = None if neighbours is None else require_whole("neighbours", neighbours, 1)
        require_same(self.comm, neighbours)
        with one_blas_thread():
            rows = measure(Uncertainty(self._fitted, neighbours), layout.embedding(points))
        return rows.reshape(len(rows), *layout.value_shape)

    def _chosen(self, cascade: Cascade) -> Header:
        kernel, keeps_scale = self.kernel, not (is_auto(self.kernel) or self.length_scale)
        smoothing = None if is_auto(self.smoothing) else float(self.smoothing)
        if smoothing is None or not keeps_scale:
            kernels = _CANDIDATES if is_auto(kernel) else [kernel]
            likelihood = Likelihood(cascade.samples.sites, cascade.residual)
            kernel, smoothing = most_likely(likelihood, kernels, keeps_scale, smoothing)
        return {"kernel": describe(kernel), "smoothing": smoothing}

    def _advice_on_misfit(self, cascade: Cascade) -> str | None:
        if self.solver != "local":
            return super()._advice_on_misfit(cascade)
        # With smoothing, the residual is meant to be λ c.
        _, coefficients = cascade.expansion.corrections[0].own_terms()
        left = cascade.residual - cascade.recipe.smoothing * coefficients
        if reduce_max(self.comm, abs(left).max(initial=0.0)) <= _POOR_LOCAL_FIT:
            return None
        return "use larger footprints, a shorter length scale or the solver 'cg'"
