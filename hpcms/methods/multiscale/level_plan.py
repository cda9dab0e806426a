"""The levels of a default fit to rough data: each one's kernel and support, and what it fits.

Kriging is the ideal. Levels that all had the field's own covariance as their kernel would add up to
it. So each level takes the kernel that suits the data at its spacing, as wide as is cheap.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import ClusterTree, Nesting
from ...geometry.crowding import radius_holding
from ...kernels import Kernel
from ...kernels.families import CuspedWendland
from ..samples import Samples
from ..solver.cell_means import CellMeans
from ..solver.length_scales import WIDEST, LengthScales
from ..solver.level_systems import LevelSystem, SystemBuilder, Unresolved
from .tuning import ROUGH, SMOOTH

# With this cusp and a support of 8h, the linear and the cubic term of the kernel are equal at 1.2h.
# So at the level's spacing it lies midway between r and r³, as the thin-plate spline r² log r does.
BETWEEN = CuspedWendland(cusp=0.1)
KERNELS = (ROUGH, BETWEEN, SMOOTH)

NOISY_OCTAVES = 2  # cells this many levels before the half level hold about ten sites
_NOISY_RIDGE = 2.0


@dataclass(frozen=True)
class Widening:
    """A support may grow to `overlap` spacings, while the mean row keeps within `entries`."""

    overlap: float
    entries: int


# For each kernel: before the half level, and from it on.
_WIDENINGS = {
    ROUGH: (Widening(6, 64), Widening(8, 30)),
    BETWEEN: (Widening(8, 120), Widening(8, 60)),
    SMOOTH: (Widening(8, 120), Widening(8, 60)),
}


def half_level(nesting: Nesting) -> int:
    """Return the first level with half of the sites, not counting near duplicates."""
    return int(np.searchsorted(nesting.sizes, nesting.sizes[nesting.last_without_twins()] / 2))


@dataclass(frozen=True)
class PlannedScales(LengthScales):
    """The rule for levels that each have a kernel of their own, which `kernels` lists by spacing."""

    kernels: Mapping[float, Kernel]

    def kernel_for(self, centres: ClusterTree, spacing: float, share: float = 1.0) -> Kernel:
        kernel = self.kernels[spacing]
        usual = LengthScales.kernel_for(replace(self, kernel=kernel), centres, spacing, share)
        widening = _WIDENINGS[kernel][spacing <= self.spacing]
        widest = min(widening.overlap * spacing, WIDEST * self.diameter)
        support = radius_holding(centres, widening.entries, widest)
        return kernel._at_scale(max(usual.length_scale, support))


@dataclass(frozen=True)
class LevelPlan:
    """What a column has chosen, as plain data.

    Attributes
    ----------
    kernels : list of int
        For each nested set, the place of its kernel in `KERNELS`.
    noise : float
        From 0 to 1, how far the differences between neighbouring sites are noise.
    """

    kernels: list[int]
    noise: float

    def main_kernel(self, nesting: Nesting) -> Kernel:
        """Return the kernel at the sites' own spacing."""
        return KERNELS[self.kernels[half_level(nesting)]]

    def systems(
        self,
        builder: SystemBuilder,
        samples: Samples,
        nesting: Nesting,
        scales: LengthScales,
        unresolved: Unresolved | None,
    ) -> Iterator[LevelSystem]:
        """Yield the levels' systems, as `SystemBuilder.nested` does. Collective.

        A level that interpolated a noisy site would spread its error over the whole support. Finer
        levels take that back near the sites, but not in gaps. So with noise, the levels before the
        half level fit local means.
        """
        kernels = {h: KERNELS[k] for h, k in zip(nesting.spacings, self.kernels, strict=True)}
        scales, half = PlannedScales(**vars(scales), kernels=kernels), half_level(nesting)

        def whole(step: int) -> LevelSystem:
            later = replace(builder, first=step)
            system = next(later.nested(samples, nesting, scales, lambda _, new: np.ones_like(new)))
            return replace(system, is_provisional=system.is_provisional and bool(unresolved))

        if self.noise and builder.first <= half:
            means = None
            for step in range(builder.first, half):
                is_fine = step > half - NOISY_OCTAVES
                if means is None or is_fine:
                    level = max(step, half - NOISY_OCTAVES)
                    means = LocalMeans(samples.sites, nesting, level, self.noise)
                restrict = partial(means.at, nesting.members(step))
                ridge = _NOISY_RIDGE * self.noise * scales.spacing / nesting.spacings[step]
                yield replace(whole(step), restrict=restrict, ridge=ridge, is_averaging=True)
            yield whole(half)  # its old members have not been interpolated yet
            builder = replace(builder, first=half + 1)
        yield from builder.nested(samples, nesting, scales, unresolved)


class LocalMeans:
    """The values at a level's members, drawn by `weight` to their cells' means. Collective."""

    def __init__(self, sites: ClusterTree, nesting: Nesting, level: int, weight: float) -> None:
        self._members, self._weight = nesting.members(level), weight
        self._means = CellMeans(sites.subset(self._members), nesting.spacings[level], sites)

    def at(self, rows: Indices, at_sites: Floats) -> Floats:
        """Return them at these rows of the sites, which must be members."""
        means = self._means(at_sites)[np.searchsorted(self._members, rows)]
        return self._weight * means + (1 - self._weight) * at_sites[rows]
