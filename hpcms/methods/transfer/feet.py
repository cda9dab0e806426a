"""The feet of the columns of sites that stand on a wall, found from the points alone."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_others, nearest_to
from ...geometry.spacing import neighbour_distances
from ...parallel import reduce_sum

IN_LINE = 6  # a site and its neighbours that must lie on one line to make a column
_STRAIGHT = 0.995  # the cosine of 6 degrees, by which they may deviate
_GROWING = 0.98  # from a wall the layers grow or stay equal, unlike from a column's outer end
_FEWEST_FEET = 10  # a stencil along a curve has so many
_SAGITTA = 0.1  # over its chord, which a wall that is resolved stays below within such a stencil
_SAMPLED_FEET = 1000  # as many as there are pilot targets


@dataclass(frozen=True, eq=False)
class Feet:
    """The feet in a tree. The methods are collective.

    Attributes
    ----------
    directions : ndarray, shape (n, d)
        The unit vector up each owned foot's column.
    first_layers, widths : ndarray
        The distances to the next site in that column, and to the nearest other foot.
    is_complete : ndarray of bool
        Whether all columns around it have feet too, which those of short cells do not.
    """

    tree: ClusterTree
    directions: Floats
    first_layers: Floats
    widths: Floats
    is_complete: Mask

    @classmethod
    def among(cls, sites: ClusterTree) -> "Feet | None":
        offsets, is_line = lines_at(sites, sites.points)
        directions = _unit(offsets[:, -1])
        heights = np.einsum("nkd,nd->nk", offsets[:, 1:], directions)
        is_growing = heights[:, 1] - heights[:, 0] > _GROWING * heights[:, 0]
        rows = np.flatnonzero(is_line & is_growing & (heights > 0).all(axis=1))
        tree = sites.subset(rows)
        if tree.size < _FEWEST_FEET:
            return None
        widths, is_complete = neighbour_distances(tree), _are_complete(tree, sites)
        return cls(tree, directions[rows], heights[rows, 0], widths, is_complete)

    def subset(self, rows: Indices) -> "Feet":
        per_foot = self.directions[rows], self.first_layers[rows], self.widths[rows]
        return Feet(self.tree.subset(rows), *per_foot, self.is_complete[rows])

    def points_on_wall(self) -> Floats | None:
        """Return some midpoints between neighbouring feet, or None if those form no wall.

        Uneven sites on a line have ends like feet too, but one behind the other.
        """
        if self.tree.size < _FEWEST_FEET:
            return None
        rows = self.tree.sample(_SAMPLED_FEET)
        pairs = nearest_others(self.tree, 1, rows)
        steps = pairs.offsets()
        is_beside = np.abs((_unit(steps) * self.directions[rows]).sum(axis=1)) < _STRAIGHT
        is_wall = reduce_sum(self.tree.comm, 2 * is_beside.sum() - len(rows)) > 0
        return pairs.targets + steps / 2 if is_wall else None


def _are_complete(feet: ClusterTree, sites: ClusterTree) -> Mask:
    """Mark the feet that have no other sites halfway to the feet around them."""
    count = min(_FEWEST_FEET * (sites.local.dim - 1), feet.size - 1)
    steps = nearest_others(feet, count).offsets()
    middles = feet.points.repeat(count, axis=0) + steps / 2
    to_foot, to_site = (
        np.linalg.norm(nearest_to(tree, middles, 1).offsets(), axis=1) for tree in (feet, sites)
    )
    is_clear = to_foot <= 2 * to_site + _SAGITTA * np.linalg.norm(steps, axis=1)
    return is_clear.reshape(-1, count).all(axis=1)


def lines_at(tree: ClusterTree, sites: Floats) -> tuple[Floats, Mask]:
    """Return the offsets of each site's neighbours by distance, and whether they form a line."""
    near = nearest_to(tree, sites, IN_LINE)
    offsets = near.offsets().reshape(len(sites), IN_LINE, tree.local.dim)
    distances = np.linalg.norm(offsets, axis=2)
    order = np.lexsort((near.of_members(tree.numbers).reshape(distances.shape), distances))
    offsets = np.take_along_axis(offsets, order[:, :, None], axis=1)
    heights = np.abs(np.einsum("nkd,nd->nk", offsets, _unit(offsets[:, -1])))
    return offsets, (heights >= _STRAIGHT * np.sort(distances, axis=1)).all(axis=1)


def _unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1)[:, None]
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)
