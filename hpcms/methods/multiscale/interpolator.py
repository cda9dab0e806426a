"""The multiscale estimator."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...geometry import nest
from ...inputs import checked_kernel, require_between, require_choice
from ...io.atomic import PathLike
from ...kernels import Kernel, Matern, describe, from_description, shape_of
from ...parallel import Comm, one_blas_thread
from ...samplets.compression import Compression
from ..embedding import Rescale
from ..given_levels import checked_triples, sorted_levels
from ..journal import Journal
from ..layout import Layout
from ..model import Header
from ..report import LEVEL_HEADING, log_for, opening_lines
from ..samples import Samples
from .base import SolvingEstimator, checked_smoothing
from .cascade import Cascade, Recipe
from .level_solver import Preconditioner
from .monolithic import solve_by_sweeps, solve_thresholded
from .scales import Scales
from .stages import Stage, Stages
from .tuning import ROUGH, SMOOTH, choose_kernel, choose_smoothing

SOLVERS = ("sequential", "monolithic")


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
            "fast-sum" stores only a preconditioner, and "matrix-free" not even that. "auto" takes
            the cheapest form for each level that fits in memory.
        compression: the relative accuracy of samplet matrices, or a `samplets.Compression`. By
            default each is as accurate as `tolerance` needs.
        preconditioner: a kind of local basis, a `bases.Localization`, or None. "auto" takes the
            Newton basis on the levels where it saves time.
        solver: "sequential" solves one level after the other. "monolithic" solves them side by
            side, in as many sweeps as there are levels.
        threshold: T. The monolithic solver then sweeps with Lagrange functions that are cut off at
            T separation radii, and solves each level once. The fit is no longer exact.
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
    _OWN_SETTINGS = ("smoothing", "solver", "threshold", "overlap")

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        smoothing: float | Literal["auto"] = 0.0,
        trend: Literal["linear", "constant"] | None = "linear",
        operator: Literal["auto", "sparse", "samplet", "fast-sum", "matrix-free"] = "auto",
        compression: float | Compression | None = None,
        preconditioner: Preconditioner = "auto",
        solver: Literal["sequential", "monolithic"] = "sequential",
        threshold: float | None = None,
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
        require_choice("solver", solver, SOLVERS)
        if threshold is not None and solver != "monolithic":
            raise ValueError("a threshold goes with the solver 'monolithic'")
        self.kernel = None if kernel is None else checked_kernel(kernel)
        self.smoothing = checked_smoothing(smoothing)
        self.solver = solver
        self.threshold = (
            None if threshold is None else require_between("threshold", threshold, 0, inf)
        )
        self.overlap = None if overlap is None else require_between("overlap", overlap, 0, inf)

    def fit(
        self, points: ArrayLike, values: ArrayLike, *, checkpoint: PathLike | None = None
    ) -> "MultiscaleInterpolator":
        """Fit values of shape (n,) or (n, ...) at points of shape (n, d). Collective.

        Each rank passes any share of the rows, even none. The levels are nested subsets of the
        points, and depend on neither that share nor the order of the rows.

        Args:
            checkpoint: a folder that keeps each finished level. A fit goes on from what it holds.
        """
        phases, log = self._start(), log_for(self.comm, self.verbose)
        if self.threshold and self.smoothing:
            raise ValueError("a threshold goes with smoothing only in fit_levels")
        with one_blas_thread():
            layout, embedded, rows = Layout.of(self.comm, points, values, self.lonlat, self.rescale)
            samples, repeats = Samples.distinct(self.comm, embedded, rows)
            del embedded, rows  # they may be copies
            kept = self._checkpoint(checkpoint, [(points, values, None)])
            phases.end("sort")
            chosen = kept.remembered("choices", lambda: self._tuned(samples))
            scales = self._scales(samples, from_description(chosen["kernel"]))
            phases.end("choose")
            kernel, smoothing = shape_of(scales.kernel), chosen["smoothing"]
            log(opening_lines(samples.sites.size, kernel, smoothing))
            nesting = nest(samples.sites)
            phases.end("thin")
            journal = Journal(samples.sites, log, phases, kept)
            cascade = Cascade(samples, self._recipe(smoothing), journal)
            # Only the sequential solver learns, before a level, which of its sites need no fit.
            needy = cascade.unresolved if self.solver == "sequential" else np.asarray
            more = self._solve(
                cascade, journal, lambda s: s.nested(samples, nesting, scales, needy)
            )
            self._finish(layout, cascade, journal, kernel, repeats, **more)
        return self

    def fit_levels(
        self,
        levels: Iterable[tuple[ArrayLike, ArrayLike, float]],
        *,
        checkpoint: PathLike | None = None,
    ) -> "MultiscaleInterpolator":
        """Fit the caller's own `(points, values, length_scale)`, coarse first. Collective.

        The levels need not be nested. The trend is fitted to the last of them, and `smoothing` is
        the λ in A_l + λI.
        """
        phases, log = self._start(), log_for(self.comm, self.verbose)
        if self.smoothing == "auto":
            raise ValueError("smoothing='auto' needs automatic levels: use fit, or give a number")
        kernel = self._first_kernel()
        with one_blas_thread():
            triples = checked_triples(self.comm, levels)
            layout, points, values = Layout.of(
                self.comm, *triples[-1][:2], self.lonlat, self.rescale
            )
            finest, repeats = Samples.distinct(self.comm, points, values)
            given = [
                (s, kernel._at_scale(scale)) for s, scale in sorted_levels(triples, layout, finest)
            ]
            journal = Journal(finest.sites, log, phases, self._checkpoint(checkpoint, triples))
            phases.end("sort")
            cascade = Cascade(finest, self._recipe(self.smoothing), journal)
            log(LEVEL_HEADING)
            more = self._solve(cascade, journal, lambda stages: stages.given(given))
            self._finish(layout, cascade, journal, shape_of(kernel), repeats, **more)
        return self

    def _solve(
        self, cascade: Cascade, journal: Journal, listed: Callable[[Stages], Iterable[Stage]]
    ) -> Header:
        """Returns the solver's part of the report."""
        cascade.resume()
        if self.solver == "sequential":
            cascade.solve(listed(cascade.stages))
        elif not self.threshold:
            solve_by_sweeps(cascade, journal, list(listed(cascade.stages)))
        else:
            stages = list(listed(replace(cascade.stages, first=0)))
            return {
                "thresholded_entries": solve_thresholded(cascade, journal, stages, self.threshold)
            }
        return {}

    def _advice_on_misfit(self, cascade: Cascade) -> str | None:
        advice = super()._advice_on_misfit(cascade)
        return "raise the threshold, or leave it out" if advice and self.threshold else advice

    def _first_kernel(self) -> Kernel:
        return self.kernel or (Matern(1.5) if self.operator == "samplet" else SMOOTH)

    def _recipe(self, smoothing: float, **solving: Any) -> Recipe:
        """A matrix that was asked for gets plain CG, as in the papers."""
        return super()._recipe(
            smoothing, prefers_plain=self.operator in ("sparse", "samplet"), **solving
        )

    def _scales(self, samples: Samples, kernel: Kernel) -> Scales:
        diameter = samples.sites.partition.diameter or 1.0
        return Scales(kernel, self.overlap, diameter, samples.sites.size)

    def _tuned(self, samples: Samples) -> Header:
        def smoothing_for(scales: Scales) -> float:
            if self.smoothing == "auto":
                return choose_smoothing(samples, self._recipe(0.0), scales)
            return self.smoothing

        scales = self._scales(samples, self._first_kernel())
        smoothing = smoothing_for(scales)
        is_open = self.kernel is None and self.operator != "samplet"
        if is_open and choose_kernel(samples, self._recipe(smoothing), scales) == ROUGH:
            scales = replace(scales, kernel=ROUGH)
            smoothing = smoothing_for(scales)
        return {"kernel": describe(scales.kernel), "smoothing": smoothing}
