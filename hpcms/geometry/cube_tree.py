"""The distributed 2^d-tree (octree) of the fast multipole method.

All cubes of a level are equal, so that all pairs with the same offset share one M2L matrix.
"""

from dataclasses import dataclass
from math import ceil, floor, log2

import numpy as np

from .._native import cubes
from ..arrays import Floats, Indices, offsets_of
from ..parallel import first_row
from .cluster_tree import ClusterTree

LEVEL, PLACE, BEGIN, END, FIRST_CHILD, CHILDREN = 0, slice(1, 4), 4, 5, 6, 7  # table columns

_SIDE_BITS = 8  # few bits keep the cubes' centres exact; 8 enlarge the side by at most 1.2 %


@dataclass(frozen=True, eq=False)
class Lattice:
    """A root cube that is halved up to `depth` times. No centre of a cube suffers rounding.

    The points for which it is made lie in the cube of level 2 at position (1, …, 1). Any point
    outside the root is therefore at least that cube's side away from them.
    """

    origin: Floats
    side: float
    depth: int

    @classmethod
    def around(cls, bounds: Floats) -> "Lattice":
        """Return the lattice for points in a (2, d) bounding box."""
        extent = float(np.ptp(bounds, axis=0).max()) or 1.0
        rounding = float(np.spacing(np.abs(bounds).max() + 4 * extent))
        unit = max(2.0 ** (floor(log2(extent)) - _SIDE_BITS), 64 * rounding)  # so that depth >= 6
        side = unit * (ceil(extent / unit) + 2)  # a spare unit at each end
        origin = np.floor(bounds[0] / unit) * unit - side
        return cls(origin, 4 * side, floor(log2(unit / rounding)))

    def side_at(self, level: int | Indices) -> Floats:
        return np.ldexp(self.side, -level)

    def centres(self, table: Indices) -> Floats:
        """Return the centres of the cubes in some rows of a `CubeTree.table`."""
        places = table[:, PLACE][:, : len(self.origin)]
        return self.origin + (places + 0.5) * self.side_at(table[:, LEVEL, None])

    def holds(self, points: Floats) -> Indices:
        """Return the indices of the points that lie in the root cube."""
        is_inside = np.ones(len(points), bool)
        for coordinate, lowest in zip(points.T, self.origin, strict=True):
            is_inside &= (coordinate >= lowest) & (coordinate < lowest + self.side)
        return np.flatnonzero(is_inside)

    def sort(self, points: Floats, rows: Indices) -> tuple[Floats, Indices]:
        """Return the given rows' points, and the rows, in Morton order: each cube is one run."""
        chosen, rows = points.take(rows, axis=0), rows.copy()
        cubes.sort(self, chosen, rows)
        return chosen, rows


class CubeTree:
    """A locally essential tree: this rank's cubes, followed by copies of other ranks' cubes.

    The trees of all ranks share one lattice. A copied cube's children are copied too if this rank's
    cells come within one side of it, and within `radius`. The constructor and the methods are
    collective.

    Attributes
    ----------
    table : ndarray of shape (k, 8)
        Each cube's level, its position on that level (three integers), the begin and end of its run
        of `points`, its first child and its number of children. The first child is -1 if the
        children have not been copied.
    owned : int
        The number of this rank's own cubes.
    points : ndarray
        This rank's points in Morton order, followed by the points of the copied leaves.
    order : ndarray
        The row in the cluster tree of each of this rank's points.
    """

    def __init__(self, tree: ClusterTree, leaf_size: int, radius: float) -> None:
        self.lattice = lattice = Lattice.around(tree.partition.bounds)
        points, self.order = lattice.sort(tree.points, np.arange(len(tree.local)))
        own = cubes.subdivide(lattice, points, leaf_size)
        self.owned, self._own = len(own), own

        parents = own[np.append(0, np.arange(len(own)).repeat(own[:, CHILDREN]))[: len(own)]]
        sides = lattice.side_at(parents[:, LEVEL])
        reach = np.where(parents[:, LEVEL], sides / 2 + np.minimum(sides, radius), np.inf)
        self._exchange = tree.partition.halo_exchange(lattice.centres(parents), reach)

        first = first_row(tree.comm, len(own))
        numbered = np.column_stack([own, np.arange(len(own))])
        numbered[:, [FIRST_CHILD, -1]] += first
        arrived = self._exchange.forward(numbered)
        copies, numbers = arrived[:, :-1], arrived[:, -1]
        found = np.searchsorted(numbers, copies[:, FIRST_CHILD])
        is_here = np.append(numbers, -1)[found] == copies[:, FIRST_CHILD]
        copies[:, FIRST_CHILD] = np.where(is_here, len(own) + found, -1)
        counts = copies[:, END] - copies[:, BEGIN]
        copies[:, BEGIN] = len(points) + offsets_of(counts * (copies[:, CHILDREN] == 0))[:-1]
        copies[:, END] = copies[:, BEGIN] + counts
        self.table = np.concatenate([own, copies])
        self.points = self.extend_points(points)

    def extend_points(self, rows: Floats) -> Floats:
        """Append the copied leaves' rows to an array with a row for each own point."""
        own = self._own
        lengths = (own[:, END] - own[:, BEGIN]) * (own[:, CHILDREN] == 0)
        return np.concatenate([rows, self._exchange.forward_runs(rows, own[:, BEGIN], lengths)[0]])

    def extend_runs(self, rows: Floats, lengths: Indices) -> Floats:
        """Append the copied cubes' runs to an array with a run of rows for each own cube."""
        copies, _ = self._exchange.forward_runs(rows, offsets_of(lengths)[:-1], lengths)
        return np.concatenate([rows, copies])
