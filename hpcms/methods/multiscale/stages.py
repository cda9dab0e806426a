"""The block rows of the multiscale system: where each level lives, and what it fits."""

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
from .level_solver import LevelSolver
from .operators import Level
from .scales import Scales
from .smoothing import CellMeans

# With fewer unresolved points than this part of a level, it lives only around them; but not
# before the rows have grown so short that its matrix falls into blocks.
_FEW = 0.15
_SHORT_ROW = 4.5
# A level whose ridge is everywhere above this would take up a negligible part of the residual.
_SILENCING_RIDGE = 1e3


@dataclass(frozen=True, eq=False)
class Stage:
    """One level's equation, (A + diag(ridge)) c = restrict(the residual at `samples`).

    Attributes:
        step: its place among the nested or the given sets, of which a fit may pass over some.
        count: how many points have something to fit. It sets the bound on the residual.
        members, is_member: its set, of which the centres may be only a part.
        is_averaging: whether `restrict` does more than pick the centres' rows.
    """

    step: int
    level: Level
    samples: Samples
    restrict: Callable[[Floats], Floats]
    ridge: float | Floats
    count: int
    members: Halo
    is_member: Mask | None = None
    is_averaging: bool = False

    @property
    def centres(self) -> ClusterTree:
        return self.level.sources.centres


@dataclass(frozen=True, eq=False)
class Stages:
    """Makes them one at a time, from the step `first` on. All methods are collective."""

    solver: LevelSolver
    smoothing: float
    first: int = 0

    def given(self, levels: Sequence[tuple[Samples, Kernel]]) -> Iterator[Stage]:
        """The caller's own levels, which must share one partition."""
        for step, (samples, kernel) in list(enumerate(levels))[self.first :]:
            level, size = self.solver.prepare(samples.sites, kernel), samples.sites.size
            yield Stage(step, level, samples, np.asarray, self.smoothing, size, level.sources.halo)

    def nested(
        self,
        samples: Samples,
        nesting: Nesting,
        scales: Scales,
        unresolved: Callable[[Indices], Indices],
    ) -> Iterator[Stage]:
        """Subsets of the sites. `unresolved` picks those of a set's new rows that need a fit."""
        for step in range(self.first, len(nesting.sizes)):
            if self.smoothing:
                if not (stage := self._smoothing(samples, nesting, step, scales)):
                    return
            else:
                seeds = unresolved(np.flatnonzero(nesting.first_levels == step))
                if not (stage := self._interpolating(samples, nesting, step, scales, seeds)):
                    continue
            yield stage

    def _interpolating(
        self, samples: Samples, nesting: Nesting, step: int, scales: Scales, seeds: Indices
    ) -> Stage | None:
        if not (count := reduce_sum(samples.comm, len(seeds))):
            return None
        rows = nesting.members(step)
        members = samples.sites.subset(rows)
        kernel = scales.kernel_for(
            members, nesting.spacings[step], members.size / samples.sites.size
        )
        level = self.solver.prepare(members, kernel)
        halo, radius = level.sources.halo, level.sources.radius
        if count < _FEW * members.size and level.row_length < _SHORT_ROW:
            # Blocks without an unresolved point solve to zero.
            near = connected_to(members, np.searchsorted(rows, seeds), radius)
            if near is not None:
                rows, level = rows[near], self.solver.prepare(members.subset(near), kernel)
        restrict = partial(np.take, indices=rows, axis=0)
        return Stage(step, level, samples, restrict, 0.0, count, halo, nesting.first_levels <= step)

    def _smoothing(
        self, samples: Samples, nesting: Nesting, step: int, scales: Scales
    ) -> Stage | None:
        rows, spacing = nesting.members(step), nesting.spacings[step]
        members, averaging = samples.sites.subset(rows), scales.averaging(self.smoothing)
        means = CellMeans(members, spacing, samples.sites)
        ridge = self.smoothing * scales.penalty(spacing) / means.counts
        if not reduce_max(samples.comm, (ridge < _SILENCING_RIDGE).any()):
            return None
        share = 1.0 if averaging == 1 else members.size / samples.sites.size
        level = self.solver.prepare(members, scales.kernel_for(members, spacing, share))

        def restrict(at_sites: Floats) -> Floats:
            return averaging * means(at_sites) + (1 - averaging) * at_sites[rows]

        halo, is_member = level.sources.halo, nesting.first_levels <= step
        return Stage(step, level, samples, restrict, ridge, members.size, halo, is_member, True)
