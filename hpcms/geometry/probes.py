"""Probes: points between the sites, typical of those at which a fit is queried.

All functions are collective.
"""

import numpy as np

from .._native.nearest import nearest
from ..arrays import Floats, scramble, sum_by
from .cluster_tree import ClusterTree
from .footprints import nearest_to

_NEIGHBOURS = 8  # as many as surround a node of a plane grid, so shifts are about one spacing
# The cloud's edge is found from this many sites. It is beyond the outermost of them by this part
# of their spread. With these, a rotated cube gets about the same error estimate as an upright one.
_EDGE_NEIGHBOURS, _EDGE_MARGIN = 16, 0.5


def probes_among(sites: ClusterTree, count: int) -> Floats:
    """Return this rank's share of up to `count` probes, which are the same on any number of ranks.

    A probe is a site plus a random shift, whose covariance is that of the offsets to the site's
    nearest neighbours. So probes fill the cells of a grid, but stay on a track or a surface. A
    probe that leaves the data, or their bounding box, is reflected back.
    """
    rows, owned = sites.sample(count), len(sites.local)
    origins, near = sites.points[rows], nearest_to(sites, sites.points[rows], _NEIGHBOURS + 1)
    owners = np.arange(len(rows)).repeat(np.diff(near.starts))
    numbers, is_ghost = (sites.first + near.members).astype(np.uint64), near.members >= owned
    numbers[is_ghost] = near.halo.scatter_forward(sites.numbers)[near.members[is_ghost] - owned]
    draws = scramble(scramble(sites.first + rows[owners]) ^ numbers) / 2.0**63 - 1  # variance 1/3
    offsets = near.halo.points.points[near.members] - origins[owners]
    shifts = sum_by(owners, draws[:, None] * offsets, len(rows)) * np.sqrt(3 / _NEIGHBOURS)
    lower, upper = sites.partition.bounds
    in_box = upper - np.abs(upper - lower - np.abs(origins + shifts - lower))
    return _reflected_at_edge(sites, in_box)


def distances_to(sites: ClusterTree, places: Floats) -> Floats:
    """Return the distance from each of this rank's `places` to the nearest site on any rank."""
    places = np.ascontiguousarray(places)
    _, distances = nearest(places, sites.local, np.inf, False)
    plan = sites.partition.halo_exchange(places, distances)
    _, remote = nearest(plan.forward(places), sites.local, np.inf, False)
    np.minimum.at(distances, plan.rows, plan.backward(remote))
    return distances


def _reflected_at_edge(sites: ClusterTree, probes: Floats) -> Floats:
    """Reflect the probes that lie beyond their nearest sites, as seen from those sites' mean."""
    near = nearest_to(sites, probes, count := min(_EDGE_NEIGHBOURS, sites.size))
    around = near.halo.points.points[near.members].reshape(len(probes), count, sites.local.dim)
    offsets = around - probes[:, None]
    inward = offsets.mean(axis=1)
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-300)
    depths = np.einsum("ijk,ik->ij", offsets, inward)
    excess = np.maximum(depths.min(axis=1) - _EDGE_MARGIN * depths.std(axis=1), 0)
    return probes + 2 * excess[:, None] * inward
