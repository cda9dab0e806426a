"""The neighbourhoods of sites: how wide they must be, and which centres they hold."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import BoxTree, ClusterTree, Halo
from ...geometry.clumps import without_clumps
from ...geometry.crowding import radius_holding
from ...geometry.nesting import typical_spacing
from ...kernels import Kernel
from ...linalg import KernelSum
from ...manifolds.stencils import Stencils
from .level import PAIRS_PER_CHUNK

WIDEST = 1.5  # the largest support, in diameters of the data; above 1, it covers all sites
_CLUMP_NEIGHBOURS = 20  # clumps are judged against a radius that holds this many sites


def widest_support(sites: ClusterTree) -> float:
    return WIDEST * (sites.partition.diameter or 1.0)


def covering_radius(sites: ClusterTree, count: int) -> float:
    """Return a radius that holds about `count` sites, with a clump counted as one. Collective."""
    radius = radius_holding(sites, count, widest := widest_support(sites))
    thinned = without_clumps(sites, radius, count)
    return radius if thinned is sites else radius_holding(thinned, count, widest)


def covering_spacing(sites: ClusterTree) -> float:
    """Return the typical spacing of several sites, with a clump counted as one. Collective."""
    radius = radius_holding(sites, _CLUMP_NEIGHBOURS, widest_support(sites))
    return typical_spacing(without_clumps(sites, radius, _CLUMP_NEIGHBOURS))


def unit_sum(centres: Halo, kernel: Kernel) -> KernelSum:
    """Return the kernel sum in which every centre has the coefficient 1."""
    ones = np.ones((len(centres.points), 1))
    return KernelSum(kernel, kernel.length_scale, centres.points, ones, 0)


def weights_at(targets: BoxTree, centres: Halo, kernel: Kernel) -> Floats:
    """Return the sum of the centres' kernel values at each target."""
    totals = np.zeros((len(targets), 1))
    unit_sum(centres, kernel).add_values(targets, totals)
    return totals[:, 0]


def neighbours_of(
    targets: BoxTree, terms: KernelSum
) -> Iterator[tuple[Indices, Stencils, Indices, Indices]]:
    """Yield in chunks the centres within the radius of each target, except one at the target.

    A chunk has four parts: the targets that have neighbours; a run of entries for each of them;
    each entry's row, as an index into the first part; and each entry's centre.
    """
    chunks = 1 + targets.estimate_pairs(terms.centres, terms.radius) // PAIRS_PER_CHUNK
    for rows in np.array_split(np.arange(len(targets)), chunks):
        pairs = targets.subset(rows).pairs(terms.centres, terms.radius)
        pairs = pairs.compressed(pairs.values > 0)
        lengths = np.diff(pairs.starts)
        if len(covered := np.flatnonzero(lengths)):
            entry_rows = np.repeat(np.arange(len(covered)), lengths[covered])
            runs = Stencils.of_runs(lengths[covered])
            yield rows[covered], runs, entry_rows, pairs.columns
