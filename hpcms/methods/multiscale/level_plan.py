"""The levels of a default fit to rough data: each one's kernel and support, and what it fits.

Levels that all had the field's own covariance as their kernel would add up to the kriging
predictor, whichever sites the coarse ones have. So each level takes the kernel that suits the data
at its spacing, as wide as is cheap. `roughness` makes the choices.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import ClusterTree, Nesting
from ...geometry.crowding import radius_holding
from ...kernels import CuspedWendland, Kernel
from ..samples import Samples
from ..solver.cell_means import CellMeans
from ..solver.length_scales import WIDEST, LengthScales, usual_overlap
from ..solver.level_systems import LevelSystem, SystemBuilder, Unresolved
from .tuning import ROUGH, SMOOTH

# With this cusp and a support of 8h, the kernel's terms in r and in r³ are equal at 1.2h. So at the
# level's spacing it lies midway between them, as the thin-plate spline r² log r does.
BETWEEN = CuspedWendland(cusp=0.1)
KERNELS = (ROUGH, BETWEEN, SMOOTH)

# A support may grow to twice its usual size, which takes most of the way to kriging's error.
_MOST_WIDENING = 2
# It grows only while the rows stay short, since every level is summed at every site. On a coarse
# level that means 6h for the rough kernel in the plane, and 8h for the more peaked others.
_COARSE_ROWS: dict[Kernel, int] = {ROUGH: 64, BETWEEN: 120, SMOOTH: 120}
# The solves of levels with more than this share of the sites take most of the time. There only the
# rough kernel is widened, and only until its rows are as long as on an evenly filled level at 4h.
_COARSE_SHARE, _FINE_ROWS = 0.25, 32
_SMALL_MATRIX = 1_000_000  # up to this many entries, a level costs about as much as the choices

_MEAN_OCTAVES = 2  # a cell this far before the half level has about ten sites to average
# The nugget of a level, if it had the half level's spacing and the data only noise there. It falls
# in proportion to the spacing, as the variance of a Brownian surface's detail grows with it.
_NOISY_NUGGET = 2.0


def half_level(nesting: Nesting) -> int:
    """Return the first level with half of the sites, not counting near duplicates."""
    return int(np.searchsorted(nesting.sizes, nesting.sizes[nesting.last_without_twins()] / 2))


@dataclass(frozen=True)
class LevelPlan:
    """What a column of the values has chosen, as plain data.

    Attributes
    ----------
    kernels : list of int
        For each nested set, the place of its kernel in `KERNELS`.
    noise : float
        From 0 to 1, how far the differences between neighbouring sites count as noise.
    """

    kernels: list[int]
    noise: float

    def main_kernel(self, nesting: Nesting) -> Kernel:
        """Return the kernel at the sites' own spacing."""
        return KERNELS[self.kernels[half_level(nesting)]]

    def finest_widened(self, nesting: Nesting) -> float:
        """Return `PlannedScales.finest_widened`."""
        # Without noise, near duplicates have too little left to fit to be worth a wider support.
        return 0.0 if self.noise else nesting.spacings[nesting.last_without_twins()]

    def nugget(self, scales: LengthScales, spacing: float) -> float:
        """Return the nugget of a level before the half level."""
        return _NOISY_NUGGET * self.noise * scales.spacing / spacing

    def systems(
        self,
        builder: SystemBuilder,
        samples: Samples,
        nesting: Nesting,
        scales: LengthScales,
        unresolved: Unresolved | None,
    ) -> Iterator[LevelSystem]:
        """Yield the levels' systems, in place of `builder.nested`. Collective.

        A level that interpolated a noisy site would spread its error over the whole support. Finer
        levels take that back near the sites, but not in gaps. So with noise, the levels before the
        half level fit local means, with a nugget.
        """
        kernels = {h: KERNELS[k] for h, k in zip(nesting.spacings, self.kernels, strict=True)}
        finest = self.finest_widened(nesting)
        scales = PlannedScales(**vars(scales), kernels=kernels, finest_widened=finest)

        def whole(step: int) -> LevelSystem:
            system = on_all_members(builder, step, samples, nesting, scales)
            return system if unresolved else replace(system, is_provisional=False)

        if self.noise and builder.first <= (half := half_level(nesting)):
            means = None
            for step in range(builder.first, half):
                if means is None or step > means.level:
                    level = max(step, half - _MEAN_OCTAVES)
                    means = LocalMeans(samples.sites, nesting, level, self.noise)
                yield replace(
                    whole(step),
                    restrict=partial(means.at, nesting.members(step)),
                    ridge=self.nugget(scales, nesting.spacings[step]),
                    is_averaging=True,
                )
            del means
            yield whole(half)  # no level has interpolated its old members yet
            builder = replace(builder, first=half + 1)
        yield from builder.nested(samples, nesting, scales, unresolved)


def on_all_members(
    builder: SystemBuilder, step: int, samples: Samples, nesting: Nesting, scales: LengthScales
) -> LevelSystem:
    """Return the system that interpolates at all members of a nested set. Collective."""
    later = replace(builder, smoothing=0.0, first=step)
    return next(later.nested(samples, nesting, scales, lambda _, new: np.ones_like(new)))


@dataclass(frozen=True)
class PlannedScales(LengthScales):
    """The rule for levels that each have a kernel of their own, which `kernels` lists by spacing.

    Unless the fit is small, levels with a spacing below `finest_widened` keep the usual support.
    """

    kernels: Mapping[float, Kernel]
    finest_widened: float

    def kernel_for(self, centres: ClusterTree, spacing: float, share: float = 1.0) -> Kernel:
        kernel = self.kernels[spacing]
        usual = LengthScales.kernel_for(replace(self, kernel=kernel), centres, spacing, share)
        entries = _SMALL_MATRIX // self.size
        if share <= _COARSE_SHARE:
            entries = max(entries, _COARSE_ROWS[kernel])
        elif kernel == ROUGH and spacing >= self.finest_widened:
            entries = max(entries, _FINE_ROWS)
        if entries < _FINE_ROWS:
            return usual
        widest = min(_MOST_WIDENING * usual_overlap(kernel) * spacing, WIDEST * self.diameter)
        support = radius_holding(centres, entries, widest)
        return kernel._at_scale(max(usual.length_scale, support))


class LocalMeans:
    """The values at a level's members, drawn by `pull` to their cells' means. Collective.

    Coarser levels use these small cells too. The mean of a large cell at the edge of a gap would
    tell of the sites far from it.
    """

    def __init__(
        self,
        sites: ClusterTree,
        nesting: Nesting,
        level: int,
        pull: float,
        weights: Floats | None = None,
    ) -> None:
        self.level, self._members, self._pull = level, nesting.members(level), pull
        self._means = CellMeans(
            sites.subset(self._members), nesting.spacings[level], sites, weights
        )

    def counts_at(self, rows: Indices) -> Floats:
        """Return the summed weight in the cells of these rows, which must be members."""
        return self._means.counts[np.searchsorted(self._members, rows)]

    def at(self, rows: Indices, at_sites: Floats) -> Floats:
        """Return them at these rows of the sites, which must be members."""
        means = self._means(at_sites).take(np.searchsorted(self._members, rows), axis=0)
        return means + (1 - self._pull) * (at_sites[rows] - means)
