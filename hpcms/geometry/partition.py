"""The top of the cluster tree: which rank owns which part of space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._native import cells, trees
from ..arrays import Floats, Indices, group_by, offsets_of
from ..parallel import Comm, Exchange, reduce_max, reduce_min, reduce_sum

# A rank's border may move by this fraction of a share, so as to fall between two cells.
_SLACK = 1 / 64


@dataclass(frozen=True, eq=False)
class Partition:
    """The nodes of the cluster tree that every rank knows: a few for each rank.

    Their leaves, the cells, tile all of space. Each rank owns a run of neighbouring cells with
    about the same number of points. Arrays have one entry for each node; the root is first.

    Attributes:
        children: the child below the plane, with the other one after it; 0 for a cell.
        axes, planes: where the node is cut.
        starts: the position of the node's first point in the global tree order.
        owners: the rank that owns a cell; -1 for other nodes.
        bounds: (2, d), the corners of the box around all points.
    """

    comm: Comm
    children: Indices
    axes: Indices
    planes: Floats
    starts: Indices
    owners: Indices
    bounds: Floats

    @classmethod
    def bisect(cls, comm: Comm, points: Floats) -> "Partition":
        """Cut nodes until the ranks' borders fall between cells. Collective; no point moves."""
        node_of_point = np.zeros(len(points), np.intp)
        root: Indices = np.zeros(1, np.intp)
        children, axes, starts, sizes = (root.copy() for _ in range(4))
        planes: Floats = np.zeros(1)
        first = 0
        while first < len(children):
            known = len(children)
            sizes[first:], boxes = _measure(comm, points, node_of_point, first, known - first)
            starts[first + 1 :: 2] += sizes[first:-1:2]
            if first == 0:
                bounds = boxes[0]
            uncut = _holds_border(starts[first:], sizes[first:], sizes[0], comm.size)
            for node in first + np.flatnonzero(uncut):
                axes[node], planes[node] = trees.split_plane(boxes[node - first])
            parents = first + np.flatnonzero(uncut & (axes[first:] >= 0))
            children[parents] = known + 2 * np.arange(len(parents))

            starts = np.concatenate([starts, starts[parents].repeat(2)])
            room = (0, 2 * len(parents))
            children, axes, sizes = (np.pad(array, room) for array in (children, axes, sizes))
            planes = np.pad(planes, room)
            cells.descend(points, node_of_point, children, axes, planes)
            first = known

        middles = (starts + sizes / 2) / max(1, sizes[0])
        owners = np.where(children == 0, (middles * comm.size).astype(np.intp), -1)
        return cls(comm, children, axes, planes, starts, owners, bounds)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def locate(self, points: Floats) -> Indices:
        """The cell of each point."""
        found = np.zeros(len(points), np.intp)
        cells.descend(points, found, self.children, self.axes, self.planes)
        return found

    def group_by_cell(self, points: Floats) -> tuple[Indices, Indices]:
        """The order that sorts points by cell, from left to right, and where each cell starts."""
        _, position = np.unique(self.starts, return_inverse=True)
        order, counts = group_by(position[self.locate(points)], len(position))
        return order, offsets_of(counts)

    def route(self, points: Floats) -> Exchange:
        """The plan that takes each point to its owner. Collective."""
        return Exchange(self.comm, self.owners[self.locate(points)])

    def halo_exchange(self, points: Floats, radius: float | Floats) -> Exchange:
        """The plan that copies each point to the other ranks within its radius. Collective."""
        radii = np.broadcast_to(np.asarray(radius, np.float64), len(points))
        rows, ranks = cells.reached_ranks(
            points, radii, self.children, self.axes, self.planes, self.owners, self.comm.rank
        )
        return Exchange(self.comm, ranks, rows)

    def ask_owners(
        self, points: Floats, answer: Callable[[Floats], Floats], out: Floats, chunk: int
    ) -> None:
        """Fill `out` with what each point's owner answers for it. Collective.

        Every round takes an equal part of what is bound for each owner. So all owners have work in
        every round, and no rank sends or receives many more than `chunk` points at a time.
        """
        owners = self.owners[self.locate(points)]
        order, counts = group_by(owners, self.comm.size)
        busiest = max(reduce_sum(self.comm, counts).max(), reduce_max(self.comm, len(points)))
        rounds = -(-busiest // chunk)
        queues = np.split(order, offsets_of(counts)[1:-1])
        for turn in range(rounds):
            rows = np.concatenate(
                [q[len(q) * turn // rounds : len(q) * (turn + 1) // rounds] for q in queues]
            )
            plan = Exchange(self.comm, owners[rows], rows)
            out[plan.rows] = plan.backward(answer(plan.forward(points)))


def _measure(
    comm: Comm, points: Floats, node_of_point: Indices, first: int, count: int
) -> tuple[Indices, Floats]:
    sizes, boxes = cells.measure(points, node_of_point, first, count)
    corners = reduce_min(comm, boxes[:, 0]), reduce_max(comm, boxes[:, 1])
    return reduce_sum(comm, sizes), np.stack(corners, axis=1)


def _holds_border(starts: Indices, sizes: Indices, total: int, ranks: int) -> Indices:
    """Which nodes are no leaves, and have a border between ranks well inside them."""
    share = max(1, total) / ranks
    next_border = np.floor(starts / share + _SLACK) + 1
    return (next_border < (starts + sizes) / share - _SLACK) & (sizes > trees.LEAF_SIZE)
