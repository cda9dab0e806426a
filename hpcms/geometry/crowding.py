"""How wide a ball may be before it holds too many points."""

import numpy as np

from ..arrays import scramble
from ..parallel import reduce_sum
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .patch import Patch

_SAMPLE = 256
_STEP = 2 ** (-1 / 16)


def radius_holding(tree: ClusterTree, count: int, largest: float) -> float:
    """A radius, up to `largest`, within which a point has about `count` others. Collective.

    The sample and the counts are the same on any number of ranks, and so is the radius.
    """
    if tree.size <= count:
        return largest
    numbers = np.unique(scramble(np.arange(_SAMPLE)) % np.uint64(tree.size)).astype(np.intp)
    rows = numbers[(numbers >= tree.first) & (numbers < tree.first + len(tree.local))] - tree.first
    sample = BoxTree.of_single_points(Patch(tree.subset(rows), largest).points.points)

    def is_crowded(steps: int) -> bool:
        found = sample.count_pairs(tree.local, largest * _STEP**steps)
        return reduce_sum(tree.comm, found) > count * len(numbers)

    if not is_crowded(0):
        return largest
    crowded, free = 0, 16
    while is_crowded(free):
        crowded, free = free, 2 * free
    while free - crowded > 1:
        middle = (crowded + free) // 2
        crowded, free = (middle, free) if is_crowded(middle) else (crowded, middle)
    return largest * _STEP**free
