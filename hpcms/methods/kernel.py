"""The estimator with one kernel at one length scale."""

from collections.abc import Mapping
from math import inf
from typing import Any, Literal

from numpy.typing import ArrayLike

from ..inputs import checked_kernel, require_between, require_choice
from ..kernels import Kernel, describe
from ..parallel import Comm, one_blas_thread
from ..samplets.compression import Compression
from .embedding import Rescale
from .journal import Journal
from .layout import Layout
from .multiscale.base import SolvingEstimator
from .multiscale.cascade import Cascade
from .report import LEVEL_HEADING, log_for
from .samples import Samples


class KernelInterpolator(SolvingEstimator):
    """Interpolation, kriging or ridge regression with a kernel of a given length scale.

    With p the trend, it solves (A + λI) c = f - p, where A holds the kernel between all sites, and
    gives p + Σ_j c_j φ(|x - x_j|). A is positive definite, but for λ = 0 a smooth kernel that is
    much wider than the spacing makes it singular to rounding.

    Args:
        smoothing: λ.
        solver: "cg" iterates; "cholesky" factors the matrix once for all columns of the values.
        operator: how A is held, as in `MultiscaleInterpolator`. With "auto", a small A is dense.

    The other arguments are those of `MultiscaleInterpolator`.
    """

    _METHOD = "kernel"
    _OWN_SETTINGS = ("smoothing", "solver")

    def __init__(
        self,
        kernel: Kernel,
        *,
        smoothing: float = 0.0,
        trend: Literal["linear", "constant"] | None = "linear",
        solver: Literal["cg", "cholesky"] = "cg",
        operator: Literal["auto", "sparse", "samplet"] = "auto",
        compression: float | Compression | None = None,
        lonlat: bool = False,
        rescale: Rescale = None,
        tolerance: float = 1e-8,
        truncation: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
        comm: Comm | None = None,
    ) -> None:
        super().__init__(
            trend, operator, compression, lonlat, rescale, tolerance, truncation, petsc_options,
            verbose, comm,
        )  # fmt: skip
        require_choice("solver", solver, ("cg", "cholesky"))
        self.kernel = checked_kernel(kernel)
        self.smoothing = require_between("smoothing", smoothing, 0, inf, closed=True)
        self.solver = solver

    def fit(self, points: ArrayLike, values: ArrayLike) -> "KernelInterpolator":
        """Fit values of shape (n,) or (n, ...) at this rank's (n, d) points. Collective."""
        start = self._start()
        log = log_for(self.comm, self.verbose)
        recipe = self._recipe(
            self.smoothing,
            dense_columns=1 if self.operator == "auto" else inf,
            is_direct=self.solver == "cholesky",
        )
        with one_blas_thread():
            layout, points, values = Layout.of(self.comm, points, values, self.lonlat, self.rescale)
            samples, repeats = Samples.distinct(self.comm, points, values)
            del points, values  # they may be copies
            log(LEVEL_HEADING)
            journal = Journal(samples.sites, log, start)
            cascade = Cascade(samples, recipe, journal)
            cascade.add_level(samples, self.kernel)
            self._finish(layout, cascade, journal, describe(self.kernel), repeats)
        return self
