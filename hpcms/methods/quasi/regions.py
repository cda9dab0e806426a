"""The regions into which jumps divide the sites, such as grains or fault blocks.

No mean of a quasi-interpolant takes values from two regions. All functions are collective.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Floats, Indices, Mask, sum_by
from ...geometry import ClusterTree
from ...geometry.footprints import coarse_to_fine, nearest_earlier
from ...manifolds.base import Manifold
from ...parallel import Gather, collectively, reduce_max, reduce_min, reduce_sum, require_memory
from ..samples import Samples
from .jumps import Jumps
from .region_map import RegionMap
from .segmentation import Graph
from .site_weights import SiteWeights

_MOST_STRAY_SITES = 2  # a larger region is taken to be real
_POOR_STANDING = 0.25  # a stray value with less is only as wrong as its weight says
_BRIDGES = 4  # from each site to earlier ones, in the search for a way across gaps
_COPIES = 8  # the peak memory of the contraction, over that of its edges
_ALIKE = 1 / 3  # of the typical jump: the sites on two sides of a gap may then be of one region


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of this rank's sites.

    Attributes
    ----------
    labels : ndarray of int
        Each site's region.
    is_stray : ndarray of bool
        Whether a site's value has been overruled. The map leaves such a site out.
    count : int
        The number of regions on all ranks.
    jump : float
        The median jump between adjacent sites of different regions.
    """

    labels: Indices
    is_stray: Mask
    map: RegionMap
    count: int
    jump: float

    @classmethod
    def find(
        cls, samples: Samples, manifold: Manifold, least: float | None, drops_strays: bool
    ) -> "Regions | None":
        """Return the regions between the jumps, or None if there are no jumps.

        `least` is the size from which a step is a jump, or None to let the data decide.
        """
        if not (jumps := Jumps.find(samples, manifold, least)):
            return None
        sites = samples.sites
        labels = _segmented(samples, manifold, jumps, least)
        members = _Members(sites, labels)
        sizes, surrounded = members.totals(np.c_[np.ones(len(labels)), jumps.is_surrounded]).T
        is_stray = (surrounded == sizes) & drops_strays
        if weights := SiteWeights.of(samples):
            is_stray |= weights.standing < _POOR_STANDING
        is_stray &= sizes <= _MOST_STRAY_SITES
        if reduce_min(sites.comm, is_stray.all()):
            is_stray[:] = False
        means, kept = members.means(manifold, samples), np.flatnonzero(~is_stray)
        found = RegionMap.of(sites.subset(kept), labels[kept], means[kept])
        count = reduce_sum(sites.comm, np.count_nonzero((labels == sites.numbers) & ~is_stray))
        return cls(labels, is_stray, found, count, jumps.size)


class _Members:
    """Sums over the sites of each region. A rank sends one row for each region that it has."""

    def __init__(self, sites: ClusterTree, labels: Indices) -> None:
        distinct, self._places = np.unique(labels, return_inverse=True)
        self._count, self._plan = len(distinct), Gather(sites.comm, len(labels), distinct)

    def totals(self, rows: Floats) -> Floats:
        """Return for each site the sum of the rows of its region."""
        arrived = self._plan.scatter_reverse(sum_by(self._places, rows, self._count))
        return self.of_roots(sum_by(self._plan.asked, arrived, len(rows)))

    def of_roots(self, rows: Array) -> Array:
        """Return for each site the row of the site after which its region is numbered."""
        return self._plan(rows)[self._places]

    def means(self, manifold: Manifold, samples: Samples) -> Floats:
        """Return for each site its region's mean, by one step from the value at the root."""
        comm, values, weights = samples.comm, samples.values, samples.all_weights[:, None]
        roots = self.of_roots(values)
        with collectively(comm):
            rises = manifold.log(roots, values) if len(values) else np.empty((0, 0))
        rises = rises.reshape(len(values), reduce_max(comm, rises.shape[1]))
        sums = self.totals(np.c_[weights, weights * rises])
        with collectively(comm):
            return manifold.exp(roots, sums[:, 1:] / sums[:, :1]) if len(values) else roots


def _segmented(samples: Samples, manifold: Manifold, jumps: Jumps, least: float | None) -> Indices:
    """Return each site's region, which has the number of one of its sites."""
    sites = samples.sites
    columns = np.broadcast_arrays(sites.numbers[:, None], jumps.ends, jumps.is_link, jumps.is_cut)
    edges = np.stack(columns, axis=2).reshape(-1, 4)
    edges = edges.astype(np.int32) if sites.size * jumps.ends.shape[1] < 2**30 else edges
    what, advice = f"a division of {sites.size:,} sites into regions", "use more nodes, or no jumps"
    require_memory(sites.comm, _COPIES * edges.nbytes, what, advice)
    graph, labels = Graph.of(sites.comm, len(sites.local), edges).contracted()
    del edges
    islands = graph.looked_up(graph.without_cuts().contracted()[1], labels)
    if reduce_sum(sites.comm, np.count_nonzero(islands == sites.numbers)) == 1:
        return labels

    # Tracks and clusters are not adjacent, and yet a gap is no jump.
    earlier = nearest_earlier(sites, _BRIDGES, coarse_to_fine(sites))
    rows = np.arange(len(labels)).repeat(np.diff(earlier.starts))
    across = np.flatnonzero(earlier.of_members(islands) != islands[rows])
    rows, members = rows[across], earlier.members[across]
    values, ends = (earlier.halo.extend(own)[members] for own in (samples.values, labels))
    with collectively(sites.comm):
        steps = manifold.distance(samples.values[rows], values) if len(rows) else np.empty(0)
    is_alike = steps < (least or min(_ALIKE * jumps.size, manifold._certain_jump / 2))
    bridges = np.column_stack([labels[rows], ends, is_alike, np.zeros_like(ends)])
    return graph.looked_up(graph.plus(bridges[is_alike]).contracted()[1], labels)
