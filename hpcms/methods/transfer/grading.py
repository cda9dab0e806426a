"""Thinned sites for graded meshes, and the test whether a target is far from the source.

Beside a fine region, all nearest sites of a target lie in that region, and a fit would extrapolate
from them. Thinning the sites to the target's distance leaves the coarse ones around it as they are.
"""

from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.footprints import Footprints, nearest_in_levels, nearest_to
from ...geometry.nesting import Nesting, nest
from ...geometry.spacing import neighbour_distances
from ...parallel import reduce_max

_SURROUNDINGS = 8, 30, 70  # the sites within about three spacings, for one to three or more axes
_FAR = 1.5  # radii of the surroundings of the nearest site: four or five spacings
_CELL_REACH = 3  # times a site's distance to its neighbour; its cells may be oblong or uneven


class Grading:
    """The sites of a mesh that spreads along `tangents` axes. The methods are collective."""

    def __init__(self, tree: ClusterTree, tangents: int) -> None:
        self._tree, self._tangents = tree, tangents
        self._count = min(_SURROUNDINGS[min(tangents, 3) - 1], tree.size)

    def levels_for(self, spacings: Floats, size: int) -> tuple[Indices, Mask]:
        """Return the coarsest levels within the spacings that have `size` sites.

        Also mark those that leave any site out.
        """
        nesting = self._nesting
        coarsest = min(int(np.searchsorted(nesting.sizes, size)), len(nesting.sizes) - 1)
        levels = np.maximum(coarsest, np.searchsorted(-np.array(nesting.spacings), -spacings))
        return np.minimum(levels, len(nesting.sizes) - 1), levels < len(nesting.sizes) - 1

    def nearest(self, targets: Floats, size: int, levels: Indices) -> Footprints:
        return nearest_in_levels(self._tree, targets, size, self._nesting, levels)

    def are_beyond(self, targets: Floats, nearest: Floats) -> Mask:
        """Mark the targets that are several spacings away from their `nearest` sites."""
        around = nearest_to(self._tree, nearest, self._count).offsets()
        radii = np.linalg.norm(around, axis=1).reshape(-1, self._count).max(axis=1)
        return np.linalg.norm(targets - nearest, axis=1) > _FAR * radii

    def are_in_coarse_cells(self, targets: Floats, distances: Floats) -> Mask:
        """Mark the targets that lie in the cells of several sites, however far away those are.

        The search begins with the sites thinned to the `distances` from the nearest ones.
        """
        is_inside, rows = np.zeros(len(targets), bool), np.arange(len(targets))
        while reduce_max(self._tree.comm, len(rows)):
            levels, _ = self.levels_for(distances[rows], self._count)
            near = self.nearest(targets[rows], self._count, levels)
            cells = near.of_members(self._neighbour_distances)
            covers = np.linalg.norm(near.offsets(), axis=1) < _CELL_REACH * cells
            is_inside[rows] = covers.reshape(-1, self._count).sum(axis=1) > self._tangents
            coarsest, _ = self.levels_for(np.array([np.inf]), self._count)
            rows, distances = rows[~is_inside[rows] & (levels > coarsest)], 4 * distances
        return is_inside

    @cached_property
    def _nesting(self) -> Nesting:
        return nest(self._tree)

    @cached_property
    def _neighbour_distances(self) -> Floats:
        return neighbour_distances(self._tree)
