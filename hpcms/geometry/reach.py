"""The points that a chain of short steps connects to a few given ones."""

import numpy as np

from ..arrays import Indices
from .cluster_tree import ClusterTree
from .patch import Patch


def connected_to(tree: ClusterTree, seeds: Indices, step: float, most_steps: int) -> Indices | None:
    """The owned rows that steps shorter than `step` lead to from any rank's seeds. Collective.

    Returns None if there are still new points after `most_steps`.
    """
    reached = np.zeros(len(tree.local), bool)
    front = seeds
    for _ in range(most_steps):
        reached[front] = True
        front_tree = tree.subset(front)
        if not front_tree.size:
            return np.flatnonzero(reached)
        met = Patch(front_tree, step).points.pairs(tree.local, step).columns
        front = np.unique(met[~reached[met]])
    return None
