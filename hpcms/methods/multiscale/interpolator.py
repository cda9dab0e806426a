"""The multiscale estimator."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf
from time import perf_counter
from typing import Any, Literal

from numpy.typing import ArrayLike

from ...errors import FitWarning
from ...geometry import Partition, nest
from ...geometry.repeats import Repeats
from ...kernels import Kernel, describe, from_description
from ...linalg.startup import start_petsc
from ...parallel import Comm, one_blas_thread, reduce_max
from ..embedding import Rescale, checked_rescale
from ..estimator import Arrays, Estimator, Fitted, Header
from ..given_levels import checked_levels
from ..inputs import require_between, require_choice
from ..layout import Layout
from ..report import LEVEL_HEADING, kernel_line, log_for
from ..samples import Samples
from ..trend import TRENDS
from .cascade import Cascade, Recipe
from .expansion import Expansion
from .level_solver import LevelSolver, checked_options
from .scales import Scales
from .tuning import ROUGH, SMOOTH, choose_kernel, choose_smoothing


class MultiscaleInterpolator(Estimator):
    """Interpolates scattered data by kernels of ever smaller scale on ever denser point sets.

    With s_0 the trend, level l solves A_l c = f - s_(l-1) on its points X_l, where A_l holds the
    kernel at scale δ_l, and sets s_l = s_(l-1) + Σ_j c_j φ(|x - x_j| / δ_l). As δ_l follows the
    spacing of X_l, each A_l is sparse and well conditioned. Any distinct points will do.

    Args:
        kernel: the kernel's shape; each level sets its own length scale. By default `fit` tries
            `Wendland(0)` and `Wendland(1)` on held-out sites, and `fit_levels` takes the latter.
        smoothing: 0 interpolates; larger numbers trade misfit for smoothness. "auto" lets `fit`
            choose by validation.
        trend: the polynomial that is fitted first: "linear", "constant" or None.
        operator: how a level's matrix is held. "sparse" stores the entries within the kernel's
            radius; "auto" takes the cheapest form.
        solver: "sequential" solves one level after the other.
        lonlat: whether the first two coordinates are longitude and latitude, in degrees.
        rescale: a unit to divide each coordinate by, or "auto" for the data's extent.
        overlap: a level's length scale over its spacing. By default it suits the kernel.
        tolerance: the root-mean-square residual at which a solve stops, relative to the spread of
            the values.
        truncation: the value at which a Matérn or Gaussian kernel is cut off.
        petsc_options: options for each level's KSP, such as `{"ksp_rtol": 1e-6}`.
        verbose: whether to print a line for each level on standard error.
        comm: the ranks that hold the model; by default all.
    """

    _METHOD = "multiscale"

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        smoothing: float | Literal["auto"] = 0.0,
        trend: Literal["linear", "constant"] | None = "linear",
        operator: Literal["auto", "sparse"] = "auto",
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
        super().__init__(comm)
        if not isinstance(kernel, Kernel | None):
            raise ValueError(
                f"kernel must be a Wendland, Matern or Gaussian object, not {kernel!r}"
            )
        require_choice("trend", trend, TRENDS)
        require_choice("operator", operator, ("auto", "sparse"))
        require_choice("solver", solver, ("sequential",))
        if not (isinstance(smoothing, str) and smoothing == "auto"):
            smoothing = require_between("smoothing", smoothing, 0, inf, closed=True)
        self.kernel = kernel
        self.smoothing = smoothing
        self.trend = trend
        self.operator = operator
        self.solver = solver
        self.lonlat = bool(lonlat)
        self.rescale = checked_rescale(rescale)
        self.overlap = None if overlap is None else require_between("overlap", overlap, 0, inf)
        self.tolerance = require_between("tolerance", tolerance, 1e-15, 1, closed=True)
        self.truncation = require_between("truncation", truncation, 1e-20, 1, closed=True)
        self.petsc_options = checked_options(petsc_options)
        self.verbose = verbose

    def fit(self, points: ArrayLike, values: ArrayLike) -> "MultiscaleInterpolator":
        """Fit values of shape (n,) or (n, ...) at points of shape (n, d). Collective.

        Each rank passes any share of the rows, even none. The levels are nested subsets of the
        points, and depend on neither that share nor the order of the rows.
        """
        start = perf_counter()
        self._require_same_settings()
        start_petsc(self.comm)
        log = log_for(self.comm, self.verbose)
        with one_blas_thread():
            layout, points, values = Layout.of(self.comm, points, values, self.lonlat, self.rescale)
            samples, repeats = Samples.distinct(self.comm, points, values)
            del points, values  # they may be copies
            recipe, scales = self._tuned(samples)
            kernel = kernel_line(_shape(scales.kernel))
            log(f"{samples.sites.size:,} sites; kernel {kernel}, smoothing {recipe.smoothing:g}")
            log(LEVEL_HEADING)
            nesting = nest(samples.sites)
            cascade = Cascade(samples, recipe, log).descend(nesting, scales)
            self._finish(layout, cascade, scales.kernel, repeats, start)
        return self

    def fit_levels(
        self, levels: Iterable[tuple[ArrayLike, ArrayLike, float]]
    ) -> "MultiscaleInterpolator":
        """Fit the caller's own `(points, values, length_scale)`, coarse first. Collective.

        The levels need not be nested. The trend is fitted to the last of them, and `smoothing` is
        the λ in A_l + λI.
        """
        start = perf_counter()
        self._require_same_settings()
        start_petsc(self.comm)
        if self.smoothing == "auto":
            raise ValueError("smoothing='auto' needs automatic levels: use fit, or give a number")
        log = log_for(self.comm, self.verbose)
        kernel = self.kernel or SMOOTH
        with one_blas_thread():
            layout, given, repeats = checked_levels(self.comm, levels, self.lonlat, self.rescale)
            cascade = Cascade(given[-1][0], self._recipe(self.smoothing), log)
            log(LEVEL_HEADING)
            for level, length_scale in given:
                cascade.add_level(level, kernel._at_scale(length_scale))
            self._finish(layout, cascade, kernel, repeats, start)
        return self

    def _recipe(self, smoothing: float) -> Recipe:
        solver = LevelSolver(self.petsc_options)
        return Recipe(self.trend, self.lonlat, smoothing, self.tolerance, self.truncation, solver)

    def _tuned(self, samples: Samples) -> tuple[Recipe, Scales]:
        diameter = samples.sites.partition.diameter or 1.0
        scales = Scales(self.kernel or SMOOTH, self.overlap, diameter, samples.sites.size)

        def recipe_for(scales: Scales) -> Recipe:
            if self.smoothing == "auto":
                return self._recipe(choose_smoothing(samples, self._recipe(0.0), scales))
            return self._recipe(self.smoothing)

        recipe = recipe_for(scales)
        if self.kernel is None and choose_kernel(samples, recipe, scales) == ROUGH:
            scales = replace(scales, kernel=ROUGH)
            recipe = recipe_for(scales)
        return recipe, scales

    def _finish(
        self, layout: Layout, cascade: Cascade, kernel: Kernel, repeats: Repeats, start: float
    ) -> None:
        rms, largest = cascade.misfit()
        report = {
            "method": self._METHOD,
            "points": cascade.samples.sites.size,
            "merged_rows": repeats.rows,
            "conflicts": repeats.conflicts,
            "kernel": _shape(kernel),
            "smoothing": cascade.recipe.smoothing,
            "levels": cascade.reports,
            "rms_misfit": rms,
            "max_misfit": largest,
            "ranks": self.comm.size,
            "seconds": reduce_max(self.comm, perf_counter() - start),
        }
        self._state = Fitted(layout, cascade.samples, cascade.expansion, report)
        is_close = cascade.worst().max() <= max(100 * self.tolerance, 1e-5)
        if not (is_close or cascade.recipe.smoothing):
            warnings.warn(
                f"the fit misses its data by up to {largest:.3g}: tighten the solver's tolerance",
                FitWarning,
                stacklevel=3,
            )

    def _settings(self) -> Header:
        names = "smoothing trend operator solver lonlat rescale overlap tolerance truncation"
        return {
            "kernel": self.kernel and describe(self.kernel),
            **{name: getattr(self, name) for name in [*names.split(), "petsc_options"]},
        }

    def _configure(self, comm: Comm, settings: Header) -> None:
        kernel = settings["kernel"] and from_description(settings["kernel"])
        MultiscaleInterpolator.__init__(self, **{**settings, "kernel": kernel}, comm=comm)

    def _restore_function(self, partition: Partition, header: Header, arrays: Arrays) -> Expansion:
        return Expansion.restore(partition, header, arrays)


def _shape(kernel: Kernel) -> dict[str, Any]:
    return {name: value for name, value in describe(kernel).items() if name != "length_scale"}
