"""The neighbours on which a local basis function lives. All functions are collective."""

from dataclasses import dataclass
from math import log

import numpy as np

from .._native.nearest import nearest_group
from ..arrays import Array, Floats, Indices, offsets_of, scramble
from ..parallel import Exchange, reduce_max, require_memory
from .cluster_tree import ClusterTree
from .halo import Halo
from .nesting import Nesting, nest
from .spacing import neighbour_distances

NEVER = np.iinfo(np.uint64).max  # the turn of a point that is in no footprint
_NUMBER_BITS = 48
BYTES_PER_MEMBER = 56  # at the peak, on the way to a PETSc matrix
_ADVICE = "use smaller footprints or more nodes"


@dataclass(frozen=True, eq=False)
class Footprints:
    """For each target, a run of `members`: rows of the patch's points, other than itself."""

    targets: Floats
    halo: Halo
    starts: Indices
    members: Indices

    def spread(self, own: Array, rows: Indices | slice = slice(None)) -> Array:
        """From an entry for each owned point: those of each footprint, and after them its target's.

        The targets must be the given rows of the owned points. Collective.
        """
        return np.insert(self.halo.extend(own)[self.members], self.starts[1:], own[rows], axis=0)


def coarse_to_fine(tree: ClusterTree) -> Array:
    """Each point's turn, in an order in which the earlier points are always spread evenly."""
    return turns_of(tree, nest(tree))


def turns_of(tree: ClusterTree, nesting: Nesting) -> Array:
    return nesting.first_levels.astype(np.uint64) << np.uint64(_NUMBER_BITS) | _shuffled(
        tree.numbers
    )


def in_tree_order(tree: ClusterTree) -> Array:
    return tree.numbers.astype(np.uint64)


def _shuffled(numbers: Indices) -> Array:
    """A one-to-one map of 48-bit numbers: rounds of Feistel's network."""
    half = np.uint64(_NUMBER_BITS // 2)
    high, low = np.divmod(numbers.astype(np.uint64), np.uint64(1) << half)
    for _ in range(3):
        high, low = low, high ^ scramble(low) >> (np.uint64(64) - half)
    return high << half | low


def radius_for(tree: ClusterTree, kappa: float) -> float:
    """κ h |log h|, with lengths in units of the cloud's longest side.

    The largest distance from a point to its nearest neighbour stands in for the fill distance h.
    """
    side = float(np.ptp(tree.partition.bounds, axis=0).max())
    if not side:
        return 1.0
    fill = reduce_max(tree.comm, neighbour_distances(tree).max(initial=0.0)) or side
    return kappa * fill * max(1.0, log(side / fill))


def within(tree: ClusterTree, radius: float, turns: Array | None = None) -> Footprints:
    """The points nearer than the radius to each owned one; with `turns`, only the earlier ones."""
    halo = Halo(tree, radius)
    _require_room(tree, tree.local.estimate_pairs(halo.points, radius))
    rows = tree.local.pairs(halo.points, radius)
    owners = np.arange(len(tree.local)).repeat(np.diff(rows.starts))
    if turns is None:
        is_kept = rows.columns != owners
    else:
        is_kept = halo.extend(turns)[rows.columns] < turns[owners]
    starts = offsets_of(np.bincount(owners[is_kept], minlength=len(tree.local)))
    return Footprints(tree.points, halo, starts, rows.columns[is_kept])


def around(near: Halo, radius: float) -> tuple[Footprints, Indices]:
    """As `within`, for a patch's ghosts too. Also returns each target's own row among the members.

    The points must be distinct.
    """
    targets, halo = near.points, Halo(near.tree, near.radius + radius)
    _require_room(near.tree, targets.estimate_pairs(halo.points, radius))
    rows = targets.pairs(halo.points, radius)
    is_own, starts = rows.values == 0, rows.starts - np.arange(len(rows.starts))
    return Footprints(targets.points, halo, starts, rows.columns[~is_own]), rows.columns[is_own]


def nearest_earlier(
    tree: ClusterTree, count: int, turns: Array, rows: Indices | slice = slice(None)
) -> Footprints:
    """The nearest of the points before each owned one, or before each of the given rows."""
    targets = tree.points[rows]
    _require_room(tree, len(targets) * min(count, tree.size))
    return _nearest(tree, targets, count, turns, turns[rows])


def nearest_others(tree: ClusterTree, count: int, rows: Indices | None = None) -> Footprints:
    """The nearest of the other points to each owned one, or to each of the given rows."""
    rows = np.arange(len(tree.local)) if rows is None else rows
    _require_room(tree, len(rows) * min(count + 1, tree.size))
    found = nearest_to(tree, tree.points[rows], count + 1)
    members = found.members.reshape(len(rows), min(count + 1, tree.size))
    # Among many repeats of one point, a row may lack its own. Then it drops its first.
    is_own = members == rows[:, None]
    is_kept = np.arange(members.shape[1]) != is_own.argmax(axis=1)[:, None]
    starts = np.arange(len(members) + 1) * (members.shape[1] - 1)
    return Footprints(found.targets, found.halo, starts, members[is_kept])


def nearest_to(tree: ClusterTree, targets: Floats, count: int) -> Footprints:
    """Of a batch of any targets. Least is sent if they lie in this rank's cells."""
    return _nearest(tree, targets, count, in_tree_order(tree), np.full(len(targets), NEVER))


def _nearest(
    tree: ClusterTree, targets: Floats, count: int, turns: Array, limits: Array
) -> Footprints:
    """Search at home; have the ranks within the reach that this gives send their best; merge."""
    count = min(count, tree.size)
    anywhere = np.full(len(targets), np.inf)
    rows, reaches = nearest_group(targets, limits, anywhere, tree.local, turns, count)

    asking = tree.partition.halo_exchange(targets, reaches)
    places, their_limits, radii = map(asking.forward, (targets, limits, reaches))
    answers, _ = nearest_group(places, their_limits, radii, tree.local, turns, count)
    stride = max(1, len(tree.local))
    wanted = np.unique((asking.senders[:, None] * stride + answers)[answers >= 0])
    halo = Halo(tree, 0.0, Exchange(tree.comm, *np.divmod(wanted, stride)))

    again, turns = np.unique(asking.rows), halo.extend(turns)
    rows[again], _ = nearest_group(
        targets[again], limits[again], reaches[again], halo.points, turns, count
    )
    is_found = rows >= 0
    return Footprints(targets, halo, offsets_of(is_found.sum(axis=1)), rows[is_found])


def _require_room(tree: ClusterTree, members: int) -> None:
    what = f"a local basis on {tree.size:,} points"
    require_memory(tree.comm, BYTES_PER_MEMBER * members, what, _ADVICE)
