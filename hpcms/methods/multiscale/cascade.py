"""The loop over the levels."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import sqrt

import numpy as np

from ...arrays import Floats, Indices, hypot_mean
from ...geometry import Nesting
from ...linalg.sources import Sum
from ...parallel import bounds_of, reduce_sum
from ..embedding import Embedding
from ..expansion import Expansion, restored_level, stored_level
from ..recorder import LevelRecorder
from ..samples import Samples
from ..trend import Trend
from .blocks import block_row_product
from .level_solver import LevelSolver, Report
from .scales import Scales
from .stages import Stage, Stages

# Levels in a checkpoint without `unseen_errors` stand on a trend that had a slope in all directions
# in which the cloud was this wide: in the plane, and on the sphere.
_THINNEST_OF_FIRST_RELEASE = {False: 1e-6, True: 0.1}


@dataclass(frozen=True)
class Recipe:
    """How to fit, apart from the kernel. See `MultiscaleInterpolator` for the attributes."""

    trend: str | None
    lonlat: bool
    smoothing: float
    tolerance: float
    solver: LevelSolver
    embedding: Embedding | None = None


@dataclass(eq=False)
class Cascade:
    """A fit in progress. The constructor and all methods are collective.

    Attributes:
        residual: what is left at the sites, in units of each column's spread.
        plain_iterations: what CG took on the last level without a preconditioner.
        steps: how many of the nested or given sets it is through with.
    """

    samples: Samples
    recipe: Recipe
    recorder: LevelRecorder | None = None
    plain_iterations: float = 0
    steps: int = 0

    def __post_init__(self) -> None:
        self._detrend()

    def _detrend(self, thinnest: float | None = None) -> None:
        sites, values, recipe = self.samples.sites, self.samples.values, self.recipe
        trend = Trend.fit(recipe.trend, sites, values, recipe.lonlat, thinnest, recipe.embedding)
        self.residual = values - trend(sites.points)
        self.expansion = Expansion(trend, self._spread(), [])
        self.residual /= self.expansion.units

    @property
    def stages(self) -> Stages:
        """Those that are still to come."""
        return Stages(self.recipe.solver, self.recipe.smoothing, self.steps)

    def resume(self) -> None:
        """Take up the levels that the journal's checkpoint has."""
        partition, width = self.samples.sites.partition, len(self.expansion.units)
        for header, arrays in self.recorder.recalled() if self.recorder else ():
            if not (self.expansion.corrections or "unseen_errors" in header):
                self._detrend(_THINNEST_OF_FIRST_RELEASE[self.recipe.lonlat])
            self._subtract(restored_level(partition, header["function"], arrays, width))
            self._note(header["step"], header["report"])

    def descend(self, nesting: Nesting, scales: Scales) -> "Cascade":
        """Fit nested subsets of the sites, from the coarsest to all."""
        self.solve(self.stages.nested(self.samples, nesting, scales, self.unresolved))
        return self

    def solve(self, stages: Iterable[Stage]) -> None:
        """Block forward substitution: each level fits what those before it have left."""
        for stage in stages:
            if self.recipe.solver.operator == "samplet" and not stage.is_averaging:
                rhs = self._substituted(stage)
            else:
                rhs = stage.restrict(self.residual_at(stage.samples))
            number = len(self.expansion.corrections) + 1
            self.accept(
                stage,
                *self.recipe.solver.solve(
                    number, stage.level, rhs, stage.ridge, self.target(stage), self.plain_iterations
                ),
            )
            del stage, rhs  # before the next is made

    def target(self, stage: Stage) -> float:
        """The residual's 2-norm at which the stage's points are within the tolerance on average."""
        return self.recipe.tolerance * sqrt(stage.count)

    def accept(self, stage: Stage, coefficients: Floats, report: Report) -> Sum:
        """Make the stage's solution the next level."""
        sources = stage.level.sources
        self._subtract(correction := sources.weighted(coefficients))
        self._note(stage.step, report)
        if self.recorder:
            report |= {"length_scale": sources.kernel.length_scale, "residual": self.misfit()[0]}
            self.recorder.record(
                report, sources.halo, stage.members, stage.is_member, self.residual
            )
            self.recorder.keep(stage.step, *stored_level(correction))
        return correction

    def residual_at(self, samples: Samples) -> Floats:
        """Not a copy, if they are the sites."""
        if samples is self.samples:
            return self.residual
        return (samples.values - self.expansion.values(samples.sites.local)) / self.expansion.units

    def detrended(self, stage: Stage) -> Floats:
        """The stage's right-hand side, before any level."""
        points, values = stage.centres.points, stage.restrict(stage.samples.values)
        return (values - self.expansion.trend(points)) / self.expansion.units

    def misfit(self) -> tuple[float, float]:
        """The root mean square and the largest size of the residual, in the data's units."""
        units = self.expansion.units
        return hypot_mean(self.typical() * units), float((self.worst() * units).max())

    def typical(self) -> Floats:
        """Each column's root-mean-square residual, relative to its spread."""
        squares = reduce_sum(self.samples.comm, np.einsum("ij,ij->j", self.residual, self.residual))
        return np.sqrt(squares / self.samples.sites.size)

    def worst(self) -> Floats:
        """Each column's largest residual, relative to its spread."""
        return np.maximum(*(bounds_of(self.samples.comm, self.residual) * [[-1], [1]]))

    def _spread(self) -> Floats:
        lowest, highest = bounds_of(self.samples.comm, self.samples.values)
        rounding = 2**-50 * np.maximum(-lowest, highest) / self.recipe.tolerance
        spread = np.max([(highest - lowest) / 2, self.worst(), rounding], axis=0)
        return np.where(spread > 0, spread, 1.0)

    def unresolved(self, rows: Indices) -> Indices:
        return rows[(np.abs(self.residual[rows]) > self.recipe.tolerance).any(axis=1)]

    def _substituted(self, stage: Stage) -> Floats:
        """What the compressed blocks of the earlier levels leave of the values."""
        earlier = self.expansion.corrections
        compression, tolerance = self.recipe.solver.compression, self.recipe.tolerance
        taken = block_row_product(stage.centres, earlier, compression, tolerance)
        return self.detrended(stage) - taken

    def _subtract(self, correction: Sum) -> None:
        self.expansion.corrections.append(correction)
        correction.add_values(self.samples.sites.local, self.residual, -1.0)

    def _note(self, step: int, report: Report) -> None:
        self.steps = step + 1
        if "preconditioner" not in report:
            self.plain_iterations = report["iterations"]
