"""The vertex separators within one rank's points, which order its unknowns by nested dissection.

The cluster tree supplies the cuts. The unknowns descend it together, each towards its own cluster.
At a cut, one end of every entry that crosses stays behind, and these ends form the separator.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..._native.dissection import cover_cut, distinct_columns
from ...arrays import Array, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.hierarchy import NAME, Hierarchy
from ...parallel import Comm, Exchange, ownership_ranges

# Larger leaves mean fewer fronts and so fewer Python calls, but more zeros in the dense fronts.
_LEAF_POINTS = 600


@dataclass(frozen=True, eq=False)
class Bisection:
    """A binary tree over a rank's points, whose nodes are numbered with children before parents.

    Attributes
    ----------
    ranges : ndarray of shape (nodes, 2)
        The range of local points in each node.
    children : ndarray of shape (nodes, 2)
        The two children of each node, or -1 for a leaf.
    """

    ranges: Indices
    children: Indices

    @classmethod
    def of(cls, tree: ClusterTree) -> "Bisection":
        """Split each range of points where its largest cluster is split. Collective."""
        split_sizes, nodes = _split_sizes(tree), []

        def add(begin: int, end: int) -> int:
            children = -1, -1
            if end - begin > _LEAF_POINTS and split_sizes[begin + 1 : end].any():
                middle = begin + 1 + int(split_sizes[begin + 1 : end].argmax())
                children = add(begin, middle), add(middle, end)
            nodes.append((begin, end, *children))
            return len(nodes) - 1

        add(0, len(tree.local))
        return cls(*np.hsplit(np.array(nodes, np.intp), 2))

    def __len__(self) -> int:
        return len(self.ranges)

    def separate(self, comm: Comm, half: csr_matrix, spans: Indices) -> Array:
        """Return the node of each own unknown, so that no entry joins two branches. Collective.

        `spans` has the range of points in each unknown's cluster. An unknown that other ranks' rows
        touch stays at the root.
        """
        edges = ownership_ranges(comm, len(spans))
        nodes = np.full(len(spans), len(self) - 1, np.int32)
        is_moving = ~_touched_by_others(comm, half, edges)
        while is_moving.any():
            children = self.children[nodes]
            middles = self.ranges[children[:, 0], 1]
            is_left, is_right = spans[:, 1] <= middles, spans[:, 0] >= middles
            is_moving &= (children[:, 0] >= 0) & (is_left | is_right)
            below = np.where(is_moving, np.where(is_left, *children.T), -1).astype(np.int32)
            is_moving &= ~cover_cut(half.indptr, half.indices, edges[comm.rank], below)
            nodes[is_moving] = below[is_moving]
        return nodes


def _split_sizes(tree: ClusterTree) -> Indices:
    """Return, for each local point, the size of the cluster split just before it. Collective."""
    hierarchy = Hierarchy.over(tree, _LEAF_POINTS)
    splits = (hierarchy.nodes[:, NAME] + 1) // 2 - tree.first  # an inner name is 2 split - 1
    is_here = hierarchy.is_inner & (splits > 0) & (splits < len(tree.local))
    sizes = np.zeros(len(tree.local), np.intp)
    sizes[splits[is_here]] = hierarchy.counts[is_here]
    return sizes


def _touched_by_others(comm: Comm, half: csr_matrix, edges: Indices) -> Mask:
    """Tell which own unknowns are columns of other ranks' rows. Collective."""
    everything = np.array([0], np.intp), np.array([half.nnz], np.intp)
    columns = distinct_columns(half.indices, *everything, half.shape[1])
    owners = np.digitize(columns, edges[1:])
    foreign = np.flatnonzero(owners != comm.rank)
    is_touched = np.zeros(half.shape[0], bool)
    is_touched[Exchange(comm, owners[foreign], foreign).forward(columns) - edges[comm.rank]] = True
    return is_touched
