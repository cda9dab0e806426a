"""Footprints: the neighbours of a point on which its local basis function has coefficients.

A footprint is either a ball or a set of k nearest neighbours. Balls are those of Harbrecht, Kempf
and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces", Section 4.1,
equation (12). If only points that come earlier in an ordering are admitted, the footprints are the
conditioning sets of the Vecchia approximation.

An ordering is an array of 64-bit keys, one for each owned point: smaller keys come earlier.
The functions are collective, except `ordering_keys` and `in_tree_order`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import log

import numpy as np

from .._native.nearest import k_nearest
from ..arrays import Array, Floats, Indices, offsets_of, scramble
from ..parallel import Exchange, reduce_max, require_memory
from .box_tree import BoxTree
from .cluster_tree import ClusterTree
from .halo import Halo
from .nesting import Nesting, nest
from .spacing import neighbour_distances

EXCLUDED_KEY = np.iinfo(np.uint64).max  # the ordering key that keeps a point out of all footprints
_NUMBER_BITS = 48  # a key's low bits number the points, and the other 16 hold the level
BYTES_PER_MEMBER = 56  # the peak memory per entry, while a local basis becomes a PETSc matrix


@dataclass(frozen=True, eq=False)
class Footprints:
    """The footprints of some target points, in CSR format.

    The footprint of target i is `members[starts[i]:starts[i + 1]]`. Its members are rows of
    `halo.points`. A target that is a point of the tree is not listed in its own footprint, except
    by `nearest_to`.
    """

    targets: Floats
    halo: Halo
    starts: Indices
    members: Indices

    def offsets(self) -> Floats:
        """Return the vector to each entry of `members` from its target."""
        return self.halo.points.points[self.members] - self.targets.repeat(np.diff(self.starts), 0)

    def of_members(self, own: Array) -> Array:
        """Return each member's entry, given one for each owned point. Collective."""
        return self.halo.extend(own)[self.members]

    def spread(self, own: Array, rows: Indices | slice = slice(None)) -> Array:
        """Gather the entries of each footprint's members, followed by its target's. Collective.

        `own` has an entry for each owned point, and the targets must be the owned points `rows`.
        """
        return np.insert(self.of_members(own), self.starts[1:], own[rows], axis=0)


def coarse_to_fine(tree: ClusterTree) -> Array:
    """Return the keys of a maximin-like ordering, in which the earlier points are evenly spread.

    For the maximin ordering and its benefit, see Guinness, "Permutation and grouping methods for
    sharpening Gaussian process approximations".
    """
    return ordering_keys(tree, nest(tree))


def ordering_keys(tree: ClusterTree, nesting: Nesting) -> Array:
    """Return keys that order the points by nested level, and pseudo-randomly within a level."""
    levels = nesting.first_levels.astype(np.uint64)
    return levels << np.uint64(_NUMBER_BITS) | _shuffled(tree.numbers)


def in_tree_order(tree: ClusterTree) -> Array:
    """Return keys that order the points as the cluster tree does."""
    return np.arange(tree.first, tree.first + len(tree.local), dtype=np.uint64)


def _shuffled(numbers: Indices) -> Array:
    """Apply a fixed pseudo-random permutation to 48-bit numbers.

    It is a Feistel network of three rounds, the fewest that make such a network pseudo-random.
    """
    half = np.uint64(_NUMBER_BITS // 2)
    high, low = np.divmod(numbers.astype(np.uint64), np.uint64(1) << half)
    for _ in range(3):
        high, low = low, high ^ scramble(low) >> (np.uint64(64) - half)
    return high << half | low


def radius_for(tree: ClusterTree, kappa: float) -> float:
    """Return the footprint radius κ h |log h|, with lengths in units of the cloud's longest side.

    The largest distance from a point to its nearest neighbour stands in for the fill distance h.
    The factor |log h| is at least 1.
    """
    side = float(np.ptp(tree.partition.bounds, axis=0).max())
    if not side:
        return 1.0
    fill = reduce_max(tree.comm, neighbour_distances(tree).max(initial=0.0)) or side
    return kappa * fill * max(1.0, log(side / fill))


def within(tree: ClusterTree, radius: float, keys: Array | None = None) -> Footprints:
    """Return the footprint of each owned point: the other points nearer than `radius`.

    With `keys`, only the points that come earlier in that ordering are admitted.
    """
    halo = Halo(tree, radius)
    _require_memory_for(tree, tree.local.estimate_pairs(halo.points, radius))
    rows = tree.local.pairs(halo.points, radius)
    owners = np.arange(len(tree.local)).repeat(np.diff(rows.starts))
    if keys is None:
        is_kept = rows.columns != owners
    else:
        is_kept = halo.extend(keys)[rows.columns] < keys[owners]
    starts = offsets_of(np.bincount(owners[is_kept], minlength=len(tree.local)))
    return Footprints(tree.points, halo, starts, rows.columns[is_kept])


def around(near: Halo, radius: float) -> tuple[Footprints, Indices]:
    """Return the footprints that `within` does, for the ghost points of `near` as well.

    The second result is each target's own row in the footprints' halo. The points must be distinct.
    """
    targets, halo = near.points, Halo(near.tree, near.radius + radius)
    _require_memory_for(near.tree, targets.estimate_pairs(halo.points, radius))
    rows = targets.pairs(halo.points, radius)
    is_own, starts = rows.values == 0, rows.starts - np.arange(len(rows.starts))
    return Footprints(targets.points, halo, starts, rows.columns[~is_own]), rows.columns[is_own]


def nearest_earlier(
    tree: ClusterTree, count: int, keys: Array, rows: Indices | slice = slice(None)
) -> Footprints:
    """Return the Vecchia conditioning sets of the owned points, or of the given `rows` of them.

    Each set has the `count` nearest of the points that come earlier in the ordering `keys`.
    """
    targets = tree.points[rows]
    _require_memory_for(tree, len(targets) * min(count, tree.size))
    return _nearest(tree, targets, count, keys, keys[rows])


def nearest_others(tree: ClusterTree, count: int, rows: Indices | None = None) -> Footprints:
    """Return the `count` nearest neighbours of each owned point, or of the given `rows`."""
    rows = np.arange(len(tree.local)) if rows is None else rows
    _require_memory_for(tree, len(rows) * min(count + 1, tree.size))
    found = nearest_to(tree, tree.points[rows], count + 1)
    members = found.members.reshape(len(rows), min(count + 1, tree.size))
    # A point with many duplicates may be missing from its own row, which then drops its first.
    is_own = members == rows[:, None]
    is_kept = np.arange(members.shape[1]) != is_own.argmax(axis=1)[:, None]
    starts = np.arange(len(members) + 1) * (members.shape[1] - 1)
    return Footprints(found.targets, found.halo, starts, members[is_kept])


def nearest_to(
    tree: ClusterTree, targets: Floats, count: int, metrics: Floats | None = None
) -> Footprints:
    """Return the `count` nearest neighbours of arbitrary target points.

    `metrics` may give each target x a matrix M, and the distance to y is then |M (y - x)|.
    Communication is least if the targets lie in this rank's cells.
    """
    limits = np.full(len(targets), EXCLUDED_KEY)
    return _nearest(tree, targets, count, in_tree_order(tree), limits, metrics)


def nearest_in_levels(
    tree: ClusterTree, targets: Floats, count: int, nesting: Nesting, levels: Indices
) -> Footprints:
    """Return each target's `count` nearest neighbours within the level given for it."""
    limits = (levels + 1).astype(np.uint64) << np.uint64(_NUMBER_BITS)
    return _nearest(tree, targets, count, ordering_keys(tree, nesting), limits)


def _nearest(
    tree: ClusterTree,
    targets: Floats,
    count: int,
    keys: Array,
    limits: Array,
    metrics: Floats | None = None,
) -> Footprints:
    """Find each target's `count` nearest neighbours among the points with keys below its limit.

    A search among the owned points bounds the distance of the last neighbour. The target goes to
    the other ranks within that distance, whose nearest points come back as ghosts. The search is
    then repeated, with the ghosts, for the targets that were sent.
    """
    count = min(count, tree.size)
    unbounded = np.full(len(targets), np.inf)
    rows, reaches = k_nearest(targets, limits, unbounded, tree.local, keys, count, metrics)

    # The Frobenius norm of a metric's inverse bounds the long axis of its unit ball.
    stretches = 1 if metrics is None else np.linalg.norm(np.linalg.inv(metrics), axis=(1, 2))
    exchange = tree.partition.halo_exchange(targets, reaches * stretches)

    def search(select: Callable[[Array], Array], sources: BoxTree, keys: Array) -> Indices:
        asked = select(targets), select(limits), select(reaches)
        selected_metrics = None if metrics is None else select(metrics)
        return k_nearest(*asked, sources, keys, count, selected_metrics)[0]

    candidates = search(exchange.forward, tree.local, keys)
    stride = max(1, len(tree.local))
    wanted = np.unique((exchange.senders[:, None] * stride + candidates)[candidates >= 0])
    halo = Halo(tree, 0.0, Exchange(tree.comm, *np.divmod(wanted, stride)))

    sent = np.unique(exchange.rows)
    if len(ghost_keys := halo.scatter_forward(keys)):
        keys = np.concatenate([keys, ghost_keys])
    rows[sent] = search(lambda array: array[sent], halo.points, keys)
    if rows[:, -1:].min(initial=0) >= 0:
        return Footprints(targets, halo, np.arange(len(rows) + 1) * count, rows.ravel())
    is_found = rows >= 0
    return Footprints(targets, halo, offsets_of(is_found.sum(axis=1)), rows[is_found])


def _require_memory_for(tree: ClusterTree, members: int) -> None:
    what, advice = f"a local basis on {tree.size:,} points", "use smaller footprints or more nodes"
    require_memory(tree.comm, BYTES_PER_MEMBER * members, what, advice)
