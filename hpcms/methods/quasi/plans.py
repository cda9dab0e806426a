"""The centres and the support of each level."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb

import numpy as np

from ...arrays import Indices
from ...geometry import BoxTree, ClusterTree, Halo, nest
from ...geometry.crowding import radius_holding
from ...kernels import Kernel
from ...parallel import reduce_sum
from ..samples import Samples
from .descent import Plan
from .level import FLATNESS, MOST_MONOMIALS, Weighting
from .neighbours import WIDEST, covering_radius, covering_spacing, weights_at, widest_support

_OVERLAPS = (4.0, 4.0, 5.0, 6.0)  # support over spacing, for each degree
# A level on its own has to extrapolate at the edge of the data. Later levels have only small
# residuals to fit, and must not magnify them.
_WIDE_GROWTH, _MILD_GROWTH = 12.0, 6.0
_SAMPLE = 256
_FEW = 0.02  # of the sites


@dataclass(frozen=True)
class Planner:
    """See `QuasiInterpolator` for the attributes. The methods are collective."""

    samples: Samples
    kernel: Kernel
    degree: int
    overlap: float | None

    def __post_init__(self) -> None:
        if self._monomials > MOST_MONOMIALS:
            raise ValueError(
                f"degree {self.degree} has {self._monomials:,} monomials in this dimension, and "
                f"the limit is {MOST_MONOMIALS}: lower the degree"
            )

    def given(self, level: Samples, support: float) -> Plan:
        rows = np.arange(len(level.values)) if level is self.samples else None
        weighting = self._weighting(_WIDE_GROWTH)
        return Plan(level, self.kernel._at_scale(support), weighting, rows, is_given=True)

    def single(self) -> Plan:
        sites = self.samples.sites
        if self.overlap and sites.size > 1:
            return self.given(self.samples, self.overlap * covering_spacing(sites))
        count = max(20, 4 * self._monomials)
        return self.given(self.samples, covering_radius(sites, count))

    def nested(self, ratio: float) -> Iterator[Plan]:
        """After a first level that covers all data, each lives only around its new sites."""
        sites = self.samples.sites
        nesting = nest(sites, 1 / ratio)
        fewest = min(max(8, 3 * self._monomials), sites.size)
        first = next(level for level, size in enumerate(nesting.sizes) if size >= fewest)
        rows, kernel = nesting.members(first), self.kernel._at_scale(self._widest)
        at_the_far_corner = float(kernel(self._widest / WIDEST, sites.local.dim))
        weighting = self._weighting(_WIDE_GROWTH, at_the_far_corner)
        yield Plan(self.samples.subset(rows), kernel, weighting, rows)

        # Once most sites are in, only those near the others matter.
        active, first_levels = sites, nesting.first_levels
        active_rows: Indices = np.arange(len(first_levels))
        for level in range(first + 1, len(nesting.sizes)):
            spacing = nesting.spacings[level]
            if _FEW * sites.size > sites.size - nesting.sizes[level - 1]:
                reach = spacing * max(self._overlap, 2 / (1 - ratio))
                later = active.subset(np.flatnonzero(first_levels >= level))
                kept = _near(active, later, self.kernel._at_scale(reach))
                active, active_rows, first_levels = (
                    active.subset(kept),
                    active_rows[kept],
                    first_levels[kept],
                )
            rows = np.flatnonzero(first_levels <= level)
            members = active.subset(rows)
            kernel = self.kernel._at_scale(self._support(members, spacing))
            newborn = active.subset(np.flatnonzero(first_levels == level))
            rows = active_rows[rows[_near(members, newborn, kernel)]]
            centres, halo = self.samples.subset(rows), Halo(members, kernel.length_scale)
            weighting = self._weighting(_MILD_GROWTH, _full_weight(centres.sites, halo, kernel))
            is_member = nesting.first_levels <= level
            yield Plan(centres, kernel, weighting, rows, members=halo, is_member=is_member)

    @property
    def _overlap(self) -> float:
        return self.overlap or _OVERLAPS[self.degree]

    @property
    def _monomials(self) -> int:
        return comb(self.samples.sites.local.dim + self.degree, self.degree)

    @property
    def _widest(self) -> float:
        return widest_support(self.samples.sites)

    def _weighting(self, growth: float, full_weight: float = 0.0) -> Weighting:
        return Weighting(self.degree, growth, full_weight, FLATNESS if self.degree else 0.0)

    def _support(self, members: ClusterTree, spacing: float) -> float:
        if self.overlap:
            return self.overlap * spacing
        support = min(_OVERLAPS[self.degree] * spacing, self._widest)
        if members.local.dim > 2:
            return radius_holding(members, max(64, 5 * self._monomials), support)
        return support


def _near(tree: ClusterTree, seeds: ClusterTree, kernel: Kernel) -> Indices:
    return np.flatnonzero(weights_at(tree.local, Halo(seeds, kernel.length_scale), kernel))


def _full_weight(centres: ClusterTree, members: Halo, kernel: Kernel) -> float:
    """A quarter of what the other members weigh at a typical centre, but no more than its own 1."""
    sample = BoxTree.of_single_points(centres.points[centres.sample(_SAMPLE)])
    total, count = reduce_sum(
        centres.comm, [weights_at(sample, members, kernel).sum(), len(sample)]
    )
    return float(np.clip((total / count - 1) / 4, 1e-3, 1.0))
