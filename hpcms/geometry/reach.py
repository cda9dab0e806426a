"""Connected components of the fixed-radius neighbour graph, by breadth-first search."""

import numpy as np

from ..arrays import Indices
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .halo import Halo

_MOST_STEPS = 64  # bounds the cost of the search, each step of which is a halo exchange


def connected_to(
    tree: ClusterTree, seeds: Indices, step: float, most: float = 0.5
) -> Indices | None:
    """Return the owned rows that are connected to the `seeds` of any rank. Collective.

    Two points are adjacent if they are nearer than `step`. The result is None if the search reaches
    more than the share `most` of all points, or has not ended after `_MOST_STEPS` steps.
    """
    reached = np.zeros(len(tree.local), bool)
    front, total = seeds, 0
    for _ in range(_MOST_STEPS):
        reached[front] = True
        front_tree = tree.subset(front)
        if not front_tree.size:
            return np.flatnonzero(reached)
        if (total := total + front_tree.size) > most * tree.size:
            break
        nearby = BoxTree.of_single_points(Halo(front_tree, step).points.points)
        is_new = np.zeros_like(reached)
        is_new[nearby.pairs(tree.local, step).columns] = True
        front = np.flatnonzero(is_new > reached)
    return None
