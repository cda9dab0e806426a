"""A rank's points together with the nearby points of other ranks."""

from functools import cached_property

import numpy as np

from ..arrays import Array, Floats
from ..parallel import Exchange
from .box_tree import BoxTree
from .cluster_tree import ClusterTree


class Halo:
    """All points within `radius` of this rank's cells: its own first, then the ghosts.

    The constructor and the methods are collective. An `exchange`, if given, says which points
    are copied where.

    Attributes:
        ghosts: the copies of other ranks' points.
    """

    def __init__(
        self, tree: ClusterTree, radius: float | Floats, exchange: Exchange | None = None
    ) -> None:
        self.tree = tree
        self.radius = radius
        self._exchange = exchange or tree.partition.halo_exchange(tree.points, radius)
        self.ghosts, self._ghost_order = BoxTree.build(self._exchange.forward(tree.points))

    @cached_property
    def points(self) -> BoxTree:
        """The owned points and the ghosts together."""
        return self.tree.local.joined(self.ghosts)

    def scatter_forward(self, owned: Array) -> Array:
        """The ghosts' rows of an array that has a row for each owned point."""
        return self._exchange.forward(owned).take(self._ghost_order, axis=0)

    def extend(self, owned: Array) -> Array:
        """The array, with the ghosts' rows after it."""
        return np.concatenate([owned, self.scatter_forward(owned)])

    def scatter_reverse(self, operation: np.ufunc, owned: Array, of_ghosts: Array) -> None:
        """Fold the ghosts' rows into those of their owners, in place."""
        arrived = np.empty_like(of_ghosts)
        arrived[self._ghost_order] = of_ghosts
        operation.at(owned, self._exchange.rows, self._exchange.backward(arrived))
