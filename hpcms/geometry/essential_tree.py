"""The part of a hierarchy that one rank needs: fine near its cells, and coarse far from them."""

import numpy as np

from ..arrays import Array, Floats, Indices, offsets_of
from .hierarchy import CHILDREN, NAME, Hierarchy, Ragged
from .partition import Partition


class EssentialTree:
    """The hierarchy's nodes, and after them copies of other ranks' nodes.

    A node has its children here if this rank's cells in `partition` come within its `reach` of its
    box. The constructor and the methods are collective.

    Attributes:
        nodes, boxes, points: as in `Hierarchy`. Children that are not here are -1.
    """

    def __init__(self, hierarchy: Hierarchy, partition: Partition, reach: Floats) -> None:
        self._owned = owned = np.flatnonzero(hierarchy.is_owned)
        inner = np.flatnonzero(hierarchy.is_inner)
        parents = np.full(len(hierarchy), hierarchy.root)
        parents[hierarchy.nodes[inner, CHILDREN]] = inner[:, None]
        lower, upper = hierarchy.boxes[parents[owned]].transpose(1, 0, 2)
        radii = (upper - lower).max(axis=1, initial=0.0) / 2 + reach[parents[owned]]
        # The margin covers the rounding of centres and distances.
        radii += 1e-9 * radii + 4 * np.spacing(np.abs(upper).max(axis=1, initial=0.0))
        radii[parents[owned] == hierarchy.root] = np.inf
        self._plan = partition.halo_exchange(lower + (upper - lower) / 2, radii)

        named = hierarchy.nodes.copy()
        named[inner, CHILDREN] = named[named[inner, CHILDREN], NAME]
        self.nodes = self.extend(named)
        valid = np.concatenate([owned, np.arange(len(named), len(self.nodes))])
        children = _find(self.nodes[:, CHILDREN], self.nodes[:, NAME], valid)
        self.nodes[:, CHILDREN] = np.where(children.min(axis=1, keepdims=True) < 0, -1, children)
        self.root = int(_find(named[-1:, NAME], self.nodes[:, NAME], valid)[0])
        self.boxes = self.extend(hierarchy.boxes)
        self.points = self.extend_ragged(hierarchy.points)

    def extend(self, rows: Array) -> Array:
        """An array with a row for each of the hierarchy's nodes, and then those of the copies."""
        return np.concatenate([rows, self._plan.forward(rows[self._owned])])

    def extend_ragged(self, runs: Ragged) -> Ragged:
        starts, lengths = runs.starts[self._owned], runs.lengths[self._owned]
        copies, lengths = self._plan.forward_runs(runs.values, starts, lengths)
        starts = np.concatenate([runs.starts, len(runs.values) + offsets_of(lengths)[:-1]])
        return Ragged(runs.values, starts, np.concatenate([runs.lengths, lengths]), copies)


def _find(wanted: Indices, names: Indices, among: Indices) -> Indices:
    """The node of each wanted name, or -1."""
    if not len(among):
        return np.full_like(wanted, -1)
    ordered = among[np.argsort(names[among])]
    found = ordered.take(np.searchsorted(names[ordered], wanted), mode="clip")
    return np.where(names[found] == wanted, found, -1)
