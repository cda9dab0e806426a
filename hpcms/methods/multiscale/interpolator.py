"""The multiscale estimator."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf
from typing import Any, Literal

from numpy.typing import ArrayLike

from ...geometry import nest
from ...inputs import checked_kernel, require_between, require_choice
from ...kernels import Kernel, Matern, shape_of
from ...parallel import Comm, one_blas_thread
from ...samplets.compression import Compression
from ..embedding import Rescale
from ..given_levels import checked_triples, sorted_levels
from ..journal import Journal
from ..layout import Layout
from ..report import LEVEL_HEADING, kernel_line, log_for
from ..samples import Samples
from .base import SolvingEstimator, checked_smoothing
from .cascade import Cascade, Recipe
from .level_solver import Preconditioner
from .scales import Scales
from .tuning import ROUGH, SMOOTH, choose_kernel, choose_smoothing


class MultiscaleInterpolator(SolvingEstimator):
    """Interpolates scattered data by kernels of ever smaller scale on ever denser point sets.

    With s_0 the trend, level l solves A_l c = f - s_(l-1) on its points X_l, where A_l holds the
    kernel at scale δ_l, and sets s_l = s_(l-1) + Σ_j c_j φ(|x - x_j| / δ_l). As δ_l follows the
    spacing of X_l, each A_l is well conditioned. Any distinct points will do.

    Args:
        kernel: the kernel's shape; each level sets its own length scale. By default `fit` tries
            `Wendland(0)` and `Wendland(1)` on held-out sites, and `fit_levels` takes the latter.
            With `operator="samplet"` the default is `Matern(1.5)`.
        smoothing: 0 interpolates; larger numbers trade misfit for smoothness. "auto" lets `fit`
            choose by validation.
        trend: the polynomial that is fitted first: "linear", "constant" or None.
        operator: how a level's matrix is held. "sparse" stores the entries within the kernel's
            radius; "samplet" compresses it, and the blocks between levels, in samplet coordinates;
            "fast-sum" stores nothing. "auto" takes the cheapest form for each level.
        compression: the relative accuracy of samplet matrices, or a `samplets.Compression`. By
            default each is as accurate as `tolerance` needs.
        preconditioner: a kind of local basis, a `bases.Localization`, or None. "auto" takes the
            Newton basis on the levels where it saves time.
        solver: "sequential" solves one level after the other.
        lonlat: whether the first two coordinates are longitude and latitude, in degrees.
        rescale: a unit to divide each coordinate by, or "auto" for the data's extent.
        overlap: a level's length scale over its spacing. By default it suits the kernel.
        tolerance: the root-mean-square residual at which a solve stops, relative to the spread of
            the values.
        truncation: the error allowed in a value of a Matérn or Gaussian kernel: where it is cut
            off, and how well fast sums approximate it.
        petsc_options: options for each level's KSP, such as `{"ksp_rtol": 1e-6}`.
        verbose: whether to print a line for each level on standard error.
        comm: the ranks that hold the model; by default all.
    """

    _METHOD = "multiscale"
    _OWN_SETTINGS = ("smoothing", "solver", "overlap")

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        smoothing: float | Literal["auto"] = 0.0,
        trend: Literal["linear", "constant"] | None = "linear",
        operator: Literal["auto", "sparse", "samplet", "fast-sum"] = "auto",
        compression: float | Compression | None = None,
        preconditioner: Preconditioner = "auto",
        solver: Literal["sequential"] = "sequential",
        lonlat: bool = False,
        rescale: Rescale = None,
        overlap: float | None = None,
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
        require_choice("solver", solver, ("sequential",))
        self.kernel = None if kernel is None else checked_kernel(kernel)
        self.smoothing = checked_smoothing(smoothing)
        self.solver = solver
        self.overlap = None if overlap is None else require_between("overlap", overlap, 0, inf)

    def fit(self, points: ArrayLike, values: ArrayLike) -> "MultiscaleInterpolator":
        """Fit values of shape (n,) or (n, ...) at points of shape (n, d). Collective.

        Each rank passes any share of the rows, even none. The levels are nested subsets of the
        points, and depend on neither that share nor the order of the rows.
        """
        start = self._start()
        log = log_for(self.comm, self.verbose)
        with one_blas_thread():
            layout, points, values = Layout.of(self.comm, points, values, self.lonlat, self.rescale)
            samples, repeats = Samples.distinct(self.comm, points, values)
            del points, values  # they may be copies
            recipe, scales = self._tuned(samples)
            kernel = kernel_line(shape_of(scales.kernel))
            log(f"{samples.sites.size:,} sites; kernel {kernel}, smoothing {recipe.smoothing:g}")
            log(LEVEL_HEADING)
            nesting = nest(samples.sites)
            journal = Journal(samples.sites, log, start)
            cascade = Cascade(samples, recipe, journal).descend(nesting, scales)
            self._finish(layout, cascade, journal, shape_of(scales.kernel), repeats)
        return self

    def fit_levels(
        self, levels: Iterable[tuple[ArrayLike, ArrayLike, float]]
    ) -> "MultiscaleInterpolator":
        """Fit the caller's own `(points, values, length_scale)`, coarse first. Collective.

        The levels need not be nested. The trend is fitted to the last of them, and `smoothing` is
        the λ in A_l + λI.
        """
        start = self._start()
        if self.smoothing == "auto":
            raise ValueError("smoothing='auto' needs automatic levels: use fit, or give a number")
        log = log_for(self.comm, self.verbose)
        kernel = self._first_kernel()
        with one_blas_thread():
            triples = checked_triples(self.comm, levels)
            layout, points, values = Layout.of(
                self.comm, *triples[-1][:2], self.lonlat, self.rescale
            )
            finest, repeats = Samples.distinct(self.comm, points, values)
            given = sorted_levels(triples, layout, finest)
            journal = Journal(finest.sites, log, start)
            cascade = Cascade(finest, self._recipe(self.smoothing), journal)
            log(LEVEL_HEADING)
            for level, length_scale in given:
                cascade.add_level(level, kernel._at_scale(length_scale))
            self._finish(layout, cascade, journal, shape_of(kernel), repeats)
        return self

    def _first_kernel(self) -> Kernel:
        return self.kernel or (Matern(1.5) if self.operator == "samplet" else SMOOTH)

    def _recipe(self, smoothing: float, **solving: Any) -> Recipe:
        """A matrix that was asked for gets plain CG, as in the papers."""
        return super()._recipe(
            smoothing, prefers_plain=self.operator in ("sparse", "samplet"), **solving
        )

    def _tuned(self, samples: Samples) -> tuple[Recipe, Scales]:
        diameter = samples.sites.partition.diameter or 1.0
        scales = Scales(self._first_kernel(), self.overlap, diameter, samples.sites.size)

        def recipe_for(scales: Scales) -> Recipe:
            if self.smoothing == "auto":
                return self._recipe(choose_smoothing(samples, self._recipe(0.0), scales))
            return self._recipe(self.smoothing)

        recipe = recipe_for(scales)
        is_open = self.kernel is None and self.operator != "samplet"
        if is_open and choose_kernel(samples, recipe, scales) == ROUGH:
            scales = replace(scales, kernel=ROUGH)
            recipe = recipe_for(scales)
        return recipe, scales
