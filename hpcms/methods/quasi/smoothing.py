"""Denoising within regions, by one local polynomial fit at each site.

Coarse levels alone would not do, as they have no centres in a small region. The width and the
degree of the fit are those with the least leave-one-out error.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import BoxTree, Halo
from ...kernels import Wendland
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...parallel import allgather_rows, collectively
from ..samples import Samples
from ..weights import mean_weight
from .level import FLATNESS, QuasiLevel, Weighting
from .neighbours import covering_radius

_NEIGHBOURS = (6, 12, 24, 48, 96)  # in the support, for each dimension
_GROWTH = 4.0  # small weights, which do not magnify the noise at a region's edge
_SAMPLE = 2048
_NARROWEST_QUADRATIC = (_NEIGHBOURS[1], 2)


def smoothed(samples: Samples, manifold: Manifold, regions: Indices, is_karcher: bool) -> Samples:
    """Return the samples with the noise averaged out within each region. Collective.

    They are unchanged if a narrow quadratic predicts best, for then the noise is too small to tell.
    """
    sites, rows = samples.sites, samples.sites.sample(_SAMPLE)
    probes, errors = BoxTree.of_single_points(sites.points[rows]), {}
    for count in _NEIGHBOURS:
        level = _level(samples, manifold, regions, count)
        for degree in range(2 + (count >= _NARROWEST_QUADRATIC[0])):
            trial = replace(level.with_weighting(degree=degree), leaves_one_out=True)
            with collectively(sites.comm):
                misses = _misses(trial, probes, samples.values[rows], regions[rows])
            errors[count, degree] = allgather_rows(sites.comm, misses)
    table = np.array(list(errors.values()))
    if not (table := table[:, ~np.isnan(table).any(axis=0)]).size:
        return samples
    means = table.mean(axis=1)
    # Rounding hides that of the sums, which depends on the number of ranks.
    count, degree = list(errors)[(means / (means.max() or 1)).round(9).argmin()]
    if (count, degree) == _NARROWEST_QUADRATIC:
        return samples
    level = _level(samples, manifold, regions, count).with_weighting(degree=degree)
    values = samples.values.copy()
    with collectively(sites.comm):
        level.apply(sites.local, values, Averaging(is_karcher), regions)
    return samples.with_values(values)


def _level(samples: Samples, manifold: Manifold, regions: Indices, count: int) -> QuasiLevel:
    radius = covering_radius(samples.sites, count * samples.sites.local.dim)
    halo, factors = Halo(samples.sites, radius), None
    if (weights := samples.weights) is not None:
        factors = halo.extend(np.c_[weights / mean_weight(samples.comm, weights), 0 * weights + 1])
    terms = KernelSum.over(halo, Wendland(1, radius), samples.values)
    weighting = Weighting(0, _GROWTH, flatness=FLATNESS)
    return QuasiLevel(manifold, terms, weighting, True, False, factors, halo.extend(regions))


def _misses(level: QuasiLevel, probes: BoxTree, values: Floats, regions: Indices) -> Floats:
    """Return the distances from the level to the values, with NaN where it has no centre."""
    misses, averaging = np.full(len(values), np.nan), Averaging(is_karcher=False)
    for rows, stencils, shares, _ in level.stencils(probes, averaging, regions=regions):
        means = level.manifold._means(stencils, level.terms.coefficients, averaging)
        misses[rows] = np.where(shares > 0, level.manifold.distance(means, values[rows]), np.nan)
    return misses
