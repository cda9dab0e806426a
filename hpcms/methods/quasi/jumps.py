"""Detection of jumps: the edges between neighbouring sites that no slope explains.

Each site gets the slope of the neighbours on its own side, and its *roughness* is what such slopes
typically miss around it. An edge is a *cut* if both of its ends miss each other, and the middle, by
many times the roughness. It is a *link* if they agree. At a kink it is neither.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from ..._native import trimmed_slopes
from ...arrays import Floats, Indices, Mask, scramble
from ...geometry import ClusterTree, Halo
from ...geometry.footprints import nearest_others
from ...manifolds.base import TINY, Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils
from ...parallel import allgather_rows, bounds_of, collectively, column_norms, reduce_sum
from ..samples import Samples

MOST_DIMENSIONS = 3  # in more, nearly all sites lie at a boundary, and the data cannot tell
_RINGS = (4, 8, 18)  # the sites adjacent to one, as on a grid; a slope is fitted to twice as many
_OWN_SIDE = 0.4  # of the neighbours: those that a site at a straight boundary has on its side
_SIGNIFICANT = 8.0  # times the roughness: about seven standard deviations of Gaussian noise
_LEAST_JUMP = 0.05  # of the values' RMS spread, so that the steps of rounded values are no jumps
_CLOSE, _FAR = 1.25, 3.0  # ring radii: within one a site is amid others, beyond one no slope holds
# The jumps must line this part of the data's width, and at the median be this many times the least
# one that counts. Those in the tail of a rough field are sporadic, and barely count.
_LEAST_LENGTH, _CLEAR = 0.2, 2.0
_SAMPLE, _PROBES = 1024, 32  # sites for a median; and for the screen, for each site across the data
_NUMBERS_PER_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The nearest sites of some of this rank's sites, in order of distance.

    Attributes
    ----------
    members : ndarray, shape (n, k)
        The neighbours, as rows of the halo's points.
    ring : int
        How many of them count as adjacent.
    """

    rows: Indices
    halo: Halo
    members: Indices
    ring: int

    @classmethod
    def of(cls, sites: ClusterTree, rows: Indices, rings: int) -> "Neighbourhoods":
        """Find so many rings' worth of neighbours. Collective."""
        dim = sites.local.dim
        ring = _RINGS[dim - 1] if dim <= len(_RINGS) else 6 * dim
        found = nearest_others(sites, count := min(rings * ring, sites.size - 1), rows)
        members = found.members.reshape(len(rows), count)
        near = cls(rows, found.halo, members, min(ring, count))
        numbers = found.halo.extend(sites.numbers)
        for part in near.chunks(dim):
            order = np.lexsort((numbers[members[part]], _lengths(near.offsets(part))))
            members[part] = np.take_along_axis(members[part], order, axis=1)
        return near

    def chunks(self, width: int) -> Iterator[slice]:
        step = max(1, _NUMBERS_PER_CHUNK // (self.members.shape[1] * width))
        return (slice(start, start + step) for start in range(0, len(self.rows), step))

    def offsets(self, part: slice) -> Floats:
        points = self.halo.points.points
        return points[self.members[part]] - points[self.rows[part], None]

    def rises(self, part: slice, manifold: Manifold, values: Floats) -> Floats:
        """Return the (n, k, t) logarithms of the neighbours' values, given all the halo's."""
        members = self.members[part]
        own = values[self.rows[part].repeat(members.shape[1])]
        return manifold.log(own, values[members.ravel()]).reshape(*members.shape, -1)


@dataclass(frozen=True, eq=False)
class Jumps:
    """The verdicts on the edges from this rank's sites to those adjacent to them.

    Attributes
    ----------
    ends, is_link, is_cut : ndarray, shape (n, ring)
        The global number of each edge's other site, and what the edge is.
    is_surrounded : ndarray of bool, shape (n,)
        Whether at least half of a site's edges are cuts to close neighbours that are no spikes.
    size : float
        The median jump across the cuts of all ranks.
    """

    ends: Indices
    is_link: Mask
    is_cut: Mask
    is_surrounded: Mask
    size: float

    @classmethod
    def find(cls, samples: Samples, manifold: Manifold, least: float | None) -> "Jumps | None":
        """Find the jumps from a given size on, or else any that the data prove. Collective."""
        sites = samples.sites
        if sites.size < 2 or not (spread := _spread(samples, manifold)):
            return None
        if isinstance(manifold, Euclidean):  # the squares of its own values might overflow
            samples, unit, spread = samples.with_values(samples.values / spread), spread, 1.0
        else:
            unit = 1.0
        bounds = (least / unit,) * 2 if least else (_LEAST_JUMP * spread, manifold._certain_jump)
        near = Neighbourhoods.of(sites, np.arange(len(sites.local)), 2)
        judge = _Judge.of(near, manifold, near.halo.extend(samples.values), *bounds)
        shape = len(near.rows), near.ring
        (is_link, is_close), (sizes, excess) = np.empty((2, *shape), bool), np.empty((2, *shape))
        with collectively(sites.comm):
            for part in near.chunks(judge.slopes[:1].size):
                is_link[part], is_close[part], sizes[part], excess[part] = judge.verdicts(part)
        is_cut = excess > 1
        if not reduce_sum(sites.comm, np.count_nonzero(is_cut)):
            return None
        has_side = 4 * is_link.sum(axis=1) >= near.ring  # unlike a spike
        is_to_side = is_cut & near.halo.extend(has_side)[near.members[:, : near.ring]]
        if bounds[1] == inf and not _are_boundaries(sites, is_to_side & has_side[:, None], excess):
            return None
        ends = near.halo.extend(sites.numbers)[near.members[:, : near.ring]]
        is_surrounded = 2 * (is_to_side & is_close).sum(axis=1) >= near.ring
        return cls(ends, is_link, is_cut, is_surrounded, unit * _median(sites, sizes, is_cut))


def may_jump(samples: Samples, manifold: Manifold) -> Mask:
    """Screen each column of numbers, or the values on a manifold, for jumps. Collective.

    It costs little: at a sample of the sites, a plane through the neighbours must miss enough
    values by far more than it misses the others.
    """
    sites, dim, is_real = samples.sites, samples.sites.local.dim, isinstance(manifold, Euclidean)
    width = samples.values.shape[1] if is_real else 1
    if dim > MOST_DIMENSIONS or sites.size <= 4 * _RINGS[dim - 1]:
        return np.zeros(width, bool)
    near = Neighbourhoods.of(sites, sites.sample(round(_PROBES * sites.size ** (1 / dim))), 1)
    values, misses = near.halo.extend(samples.values), np.empty((len(near.rows), width))
    with collectively(sites.comm):
        for part in near.chunks(values.shape[1]):
            weights = _plane_weights(near.offsets(part))
            at_site = np.abs(np.einsum("nk,nkt->nt", weights, near.rises(part, manifold, values)))
            misses[part] = at_site if is_real else _lengths(at_site)[:, None]
    floors = _LEAST_JUMP * (_deviations(samples) if is_real else _spread(samples, manifold))
    count = reduce_sum(sites.comm, len(misses))
    is_sampled = scramble(sites.numbers[near.rows]) / 2.0**64 < _SAMPLE / count
    quiet = np.quantile(allgather_rows(sites.comm, misses[is_sampled]), 0.25, axis=0)
    # A plane misses a site beside a jump by a third of it, and the lower quartile of the misses is
    # about a third of the roughness.
    is_suspect = (misses > np.maximum(floors / 3, _CLEAR * _SIGNIFICANT * quiet * 0.75)) & (
        floors > 0
    )
    suspects = reduce_sum(sites.comm, is_suspect.sum(axis=0)) * sites.size / count
    return suspects >= _fewest_at_boundary(sites) / 2


@dataclass(frozen=True, eq=False)
class _Judge:
    """What the verdicts on the edges need of the owned sites and their halo.

    Attributes
    ----------
    radii : ndarray
        The distance to the last adjacent site.
    slopes : ndarray, shape (n, d, t)
        The rise over such a distance.
    least, certain : float
        No smaller step is a jump, and any larger one is.
    """

    near: Neighbourhoods
    manifold: Manifold
    values: Floats
    radii: Floats
    slopes: Floats
    roughness: Floats
    least: float
    certain: float

    @classmethod
    def of(
        cls, near: Neighbourhoods, manifold: Manifold, values: Floats, least: float, certain: float
    ) -> "_Judge":
        """Fit the slopes. Collective."""
        halo, (count, width) = near.halo, near.members.shape
        kept, dim = max(1, round(_OWN_SIDE * width)), halo.points.dim
        radii, misses, trimmed = np.empty((3, count))
        with collectively(halo.tree.comm):
            first = allgather_rows(halo.tree.comm, values[: min(1, count)])[:1]
            slopes = np.empty((count, dim, manifold.log(first, first).shape[1]))
            for part in near.chunks(max(dim, values.shape[1])):
                offsets, rises = near.offsets(part), near.rises(part, manifold, values)
                radii[part] = np.maximum(_lengths(offsets[:, near.ring - 1]), TINY)
                offsets /= radii[part, None, None]
                # A tangent vector's entries need not measure its length, as on SPD matrices.
                own, ends = values[near.rows[part]], values[near.members[part, -1]]
                length = _lengths(rises[:, -1])
                units = np.where(length > 0, manifold.distance(own, ends), 1) / (
                    length + (length == 0)
                )
                rises *= (units := np.where(units > 0, units, 1))[:, None, None]
                found = trimmed_slopes.fit(offsets, rises, kept, near.ring, least / _SIGNIFICANT)
                left = _lengths(rises - offsets @ found)
                misses[part] = np.median(left[:, : near.ring], axis=1)
                trimmed[part] = np.partition(left, kept - 1, axis=1)[:, kept - 1]
                slopes[part] = found / units[:, None, None]
        roughness = np.median(halo.extend(misses)[near.members], axis=1)
        judge = cls(near, manifold, values, radii, slopes, roughness, min(least, certain), certain)
        # A site in a tiny region has too few neighbours on its side, and its slope is nonsense.
        slopes[(trimmed > judge.thresholds(roughness) / 3) | (kept <= dim)] = 0
        extended = {
            name: halo.extend(vars(judge)[name]) for name in ("radii", "slopes", "roughness")
        }
        return replace(judge, **extended)

    def thresholds(self, roughness: Floats) -> Floats:
        return np.clip(_SIGNIFICANT * roughness, self.least, self.certain)

    def verdicts(self, part: slice) -> tuple[Mask, Mask, Floats, Floats]:
        """Tell which edges are links and are short, and return their jumps, also in thresholds."""
        near, manifold = self.near, self.manifold
        starts, ends = near.rows[part].repeat(near.ring), near.members[part, : near.ring].ravel()
        offsets = near.halo.points.points[ends] - near.halo.points.points[starts]
        stretches = _lengths(offsets) / np.minimum(self.radii[starts], self.radii[ends])
        misses, middles = [], []
        for own, other, sign in (starts, ends, 1), (ends, starts, -1):
            steps = sign * offsets / self.radii[own, None]
            steps[_lengths(steps) > _FAR] = 0
            rises, values = np.einsum("nd,ndt->nt", steps, self.slopes[own]), self.values[own]
            misses.append(manifold.distance(manifold.exp(values, rises), self.values[other]))
            middles.append(manifold.exp(values, rises / 2))
        gaps, is_near = manifold.distance(*middles), stretches <= _FAR
        roughness = np.maximum(self.roughness[starts], self.roughness[ends])
        thresholds = self.thresholds(roughness * np.clip(stretches, 1, _FAR) ** 2)
        is_link = (gaps < thresholds / 2) & (np.maximum(*misses) < thresholds)
        sizes = np.minimum(gaps, np.minimum(*misses)) * is_near
        verdicts = is_link, stretches < _CLOSE, sizes, sizes / thresholds
        return tuple(each.reshape(-1, near.ring) for each in verdicts)  # type: ignore[return-value]


def _are_boundaries(sites: ClusterTree, is_between: Mask, excess: Floats) -> bool:
    """Tell whether the marked cuts are many, and clear. Collective."""
    lined = reduce_sum(sites.comm, np.count_nonzero(is_between.any(axis=1)))
    return lined >= _fewest_at_boundary(sites) and _median(sites, excess, is_between) >= _CLEAR


def _fewest_at_boundary(sites: ClusterTree) -> float:
    """Return the sites on the two sides of the shortest boundary that counts."""
    return max(2.0, 2 * _LEAST_LENGTH * sites.size ** (1 - 1 / sites.local.dim))


def _median(sites: ClusterTree, of_edges: Floats, is_used: Mask) -> float:
    """Return the median over the used edges of a sample of the sites that have any. Collective."""
    rows = np.flatnonzero(is_used.any(axis=1))
    rows = rows[sites.subset(rows).sample(_SAMPLE)]
    return float(np.median(allgather_rows(sites.comm, of_edges[rows][is_used[rows]])))


def _plane_weights(offsets: Floats) -> Floats:
    """Return the (n, k) weights that give the value at 0 of a plane through the neighbours."""
    offsets = offsets / np.maximum(_lengths(offsets[:, -1]), TINY)[:, None, None]
    centroids = offsets.mean(axis=1, keepdims=True)
    centred = offsets - centroids
    moments = centred.transpose(0, 2, 1) @ centred + 1e-3 * np.eye(offsets.shape[2])
    pulls = centred @ np.linalg.solve(moments, centroids.transpose(0, 2, 1))
    return 1 / offsets.shape[1] - pulls[..., 0]


def _deviations(samples: Samples) -> Floats:
    """Return each column's standard deviation, which is exactly 0 for a constant. Collective."""
    comm, size = samples.comm, samples.sites.size
    lowest, highest = bounds_of(comm, samples.values)
    units = np.where(lowest < highest, highest - lowest, 1.0)
    scaled = (samples.values - lowest) / units
    scaled -= reduce_sum(comm, scaled.sum(axis=0)) / size
    return units * column_norms(comm, scaled) / sqrt(size)


def _spread(samples: Samples, manifold: Manifold) -> float:
    """Return the values' RMS distance from their mean. Collective."""
    if isinstance(manifold, Euclidean):
        return float(np.hypot.reduce(_deviations(samples)))
    comm, values = samples.comm, samples.values
    sample = allgather_rows(comm, values[samples.sites.sample(_SAMPLE)])
    mean = manifold._means(Stencils.of_runs(np.array([len(sample)])), sample, Averaging(False))
    with collectively(comm):
        distances = manifold.distance(mean.repeat(len(values), 0), values) if len(values) else []
    spread = float(column_norms(comm, np.c_[distances])[0]) / sqrt(samples.sites.size)
    return spread if spread > 1e-9 else 0.0  # the rest is rounding


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
