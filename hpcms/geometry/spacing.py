"""The fill distance, the separation radius and nearest-neighbour distances.

All functions are collective.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from .._native import nearest, pairs
from ..arrays import Floats, Mask
from ..parallel import reduce_max, reduce_min
from .cluster_tree import ClusterTree
from .halo import Halo


def neighbour_distances(tree: ClusterTree) -> Floats:
    """Return the distance from each owned point to its nearest neighbour on any rank."""
    _, distances = nearest.nearest(tree.points, tree.local, inf, True)
    halo = Halo(tree, distances)
    _, to_ghosts = nearest.nearest(halo.ghosts.points, tree.local, inf, False)
    halo.scatter_reverse(np.minimum, distances, to_ghosts)
    return distances


def is_within(tree: ClusterTree, points: Floats, distance: float) -> Mask:
    """Mark those of the given points that lie within `distance` of a point of the tree."""
    is_near = nearest.nearest(points, tree.local, distance, False)[0] >= 0
    undecided = np.flatnonzero(~is_near)
    plan = tree.partition.halo_exchange(points[undecided], distance)
    found, _ = nearest.nearest(plan.forward(points[undecided]), tree.local, distance, False)
    is_near[undecided[plan.rows[plan.backward(found >= 0)]]] = True
    return is_near


def fill_distance(centres: Halo, sites: ClusterTree, is_centre: Mask | None = None) -> float:
    """Return the fill distance h = max_x min_j |x - x_j| of the centres x_j, over the sites x.

    The centres and the sites must share a partition. `is_centre` may mark the sites that are
    centres themselves, which are then skipped.
    """
    if centres.tree is sites:
        return 0.0
    comm, marks = sites.comm, np.zeros(len(sites.local), bool) if is_centre is None else is_centre
    return _with_growing_halo(
        centres,
        lambda halo: reduce_max(comm, nearest.largest_distance(sites.local, marks, halo.points)),
    )


def separation_radius(centres: Halo) -> float:
    """Return the separation radius q = ½ min |x_i - x_j|, which is infinite for a single point."""
    comm, owned = centres.tree.comm, centres.tree.local
    # Any few consecutive points are close in space, and give a bound that prunes the search.
    steps = np.linalg.norm(np.diff(owned.points[:64], axis=0), axis=1)
    bound = reduce_min(comm, steps.min(initial=inf))
    return 0.5 * _with_growing_halo(
        centres, lambda halo: reduce_min(comm, pairs.smallest_distance(owned, halo.points, bound))
    )


def _with_growing_halo(halo: Halo, measure: Callable[[Halo], float]) -> float:
    """Return the distance that `measure` finds once the halo is wide enough to make it exact.

    A distance that exceeds the halo's radius is only an upper bound, and may be infinite. So the
    radius grows at most eightfold at a time, which trades further exchanges against needless
    ghosts.
    """
    distance, radius = measure(halo), float(halo.radius)
    while distance > radius and radius < 2 * halo.tree.partition.diameter:
        radius = min(distance, 8 * radius)
        distance = measure(Halo(halo.tree, radius))
    return distance
