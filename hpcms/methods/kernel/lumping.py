"""Lumping of dense, noisy sites onto the few that the data resolve. All functions are collective.

Where the noise far exceeds what the field varies between neighbours, a site's nearest neighbours
tell little of it. But its cluster then acts as one measurement with the sum of their weights.
"""

import numpy as np

from ...arrays import Floats, Indices, sum_by
from ...geometry import ClusterTree, Nesting
from ...geometry.footprints import nearest_earlier, nearest_to, ordering_keys
from ...kernels import Kernel
from ...parallel import reduce_min, reduce_sum
from ..samples import Samples
from .conditioning import ConditioningSets, Layer
from .likelihood import NEIGHBOURS

_ROWS_PER_LEVEL = 40  # the variances are needed only to a factor of two
_LEAST_VARIANCE = 1e-12  # a smaller one is mostly rounding


def resolved_rows(
    sites: ClusterTree, nesting: Nesting, kernel: Kernel, ridges: Floats, least_ratio: float
) -> Indices:
    """Return the sites at which the field's innovation exceeds a part of their cells' noise.

    The innovation is what the coarser nested levels leave unknown of the field. A site's cell holds
    the finer sites that are nearest to it, and `ridges` has the sites' nuggets.
    """
    variances = _level_variances(sites, nesting, kernel)
    is_resolved = nesting.first_levels == 0
    rows, tree, precisions = np.arange(len(ridges)), sites, 1 / ridges[:, None]
    for level in range(len(variances) - 1, 0, -1):
        if variances[level] * reduce_min(sites.comm, precisions.min(initial=np.inf)) >= least_ratio:
            is_resolved[rows] = True
            break
        is_new = nesting.first_levels[rows] == level
        is_resolved[rows[is_new]] = variances[level] * precisions[is_new, 0] >= least_ratio
        tree, precisions = lumped(tree, kept := np.flatnonzero(~is_new), precisions)
        rows = rows[kept]
    return np.flatnonzero(is_resolved)


def lumped(sites: ClusterTree, kept: Indices, sums: Floats) -> tuple[ClusterTree, Floats]:
    """Return the kept sites, each with the sum of the rows of all sites that are nearest to it."""
    tree, is_dropped = sites.subset(kept), np.ones(len(sums), bool)
    is_dropped[kept] = False
    nearest = nearest_to(tree, sites.points[is_dropped], 1)
    totals = sum_by(nearest.members, sums[is_dropped], len(nearest.halo.points))
    owned, of_ghosts = np.split(totals, [len(kept)])
    nearest.halo.scatter_reverse(np.add, owned, of_ghosts)
    return tree, owned + sums[kept]


def cell_means(samples: Samples, rows: Indices) -> Samples:
    """Return the weighted means of the sites that are nearest to each of these, as new sites."""
    sites, corner = samples.sites, samples.sites.partition.bounds[0]
    table = np.c_[np.ones(len(samples.values)), sites.points - corner, samples.values]
    if samples.covariates is not None:
        table = np.c_[table, samples.covariates]
    _, sums = lumped(sites, rows, table * samples.all_weights[:, None])
    edges = np.cumsum([sites.local.dim, samples.values.shape[1]])
    offsets, values, covariates = np.hsplit(sums[:, 1:] / sums[:, :1], edges)
    regressors = None if samples.covariates is None else covariates
    return Samples.sorted(sites.comm, corner + offsets, values, sums[:, 0], regressors)


def lumped_layers(
    sites: ClusterTree, nesting: Nesting, rows: Indices, weights: Floats, table: Floats
) -> list[Layer]:
    """Return the nested levels of these rows, with the weights and the means of their cells."""
    corner, dim = sites.partition.bounds[0], sites.local.dim
    sums, layers = np.c_[np.ones(len(table)), sites.points - corner, table] * weights[:, None], []
    first_levels, count = nesting.first_levels.astype(np.intp), len(nesting.sizes)
    for level in range(count - 1, -1, -1):
        sites, sums = lumped(sites, rows, sums)
        first_levels = first_levels[rows]
        centroids, means = np.hsplit(sums[:, 1:] / sums[:, :1], [dim])
        layers.append(Layer(sites, corner + centroids, sums[:, 0], means, count - first_levels))
        rows = np.flatnonzero(first_levels < level)
    return layers


def _level_variances(sites: ClusterTree, nesting: Nesting, kernel: Kernel) -> Floats:
    """Return each level's typical variance of the field at a new site, given the earlier ones."""
    rows, _ = nesting.sample(sites, _ROWS_PER_LEVEL)
    footprints = nearest_earlier(sites, NEIGHBOURS, ordering_keys(sites, nesting), rows)
    ones = np.ones(len(sites.local))
    _, variances = ConditioningSets.of(footprints, ones, ones[:, None]).kriged(kernel, 0.0)
    terms = np.c_[np.log(np.maximum(variances, 1e-16)), np.ones(len(rows))]
    sums = reduce_sum(sites.comm, sum_by(nesting.first_levels[rows], terms, len(nesting.sizes)))
    # Rounding hides the order of the ranks' sums.
    typical = np.minimum.accumulate(np.exp((sums[:, 0] / np.maximum(sums[:, 1], 1)).round(1)))
    return np.where(typical > _LEAST_VARIANCE, typical, 0.0)
