"""The points that a chain of short steps connects to a few given ones."""

import numpy as np

from ..arrays import Indices
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .halo import Halo

_MOST_STEPS = 64


def connected_to(tree: ClusterTree, seeds: Indices, step: float) -> Indices | None:
    """The owned rows that steps shorter than `step` lead to from any rank's seeds. Collective.

    Gives up, with None, once they are half of all points or the chains grow long.
    """
    reached = np.zeros(len(tree.local), bool)
    front, total = seeds, 0
    for _ in range(_MOST_STEPS):
        reached[front] = True
        front_tree = tree.subset(front)
        if not front_tree.size:
            return np.flatnonzero(reached)
        if (total := total + front_tree.size) > tree.size / 2:
            break
        met = BoxTree.of_single_points(Halo(front_tree, step).points.points).pairs(tree.local, step)
        is_new = np.zeros_like(reached)
        is_new[met.columns] = True
        front = np.flatnonzero(is_new > reached)
    return None
