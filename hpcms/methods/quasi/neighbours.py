"""The neighbourhoods of sites: how wide they must be, and what is in them."""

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

WIDEST = 1.5  # diameters of the data
_AROUND = 20  # neighbours, among which clumps are looked for


def widest_support(sites: ClusterTree) -> float:
    return WIDEST * (sites.partition.diameter or 1.0)


def covering_radius(sites: ClusterTree, count: int) -> float:
    """Return a radius that holds about `count` sites, with a clump counted as one. Collective."""
    radius = radius_holding(sites, count, widest := widest_support(sites))
    places = without_clumps(sites, radius, count)
    return radius if places is sites else radius_holding(places, count, widest)


def covering_spacing(sites: ClusterTree) -> float:
    """Return the typical spacing of several sites, with a clump counted as one. Collective."""
    radius = radius_holding(sites, _AROUND, widest_support(sites))
    return typical_spacing(without_clumps(sites, radius, _AROUND))


def weights_at(targets: BoxTree, centres: Halo, kernel: Kernel) -> Floats:
    """Return the sum of the centres' kernel values at each target."""
    totals, ones = np.zeros((len(targets), 1)), np.ones((len(centres.points), 1))
    KernelSum(kernel, kernel.length_scale, centres.points, ones, 0).add_values(targets, totals)
    return totals[:, 0]


def neighbours_of(
    targets: BoxTree, centres: BoxTree, radius: float
) -> Iterator[tuple[Indices, Stencils, Indices, Indices]]:
    """List the centres within the radius of each target, but not at it, in chunks.

    A chunk has the targets that have neighbours; a run of entries for each of them; and each
    entry's place among those targets, and its centre.
    """
    chunks = 1 + targets.estimate_pairs(centres, radius) // PAIRS_PER_CHUNK
    for rows in np.array_split(np.arange(len(targets)), chunks):
        pairs = targets.subset(rows).pairs(centres, radius)
        is_other = pairs.values > 0
        lengths = np.diff(np.append(0, np.cumsum(is_other))[pairs.starts])
        if len(covered := np.flatnonzero(lengths)):
            owners = np.repeat(np.arange(len(covered)), lengths[covered])
            runs = Stencils.of_runs(lengths[covered])
            yield rows[covered], runs, owners, pairs.columns[is_other]
