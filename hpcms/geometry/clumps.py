"""Detection of clumps: close pairs, triples and larger groups of sites that sample one location.

The clump size is estimated from the mean number of neighbours as a function of the radius, which is
Ripley's K function up to a factor.
"""

import numpy as np

from ..arrays import Floats
from ..parallel import allgather_rows, reduce_sum
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .nesting import nest

_SAMPLE = 256  # sites whose neighbours are counted; more give smoother counts at a linear cost
_BINS_PER_OCTAVE, _OCTAVES = 4, 60  # radii 19 % apart, over more octaves than a double has bits
_SURROUNDINGS = 8  # count this many times the caller's neighbours, to see well beyond a clump
_LEAST_SIZE = 1.25  # smaller mean clump sizes inflate a neighbour count too little to matter
_COUNT_MARGIN = 0.15  # relative error allowed in the count of other clumps' sites, against noise


def without_clumps(sites: ClusterTree, radius: float, count: int) -> ClusterTree:
    """Return one site of each clump, or `sites` itself if clumps are rare. Collective.

    `radius` must be such that a site has about `count` neighbours within it. The width of a clump
    is taken as the radius that holds 95 % of a site's companions, which ignores stragglers. The
    sites are thinned in steps of √2, so that some level's spacing is close to that width.
    """
    radii, counts = _pair_counts(sites, radius, count)
    size = _clump_size(radii, counts, sites.local.dim, sites.size)
    if size < _LEAST_SIZE:
        return sites
    width = radii[np.argmax(np.cumsum(counts) >= 1 + 0.95 * (size - 1))]
    nesting = nest(sites, np.sqrt(2))
    # The finest level whose spacing is at least the width has one point of each clump.
    level = max(np.count_nonzero(np.array(nesting.spacings) >= width) - 1, 0)
    # A few large clumps are point clouds in their own right, whose detail must be kept.
    return sites.subset(nesting.members(level)) if nesting.sizes[level] >= 2 * size else sites


def _pair_counts(sites: ClusterTree, radius: float, count: int) -> tuple[Floats, Floats]:
    """Return ascending radii, and a site's mean number of neighbours in the shell below each.

    The ranks add integers, so the result does not depend on the number of ranks.
    """
    comm = sites.comm
    probes = BoxTree.of_single_points(allgather_rows(comm, sites.points[sites.sample(_SAMPLE)]))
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

    Beyond a clump's width, a ball of radius r holds k + c r^D sites, where k is the clump's size
    and D the intrinsic dimension of the cloud. Aitken's extrapolation of the counts at r, 2r and 4r
    gives k. The growth factor 2^D is clipped to 1 ≤ D ≤ `dim`. Radii at which the ball of 2r holds
    over a quarter of all sites are ignored, since the power law fails near the boundary.
    """
    squares = (radii / radii[-1]) ** 2
    # The weights 1 - (distance / r)² smooth out the jumps in the counts of a regular grid.
    balls = np.cumsum(counts) - np.cumsum(counts * squares) / squares / 2 ** (1 / _BINS_PER_OCTAVE)
    octave = _BINS_PER_OCTAVE
    inner, middle, outer = balls[: -2 * octave], balls[octave:-octave], balls[2 * octave :]
    shell = middle - inner
    growth = np.clip((outer - middle) / np.maximum(shell, 1e-9), 2, 2.0**dim)  # shells may be empty
    sizes = inner - (1 + _COUNT_MARGIN) * shell / (growth - 1)
    return float(sizes[middle <= total / 4].max(initial=1.0))
