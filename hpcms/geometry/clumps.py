"""Close pairs, triples and larger clumps of sites, each of which covers only one place."""

import numpy as np

from ..arrays import Floats
from ..parallel import gather_everywhere, reduce_sum
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .nesting import nest

_SAMPLE = 256
_BINS_PER_OCTAVE, _OCTAVES = 4, 60
_SURROUNDINGS = 8  # times as many neighbours as the caller wants, for the density around a clump
_LEAST_SIZE = 1.25  # the mean number of sites in a site's clump, from which clumps matter
_CHANCE = 0.15  # the error of the count of other clumps' sites, as a part of it


def without_clumps(sites: ClusterTree, radius: float, count: int) -> ClusterTree:
    """Return one site of each clump, or `sites` itself if clumps are rare. Collective.

    A site has about `count` neighbours within `radius`.
    """
    radii, counts = _pair_counts(sites, radius, count)
    size = _clump_size(radii, counts, sites.local.dim, sites.size)
    if size < _LEAST_SIZE:
        return sites
    width = radii[np.argmax(np.cumsum(counts) >= 1 + 0.95 * (size - 1))]
    nesting = nest(sites, np.sqrt(2))
    # A set that keeps its points this far apart has one point of a clump.
    level = max(np.count_nonzero(np.array(nesting.spacings) >= width) - 1, 0)
    # A few large clumps are clouds of their own, whose detail counts.
    return sites.subset(nesting.members(level)) if nesting.sizes[level] >= 2 * size else sites


def _pair_counts(sites: ClusterTree, radius: float, count: int) -> tuple[Floats, Floats]:
    """Return rising radii, and a site's mean number of neighbours from the radius before to each.

    The ranks add up whole numbers, so that the result does not depend on how many they are.
    """
    comm = sites.comm
    probes = BoxTree.of_single_points(gather_everywhere(comm, sites.points[sites.sample(_SAMPLE)]))
    wanted = min(_SURROUNDINGS * count, sites.size) * len(probes)
    while reduce_sum(comm, probes.count_pairs(sites.local, radius)) < wanted:
        radius *= np.sqrt(2)
    bins = _BINS_PER_OCTAVE * _OCTAVES
    squares = np.maximum(probes.pairs(sites.local, radius).values / radius**2, 4.0**-_OCTAVES)
    steps = np.minimum(-_BINS_PER_OCTAVE / 2 * np.log2(squares), bins - 1).astype(np.intp)
    counts = reduce_sum(comm, np.bincount(steps, minlength=bins))
    return radius * 2.0 ** (np.arange(1 - bins, 1) / _BINS_PER_OCTAVE), counts[::-1] / len(probes)


def _clump_size(radii: Floats, counts: Floats, dim: int, total: int) -> float:
    """Return the mean number of sites in a site's clump.

    Beyond a clump's width, a ball of radius r holds k + c r^D sites, with k from the clump and D
    the cloud's own dimension. The counts at r, 2r and 4r give k, by Aitken's extrapolation.
    """
    squares = (radii / radii[-1]) ** 2
    # Weights that fall to the ball's edge smooth the steps that a grid's counts have.
    held = np.cumsum(counts) - np.cumsum(counts * squares) / squares / 2 ** (1 / _BINS_PER_OCTAVE)
    octave = _BINS_PER_OCTAVE
    inner, middle, outer = held[: -2 * octave], held[octave:-octave], held[2 * octave :]
    shell = middle - inner
    growth = np.clip((outer - middle) / np.maximum(shell, 1e-9), 2, 2.0**dim)
    sizes = inner - (1 + _CHANCE) * shell / (growth - 1)
    return float(sizes[middle <= total / 4].max(initial=1.0))
