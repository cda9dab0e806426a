"""How wide a ball may be before it holds too many points."""

from math import log

from ..parallel import gather_everywhere, reduce_sum
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .halo import Halo

_SAMPLE, _SMALL_SAMPLE = 256, 32
_STEP = 2 ** (-1 / 16)


def mean_neighbours(tree: ClusterTree, radius: float) -> float:
    """About how many points lie within the radius of one. Collective."""
    sample = gather_everywhere(tree.comm, tree.points[tree.sample(_SMALL_SAMPLE)])
    found = BoxTree.of_single_points(sample).count_pairs(tree.local, radius)
    return reduce_sum(tree.comm, found) / len(sample)


def radius_holding(tree: ClusterTree, count: int, largest: float) -> float:
    """A radius, up to `largest`, within which a point has about `count` others. Collective.

    The sample and the counts are the same on any number of ranks, and so is the radius.
    """
    if tree.size <= count:
        return largest
    sampled = tree.subset(tree.sample(_SAMPLE))
    sample = BoxTree.of_single_points(Halo(sampled, largest).points.points)

    def is_crowded(steps: int) -> bool:
        found = sample.count_pairs(tree.local, largest * _STEP**steps)
        return reduce_sum(tree.comm, found) > count * sampled.size

    # Wide balls are costly to count, so the search starts where an even cloud would have it end.
    free = round(log(count / tree.size, _STEP) / tree.local.dim)
    crowded, stride = free, 8
    if is_crowded(free):
        while is_crowded(free := crowded + stride):
            crowded, stride = free, 2 * stride
    else:
        while not is_crowded(crowded := max(free - stride, 0)):
            if not crowded:
                return largest
            free, stride = crowded, 2 * stride
    while free - crowded > 1:
        middle = (crowded + free) // 2
        crowded, free = (middle, free) if is_crowded(middle) else (crowded, middle)
    return largest * _STEP**free
