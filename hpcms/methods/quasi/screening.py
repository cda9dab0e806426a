"""A cheap test, on a sample, of whether the values may have jumps. All functions are collective."""

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble
from ...geometry.footprints import nearest_others
from ...manifolds.base import TINY, Manifold
from ...manifolds.euclidean import Euclidean
from ...parallel import allgather_rows, collectively, reduce_sum
from ..samples import Samples
from .jumps import LEAST_JUMP, Jumps, deviations_of, fewest_at_boundary, spread_of
from .rings import Neighbourhoods, lengths_of, ring_size

_MOST_DIMENSIONS = 3  # in more, nearly all sites lie at a boundary, and the data cannot tell
_PROBES = 32  # for each site across the data, so that a dozen lie at the shortest boundary
_SAMPLE = 1024  # sites for a quartile
# A plane misses a site beside a jump by a third of it. For the least clear jump in Gaussian noise,
# that is so many lower quartiles of the misses.
_QUARTILES = 9.0
_WINDOWS, _RINGS_IN_WINDOW = 64, 12  # around suspects; a verdict draws on some six rings' sites


def may_jump(samples: Samples, manifold: Manifold) -> Mask:
    """Screen each column of numbers, or the values on a manifold, for jumps.

    At a sample of the sites, a plane through the neighbours must miss enough values by far more
    than it misses the others. Rough fields pass that too, so the edges there are judged next.
    """
    sites, dim, is_real = samples.sites, samples.sites.local.dim, isinstance(manifold, Euclidean)
    width = samples.values.shape[1] if is_real else 1
    if dim > _MOST_DIMENSIONS or sites.size <= 4 * ring_size(dim):
        return np.zeros(width, bool)
    near = Neighbourhoods.of(sites, sites.sample(round(_PROBES * sites.size ** (1 / dim))), 1)
    values, misses = near.halo.extend(samples.values), np.empty((len(near.rows), width))
    with collectively(sites.comm):
        for part in near.chunks(values.shape[1]):
            weights = _plane_weights(near.offsets(part))
            at_site = np.einsum("nk,nkt->nt", weights, near.rises(part, manifold, values))
            if not is_real:
                own = values[near.rows[part]]
                at_site = manifold.distance(own, manifold.exp(own, at_site))[:, None]
            misses[part] = np.abs(at_site)
    spreads = deviations_of(samples) if is_real else np.array([spread_of(samples, manifold)])
    count = reduce_sum(sites.comm, len(misses))
    is_sampled = scramble(sites.numbers[near.rows]) / 2.0**64 < _SAMPLE / count
    quartiles = np.quantile(allgather_rows(sites.comm, misses[is_sampled]), 0.25, axis=0)
    is_suspect = misses > np.maximum(LEAST_JUMP * spreads / 3, _QUARTILES * quartiles)
    suspects = reduce_sum(sites.comm, is_suspect.sum(axis=0)) * sites.size / count
    may = (suspects >= fewest_at_boundary(sites) / 2) & (spreads > 0)
    is_large = sites.size > 2 * _WINDOWS * _RINGS_IN_WINDOW * ring_size(dim)
    for column in np.flatnonzero(may & is_large):
        own_samples = samples.only(np.array([column])) if is_real else samples
        windows = _around(own_samples, near.rows[is_suspect[:, column]])
        found = Jumps.judged(windows, manifold, spreads[column])
        may[column] = found is not None and found.is_clear
    return may


def _around(samples: Samples, rows: Indices) -> Samples:
    """Return the samples in windows around some of the given rows."""
    sites = samples.sites
    rows = rows[sites.subset(rows).sample(_WINDOWS)]
    near = nearest_others(sites, _RINGS_IN_WINDOW * ring_size(sites.local.dim), rows)
    marks = np.zeros(len(near.halo.points), np.int8)
    marks[near.members] = marks[rows] = 1
    owned, of_ghosts = np.split(marks, [len(sites.local)])
    near.halo.scatter_reverse(np.maximum, owned, of_ghosts)
    return samples.subset(np.flatnonzero(owned))


def _plane_weights(offsets: Floats) -> Floats:
    """Return the (n, k) weights that give the value at 0 of a plane through the neighbours."""
    offsets = offsets / np.maximum(lengths_of(offsets[:, -1]), TINY)[:, None, None]
    centroids = offsets.mean(axis=1, keepdims=True)
    centred = offsets - centroids
    moments = centred.transpose(0, 2, 1) @ centred + 1e-3 * np.eye(offsets.shape[2])
    pulls = centred @ np.linalg.solve(moments, centroids.transpose(0, 2, 1))
    return 1 / offsets.shape[1] - pulls[..., 0]
