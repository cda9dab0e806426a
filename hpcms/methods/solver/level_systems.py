"""The block rows of the multiscale system: where each level lives, and what it fits.

A row is equation (19) of Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale
algorithm". With smoothing, it gets a nugget and fits cell means; see docs/multiscale.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree, Halo, Nesting
from ...geometry.reach import connected_to
from ...geometry.spacing import is_within
from ...kernels import Kernel
from ...parallel import reduce_max, reduce_sum
from ..samples import Samples
from ..weights import mean_weight
from .cell_means import CellMeans
from .length_scales import LengthScales
from .level_solver import LevelSolver
from .operators import Operator
from .operators.matrix_free import MatrixFreeOperator

# A level with fewer unresolved points than this share lives only around them, unless that would
# keep more than the second share of its points.
_FEW_UNRESOLVED, _MOST_KEPT = 0.3, 0.75
# With rows this short, the matrix falls into blocks: in the plane, random points percolate from 4.5
# neighbours on.
_SHORT_ROW = 4.5
# A level that ends one support beyond its unresolved points disturbs those outside, by a few per
# cent of what it fits. The next level mends that. The last one instead takes a margin of two
# supports, which leaves a thousandth. It is repeated up to this often, and then takes all points.
_REPEATS = 4
# A level whose nugget is everywhere above this would take up a negligible part of the residual.
_MAX_USEFUL_NUGGET = 1e3
# From this nugget on, a row's coefficient hardly depends on the other rows.
_DOMINANT_NUGGET = 1e6

# It takes rows and a mask of those that no level has had yet, and marks the rows that need a fit.
Unresolved = Callable[[Indices, Mask], Mask]


@dataclass(frozen=True, eq=False)
class LevelSystem:
    """One level's system, (A + diag(ridge)) c = restrict(the residual at `samples`).

    Attributes
    ----------
    step : int
        The place of its point set among the nested or the given ones. A fit may skip some sets.
    count : int
        The number of points that have something to fit. It sets the bound on the residual.
    members, is_member : Halo, and a mask of the sites or None
        Its whole point set, of which the centres may be only a part.
    is_averaging : bool
        Whether `restrict` does more than pick the centres' rows.
    is_provisional : bool
        Whether a much finer level follows, which takes up what a loose solve leaves.
    """

    step: int
    operator: Operator
    samples: Samples
    restrict: Callable[[Floats], Floats]
    ridge: float | Floats
    count: int
    members: Halo
    is_member: Mask | None = None
    is_averaging: bool = False
    is_provisional: bool = False

    @property
    def centres(self) -> ClusterTree:
        return self.operator.sources.centres

    @property
    def overwrites_rhs(self) -> bool:
        """Whether a solve may use the right-hand side as its work space."""
        return isinstance(self.operator, MatrixFreeOperator) and self.operator.may_overwrite

    def with_bounded_ridge(self) -> "LevelSystem":
        """Scale down the huge nuggets of tiny weights, whose rounding errors would derail CG."""
        excess = np.maximum(np.divide(self.ridge, _DOMINANT_NUGGET), 1)
        return replace(
            self,
            ridge=self.ridge / excess,
            restrict=lambda rows: self.restrict(rows) / np.c_[excess],
        )


@dataclass(frozen=True, eq=False)
class SystemBuilder:
    """It builds the systems one at a time, from the step `first` on. All methods are collective."""

    solver: LevelSolver
    smoothing: float
    first: int = 0

    def given(self, levels: list[tuple[Samples, Kernel]]) -> Iterator[LevelSystem]:
        """Yield the systems of the caller's own levels, which must share one partition.

        The list is emptied on the way, so that a level's data are freed with its system.
        """
        del levels[: self.first]
        for step in range(self.first, self.first + len(levels)):
            samples, kernel = levels.pop(0)
            operator = self.solver.prepare(step + 1, samples.sites, kernel)
            if isinstance(operator, MatrixFreeOperator):
                operator = replace(operator, may_overwrite=True)
            size, halo = samples.sites.size, operator.sources.halo
            ridge: float | Floats = self.smoothing
            if self.smoothing and samples.weights is not None:
                ridge = self.smoothing / samples.weights
            yield LevelSystem(step, operator, samples, np.asarray, ridge, size, halo)

    def nested(
        self,
        samples: Samples,
        nesting: Nesting,
        scales: LengthScales,
        unresolved: Unresolved | None,
    ) -> Iterator[LevelSystem]:
        """Yield the systems of nested subsets. With `unresolved`, only where they are needed."""
        last, step = len(nesting.sizes) - 1, self.first
        while step <= last + (_REPEATS if unresolved and not self.smoothing else 0):
            if self.smoothing:
                system = self._smoothing(samples, nesting, step, scales)
            else:
                system = self._interpolating(samples, nesting, step, scales, unresolved)
            if system:
                yield system
                step = system.step
            elif self.smoothing or step >= last:
                return
            step, system = step + 1, None  # frees it before the next is made

    def _interpolating(
        self,
        samples: Samples,
        nesting: Nesting,
        step: int,
        scales: LengthScales,
        unresolved: Unresolved | None,
    ) -> LevelSystem | None:
        level = min(step, last := len(nesting.sizes) - 1)
        rows, spacing = nesting.members(level), nesting.spacings[level]
        is_new = nesting.first_levels[rows] == step
        seeds = np.flatnonzero(unresolved(rows, is_new) if unresolved else is_new)
        count, new = reduce_sum(samples.comm, [len(seeds), np.count_nonzero(is_new)]).tolist()
        if not count:
            return None
        members = samples.sites.subset(rows)
        kernel = scales.kernel_for(members, spacing, members.size / samples.sites.size)
        operator = self.solver.prepare(level + 1, members, kernel)
        halo, is_exact = operator.sources.halo, True
        if count < _FEW_UNRESOLVED * members.size:
            is_mostly_resolved = count < _FEW_UNRESOLVED * new or step > last
            margin = 1 + (level == last) if is_mostly_resolved and step < last + _REPEATS else None
            near, is_exact = _rows_around(operator, seeds, margin)
            if near is not None:
                rows = rows[near]
                operator = self.solver.prepare(level + 1, members.subset(near), kernel)
        if unresolved and is_exact and level == last:
            step = last + _REPEATS
        is_member, is_centre = nesting.first_levels <= level, np.zeros(len(samples.values), bool)
        is_centre[rows] = True
        restrict = partial(np.compress, is_centre, axis=0)
        is_provisional = (
            bool(unresolved) and 2 * members.size <= nesting.sizes[min(level + 1, last)]
        )
        return LevelSystem(
            step, operator, samples, restrict, 0.0, count, halo, is_member, False, is_provisional
        )

    def _smoothing(
        self, samples: Samples, nesting: Nesting, step: int, scales: LengthScales
    ) -> LevelSystem | None:
        rows, spacing = nesting.members(step), nesting.spacings[step]
        members, weights = samples.sites.subset(rows), samples.weights
        means = CellMeans(members, spacing, samples.sites, weights)
        ridge = self.smoothing * scales.nugget_per_smoothing(spacing) / means.counts
        averaging = scales.averaging(
            self.smoothing / (1 if weights is None else weights[rows, None])
        )
        is_noisy = scales.averaging(self.smoothing / mean_weight(samples.comm, weights)) == 1
        if not reduce_max(samples.comm, (ridge < _MAX_USEFUL_NUGGET).any()):
            return None
        share = 1.0 if is_noisy else members.size / samples.sites.size
        operator = self.solver.prepare(
            step + 1, members, scales.kernel_for(members, spacing, share)
        )

        def restrict(at_sites: Floats) -> Floats:
            return averaging * means(at_sites) + (1 - averaging) * at_sites[rows]

        size, halo, is_member = members.size, operator.sources.halo, nesting.first_levels <= step
        system = LevelSystem(step, operator, samples, restrict, ridge, size, halo, is_member, True)
        return system if weights is None else system.with_bounded_ridge()


def _rows_around(
    operator: Operator, seeds: Indices, margin: int | None
) -> tuple[Indices | None, bool]:
    """Return the rows that the seeds need, or None for all, and whether the others stay exact."""
    members, radius = operator.sources.centres, operator.sources.radius
    if operator.traits.row_length < _SHORT_ROW:  # blocks without a seed solve to zero
        return connected_to(members, seeds, radius, _MOST_KEPT), True
    if margin:
        near = np.flatnonzero(is_within(members.subset(seeds), members.points, margin * radius))
        if reduce_sum(members.comm, len(near)) <= _MOST_KEPT * members.size:
            return near, False
    return None, True
