"""Equal cubes on each level, for methods that gain from meeting the same geometry again."""

from dataclasses import dataclass
from math import ceil, floor, log2

import numpy as np

from .._native import cubes
from ..arrays import Floats, Indices, offsets_of
from ..parallel import first_row
from .cluster_tree import ClusterTree

LEVEL, PLACE, BEGIN, END, FIRST_CHILD, CHILDREN = 0, slice(1, 4), 4, 5, 6, 7

_SIDE_BITS = 8


@dataclass(frozen=True, eq=False)
class Lattice:
    """A root cube, halved `depth` times. No centre of a cube is rounded.

    The points that it is made for lie in the cube of level 2 at place (1, …, 1). So whatever lies
    outside the root is at least that cube's side away from them.
    """

    origin: Floats
    side: float
    depth: int

    @classmethod
    def around(cls, bounds: Floats) -> "Lattice":
        extent = float(np.ptp(bounds, axis=0).max()) or 1.0
        rounding = float(np.spacing(np.abs(bounds).max() + 4 * extent))
        unit = max(2.0 ** (floor(log2(extent)) - _SIDE_BITS), 64 * rounding)
        side = unit * (ceil(extent / unit) + 2)
        origin = np.floor(bounds[0] / unit) * unit - side
        return cls(origin, 4 * side, floor(log2(unit / rounding)))

    def side_at(self, level: int | Indices) -> Floats:
        return np.ldexp(self.side, -level)

    def centres(self, table: Indices) -> Floats:
        places = table[:, PLACE][:, : len(self.origin)]
        return self.origin + (places + 0.5) * self.side_at(table[:, LEVEL, None])

    def holds(self, points: Floats) -> Indices:
        """The rows that lie in the root cube."""
        is_inside = np.ones(len(points), bool)
        for coordinate, lowest in zip(points.T, self.origin, strict=True):
            is_inside &= (coordinate >= lowest) & (coordinate < lowest + self.side)
        return np.flatnonzero(is_inside)

    def sort(self, points: Floats, rows: Indices) -> tuple[Floats, Indices]:
        """The given rows' points, and those rows, in an order in which each cube is one run."""
        chosen, rows = points.take(rows, axis=0), rows.copy()
        cubes.sort(self, chosen, rows)
        return chosen, rows


class CubeTree:
    """This rank's points in nested cubes, and after them what it needs of the other ranks' trees.

    All trees share one lattice. A cube has its children here if this rank's cells come within one
    side of it, and within `radius`. The constructor and the methods are collective.

    Attributes:
        table: (k, 8): a cube's level; its place, in three whole numbers; its run of the `points`;
            its first child, and how many it has. Children that are not here start at -1.
        owned: how many of the cubes are this rank's.
        points: this rank's own in the lattice's order, and then those of the copied leaves.
        order: the tree's row of each own point.
    """

    def __init__(self, tree: ClusterTree, leaf_size: int, radius: float) -> None:
        self.lattice = lattice = Lattice.around(tree.partition.bounds)
        points, self.order = lattice.sort(tree.points, np.arange(len(tree.local)))
        own = cubes.subdivide(lattice, points, leaf_size)
        self.owned, self._own = len(own), own

        parents = own[np.append(0, np.arange(len(own)).repeat(own[:, CHILDREN]))[: len(own)]]
        sides = lattice.side_at(parents[:, LEVEL])
        reach = np.where(parents[:, LEVEL], sides / 2 + np.minimum(sides, radius), np.inf)
        self._plan = tree.partition.halo_exchange(lattice.centres(parents), reach)

        first = first_row(tree.comm, len(own))
        named = np.column_stack([own, np.arange(len(own))])
        named[:, [FIRST_CHILD, -1]] += first
        arrived = self._plan.forward(named)
        copies, names = arrived[:, :-1], arrived[:, -1]
        found = np.searchsorted(names, copies[:, FIRST_CHILD])
        is_here = np.append(names, -1)[found] == copies[:, FIRST_CHILD]
        copies[:, FIRST_CHILD] = np.where(is_here, len(own) + found, -1)
        counts = copies[:, END] - copies[:, BEGIN]
        copies[:, BEGIN] = len(points) + offsets_of(counts * (copies[:, CHILDREN] == 0))[:-1]
        copies[:, END] = copies[:, BEGIN] + counts
        self.table = np.concatenate([own, copies])
        self.points = self.extend_points(points)

    def extend_points(self, rows: Floats) -> Floats:
        """An array with a row for each own point, and then those of the copied leaves."""
        own = self._own
        lengths = (own[:, END] - own[:, BEGIN]) * (own[:, CHILDREN] == 0)
        return np.concatenate([rows, self._plan.forward_runs(rows, own[:, BEGIN], lengths)[0]])

    def extend_runs(self, rows: Floats, lengths: Indices) -> Floats:
        """The same for an array with a run of rows for each own cube."""
        copies, _ = self._plan.forward_runs(rows, offsets_of(lengths)[:-1], lengths)
        return np.concatenate([rows, copies])
