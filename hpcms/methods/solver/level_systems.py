"""The block rows of the multiscale system: where each level lives, and what it fits.

A row is equation (19) of Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale
algorithm". With smoothing, it gets a nugget and fits cell means; see docs/multiscale.md.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree, Halo, Nesting
from ...geometry.reach import connected_to
from ...kernels import Kernel
from ...parallel import reduce_max, reduce_sum
from ..samples import Samples
from .cell_means import CellMeans
from .length_scales import LengthScales
from .level_solver import LevelSolver
from .operators import Operator

# A level with fewer unresolved points than this share lives only around them, which saves most of
# its work. That needs rows so short that the matrix falls into blocks: in the plane, random points
# percolate from 4.5 neighbours on.
_FEW_UNRESOLVED, _SHORT_ROW = 0.15, 4.5
# A level whose nugget is everywhere above this would take up a negligible part of the residual.
_MAX_USEFUL_NUGGET = 1e3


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

    @property
    def centres(self) -> ClusterTree:
        return self.operator.sources.centres


@dataclass(frozen=True, eq=False)
class SystemBuilder:
    """It builds the systems one at a time, from the step `first` on. All methods are collective."""

    solver: LevelSolver
    smoothing: float
    first: int = 0

    def given(self, levels: Sequence[tuple[Samples, Kernel]]) -> Iterator[LevelSystem]:
        """Yield the systems of the caller's own levels, which must share one partition."""
        for step, (samples, kernel) in list(enumerate(levels))[self.first :]:
            operator = self.solver.prepare(step + 1, samples.sites, kernel)
            size, halo = samples.sites.size, operator.sources.halo
            yield LevelSystem(step, operator, samples, np.asarray, self.smoothing, size, halo)

    def nested(
        self,
        samples: Samples,
        nesting: Nesting,
        scales: LengthScales,
        unresolved: Callable[[Indices], Indices],
    ) -> Iterator[LevelSystem]:
        """Yield the systems of nested subsets. `unresolved` picks the new rows that need a fit."""
        for step in range(self.first, len(nesting.sizes)):
            if self.smoothing:
                if not (system := self._smoothing(samples, nesting, step, scales)):
                    return
            else:
                seeds = unresolved(np.flatnonzero(nesting.first_levels == step))
                if not (system := self._interpolating(samples, nesting, step, scales, seeds)):
                    continue
            yield system

    def _interpolating(
        self, samples: Samples, nesting: Nesting, step: int, scales: LengthScales, seeds: Indices
    ) -> LevelSystem | None:
        if not (count := reduce_sum(samples.comm, len(seeds))):
            return None
        rows, spacing = nesting.members(step), nesting.spacings[step]
        members = samples.sites.subset(rows)
        kernel = scales.kernel_for(members, spacing, members.size / samples.sites.size)
        operator = self.solver.prepare(step + 1, members, kernel)
        halo, radius = operator.sources.halo, operator.sources.radius
        if count < _FEW_UNRESOLVED * members.size and operator.traits.row_length < _SHORT_ROW:
            # Blocks without an unresolved point solve to zero.
            near = connected_to(members, np.searchsorted(rows, seeds), radius)
            if near is not None:
                rows = rows[near]
                operator = self.solver.prepare(step + 1, members.subset(near), kernel)
        restrict, is_member = partial(np.take, indices=rows, axis=0), nesting.first_levels <= step
        return LevelSystem(step, operator, samples, restrict, 0.0, count, halo, is_member)

    def _smoothing(
        self, samples: Samples, nesting: Nesting, step: int, scales: LengthScales
    ) -> LevelSystem | None:
        rows, spacing = nesting.members(step), nesting.spacings[step]
        members, averaging = samples.sites.subset(rows), scales.averaging(self.smoothing)
        means = CellMeans(members, spacing, samples.sites)
        ridge = self.smoothing * scales.nugget_per_smoothing(spacing) / means.counts
        if not reduce_max(samples.comm, (ridge < _MAX_USEFUL_NUGGET).any()):
            return None
        share = 1.0 if averaging == 1 else members.size / samples.sites.size
        operator = self.solver.prepare(
            step + 1, members, scales.kernel_for(members, spacing, share)
        )

        def restrict(at_sites: Floats) -> Floats:
            return averaging * means(at_sites) + (1 - averaging) * at_sites[rows]

        size, halo, is_member = members.size, operator.sources.halo, nesting.first_levels <= step
        return LevelSystem(step, operator, samples, restrict, ridge, size, halo, is_member, True)
