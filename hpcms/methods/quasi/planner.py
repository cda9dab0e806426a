"""The choice of each level's centres, support radius and weighting.

As in Section 4 of Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of
scattered scalar- and manifold-valued functions", the spacing shrinks by a fixed ratio μ from
level to level, and the support is a fixed multiple of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb

import numpy as np

from ...arrays import Indices, Mask
from ...geometry import BoxTree, ClusterTree, Halo, nest
from ...geometry.crowding import radius_holding
from ...kernels import Kernel
from ...parallel import allgather_rows, reduce_sum
from ..samples import Samples
from .level import FLATNESS, MAX_MONOMIALS, Weighting
from .neighbours import WIDEST, covering_radius, covering_spacing, weights_at, widest_support

_OVERLAPS = (4.0, 4.0, 5.0, 6.0)  # support over spacing by degree: more monomials need more sites
# A first or single level needs large weights to extrapolate at the boundary of the data. Later
# levels have only small residuals to fit, and must not magnify them.
_WIDE_GROWTH, _MILD_GROWTH = 12.0, 6.0
_SAMPLE = 256  # points for a mean sum of weights or a cloud's widths, which need only be rough
_FEW = 0.02  # once a smaller fraction of the sites is left, pruning the others saves work


@dataclass(frozen=True, eq=False)
class QuasiLevelPlan:
    """The centres, kernel and weighting of a level that is yet to be fitted.

    Attributes
    ----------
    centres : Samples
        The points, with their values, at which the level averages residuals.
    rows : ndarray or None
        The centres' rows among the sites, if they are sites.
    members, is_member : Halo, ndarray or None
        The level's nested subset of the sites, if the centres are only a part of it.
    is_given : bool
        Whether the level is the caller's or a single one, so that its degree must be kept.
    """

    centres: Samples
    kernel: Kernel
    weighting: Weighting
    rows: Indices | None = None
    members: Halo | None = None
    is_member: Mask | None = None
    is_given: bool = False


@dataclass(frozen=True)
class QuasiLevelPlanner:
    """Plans the levels for the settings of a `QuasiInterpolator`. The methods are collective."""

    samples: Samples
    kernel: Kernel
    degree: int
    overlap: float | None

    def __post_init__(self) -> None:
        if self._monomials > MAX_MONOMIALS:
            raise ValueError(
                f"degree {self.degree} has {self._monomials:,} monomials in this dimension, and "
                f"the limit is {MAX_MONOMIALS}: lower the degree"
            )

    def given(self, level: Samples, support: float) -> QuasiLevelPlan:
        """Plan a level with given centres and support radius."""
        rows = np.arange(len(level.values)) if level is self.samples else None
        weighting = self._weighting(_WIDE_GROWTH)
        return QuasiLevelPlan(level, self.kernel._at_scale(support), weighting, rows, is_given=True)

    def single(self) -> QuasiLevelPlan:
        """Plan one level of all sites."""
        sites = self.samples.sites
        if self.overlap and sites.size > 1:
            return self.given(self.samples, self.overlap * covering_spacing(sites))
        count = max(20, 4 * self._monomials)  # overdetermines the fit, also at the boundary
        return self.given(self.samples, covering_radius(sites, count))

    def nested(self, ratio: float, axes: int | None = None) -> Iterator[QuasiLevelPlan]:
        """Plan levels on nested subsets of the sites, coarse to fine.

        The first level covers all data. Each later one has centres only around the sites that it
        adds. `axes` is the number of directions that the first polynomials use, if not all.
        """
        sites = self.samples.sites
        nesting = nest(sites, 1 / ratio)
        monomials = comb(axes + self.degree, self.degree) if axes else self._monomials
        fewest = min(max(8, 3 * monomials), sites.size)  # overdetermines the first fit
        first = next(level for level, size in enumerate(nesting.sizes) if size >= fewest)
        rows, kernel = nesting.members(first), self.kernel._at_scale(self._widest)
        weight_at_diameter = float(kernel(self._widest / WIDEST, sites.local.dim))
        weighting = self._weighting(_WIDE_GROWTH, weight_at_diameter)
        yield QuasiLevelPlan(self.samples.subset(rows), kernel, weighting, rows)

        # Once few sites remain to be added, only the sites near those can become centres.
        active, first_levels = sites, nesting.first_levels
        active_rows: Indices = np.arange(len(first_levels))
        for level in range(first + 1, len(nesting.sizes)):
            spacing = nesting.spacings[level]
            if _FEW * sites.size > sites.size - nesting.sizes[level - 1]:
                # This and all later spacings sum to about spacing / (1 - ratio).
                reach = spacing * max(self.overlap or _OVERLAPS[self.degree], 2 / (1 - ratio))
                later = active.subset(np.flatnonzero(first_levels >= level))
                kept = _near(active, later, self.kernel._at_scale(reach))
                active = active.subset(kept)
                active_rows, first_levels = active_rows[kept], first_levels[kept]
            rows = np.flatnonzero(first_levels <= level)
            members = active.subset(rows)
            kernel = self.kernel._at_scale(self._support(members, spacing))
            added = active.subset(np.flatnonzero(first_levels == level))
            rows = active_rows[rows[_near(members, added, kernel)]]
            centres, halo = self.samples.subset(rows), Halo(members, kernel.length_scale)
            weighting = self._weighting(_MILD_GROWTH, _full_weight(centres.sites, halo, kernel))
            is_member = nesting.first_levels <= level
            yield QuasiLevelPlan(centres, kernel, weighting, rows, halo, is_member)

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
        if members.local.dim > 2:  # the neighbours grow like overlap^d, so their count is capped
            return radius_holding(members, max(64, 5 * self._monomials), support)
        return support


def spanned_axes(sites: ClusterTree, flatness: float) -> int:
    """Count the cloud's principal axes that are wider than this part of the first. Collective."""
    sample = allgather_rows(sites.comm, sites.points[sites.sample(_SAMPLE)])
    widths = np.linalg.svd(sample - sample.mean(axis=0), compute_uv=False)
    return max(1, int(np.count_nonzero(widths > flatness * widths[0])))


def _near(tree: ClusterTree, seeds: ClusterTree, kernel: Kernel) -> Indices:
    """Return the tree's rows that lie within the kernel's support of a seed. Collective."""
    return np.flatnonzero(weights_at(tree.local, Halo(seeds, kernel.length_scale), kernel))


def _full_weight(centres: ClusterTree, members: Halo, kernel: Kernel) -> float:
    """Return the sum of kernel values below which a level fades out. Collective.

    It is a quarter of what the other members weigh at a typical centre, so that the level has its
    full effect among them. It is at most a centre's own weight of 1, and positive for isolated
    centres.
    """
    sample = BoxTree.of_single_points(centres.points[centres.sample(_SAMPLE)])
    weights = weights_at(sample, members, kernel)
    total, count = reduce_sum(centres.comm, [weights.sum(), len(sample)])
    return float(np.clip((total / count - 1) / 4, 1e-3, 1.0))
