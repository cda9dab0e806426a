"""The locally essential tree: the nodes of the cluster tree that one rank's traversals can visit.

It is fine near the rank's cells and coarse far from them. The idea is that of Warren and Salmon,
"Astrophysical N-body simulations using hierarchical tree data structures".
"""

import numpy as np

from ..arrays import Array, Floats, Indices, offsets_of
from .hierarchy import CHILDREN, NAME, Hierarchy, Ragged
from .partition import Partition


class EssentialTree:
    """The nodes of a `Hierarchy`, followed by ghost copies of other ranks' nodes.

    The children of node i are present if this rank's cells in `partition` come within `reach[i]` of
    the node's bounding box. The constructor and the methods are collective.

    Attributes
    ----------
    nodes, boxes, points : ndarray, ndarray, Ragged
        The tables of `Hierarchy`, with the ghosts appended. Children that are absent are -1.
    root : int
        The row of the root in those tables.
    """

    def __init__(self, hierarchy: Hierarchy, partition: Partition, reach: Floats) -> None:
        # All ranks have the top tree, so only the nodes of the branches are sent.
        self._owned = owned = np.arange(*hierarchy.branches)
        inner = np.flatnonzero(hierarchy.is_inner)
        parents = np.full(len(hierarchy), hierarchy.root)
        parents[hierarchy.nodes[inner, CHILDREN]] = inner[:, None]
        lower, upper = hierarchy.boxes[parents[owned]].transpose(1, 0, 2)
        radii = (upper - lower).max(axis=1, initial=0.0) / 2 + reach[parents[owned]]
        # The margin covers the rounding of centres and distances.
        radii += 1e-9 * radii + 4 * np.spacing(np.abs(upper).max(axis=1, initial=0.0))
        radii[parents[owned] == hierarchy.root] = np.inf
        self._plan = partition.halo_exchange(lower + (upper - lower) / 2, radii)

        with_ids = hierarchy.nodes.copy()
        with_ids[inner, CHILDREN] = with_ids[with_ids[inner, CHILDREN], NAME]
        self.nodes = self.extend(with_ids)
        valid = np.concatenate([owned, np.arange(hierarchy.top_nodes[0], len(self.nodes))])
        children = _find(self.nodes[:, CHILDREN], self.nodes[:, NAME], valid)
        self.nodes[:, CHILDREN] = np.where(children.min(axis=1, keepdims=True) < 0, -1, children)
        self.root = int(_find(with_ids[-1:, NAME], self.nodes[:, NAME], valid)[0])
        self.boxes = self.extend(hierarchy.boxes)
        self.points = self.extend_ragged(hierarchy.points)

    def extend(self, rows: Array) -> Array:
        """Append the ghosts' rows to an array that has a row for each node of the hierarchy."""
        return np.concatenate([rows, self._plan.forward(rows[self._owned])])

    def extend_ragged(self, runs: Ragged) -> Ragged:
        """Append the ghosts' rows to a ragged array with a row for each node of the hierarchy."""
        starts, lengths = runs.starts[self._owned], runs.lengths[self._owned]
        copies, lengths = self._plan.forward_runs(runs.values, starts, lengths)
        starts = np.concatenate([runs.starts, len(runs.values) + offsets_of(lengths)[:-1]])
        return Ragged(runs.values, starts, np.concatenate([runs.lengths, lengths]), copies)


def _find(wanted: Indices, ids: Indices, among: Indices) -> Indices:
    """Return the node in `among` that has each of the `wanted` identifiers, or else -1."""
    if not len(among):
        return np.full_like(wanted, -1)
    ordered = among[np.argsort(ids[among])]
    found = ordered.take(np.searchsorted(ids[ordered], wanted), mode="clip")
    return np.where(ids[found] == wanted, found, -1)
