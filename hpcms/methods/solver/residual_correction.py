"""The loop over the levels: multiscale residual correction.

It is block forward substitution in the system (21) of Lot and Rieger, "Efficiently parallelizable
kernel-based multi-scale algorithm".
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from math import inf, sqrt

import numpy as np

from ...arrays import Floats, Indices, Mask, root_mean_square
from ...linalg.sources import Sum
from ...parallel import bounds_of, column_norms, release_free_memory
from ..embedding import Embedding
from ..expansion import Expansion, Level, restored_level, stored_level
from ..recorder import LevelRecorder
from ..records import LevelReport
from ..samples import Samples
from ..stored_terms import StoredSites
from ..trend import Trend
from ..weights import trend_weights
from .level_solver import LevelSolver
from .level_systems import LevelSystem, SystemBuilder
from .memory_budget import MemoryBudget

# The first release's checkpoints lack `unseen_errors`, and their levels need that release's trend.
# It sloped wherever the cloud's relative width exceeded this; the key says whether it is `lonlat`.
_THINNEST_OF_FIRST_RELEASE = {False: 1e-6, True: 0.1}
_OPENING_STEP = -1  # the nested sets count from 0
_PEAK_OVER_RMS = 10  # about what CG leaves at its worst site
# A level errs between its points by far more than this part of what it fits, so a closer solve is
# of no use to the next. The slack is bounded, so that the ranks' rounding stays near the tolerance.
_USEFUL_REDUCTION, _MOST_SLACK = 1e-3, 100
_BLOCK_ROWS = 2**18  # the trend is evaluated at so many sites at a time, to bound its temporaries


@dataclass(frozen=True)
class FitSettings:
    """The settings of a fit, apart from the kernel. `MultiscaleInterpolator` explains them."""

    trend: str | None
    embedding: Embedding
    smoothing: float
    tolerance: float
    solver: LevelSolver


@dataclass(eq=False)
class ResidualCorrection:
    """A fit in progress. The constructor and all methods are collective.

    Attributes
    ----------
    residual : (n, m) array
        What is left at the sites, in units of each column's spread.
    expansion : Expansion
        The trend and the levels so far.
    plain_iterations : float
        The steps that CG took on the last level that had no preconditioner.
    steps : int
        The number of nested or given point sets that have been fitted or skipped.
    """

    samples: Samples
    settings: FitSettings
    recorder: LevelRecorder | None = None
    plain_iterations: float = 0
    steps: int = 0
    _budget: MemoryBudget | None = None

    def __post_init__(self) -> None:
        self._detrend()

    @property
    def remaining(self) -> SystemBuilder:
        """The builder of the systems that are still to come."""
        solver = replace(self.settings.solver, has_budget=bool(self._budget))
        return SystemBuilder(solver, self.settings.smoothing, self.steps)

    def resume(self) -> None:
        """Take up the levels that the recorder's checkpoint has."""
        sites, width = StoredSites.of(self.samples.sites), len(self.expansion.units)
        for header, arrays in self.recorder.resumed_levels() if self.recorder else ():
            if not (self.expansion.corrections or "unseen_errors" in header):
                self._detrend(_THINNEST_OF_FIRST_RELEASE[self.settings.embedding.lonlat])
            level = restored_level(sites, header["function"], arrays, width)
            self._append(level, header["step"], header["report"])

    def solve(self, systems: Iterable[LevelSystem]) -> None:
        """Fit each level in turn to what those before it have left."""
        for system in systems:
            self.accept(system, *self.solution(system))
            del system  # before the next level is made
            release_free_memory(self.residual.nbytes)

    def solution(self, system: LevelSystem) -> tuple[Floats, LevelReport]:
        """Solve the next level on all ranks, and return its coefficients and its report."""
        operator = system.operator
        if self._budget:
            operator = replace(operator, room=self._budget.room(system))
        rhs, number = self._rhs(system), len(self.expansion.corrections) + 1
        is_lent = system.overwrites_rhs and rhs is self.residual
        with self._lending_residual() if is_lent else nullcontext():
            release_free_memory(rhs.nbytes)
            with self.settings.solver.set_up(
                number, operator, system.ridge, rhs.shape[1], self.plain_iterations
            ) as solve:
                found = solve(rhs, self.target(system) * self._slack(system, rhs))
            del solve, rhs, operator  # the solver holds on to its matrix
            release_free_memory(found[0].nbytes)
        return found

    @contextmanager
    def keeping_to(self, bytes_per_site: float) -> Iterator[None]:
        """Keep to a memory budget. The large levels of the `expansion` are empty until the end."""
        if bytes_per_site < inf:
            self._budget = MemoryBudget(self.samples.sites, bytes_per_site)
        yield
        if self._budget:
            self._budget.unshelve(self.expansion.corrections, len(self.expansion.units))
            self._budget = None

    def target(self, system: LevelSystem) -> float:
        """Return the 2-norm of a residual that is within the tolerance on average."""
        return self.settings.tolerance * sqrt(system.count)

    def accept(self, system: LevelSystem, coefficients: Floats, report: LevelReport) -> Sum:
        """Make the system's solution the next level, and return its kernel sum."""
        sources = system.operator.sources
        self._append(level := sources.weighted(coefficients), system.step, report)
        if self.recorder:
            report |= {"length_scale": sources.kernel.length_scale, "residual": self.misfit()[0]}
            members = system.members, system.is_member
            self.recorder.record(report, sources.halo, *members, self.residual)
            self.recorder.keep(system.step, partial(stored_level, level=level))
        return level

    def open_with(self, level: Level, report: LevelReport, unseen_errors: Floats) -> None:
        """Make a function of all sites the first level, before those of the nested sets."""
        assert self.recorder
        self._append(level, _OPENING_STEP, report)
        self.recorder.record_opening(report | {"residual": self.misfit()[0]}, unseen_errors)
        self.recorder.keep(_OPENING_STEP, partial(stored_level, level=level))

    def residual_at(self, samples: Samples) -> Floats:
        """Return the residual at any samples. At the fit's own sites it is not a copy."""
        if samples is self.samples:
            return self.residual
        return (samples.values - self.expansion.values(samples.sites.local)) / self.expansion.units

    def detrended(self, system: LevelSystem) -> Floats:
        """Return the system's right-hand side before any level is subtracted."""
        points, values = system.centres.points, system.restrict(system.samples.values)
        return (values - self.expansion.trend(points)) / self.expansion.units

    def misfit(self) -> tuple[float, float]:
        """Return the RMS and the largest size of the residual, in the data's units."""
        units = self.expansion.units
        return root_mean_square(self.rms_residuals() * units), float(
            (self.max_residuals() * units).max()
        )

    def rms_residuals(self, shares: Floats | None = None) -> Floats:
        """Return each column's RMS residual, relative to its spread. `shares` average to 1."""
        residual = self.residual if shares is None else self.residual * np.sqrt(shares)[:, None]
        return column_norms(self.samples.comm, residual) / sqrt(self.samples.sites.size)

    def max_residuals(self) -> Floats:
        """Return each column's largest residual, relative to its spread."""
        return np.maximum(*(bounds_of(self.samples.comm, self.residual) * [[-1], [1]]))

    def is_resolved(self) -> bool:
        """Tell whether the residual is as small as a solve would leave it."""
        worst = max(self.rms_residuals().max(), self.max_residuals().max() / _PEAK_OVER_RMS)
        return bool(worst <= self.settings.tolerance)

    def unresolved(self, rows: Indices, is_new: Mask) -> Mask:
        """Mark the new rows above the tolerance, and the old ones far above it. Local."""
        bounds = self.settings.tolerance * np.where(is_new, 1, _PEAK_OVER_RMS)
        return (np.abs(self.residual.take(rows, axis=0)) > bounds[:, None]).any(axis=1)

    def _detrend(self, thinnest: float | None = None) -> None:
        sites, values = self.samples.sites, self.samples.values
        settings = self.settings
        weights = trend_weights(self.samples.weights, settings.smoothing)
        trend = Trend.fit(settings.trend, sites, values, settings.embedding, thinnest, weights)
        self.residual = np.empty(values.shape)
        self._take_off(trend)
        lowest, highest = bounds_of(self.samples.comm, values)
        # The tolerance must not ask for less than four ulps of the values.
        rounding = 2**-50 * np.maximum(-lowest, highest) / self.settings.tolerance
        spread = np.max([(highest - lowest) / 2, self.max_residuals(), rounding], axis=0)
        self.expansion = Expansion(trend, np.where(spread > 0, spread, 1.0), [])
        self.residual /= self.expansion.units

    def _take_off(self, trend: Trend) -> None:
        """Set the residual to the values without the trend, in the data's units."""
        points, values = self.samples.sites.points, self.samples.values
        for start in range(0, len(values), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            self.residual[block] = values[block] - trend(points[block])

    @contextmanager
    def _lending_residual(self) -> Iterator[None]:
        """Give a solve the residual to overwrite, and the room that the finished levels can spare.

        Afterwards the residual is evaluated anew, so the misfit never rests on CG's recurrence.
        """
        shelf, levels = MemoryBudget(self.samples.sites), self.expansion.corrections
        for number in range(len(levels)):
            levels[number] = shelf.shelved(number, levels[number])
            release_free_memory(self.residual.nbytes)
        yield
        shelf.unshelve(levels, len(self.expansion.units))
        self._take_off(self.expansion.trend)
        self.residual /= self.expansion.units
        for level in levels:
            level.add_values(self.samples.sites.local, self.residual, -1.0)

    def _slack(self, system: LevelSystem, rhs: Floats) -> float:
        """Return the factor by which a level may miss the tolerance, as the next one mends that."""
        if not system.is_provisional:
            return 1.0
        sizes = column_norms(self.samples.comm, rhs) / self.target(system)
        return float(np.clip(_USEFUL_REDUCTION * sizes[sizes > 1].min(initial=inf), 1, _MOST_SLACK))

    def _rhs(self, system: LevelSystem) -> Floats:
        """Return what the earlier levels leave. A named operator may apply their blocks itself."""
        if self.settings.solver.operator and not system.is_averaging:
            taken = system.operator.block_row_product(self.expansion.kernel_sums)
            if taken is not None:
                return self.detrended(system) - taken
        return system.restrict(self.residual_at(system.samples))

    def _append(self, level: Level, step: int, report: LevelReport) -> None:
        level.add_values(self.samples.sites.local, self.residual, -1.0)
        levels = self.expansion.corrections
        levels.append(self._budget.shelved(len(levels), level) if self._budget else level)
        self.steps = step + 1
        if "preconditioner" not in report:
            self.plain_iterations = report["iterations"]
