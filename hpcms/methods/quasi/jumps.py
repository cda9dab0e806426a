"""Detection of jumps: the edges between neighbouring sites that no slope explains.

Each site gets the slope of the neighbours on its own side, and its *roughness* is what such slopes
typically miss around it. An edge is a *cut* if both of its ends miss each other, and the middle, by
many times the roughness. It is a *link* if they agree. At a kink it is neither.
"""

from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from ..._native import trimmed_slopes
from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...manifolds.base import TINY, Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils
from ...parallel import allgather_rows, bounds_of, collectively, column_norms, reduce_sum
from ..samples import Samples
from .rings import Neighbourhoods, lengths_of

_OWN_SIDE = 0.4  # of the neighbours: those that a site at a straight boundary has on its side
_SIGNIFICANT = 6.0  # times the roughness: about six standard deviations of Gaussian noise
LEAST_JUMP = 0.05  # of the values' RMS spread, so that the steps of rounded values are no jumps
_FAR = 3.0  # ring radii, beyond which a slope says nothing
_CLOSE = 2.0  # times the mean length of a site's links: another site is then amid its region
_STEEP = 3.0  # times the slopes around it: a steeper one has fitted a jump
# The jumps must line this part of the data's width. At the median they must be this many times the
# least one that counts, and the usual step nearby. Those in the tail of a rough field barely count.
_LEAST_LENGTH, _CLEAR = 0.2, 1.75
_SAMPLE = 1024  # sites for a median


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
    lined : int
        The number of sites on all ranks that have a cut, with a spike at neither end.
    is_clear : bool
        Whether those cuts stand out too far to be the tail of a rough field.
    """

    ends: Indices
    is_link: Mask
    is_cut: Mask
    is_surrounded: Mask
    size: float
    lined: int
    is_clear: bool

    @classmethod
    def find(cls, samples: Samples, manifold: Manifold, least: float | None) -> "Jumps | None":
        """Find the jumps from a given size on, or else any that the data prove. Collective."""
        if samples.sites.size < 2 or not (spread := spread_of(samples, manifold)):
            return None
        found = cls.judged(samples, manifold, spread, least)
        if not found or least or manifold._certain_jump < inf:
            return found
        is_proven = found.is_clear and found.lined >= fewest_at_boundary(samples.sites)
        return found if is_proven else None

    @classmethod
    def judged(
        cls, samples: Samples, manifold: Manifold, spread: float, least: float | None = None
    ) -> "Jumps | None":
        """Judge all edges, given the values' RMS spread, or return None if none is cut."""
        sites, unit = samples.sites, 1.0
        if isinstance(manifold, Euclidean):  # the squares of its own values might overflow
            samples, unit, spread = samples.with_values(samples.values / spread), spread, 1.0
        bounds = (least / unit,) * 2 if least else (LEAST_JUMP * spread, manifold._certain_jump)
        near = Neighbourhoods.of(sites, np.arange(len(sites.local)), 2)
        judge = _Judge.of(near, manifold, near.halo.extend(samples.values), *bounds)
        marks = np.empty((2, len(near.rows), near.ring), bool)
        numbers = np.empty((3, len(near.rows), near.ring))
        with collectively(sites.comm):
            for part in near.chunks(samples.values.shape[1] * sites.local.dim):
                marks[:, part], numbers[:, part] = judge.verdicts(part)
        (is_link, is_cut), (lengths, sizes, excess) = marks, numbers
        if not reduce_sum(sites.comm, np.count_nonzero(is_cut)):
            return None
        adjacent, has_side = near.members[:, : near.ring], 4 * is_link.sum(axis=1) >= near.ring
        is_to_side = is_cut & near.halo.extend(has_side)[adjacent]
        spans = (lengths * is_link).sum(axis=1) / np.maximum(is_link.sum(axis=1), 1)
        is_close = lengths <= _CLOSE * near.halo.extend(spans)[adjacent]
        is_between = is_to_side & has_side[:, None]
        lined = reduce_sum(sites.comm, np.count_nonzero(is_between.any(axis=1)))
        return cls(
            near.halo.extend(sites.numbers)[adjacent],
            is_link,
            is_cut,
            2 * (is_to_side & is_close).sum(axis=1) >= near.ring,
            unit * _median(sites, sizes, is_cut),
            lined,
            lined > 0 and _median(sites, excess, is_between) >= _CLEAR,
        )


@dataclass(frozen=True, eq=False)
class _Judge:
    """What the verdicts on the edges need of the owned sites and their halo.

    Attributes
    ----------
    radii : ndarray
        The distance to the last adjacent site.
    slopes : ndarray, shape (n, d, t)
        The rise over such a distance.
    roughness, steps : ndarray
        The median miss of the slopes around a site, and the median difference of adjacent values.
    least, certain : float
        No smaller step is a jump, and any larger one is.
    """

    near: Neighbourhoods
    manifold: Manifold
    values: Floats
    radii: Floats
    slopes: Floats
    roughness: Floats
    steps: Floats
    least: float
    certain: float

    @classmethod
    def of(
        cls, near: Neighbourhoods, manifold: Manifold, values: Floats, least: float, certain: float
    ) -> "_Judge":
        """Fit the slopes. Collective."""
        halo, (count, width), ring = near.halo, near.members.shape, near.ring
        kept, dim, least = max(1, round(_OWN_SIDE * width)), halo.points.dim, min(least, certain)
        (radii, trimmed, rise), medians = np.empty((3, count)), np.empty((count, 2))
        first = allgather_rows(halo.tree.comm, values[: min(1, count)])[:1]
        with collectively(halo.tree.comm):
            slopes = np.empty((count, dim, manifold.log(first, first).shape[1]))
            for part in near.chunks(max(dim, values.shape[1])):
                offsets, rises = near.offsets(part), near.rises(part, manifold, values)
                radii[part] = np.maximum(lengths_of(offsets[:, ring - 1]), TINY)
                offsets /= radii[part, None, None]
                # A tangent vector's entries need not measure its length, as on SPD matrices.
                lengths = lengths_of(rises[:, -1])
                far = manifold.distance(values[near.rows[part]], values[near.members[part, -1]])
                units = np.divide(far, lengths, np.ones_like(far), where=far * lengths > 0)
                rises *= units[:, None, None]
                found = trimmed_slopes.fit(offsets, rises, kept, ring, least / _SIGNIFICANT)
                misses = lengths_of(rises - offsets @ found)
                medians[part] = np.median([misses[:, :ring], lengths_of(rises[:, :ring])], 2).T
                trimmed[part] = np.partition(misses, kept - 1, axis=1)[:, kept - 1]
                rise[part] = lengths_of(lengths_of(found))
                slopes[part] = found / units[:, None, None]
        roughness, steps = (np.median(own[near.members], 1) for own in halo.extend(medians).T)
        # A site in a tiny or thin region has too few neighbours on its side for a slope.
        thresholds = np.clip(_SIGNIFICANT * roughness, least, certain)
        usual = radii * np.median(halo.extend(rise / radii)[near.members], axis=1)
        is_too_steep = rise > _STEEP * np.minimum(usual + thresholds, manifold._certain_jump)
        slopes[(trimmed > thresholds / 2) | is_too_steep | (kept <= dim)] = 0
        radii, slopes, roughness = map(halo.extend, (radii, slopes, roughness))
        return cls(near, manifold, values, radii, slopes, roughness, steps, least, certain)

    def verdicts(self, part: slice) -> tuple[Mask, Floats]:
        """Mark the links and the cuts, and return the edges' lengths, jumps and clarities."""
        near, manifold = self.near, self.manifold
        starts, ends = near.rows[part].repeat(near.ring), near.members[part, : near.ring].ravel()
        offsets = near.halo.points.points[ends] - near.halo.points.points[starts]
        stretches = lengths_of(offsets) / np.minimum(self.radii[starts], self.radii[ends])
        misses, middles = [], []
        for own, other, sign in (starts, ends, 1), (ends, starts, -1):
            steps = sign * offsets / self.radii[own, None]
            steps[lengths_of(steps) > _FAR] = 0
            rises, values = np.einsum("nd,ndt->nt", steps, self.slopes[own]), self.values[own]
            misses.append(manifold.distance(manifold.exp(values, rises), self.values[other]))
            middles.append(manifold.exp(values, rises / 2))
        gaps, is_near = manifold.distance(*middles), stretches <= _FAR
        roughness = np.maximum(self.roughness[starts], self.roughness[ends])
        thresholds = _SIGNIFICANT * roughness * np.clip(stretches, 1, _FAR) ** 2
        thresholds = thresholds.clip(self.least, self.certain)
        is_link = (gaps < thresholds / 2) & (np.maximum(*misses) < thresholds)
        sizes = np.minimum(gaps, np.minimum(*misses)) * is_near
        marks = is_link, sizes > thresholds
        numbers = lengths_of(offsets), sizes, sizes / np.maximum(thresholds, self.steps[starts])
        return np.reshape(marks, (2, -1, near.ring)), np.reshape(numbers, (3, -1, near.ring))


def fewest_at_boundary(sites: ClusterTree) -> float:
    """Return the sites on the two sides of the shortest boundary that counts."""
    return max(2.0, 2 * _LEAST_LENGTH * sites.size ** (1 - 1 / sites.local.dim))


def _median(sites: ClusterTree, of_edges: Floats, is_used: Mask) -> float:
    """Return the median over the used edges of a sample of the sites that have any. Collective."""
    rows = np.flatnonzero(is_used.any(axis=1))
    rows = rows[sites.subset(rows).sample(_SAMPLE)]
    return float(np.median(allgather_rows(sites.comm, of_edges[rows][is_used[rows]])))


def deviations_of(samples: Samples) -> Floats:
    """Return each column's standard deviation, which is exactly 0 for a constant. Collective."""
    comm, size = samples.comm, samples.sites.size
    lowest, highest = bounds_of(comm, samples.values)
    units = np.where(lowest < highest, highest - lowest, 1.0)
    scaled = (samples.values - lowest) / units
    scaled -= reduce_sum(comm, scaled.sum(axis=0)) / size
    return units * column_norms(comm, scaled) / sqrt(size)


def spread_of(samples: Samples, manifold: Manifold) -> float:
    """Return the values' RMS distance from their mean. Collective."""
    if isinstance(manifold, Euclidean):
        return float(np.hypot.reduce(deviations_of(samples)))
    comm, values = samples.comm, samples.values
    sample = allgather_rows(comm, values[samples.sites.sample(_SAMPLE)])
    mean = manifold._means(Stencils.of_runs(np.array([len(sample)])), sample, Averaging(False))
    distances: Floats = np.empty(0)
    with collectively(comm):
        if len(values):
            distances = manifold.distance(mean.repeat(len(values), 0), values)
    spread = float(column_norms(comm, np.c_[distances])[0]) / sqrt(samples.sites.size)
    return spread if spread > 1e-9 else 0.0  # the rest is rounding
