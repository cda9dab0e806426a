"""The empirical semivariogram, from a bounded sample of the pairs of sites.

It is Matheron's estimator, γ(h) = mean of (z_i − z_j)² / 2 over the pairs whose distance is about
the lag h. All pairs of a sample of the sites give the long lags. Such a sample has no close pairs,
so each of its sites is also paired with its nearest neighbours in ever thinner subsets of the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import cos, radians

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats, Indices, Mask, scramble
from ..geometry.footprints import nearest_to
from ..kernels import Kernel
from ..parallel import Comm, allgather_rows, reduce_sum
from .samples import Samples

_SAMPLED_SITES = 2000  # they make two million pairs
_NEIGHBOURS = 16
_THINNING = 4  # from one subset to the next, so that most of the neighbours in each are new
_TOLERANCE = cos(radians(22.5))  # the customary cone about a direction
_RANGE_CORRELATION = 0.05  # what is left at the practical range


@dataclass(frozen=True, eq=False)
class Variogram:
    """The mean lag, the semivariance and the number of pairs of each class of lags that has any."""

    lags: Floats
    semivariances: Floats
    counts: Indices


@dataclass(frozen=True, eq=False)
class SitePairs:
    """A rank's share of a sample of pairs, which is the same on any number of ranks.

    Attributes
    ----------
    lags, semivariances : (p,) ndarray
        The distance of each pair, and half the square of the difference of its values.
    weights : (p,) ndarray
        The harmonic mean of the two sites' weights. A nugget adds nugget / weight to the pair.
    is_along : (p, k) ndarray
        Whether the pair lies within 22.5° of each of k directions.
    """

    comm: Comm
    lags: Floats
    semivariances: Floats
    weights: Floats
    is_along: Mask

    @classmethod
    def of(cls, samples: Samples, directions: Floats) -> "SitePairs":
        """Pair the sites of one column. The rows of `directions` are unit vectors. Collective."""
        sites = samples.sites
        weights = np.ones(len(sites.local)) if samples.weights is None else samples.weights
        known = np.column_stack([samples.values[:, 0], 1 / weights, sites.points @ directions.T])
        draws = scramble(sites.numbers) / 2.0**64 * sites.size
        is_sampled = draws < _SAMPLED_SITES
        parts = [
            (
                lags,
                (one[:, 0] - other[:, 0]) ** 2 / 2,
                2 / (one[:, 1] + other[:, 1]),
                np.abs(one[:, 2:] - other[:, 2:]) >= _TOLERANCE * lags[:, None],
            )
            for pairs in (
                _far_pairs(samples, known, is_sampled),
                _near_pairs(samples, known, draws),
            )
            for lags, one, other in pairs
        ]
        return cls(samples.comm, *map(np.concatenate, zip(*parts, strict=True)))

    def binned(self, edges: Floats, direction: int | None = None) -> Variogram:
        """Average the pairs between each two edges, by their weights. Collective."""
        rows = slice(None) if direction is None else self.is_along[:, direction]
        lags, weights = self.lags[rows], self.weights[rows]
        classes = np.searchsorted(edges, lags)
        terms = np.ones(len(lags)), weights, weights * lags, weights * self.semivariances[rows]
        sums = np.array([np.bincount(classes, own, len(edges) + 1)[1:-1] for own in terms], float)
        sums = reduce_sum(self.comm, sums)
        counts, total, lag, semivariance = sums[:, sums[0] > 0]
        return Variogram(lag / total, semivariance / total, counts.astype(np.intp))

    def mean_weight(self) -> float:
        """Return what divides the nugget in the semivariogram of all pairs. Collective."""
        return reduce_sum(self.comm, self.weights.sum()) / reduce_sum(self.comm, len(self.weights))


Pairs = Iterator[tuple[Floats, Floats, Floats]]  # lags, and what is known at either end


def _far_pairs(samples: Samples, known: Floats, is_sampled: Mask) -> Pairs:
    """Yield this rank's share of all pairs of the sampled sites. Collective."""
    comm = samples.comm
    points, known = (allgather_rows(comm, own[is_sampled]) for own in (samples.sites.points, known))
    rows = np.arange(comm.rank, len(points), comm.size)
    for part in np.array_split(rows, 8):  # which bounds the temporary arrays
        one, other = np.nonzero(part[:, None] > np.arange(len(points)))
        yield cdist(points[part], points)[one, other], known[part[one]], known[other]


def _near_pairs(samples: Samples, known: Floats, draws: Floats) -> Pairs:
    """Yield the pairs of this rank's sampled sites with neighbours that are not. Collective."""
    sites, is_sampled = samples.sites, draws < _SAMPLED_SITES
    reached, size = np.zeros(np.count_nonzero(is_sampled)), float(sites.size)
    while size > _SAMPLED_SITES:
        rows = np.flatnonzero(~is_sampled & (draws < size))
        size /= _THINNING
        if not (subset := sites.subset(rows)).size:
            return
        found = nearest_to(subset, sites.points[is_sampled], _NEIGHBOURS)
        lags = np.linalg.norm(found.offsets(), axis=1)
        owners = np.arange(len(reached)).repeat(np.diff(found.starts))
        is_new = lags > reached[owners]  # a denser subset has had the nearer ones
        np.maximum.at(reached, owners, lags)
        yield lags[is_new], known[is_sampled][owners[is_new]], found.of_members(known[rows])[is_new]


def practical_range(kernel: Kernel, dim: int) -> float:
    """Return the lag at which the semivariogram has risen by 95 % of the sill."""
    low, high = 0.0, 64 * kernel.length_scale
    for _ in range(60):
        middle = (low + high) / 2
        is_short = kernel([middle], dim)[0] > _RANGE_CORRELATION
        low, high = (middle, high) if is_short else (low, middle)
    return high
