"""The multiscale estimator."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Indices
from ...geometry import Nesting, nest
from ...inputs import checked_kernel, require_between, require_choice
from ...io.atomic import PathLike
from ...kernels import Kernel, Matern, describe, from_description, shape_of
from ...parallel import Comm
from ...samplets.compression import Compression
from ..choices import chosen_parts
from ..column_sets import ColumnSet
from ..embedding import Rescale
from ..error_estimate import by_leave_one_out
from ..fitted import Group
from ..model import Header
from ..observations import checked_tables, checked_triples
from ..recorder import LevelRecorder
from ..report import LEVEL_HEADING, opening_lines
from ..samples import Samples
from .base import SolvingEstimator, checked_smoothing
from .cascade import Cascade, Recipe
from .level_solver import Preconditioner
from .monolithic import solve_by_sweeps, solve_thresholded
from .scales import Scales
from .stages import Stage, Stages
from .tuning import SMOOTH, tuned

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
        rescale: a unit to divide each coordinate by, "auto" for the data's extent, or "fit" to
            learn the axes' lengths and their rotation from the values.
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
        points, and depend on neither that share nor the order of the rows. Values that are NaN or
        masked are missing, and each column is fitted as if it were alone.

        Args:
            checkpoint: a folder that keeps each finished level. A fit goes on from what it holds.
        """
        phases = self._start()
        if self.threshold and self.smoothing:
            raise ValueError("a threshold goes with smoothing only in fit_levels")
        tables = checked_tables(self.comm, [(points, values, None)])
        self._fit_parts(tables, checkpoint, phases, self._fit_nested)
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
        phases = self._start()
        if self.smoothing == "auto":
            raise ValueError("smoothing='auto' needs automatic levels: use fit, or give a number")
        tables = checked_tables(self.comm, checked_triples(self.comm, levels))
        self._fit_parts(tables, checkpoint, phases, self._fit_given, has_own_scales=True)
        return self

    def _fit_nested(self, whole: ColumnSet) -> Iterator[Group]:
        nesting = nest(whole.samples.sites)
        whole.phases.end("thin")
        for part, chosen in chosen_parts(whole, partial(self._tuned, whole.samples, nesting)):
            yield self._fit_chosen(part, nesting, chosen)

    def _fit_chosen(self, part: ColumnSet, nesting: Nesting, chosen: Header) -> Group:
        samples, recorder = part.samples, part.recorder()
        scales = self._scales(samples, nesting, from_description(chosen["kernel"]))
        kernel, smoothing = shape_of(scales.kernel), chosen["smoothing"]
        part.announce(opening_lines(samples.sites.size, kernel, smoothing))
        cascade = Cascade(samples, self._recipe(smoothing), recorder)
        # Only the sequential solver learns, before a level, which of its sites need no fit.
        needy = cascade.unresolved if self.solver == "sequential" else np.asarray
        more = self._solve(cascade, recorder, lambda s: s.nested(samples, nesting, scales, needy))
        errors = (
            recorder.estimated_errors(are_thinned=True) if recorder.levels else cascade.typical()
        )
        # So few sites fit a linear trend whatever their values are.
        is_blind = samples.sites.size <= samples.sites.local.dim + 1
        return self._finish(part, cascade, recorder, kernel, None if is_blind else errors, **more)

    def _fit_given(self, part: ColumnSet) -> Iterator[Group]:
        kernel, recorder, sites = self._first_kernel(), part.recorder(), part.samples.sites
        given = [(samples, kernel._at_scale(scale)) for samples, scale in part.levels]
        cascade = Cascade(part.samples, self._recipe(float(self.smoothing)), recorder)
        part.announce(LEVEL_HEADING)
        more = self._solve(cascade, recorder, lambda stages: stages.given(given))
        errors = recorder.estimated_errors(are_thinned=False)
        if errors is None and sites.size > 1:  # the first level has all sites already
            values = (
                part.samples.values - cascade.expansion.trend(sites.points)
            ) / cascade.expansion.units
            ridge = cascade.recipe.smoothing
            errors = by_leave_one_out(sites, nest(sites), given[0][1], ridge, values, None)
        yield self._finish(part, cascade, recorder, shape_of(kernel), errors, **more)

    def _solve(
        self, cascade: Cascade, recorder: LevelRecorder, listed: Callable[[Stages], Iterable[Stage]]
    ) -> Header:
        """Returns the solver's part of the report."""
        cascade.resume()
        if self.solver == "sequential":
            cascade.solve(listed(cascade.stages))
        elif not self.threshold:
            solve_by_sweeps(cascade, recorder, list(listed(cascade.stages)))
        else:
            stages = list(listed(replace(cascade.stages, first=0)))
            return {
                "thresholded_entries": solve_thresholded(cascade, recorder, stages, self.threshold)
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

    def _scales(self, samples: Samples, nesting: Nesting, kernel: Kernel) -> Scales:
        diameter, level = samples.sites.partition.diameter or 1.0, nesting.last_without_twins()
        middle = int(np.searchsorted(nesting.sizes, nesting.sizes[level] / 2))
        return Scales(kernel, self.overlap, diameter, samples.sites.size, nesting.spacings[middle])

    def _tuned(self, samples: Samples, nesting: Nesting, columns: Indices) -> list[Header]:
        scales = self._scales(samples, nesting, self._first_kernel())
        is_open = self.kernel is None and self.operator != "samplet"
        choices: list[Any] = [(scales.kernel, self.smoothing)] * len(columns)
        if is_open or self.smoothing == "auto":
            # A site that is left out must not be predicted by its twin.
            spaced = samples.only(columns).subset(nesting.members(nesting.last_without_twins()))
            choices = tuned(spaced, self._recipe(0.0), scales, self.smoothing, is_open)
        return [{"kernel": describe(kernel), "smoothing": s} for kernel, s in choices]
