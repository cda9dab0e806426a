"""How far apart points lie. All functions are collective."""

from collections.abc import Callable
from math import inf

import numpy as np

from .._native import nearest, pairs
from ..arrays import Floats, Mask
from ..parallel import reduce_max, reduce_min
from .cluster_tree import ClusterTree
from .halo import Halo


def neighbour_distances(tree: ClusterTree) -> Floats:
    """The distance from each owned point to the nearest other point on any rank."""
    _, distances = nearest.nearest(tree.points, tree.local, inf, True)
    halo = Halo(tree, distances)
    _, to_ghosts = nearest.nearest(halo.ghosts.points, tree.local, inf, False)
    halo.scatter_reverse(np.minimum, distances, to_ghosts)
    return distances


def is_within(tree: ClusterTree, points: Floats, distance: float) -> Mask:
    """Which of any points have one of the tree's within the distance."""
    is_near = nearest.nearest(points, tree.local, distance, False)[0] >= 0
    doubtful = np.flatnonzero(~is_near)
    plan = tree.partition.halo_exchange(points[doubtful], distance)
    found, _ = nearest.nearest(plan.forward(points[doubtful]), tree.local, distance, False)
    is_near[doubtful[plan.rows[plan.backward(found >= 0)]]] = True
    return is_near


def fill_distance(centres: Halo, sites: ClusterTree, is_centre: Mask | None = None) -> float:
    """The largest distance from a site to its nearest centre. Both must share a partition."""
    if centres.tree is sites:
        return 0.0
    comm, marks = sites.comm, np.zeros(len(sites.local), bool) if is_centre is None else is_centre
    return _beyond_halo(
        centres,
        lambda halo: reduce_max(comm, nearest.largest_distance(sites.local, marks, halo.points)),
    )


def separation_radius(centres: Halo) -> float:
    """Half the smallest distance between two points; infinite for a single point."""
    comm, owned = centres.tree.comm, centres.tree.local
    steps = np.linalg.norm(np.diff(owned.points[:64], axis=0), axis=1)
    bound = reduce_min(comm, steps.min(initial=inf))
    return 0.5 * _beyond_halo(
        centres, lambda halo: reduce_min(comm, pairs.smallest_distance(owned, halo.points, bound))
    )


def _beyond_halo(halo: Halo, measure: Callable[[Halo], float]) -> float:
    """A distance longer than the halo is only an upper bound: widen the halo until it holds."""
    distance, radius = measure(halo), float(halo.radius)
    while distance > radius and radius < 2 * halo.tree.partition.diameter:
        radius = min(distance, 8 * radius)
        distance = measure(Halo(halo.tree, radius))
    return distance
