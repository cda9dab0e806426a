"""Places between the sites, at which a user might query a fit. All functions are collective."""

import numpy as np

from ..arrays import Floats, scramble, sum_by
from .cluster_tree import ClusterTree
from .footprints import nearest_to

_NEIGHBOURS = 8


def probes_among(sites: ClusterTree, count: int) -> Floats:
    """This rank's share of up to `count` places, which are the same on any number of ranks.

    Each is a site that is shifted at random, with the covariance of its nearest neighbours. So
    probes fill the cells of a grid, but stay on a track or a surface, and in the data's box.
    """
    rows = sites.sample(count)
    origins, near = sites.points[rows], nearest_to(sites, sites.points[rows], _NEIGHBOURS + 1)
    owners = np.arange(len(rows)).repeat(np.diff(near.starts))
    names = near.halo.extend(sites.numbers)[near.members].astype(np.uint64)
    draws = scramble(scramble(sites.first + rows[owners]) ^ names) / 2.0**63 - 1
    offsets = near.halo.points.points[near.members] - origins[owners]
    shifts = sum_by(owners, draws[:, None] * offsets, len(rows)) * np.sqrt(3 / _NEIGHBOURS)
    lower, upper = sites.partition.bounds
    return upper - np.abs(upper - lower - np.abs(origins + shifts - lower))


def distances_to(sites: ClusterTree, places: Floats) -> Floats:
    """From each of this rank's places to the nearest site on any rank."""
    near = nearest_to(sites, places, 1)
    return np.linalg.norm(near.halo.points.points[near.members] - places, axis=1)
