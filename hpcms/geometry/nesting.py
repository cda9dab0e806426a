"""Thinning a point cloud to the nested, quasi-uniform levels of a multiscale method.

Each thinning is a maximal independent set, chosen in parallel by fixed priorities as in the method
of Jones and Plassmann.
"""

from dataclasses import dataclass

import numpy as np

from .._native import pairs
from ..arrays import Array, Floats, Indices, scramble
from ..parallel import reduce_max, reduce_min, reduce_sum, release_free_memory
from .cluster_tree import ClusterTree
from .halo import Halo
from .spacing import neighbour_distances

_SMALLEST_DISTANCE = 1e-150  # its square is still a normal number
_BINS_PER_OCTAVE = 8  # they give the median distance to 9 %
_BIN_SHIFT = 0.382  # keeps the distances of a regular grid off the edges of the bins
_OCTAVES = 1024  # more than lie between the least and the greatest distance
_PLATEAU = 1.2  # a level that grows by less has stalled: even on a line, one would double
_FEWEST_WITH_TWINS, _MOST_TWINS = (
    8,
    64,
)  # with fewer places, or more sites at each, they are clusters


@dataclass(frozen=True, eq=False)
class Nesting:
    """Subsets X_0 ⊂ X_1 ⊂ … of the sites; the last is all of them.

    No two points of X_l are nearer than `spacings[l]`, and each point of X_(l+1) is nearer than
    that to one of them.

    Attributes
    ----------
    first_levels : array of int
        For each owned site, the first level that has it.
    spacings, sizes : list of float, and of int
        For each level, the least distance that its points keep, and their number on all ranks.
    """

    first_levels: Array
    spacings: list[float]
    sizes: list[int]

    def members(self, level: int) -> Indices:
        return np.flatnonzero(self.first_levels <= level)

    def last_without_twins(self) -> int:
        """Return the level with the sites' true spacing. Later ones add only near duplicates.

        Such twins show as a plateau: the spacing shrinks for a while, and the levels hardly grow.
        The more sites lie beyond a plateau, the longer it must be, or they are dense clusters.
        """
        total = self.sizes[-1]
        for level, (size, spacing) in enumerate(zip(self.sizes, self.spacings, strict=True)):
            if size >= max(_FEWEST_WITH_TWINS, total / _MOST_TWINS):
                shortest = 0.99 * spacing / max(2, total / size)
                later = [n for n, h in zip(self.sizes, self.spacings, strict=True) if h >= shortest]
                if later[-1] < _PLATEAU * size:
                    return level
        return len(self.sizes) - 1

    def up_to(self, level: int) -> "Nesting":
        """Return the nesting of one level's members."""
        end = level + 1
        return Nesting(
            self.first_levels[self.first_levels < end], self.spacings[:end], self.sizes[:end]
        )

    def no_coarser_than(self, sites: ClusterTree, widest: Floats) -> "Nesting":
        """Keep each owned site out of the levels whose spacing exceeds its `widest`. Collective.

        The last level still has all sites, but the coarse ones may be left with none.
        """
        earliest = np.searchsorted(-np.array(self.spacings[:-1]), -widest)
        first_levels = np.maximum(self.first_levels, earliest).astype(self.first_levels.dtype)
        new = reduce_sum(sites.comm, np.bincount(first_levels, minlength=len(self.sizes)))
        return Nesting(first_levels, self.spacings, np.cumsum(new).tolist())

    def sample(self, sites: ClusterTree, count: int) -> tuple[Indices, Floats]:
        """Return the rows of about `count` new sites of each level, and their sampling weights.

        Stratifying by level catches the few isolated sites, which belong to the coarse levels.
        """
        chances = np.minimum(1, count / np.diff(self.sizes, prepend=0))[self.first_levels]
        rows = np.flatnonzero(scramble(sites.numbers) / 2.0**64 <= chances)
        return rows, 1 / chances[rows]


def spacing_ratio(dim: int) -> float:
    """Return the ratio of two levels' spacings: 2, or less where sizes would grow over 8-fold."""
    return 2 ** min(1, 3 / dim)


def nest(sites: ClusterTree, ratio: float | None = None) -> Nesting:
    """Thin out distinct sites again and again, until one is left. Collective.

    Going from fine to coarse, each point has a bounded number of conflicts, however the density
    varies. The spacing grows by `ratio`, and one that removes no point makes no level.
    """
    comm = sites.comm
    if sites.size == 1:
        return Nesting(np.zeros(len(sites.local), np.int16), [1.0], [1])

    nearest = np.maximum(neighbour_distances(sites), _SMALLEST_DISTANCE)
    ratio = ratio or spacing_ratio(sites.local.dim)
    typical = _median(sites, nearest)
    closest = reduce_min(comm, nearest.min(initial=np.inf))
    spacing = typical * ratio ** np.floor(np.log(closest / typical) / np.log(ratio))

    depths = np.zeros(len(nearest), np.int16)  # how many thinnings a site survives
    tree, numbers = sites, sites.numbers
    spacings, sizes = [float(spacing)], [sites.size]
    while tree.size > 1:
        spacing *= ratio
        release_free_memory(nearest.nbytes)
        contested = np.flatnonzero(nearest < spacing * (1 + 1e-9))
        survives = np.ones(len(numbers), bool)
        survives[contested] = _separated(tree.subset(contested), numbers[contested], spacing)
        if reduce_sum(comm, np.count_nonzero(survives)) < tree.size:
            kept = np.flatnonzero(survives)
            nearest, numbers = nearest[kept], numbers[kept]
            tree = tree.subset(kept)
            depths[numbers - sites.first] += 1
            del kept
            spacings.append(float(spacing))
            sizes.append(tree.size)
        else:
            spacings[-1] = float(spacing)
    return Nesting(len(sizes) - 1 - depths, spacings[::-1], sizes[::-1])


def typical_spacing(sites: ClusterTree) -> float:
    """Return about the median distance between nearest neighbours. Collective."""
    return _median(sites, np.maximum(neighbour_distances(sites), _SMALLEST_DISTANCE))


def _median(sites: ClusterTree, distances: Floats) -> float:
    """Return just under the median, from a histogram that is the same on any number of ranks."""
    diameter = max(sites.partition.diameter, _SMALLEST_DISTANCE)
    bins = np.ceil(np.log2(diameter / distances) * _BINS_PER_OCTAVE + _BIN_SHIFT).astype(np.intp)
    counts = reduce_sum(sites.comm, np.bincount(bins, minlength=_OCTAVES * _BINS_PER_OCTAVE))
    middle = np.searchsorted(np.cumsum(counts), sites.size / 2)
    return diameter * 2 ** (-(int(middle) - _BIN_SHIFT) / _BINS_PER_OCTAVE)


def _separated(tree: ClusterTree, numbers: Indices, spacing: float) -> Array:
    """Mark the points that a greedy choice keeps, so that no two are nearer than `spacing`.

    Points with few conflicts go first: they pack more densely, and hold on to the cloud's edge.
    The outcome follows from the priorities alone, not from who decides what when.
    """
    halo = Halo(tree, spacing)
    starts, columns = tree.local.neighbours(halo.points, spacing)
    crowding = np.minimum(np.diff(starts), 255).astype(np.uint64)
    priorities = halo.extend(crowding << np.uint64(56) | scramble(numbers) >> np.uint64(8))
    states = np.full(len(halo.points), pairs.State.UNDECIDED, np.int8)
    owned = states[: len(numbers)]
    while reduce_max(tree.comm, pairs.choose_independent(starts, columns, priorities, states)):
        states[len(owned) :] = halo.scatter_forward(owned)
    return owned == pairs.State.CHOSEN
