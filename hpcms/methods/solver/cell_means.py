"""The right-hand side of a smoothing level: means over the Voronoi cells of its centres."""

import numpy as np

from ..._native import nearest
from ...arrays import Floats, sum_by
from ...geometry import ClusterTree, Halo, Nesting
from ...geometry.nesting import spacing_ratio

_COMPARED_SITES = 32  # in a cell, at least; so it likely has a precise site, even if those are few


class CellMeans:
    """The means over the sites that are nearest to each centre. All calls are collective.

    A coarse level that took its centres' own values would pass their noise on to a wide area.
    The sites may have `weights`. `counts` holds their sum, or the number of sites, in each cell.
    """

    def __init__(
        self,
        centres: ClusterTree,
        spacing: float,
        sites: ClusterTree,
        weights: Floats | None = None,
    ) -> None:
        # Each finer level is within its spacing of the next, and the spacings shrink geometrically.
        self._halo = Halo(centres, spacing / (1 - 1 / spacing_ratio(sites.local.dim)))
        self._cells, _ = nearest.nearest(sites.points, self._halo.points, np.inf, False)
        self._weights = weights
        self.counts = self._sums(np.c_[np.ones(len(self._cells)) if weights is None else weights])[
            :, 0
        ]

    def __call__(self, at_sites: Floats) -> Floats:
        weighted = at_sites if self._weights is None else at_sites * self._weights[:, None]
        return self._sums(weighted) / self.counts[:, None]

    def at_sites(self, at_centres: Floats) -> Floats:
        """Return, for each site, the entry of its cell."""
        return self._halo.extend(at_centres)[self._cells]

    def _sums(self, at_sites: Floats) -> Floats:
        totals = sum_by(self._cells, at_sites, len(self._halo.points))
        owned, of_ghosts = np.split(totals, [len(self._halo.tree.local)])
        self._halo.scatter_reverse(np.add, owned, of_ghosts)
        return owned


def local_shares(sites: ClusterTree, nesting: Nesting, weights: Floats) -> Floats:
    """Return each site's weight over the mean weight around it. Collective.

    With these, an error is judged by the precise sites where there are any. Yet each region counts
    by its number of sites, so that a cluster of precise ones does not speak for all.
    """
    return weights / means_around(sites, nesting, weights)


def means_around(sites: ClusterTree, nesting: Nesting, numbers: Floats) -> Floats:
    """Return for each site the mean of the numbers at some tens of sites near it. Collective."""
    level = max(0, int(np.searchsorted(nesting.sizes, sites.size / _COMPARED_SITES, "right")) - 1)
    means = CellMeans(sites.subset(nesting.members(level)), nesting.spacings[level], sites)
    return means.at_sites(means(numbers[:, None])[:, 0])
