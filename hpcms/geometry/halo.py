"""The halo: ghost copies of other ranks' nearby points, and scatters to and from them."""

from functools import cached_property

import numpy as np

from ..arrays import Array, Floats
from ..parallel import Exchange
from .box_tree import BoxTree
from .cluster_tree import ClusterTree


class Halo:
    """The points that a rank owns, followed by the ghost points within `radius` of its cells.

    `radius` is one distance, or one for each owned point. If an `exchange` is given, it decides
    instead which points are copied to which ranks. The constructor and the methods are collective.

    Attributes
    ----------
    ghosts : BoxTree
        The copies of other ranks' points.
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
        """The forest of the owned points followed by the ghost points."""
        return self.tree.local.joined(self.ghosts)

    def scatter_forward(self, owned: Array) -> Array:
        """Return the ghost points' rows of an array that has a row for each owned point."""
        return self._exchange.forward(owned).take(self._ghost_order, axis=0)

    def extend(self, owned: Array) -> Array:
        """Return the owned points' rows followed by the ghost points' rows."""
        return np.concatenate([owned, self.scatter_forward(owned)])

    def scatter_reverse(self, operation: np.ufunc, owned: Array, of_ghosts: Array) -> None:
        """Reduce the ghost points' rows into their owners' rows with `operation`, in place."""
        arrived = np.empty_like(of_ghosts)
        arrived[self._ghost_order] = of_ghosts
        operation.at(owned, self._exchange.rows, self._exchange.backward(arrived))
