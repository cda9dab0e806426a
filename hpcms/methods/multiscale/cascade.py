"""The loop over the levels."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np

from ...arrays import Floats, Mask
from ...geometry import ClusterTree, Nesting
from ...geometry.reach import connected_to
from ...kernels import Kernel
from ...parallel import bounds_of, reduce_max, reduce_sum
from ..expansion import Expansion
from ..journal import Journal
from ..samples import Samples
from ..trend import Trend
from .blocks import block_row_product
from .level_solver import Level, LevelSolver
from .scales import Scales
from .smoothing import smoothed_system

# With fewer unresolved points than this part of a level, it lives only around them; but not
# before the rows have grown so short that the next matrix falls into blocks.
_FEW = 0.15
_SHORT_ROW = 12
# A level whose ridge is everywhere above this would take up a negligible part of the residual.
_SILENCING_RIDGE = 1e3


@dataclass(frozen=True)
class Recipe:
    """How to fit, apart from the kernel. See `MultiscaleInterpolator` for the attributes."""

    trend: str | None
    lonlat: bool
    smoothing: float
    tolerance: float
    solver: LevelSolver


@dataclass(eq=False)
class Cascade:
    """A fit in progress. The constructor and all methods are collective.

    Attributes:
        residual: what is left at the sites, in units of each column's spread.
        plain_iterations: what CG took on the last level without a preconditioner.
    """

    samples: Samples
    recipe: Recipe
    journal: Journal | None = None
    plain_iterations: float = 0

    def __post_init__(self) -> None:
        sites, values = self.samples.sites, self.samples.values
        trend = Trend.fit(self.recipe.trend, sites, values, self.recipe.lonlat)
        self.residual = values - trend(sites.points)
        self.expansion = Expansion(trend, self._spread(), [])
        self.residual /= self.expansion.units
        self._row_length = 1.0

    def descend(self, nesting: Nesting, scales: Scales) -> "Cascade":
        """Fit nested subsets of the sites, from the coarsest to all."""
        fit_level = self._smooth if self.recipe.smoothing else self._interpolate
        for level in range(len(nesting.sizes)):
            if not fit_level(nesting, level, scales):
                break
        return self

    def add_level(self, level: Samples, kernel: Kernel) -> None:
        """Fit the caller's own level, which must share the sites' partition."""
        centres = level.sites
        if self.recipe.solver.operator == "samplet":
            rhs = self._substituted(centres, level.values)
        elif level is self.samples:
            rhs = self.residual
        else:
            rhs = (level.values - self.expansion.values(centres.local)) / self.expansion.units
        system = self.recipe.solver.prepare(centres, kernel)
        self._record(self._solve(system, rhs, self.recipe.smoothing, centres.size), system, system)

    def misfit(self) -> tuple[float, float]:
        """The root mean square and the largest size of the residual, in the data's units."""
        comm, units = self.samples.comm, self.expansion.units
        squares = reduce_sum(comm, np.einsum("ij,ij->j", self.residual, self.residual))
        mean_square = np.mean(squares * (units / units.max()) ** 2) / self.samples.sites.size
        return sqrt(mean_square) * units.max(), float((self.worst() * units).max())

    def worst(self) -> Floats:
        """Each column's largest residual, relative to its spread."""
        return np.maximum(*(bounds_of(self.samples.comm, self.residual) * [[-1], [1]]))

    def _spread(self) -> Floats:
        lowest, highest = bounds_of(self.samples.comm, self.samples.values)
        rounding = 2**-50 * np.maximum(-lowest, highest) / self.recipe.tolerance
        spread = np.max([(highest - lowest) / 2, self.worst(), rounding], axis=0)
        return np.where(spread > 0, spread, 1.0)

    def _interpolate(self, nesting: Nesting, level: int, scales: Scales) -> bool:
        sites = self.samples.sites
        newborn = np.flatnonzero(nesting.births == level)
        unresolved = newborn[(np.abs(self.residual[newborn]) > self.recipe.tolerance).any(axis=1)]
        if not (count := reduce_sum(sites.comm, len(unresolved))):
            return True
        rows = nesting.members(level)
        members = sites.subset(rows)
        kernel = scales.kernel_for(members, nesting.spacings[level])
        solver = self.recipe.solver
        system = everywhere = solver.prepare(members, kernel)
        if count < _FEW * members.size and self._row_length < _SHORT_ROW:
            # Blocks without an unresolved point solve to zero.
            near = connected_to(members, np.searchsorted(rows, unresolved), system.sources.radius)
            if near is not None:
                rows, system = rows[near], solver.prepare(members.subset(near), kernel)
        if solver.operator == "samplet":
            rhs = self._substituted(system.sources.centres, self.samples.values[rows])
        else:
            rhs = self.residual[rows]
        report = self._solve(system, rhs, 0.0, count)
        self._record(report, system, everywhere, nesting.births <= level)
        return True

    def _smooth(self, nesting: Nesting, level: int, scales: Scales) -> bool:
        sites = self.samples.sites
        members = sites.subset(nesting.members(level))
        spacing = nesting.spacings[level]
        kernel = scales.kernel_for(members, spacing)
        rhs, counts = smoothed_system(members, spacing, sites, self.residual)
        ridge = self.recipe.smoothing * scales.penalty(spacing) / counts
        if not reduce_max(sites.comm, (ridge < _SILENCING_RIDGE).any()):
            return False
        system = self.recipe.solver.prepare(members, kernel)
        report = self._solve(system, rhs, ridge, members.size)
        self._record(report, system, system, nesting.births <= level)
        return True

    def _substituted(self, centres: ClusterTree, values: Floats) -> Floats:
        """A step of block forward substitution: what the compressed blocks leave of the values."""
        earlier = self.expansion.corrections
        compression, tolerance = self.recipe.solver.compression, self.recipe.tolerance
        detrended = (values - self.expansion.trend(centres.points)) / self.expansion.units
        return detrended - block_row_product(centres, earlier, compression, tolerance)

    def _solve(
        self, level: Level, rhs: Floats, ridge: float | Floats, count: int
    ) -> dict[str, Any]:
        """Solve until `count` points are within the tolerance on average; update the residual."""
        number = len(self.expansion.corrections) + 1
        target = self.recipe.tolerance * sqrt(count)
        coefficients, report = self.recipe.solver.solve(
            number, level, rhs, ridge, target, self.plain_iterations
        )
        if "preconditioner" not in report:
            self.plain_iterations = report["iterations"]
        correction = level.sources.weighted(coefficients)
        self._row_length = report["entries_per_row"] or inf
        self.expansion.corrections.append(correction)
        correction.add_values(self.samples.sites.local, self.residual, -1.0)
        return report

    def _record(
        self, report: dict[str, Any], level: Level, members: Level, is_member: Mask | None = None
    ) -> None:
        if self.journal:
            scale, residual = level.sources.kernel.length_scale, self.misfit()[0]
            report |= {"length_scale": scale, "residual": residual}
            self.journal.record(report, level.sources.patch, members.sources.patch, is_member)
