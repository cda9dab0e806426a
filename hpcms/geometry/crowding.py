"""The mean number of neighbours within a radius, and the radius for a given number."""

from math import log

from ..parallel import allgather_rows, reduce_sum
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .halo import Halo

# Neighbours are counted at a sample of points, whose size trades the noise in the mean for time.
_SAMPLE, _SMALL_SAMPLE = 256, 32
_STEP = 2 ** (-1 / 16)  # the ratio of successive trial radii, which resolves a radius to 4 %


def mean_neighbours(tree: ClusterTree, radius: float, count: int = _SMALL_SAMPLE) -> float:
    """Estimate the mean number of points within `radius`, at `count` of them. Collective."""
    sample = allgather_rows(tree.comm, tree.points[tree.sample(count)])
    found = BoxTree.of_single_points(sample).count_pairs(tree.local, radius)
    return reduce_sum(tree.comm, found) / len(sample)


def radius_holding(tree: ClusterTree, count: int, largest: float) -> float:
    """Return a radius, up to `largest`, within which a point has about `count` others. Collective.

    The radius is bracketed with doubling strides, and then found by bisection. The sample and the
    counts are the same on any number of ranks, and so is the result.
    """
    if tree.size <= count:
        return largest
    sampled = tree.subset(tree.sample(_SAMPLE))
    sample = BoxTree.of_single_points(Halo(sampled, largest).points.points)

    def is_crowded(steps: int) -> bool:
        found = sample.count_pairs(tree.local, largest * _STEP**steps)
        return reduce_sum(tree.comm, found) > count * sampled.size

    # Counting in wide balls is costly, so the search starts at the answer for a uniform cloud.
    uncrowded = round(log(count / tree.size, _STEP) / tree.local.dim)
    crowded, stride = uncrowded, 8  # the first stride changes the radius by √2
    if is_crowded(uncrowded):
        while is_crowded(uncrowded := crowded + stride):
            crowded, stride = uncrowded, 2 * stride
    else:
        while not is_crowded(crowded := max(uncrowded - stride, 0)):
            if not crowded:
                return largest
            uncrowded, stride = crowded, 2 * stride
    while uncrowded - crowded > 1:
        middle = (crowded + uncrowded) // 2
        crowded, uncrowded = (middle, uncrowded) if is_crowded(middle) else (crowded, middle)
    return largest * _STEP**uncrowded
