"""The right-hand side of a smoothing level: means over the Voronoi cells of its centres."""

import numpy as np

from ..._native import nearest
from ...arrays import Floats, sum_by
from ...geometry import ClusterTree, Halo
from ...geometry.nesting import spacing_ratio


class CellMeans:
    """The means over the sites that are nearest to each centre. All calls are collective.

    A coarse level that took its centres' own values would pass their noise on to a wide area.
    `counts` holds the number of sites in each centre's cell.
    """

    def __init__(self, centres: ClusterTree, spacing: float, sites: ClusterTree) -> None:
        # Each finer level is within its spacing of the next, and the spacings shrink geometrically.
        self._halo = Halo(centres, spacing / (1 - 1 / spacing_ratio(sites.local.dim)))
        self._cells, _ = nearest.nearest(sites.points, self._halo.points, np.inf, False)
        self.counts = self._sums(np.ones((len(self._cells), 1)))[:, 0]

    def __call__(self, at_sites: Floats) -> Floats:
        return self._sums(at_sites) / self.counts[:, None]

    def _sums(self, at_sites: Floats) -> Floats:
        totals = sum_by(self._cells, at_sites, len(self._halo.points))
        owned, of_ghosts = np.split(totals, [len(self._halo.tree.local)])
        self._halo.scatter_reverse(np.add, owned, of_ghosts)
        return owned
