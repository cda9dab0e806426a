"""The multiscale RBF estimator; `solver.residual_correction` has its algorithm."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...geometry import ClusterTree, Nesting, nest
from ...inputs import checked_kernel, require_between, require_choice
from ...io.atomic import PathLike
from ...kernels import Kernel, describe, from_description, shape_of
from ...parallel import Comm, reduce_sum
from ...samplets.compression import Compression
from ..bounds import Bounds
from ..choices import split_by_choices
from ..column_sets import ColumnSet
from ..embedding import Rescale
from ..error_estimate import by_leave_one_out
from ..fitted import Group
from ..model import Header
from ..observations import checked_tables, checked_triples
from ..recorder import LevelRecorder
from ..records import FitReport
from ..report import LEVEL_HEADING, first_lines
from ..samples import Samples
from ..solver.cell_means import local_shares
from ..solver.estimator import SolvingEstimator, checked_smoothing
from ..solver.length_scales import LengthScales
from ..solver.level_solver import Preconditioner
from ..solver.level_systems import LevelSystem, SystemBuilder
from ..solver.residual_correction import FitSettings, ResidualCorrection
from ..weights import warn_of_idle_weights
from .cross_validation import Systems
from .level_plan import BETWEEN, LevelPlan, half_level
from .monolithic import solve_by_sweeps, solve_thresholded
from .openings import Openings
from .roughness import MOST_AXES, plans_for
from .smoothed_levels import SmoothedLevels
from .smoothness import are_smooth
from .tuning import FEWEST_SITES, SMOOTH, choose_settings, held_out_errors, refined_smoothing

SOLVERS = ("sequential", "monolithic")

# An RBF errs most at the boundary, where thinning leaves few sites unseen. Counting distances this
# much longer makes the estimate's median right on smooth fields; see benchmarks/robustness.py.
_REACH = 1.2
# The budget of a default fit in the plane. With what the budget does not count, it peaks under 200.
_BYTES_PER_SITE = 172
# The levels after an opening interpolate the noise, which can raise its error by a factor of √2.
_CLEAR_LOSS = 1.5


class MultiscaleInterpolator(SolvingEstimator):
    """Multiscale interpolation of scattered data with radial basis functions (RBFs).

    With s_0 the trend, level l solves A_l c = f - s_(l-1) on its points X_l, where A_l holds the
    kernel at the scale δ_l, and sets s_l = s_(l-1) + Σ_j c_j φ(|x - x_j| / δ_l). Since δ_l follows
    the spacing of X_l, each A_l is sparse and well conditioned, and the work grows linearly with
    the number of points. The constructor is local; fits, queries and `save` are collective.

    By default a level of high order goes first where it helps: local polynomials on smooth data,
    or one wide kernel with a dense solve above three dimensions. A `kernel`, `operator`, `overlap`
    or numeric `smoothing`, or the monolithic solver, turns that off.

    Parameters
    ----------
    kernel : Wendland, Matern or Gaussian, optional
        The shape of the RBF; each level sets its own length scale. By default `fit` chooses from
        the data, level by level, among `Wendland(0)`, `Wendland(1)` and a kernel between them, and
        `fit_levels` takes `Wendland(1)`. With `operator="samplet"` it is `Matern(1.5)` in
        `fit_levels`, and also in `fit` if an `overlap` or a `compression` is given.
    smoothing : float or "auto", default 0.0
        It sets the nugget, or ridge parameter, of the levels. 0 interpolates, and larger numbers
        trade misfit for smoothness. "auto" lets `fit` choose by cross-validation, and gives
        the default fit where it finds no noise.
    trend : {"linear", "constant", None}, default "linear"
        The polynomial that is fitted by least squares first, and subtracted.
    operator : {"auto", "sparse", "samplet", "fast-sum", "matrix-free"}, default "auto"
        How a level's matrix is held. "sparse" stores the entries within the kernel's radius.
        "samplet" compresses it in samplet coordinates. "fast-sum"
        applies it by kernel sums or the fast multipole method (FMM) and stores only a
        preconditioner; "matrix-free" has none by default. "auto" takes the cheapest that fits in
        memory. With it or "sparse", a small level with 16 or more columns is factored densely.
    compression : float or samplets.Compression, optional
        The relative accuracy of samplet matrices, or their settings. By default each matrix is as
        accurate as iterative refinement needs. With settings, the blocks between levels are
        compressed too.
    preconditioner : {"auto", "newton", "root", "lagrange", None} or bases.Localization
        The local basis that preconditions the Krylov solver. The default, "auto", takes the Newton
        basis on the levels where it saves time, unless `operator` is "sparse" or "samplet".
    solver : {"sequential", "monolithic"}, default "sequential"
        Whether to solve one level after the other, or all side by side in Jacobi sweeps.
    threshold : float, optional
        The monolithic solver then cuts its Lagrange functions off at this many separation radii,
        and solves each level only once. The fit is no longer exact, and `fit` takes no smoothing.
    lonlat : bool, default False
        Whether the first two coordinates are longitude and latitude, in degrees.
    rescale : {"fit", "auto"} or (d,) array_like, optional
        How to make unlike axes comparable. "fit" learns a geometric anisotropy from the values,
        "auto" divides each coordinate by its extent, and numbers are the units to divide by.
    bounds : (float or None, float or None), optional
        The least and the greatest value, such as ``(0, None)`` for rain. Predictions are clipped to
        them, and data beyond them are refused.
    overlap : float, optional
        A level's length scale over its spacing. By default it suits the kernel.
    tolerance : float, default 1e-8
        The root-mean-square residual at which a fit stops, relative to the spread of the values.
        A looser one leaves out levels and centres that it does not need.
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
    Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm".
    Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
    coordinates".

    Examples
    --------
    >>> import numpy as np
    >>> import hpcms
    >>> points = hpcms.halton(2000)
    >>> model = hpcms.MultiscaleInterpolator().fit(points, np.sin(3 * points).prod(axis=1))
    >>> model.predict([[0.5, 0.5]]).round(3)
    array([0.995])
    >>> model.report_["estimated_error"] < 1e-3
    True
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
        bounds: Bounds = None,
        overlap: float | None = None,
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
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        checkpoint: PathLike | None = None,
    ) -> "MultiscaleInterpolator":
        """Fit the data on nested levels that are thinned from the sites. Collective.

        The levels depend on neither the order of the rows nor the number of ranks.

        Parameters
        ----------
        points : (n, d) array_like
            This rank's share of the sites. Any share will do, even none. Equal sites are merged.
        values : (n, ...) array_like
            The values there. NaN and masked entries are missing, and each column is fitted as if it
            were alone.
        weights : (n,) array_like, optional
            The reciprocal of each row's variance, up to a common factor. A row's nugget is
            `smoothing` over its weight, so a weight of 2 is the same as the row given twice, and 0
            drops the row. Without smoothing, the weights matter only at repeated sites.
        checkpoint : str or path-like, optional
            A folder that keeps each finished level. A fit resumes from what it holds.

        Returns
        -------
        MultiscaleInterpolator
            The model itself.

        Raises
        ------
        ValueError
            If the data or the weights are invalid, they do not fit in memory, or the checkpoint is
            another fit's.
        ConvergenceError
            If a linear system cannot be solved.

        Warns
        -----
        DataWarning, FitWarning
            If the data look suspicious, weights come without smoothing, or the fit's own checks
            find it poor.
        """
        phases = self._start()
        if self.threshold and self.smoothing:
            raise ValueError("a threshold goes with smoothing only in fit_levels")
        tables = checked_tables(self.comm, [(points, values, None)], weights=weights)
        if tables[0].weights is not None and not self.smoothing:
            warn_of_idle_weights()
        self._fit_parts(tables, checkpoint, phases, self._fit_nested)
        return self

    def fit_levels(
        self,
        levels: Iterable[tuple[ArrayLike, ArrayLike, float]],
        *,
        checkpoint: PathLike | None = None,
    ) -> "MultiscaleInterpolator":
        """Fit the caller's own levels, which need not be nested. Collective.

        The trend is fitted to the last level, and `smoothing` is the nugget λ in A_l + λI.

        Parameters
        ----------
        levels : iterable of ((n, d) array_like, (n, ...) array_like, float)
            For each level, coarse first: this rank's points, their values, and the length scale.
            The arrays of a generator are freed once they are sorted.
        checkpoint : str or path-like, optional
            A folder that keeps each finished level. A fit resumes from what it holds.

        Returns
        -------
        MultiscaleInterpolator
            The model itself.

        Raises
        ------
        ValueError
            As `fit` does, and if `smoothing` is "auto".
        ConvergenceError
            If a level's system cannot be solved.
        """
        phases = self._start()
        if self.smoothing == "auto":
            raise ValueError("smoothing='auto' needs automatic levels: use fit, or give a number")
        tables = checked_tables(self.comm, checked_triples(self.comm, levels))
        self._fit_parts(tables, checkpoint, phases, self._fit_given, has_own_scales=True)
        return self

    def _fit_nested(self, whole: ColumnSet) -> Iterator[Group]:
        openings = Openings(whole)
        for part, chosen in split_by_choices(whole, partial(self._choose, openings)):
            if "opening" in chosen:
                yield self._fit_opened(part, openings, chosen)
            else:
                yield self._fit_chosen(part, openings.nesting, chosen)

    def _fit_chosen(self, part: ColumnSet, nesting: Nesting, chosen: Header) -> Group:
        samples, recorder = part.samples, part.recorder()
        scales = self._scales(samples, nesting, from_description(chosen["kernel"]))
        kernel, smoothing = shape_of(scales.kernel), chosen["smoothing"]
        part.announce(first_lines(samples.sites.size, kernel, smoothing))
        fit = ResidualCorrection(samples, self._fit_settings(part, smoothing), recorder)
        if smoothing and samples.weights is not None:
            recorder.shares = local_shares(samples.sites, nesting, samples.weights)
        # Only the sequential solver learns, before a level, which of its sites need no fit.
        unresolved = fit.unresolved if self.solver == "sequential" else None
        systems = _systems_of(chosen, nesting)
        with fit.keeping_to(self._bytes_per_site(part.layout.dim, len(part.columns))):
            more = self._solve(
                fit, recorder, lambda b: systems(b, samples, nesting, scales, unresolved)
            )
            errors = (
                recorder.estimated_errors(True, _REACH)
                if recorder.levels
                else fit.rms_residuals(recorder.shares)
            )
        if _has_dominant_sites(samples, nesting, recorder.shares):
            # Through the cell means, every level has seen the sites by which it is judged.
            held_out = self._held_out_errors(part, np.arange(len(part.columns)), nesting, chosen)
            errors = np.maximum(0 if errors is None else errors, held_out / fit.expansion.units)
        if "plan" in chosen:
            for report, level in zip(recorder.levels, fit.expansion.kernel_sums, strict=True):
                report["kernel"] = shape_of(level.kernel)
        return self._finish(part, fit, kernel, errors, more)

    def _fit_opened(self, part: ColumnSet, openings: Openings, chosen: Header) -> Group:
        """Open with a level of high order, and fit nested levels only to what that leaves."""
        samples, recorder = part.samples, part.recorder()
        kernel = shape_of(from_description(chosen["kernel"]))
        part.announce(first_lines(samples.sites.size, kernel, 0.0, chosen["opening"]))
        fit = ResidualCorrection(samples, self._fit_settings(part, 0.0), recorder)
        with fit.keeping_to(self._bytes_per_site(part.layout.dim, len(part.columns))):
            fit.resume()
            openings.open(fit, part.columns, chosen)
            if fit.steps or not fit.is_resolved():
                openings.finish(fit, chosen, self._scales(samples, openings.nesting, SMOOTH))
        return self._finish(
            part, fit, kernel, recorder.opening_errors, {"opening": chosen["opening"]}
        )

    def _fit_given(self, part: ColumnSet) -> Iterator[Group]:
        kernel = self._first_kernel(has_own_scales=True)
        recorder, sites = part.recorder(), part.samples.sites
        given = [(samples, kernel._at_scale(scale)) for samples, scale in part.levels]
        coarsest = given[0][1]
        part.levels.clear()  # each level's data are freed once it is solved
        fit = ResidualCorrection(
            part.samples, self._fit_settings(part, float(self.smoothing)), recorder
        )
        part.announce(LEVEL_HEADING)
        more = self._solve(fit, recorder, lambda builder: builder.given(given))
        errors = recorder.estimated_errors(are_thinned=False)
        if errors is None and recorder.can_estimate:  # the first level has all sites already
            values = (part.samples.values - fit.expansion.trend(sites.points)) / fit.expansion.units
            ridge = fit.settings.smoothing
            errors = by_leave_one_out(sites, nest(sites), coarsest, ridge, values, None)
        yield self._finish(part, fit, shape_of(kernel), errors, more)

    def _solve(
        self,
        fit: ResidualCorrection,
        recorder: LevelRecorder,
        systems_of: Callable[[SystemBuilder], Iterable[LevelSystem]],
    ) -> FitReport:
        """Solve the levels that the checkpoint lacks, and return the solver's own report."""
        fit.resume()
        if self.solver == "sequential":
            fit.solve(systems_of(fit.remaining))
        elif not self.threshold:
            solve_by_sweeps(fit, recorder, list(systems_of(fit.remaining)))
        else:
            every = list(systems_of(replace(fit.remaining, first=0)))
            return {"thresholded_entries": solve_thresholded(fit, recorder, every, self.threshold)}
        return {}

    def _advice_on_misfit(self, fit: ResidualCorrection) -> str | None:
        advice = super()._advice_on_misfit(fit)
        return "raise the threshold, or leave it out" if advice and self.threshold else advice

    def _fixed_kernel(self, has_own_scales: bool = False) -> Kernel | None:
        """Return the kernel that the user or the operator has set, unless the data choose."""
        is_tuned = has_own_scales or self.overlap or self.compression
        return self.kernel or (
            self._operator.default_kernel if self._operator and is_tuned else None
        )

    def _first_kernel(self, has_own_scales: bool = False) -> Kernel:
        return self._fixed_kernel(has_own_scales) or SMOOTH

    def _fit_settings(self, part: ColumnSet, smoothing: float, **solving: Any) -> FitSettings:
        # A stored matrix that the user has asked for gets plain CG, as in the papers.
        is_plain = bool(self._operator and self._operator.has_entries)
        return super()._fit_settings(part, smoothing, prefers_plain=is_plain, **solving)

    def _bytes_per_site(self, dim: int, columns: int) -> float:
        """Return the memory budget: that of a default fit, or of one that is to store no matrix."""
        stores_none = bool(self._operator and not self._operator.has_entries)
        is_default = self._is_method_open and not self.smoothing
        is_lean = is_default or (stores_none and self.solver == "sequential")
        # With more columns or axes, a matrix serves too many products to be computed anew.
        return _BYTES_PER_SITE if is_lean and dim <= 2 and columns == 1 else inf

    def _scales(self, samples: Samples, nesting: Nesting, kernel: Kernel) -> LengthScales:
        sites, spacing = samples.sites, nesting.spacings[half_level(nesting)]
        return LengthScales(
            kernel, self.overlap, sites.partition.diameter or 1.0, sites.size, spacing
        )

    @property
    def _is_method_open(self) -> bool:
        """Whether the user has asked for no kernel, matrix or solver that rules out an opening."""
        return not (self.kernel or self._operator or self.overlap) and self.solver == "sequential"

    def _choose(self, openings: Openings, columns: Indices) -> list[Header]:
        whole, choices = openings.whole, {}
        if self.smoothing:  # a column in which "auto" finds no noise gets the default fit
            found = self._choose_kernels(whole, openings.nesting, columns, self.smoothing)
            choices = {n: c for n, c in zip(columns.tolist(), found, strict=True) if c["smoothing"]}
        elif self._operator and not self._operator.is_exact and not self._fixed_kernel():
            # Smooth data need no trials of kernels. A plan's wider supports would gain them
            # little, and would need a finer compression and twice the iterations.
            for column in columns[are_smooth(whole.samples.only(columns))].tolist():
                choices[column] = {"kernel": describe(SMOOTH), "smoothing": 0.0}
        if self._is_method_open and self.smoothing in (0, "auto"):
            for column, choice in openings.choose(columns, self._fit_settings(whole, 0.0)).items():
                if rival := choices.get(column):
                    own = self._held_out_errors(whole, np.array([column]), openings.nesting, rival)
                    choice = choice if own[0] > _CLEAR_LOSS * openings.errors[column] else rival
                choices[column] = choice
        if others := [column for column in columns.tolist() if column not in choices]:
            found = self._choose_kernels(whole, openings.nesting, np.array(others), 0.0)
            choices |= zip(others, found, strict=True)
        return [choices[column] for column in columns.tolist()]

    def _held_out_errors(
        self, part: ColumnSet, columns: Indices, nesting: Nesting, chosen: Header
    ) -> Floats:
        """Return these columns' RMS errors in a cross-validation of the choices."""
        samples, settings = part.samples.only(columns), self._fit_settings(part, 0.0)
        scales = self._scales(samples, nesting, from_description(chosen["kernel"]))
        spaced, systems = _spaced(samples, nesting), _systems_of(chosen, nesting)
        return held_out_errors(spaced, settings, scales, chosen["smoothing"], systems)

    def _suits_plan(self, sites: ClusterTree) -> bool:
        """Tell whether each level may choose its kernel and support."""
        is_set = self._fixed_kernel() or self.overlap or self.threshold
        return not is_set and sites.local.dim <= MOST_AXES and sites.size >= FEWEST_SITES

    def _choose_kernels(
        self,
        part: ColumnSet,
        nesting: Nesting,
        columns: Indices,
        smoothing: float | Literal["auto"],
    ) -> list[Header]:
        samples, settings = part.samples.only(columns), self._fit_settings(part, 0.0)
        if not smoothing:  # an interpolant does not depend on the weights
            samples = replace(samples, weights=None)
        scales = self._scales(samples, nesting, self._first_kernel())
        is_open, has_plan = self._fixed_kernel() is None, self._suits_plan(samples.sites)

        def validated(some: Indices) -> list[tuple[Kernel, float]]:
            spaced = _spaced(samples.only(some), nesting)
            return choose_settings(spaced, settings, scales, smoothing, is_open)

        def planned(some: Indices, kernels: Callable[[Indices], list[Kernel]]) -> list[LevelPlan]:
            residual = ResidualCorrection(samples.only(some), settings).residual
            return plans_for(samples.with_values(residual), nesting, kernels)

        def chosen(column: Indices, kernel: Kernel, found: float) -> Header:
            if not (has_plan and found and smoothing == "auto"):
                return {"kernel": describe(kernel), "smoothing": found}
            (plan,) = planned(column, lambda _: [kernel])
            systems = SmoothedLevels(plan, nesting.spacings).systems
            spaced = _spaced(samples.only(column), nesting)
            # The kernel between the two that have been validated competes if the plan has it.
            trials = {
                each: refined_smoothing(
                    spaced, settings, replace(scales, kernel=each), found, systems
                )
                for each in [kernel] + [BETWEEN] * (plan.main_kernel(nesting) == BETWEEN)
            }
            kernel, (_, found) = min(trials.items(), key=lambda trial: trial[1])
            return {"kernel": describe(kernel), "smoothing": found, "plan": asdict(plan)}

        every = np.arange(len(columns))
        if has_plan and not smoothing:
            return [
                {"kernel": describe(p.main_kernel(nesting)), "smoothing": 0.0, "plan": asdict(p)}
                for p in planned(every, lambda some: [k for k, _ in validated(some)])
            ]
        choices: list[Any] = [(scales.kernel, smoothing)] * len(columns)
        if is_open or smoothing == "auto":
            choices = validated(every)
        return [chosen(n, *choice) for n, choice in zip(every[:, None], choices, strict=True)]


def _spaced(samples: Samples, nesting: Nesting) -> Samples:
    """Leave out near duplicates, so that no held-out site is predicted by its twin. Collective."""
    return samples.subset(nesting.members(nesting.last_without_twins()))


def _systems_of(chosen: Header, nesting: Nesting) -> Systems:
    if "plan" not in chosen:
        return SystemBuilder.nested
    plan = LevelPlan(**chosen["plan"])
    return SmoothedLevels(plan, nesting.spacings).systems if chosen["smoothing"] else plan.systems


def _has_dominant_sites(samples: Samples, nesting: Nesting, shares: Floats | None) -> bool:
    """Tell whether the weights at least halve the effective number of sites. Collective."""
    if shares is None or nesting.sizes[nesting.last_without_twins()] < FEWEST_SITES:
        return False
    return bool(reduce_sum(samples.comm, shares @ shares) > 2 * samples.sites.size)
