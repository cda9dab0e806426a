"""The domain decomposition: the top of the cluster tree, which assigns space to the ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._native import cells, trees
from ..arrays import Floats, Indices, group_by, offsets_of
from ..parallel import Comm, Exchange, reduce_max, reduce_min, reduce_sum

# A border between ranks may move by this fraction of a rank's share of the points, so as to fall
# between two cells. Less slack balances the load better, but makes the replicated top deeper.
_SLACK = 1 / 64
# A group of ranks may take this much more than its share, so that it ends at a splitting plane.
# A rank with cells on both sides of a high plane would own distant pieces, each with its own halo.
_OVERLOAD = 1 / 64


@dataclass(frozen=True, eq=False)
class Partition:
    """The nodes of the cluster tree that are replicated on all ranks: a few for each rank.

    The leaves of this top tree are called cells, and they tile all of space. Each rank owns
    consecutive cells, with about as many points as any other rank. All arrays but `bounds` have one
    entry for each node, with the root first.

    Attributes
    ----------
    children : ndarray
        The child below the splitting plane, which the other child follows; 0 for a cell.
    axes, planes : ndarray
        The axis and the coordinate of the splitting plane.
    starts : ndarray
        The position of the node's first point in the global tree order.
    owners : ndarray
        The rank that owns a cell; -1 for other nodes.
    bounds : ndarray, shape (2, d)
        The lower and the upper corner of the bounding box of all points.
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
        """Bisect nodes until the borders between the ranks fall between cells. Collective.

        Only counts and bounding boxes are reduced, so no point moves.
        """
        node_of_point = np.zeros(len(points), np.intp)
        root: Indices = np.zeros(1, np.intp)
        children, axes, starts, sizes = (root.copy() for _ in range(4))
        planes: Floats = np.zeros(1)
        spans: Floats = np.array([[0.0, comm.size]])  # of each node, with rank r from r to r + 1
        parents = root[:0]
        first = 0
        while first < len(children):
            known = len(children)
            sizes[first:], boxes = _measure(comm, points, node_of_point, first, known - first)
            starts[first + 1 :: 2] += sizes[first:-1:2]
            if first == 0:
                bounds = boxes[0]
            else:
                halves = _divide(spans[parents], sizes[first:].reshape(-1, 2), sizes[0] / comm.size)
                spans = np.concatenate([spans, halves])
            must_split = _straddles_ranks(spans[first:]) & (sizes[first:] > trees.LEAF_SIZE)
            for node in first + np.flatnonzero(must_split):
                axes[node], planes[node] = trees.split_plane(boxes[node - first])
            parents = first + np.flatnonzero(must_split & (axes[first:] >= 0))
            children[parents] = known + 2 * np.arange(len(parents))

            starts = np.concatenate([starts, starts[parents].repeat(2)])
            padding = (0, 2 * len(parents))
            children, axes, sizes = (np.pad(array, padding) for array in (children, axes, sizes))
            planes = np.pad(planes, padding)
            cells.descend(points, node_of_point, children, axes, planes)
            first = known

        owners = np.where(children == 0, spans.mean(axis=1).astype(np.intp), -1)
        return cls(comm, children, axes, planes, starts, owners, bounds)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def locate(self, points: Floats) -> Indices:
        """Return the cell that contains each point."""
        found = np.zeros(len(points), np.intp)
        cells.descend(points, found, self.children, self.axes, self.planes)
        return found

    def group_by_cell(self, points: Floats) -> tuple[Indices, Indices]:
        """Return the permutation that sorts the points by cell, and each cell's offset in it."""
        _, position = np.unique(self.starts, return_inverse=True)
        order, counts = group_by(position[self.locate(points)], len(position))
        return order, offsets_of(counts)

    def route(self, points: Floats) -> Exchange:
        """Return the exchange that sends each point to the owner of its cell. Collective."""
        return Exchange(self.comm, self.owners[self.locate(points)])

    def halo_exchange(self, points: Floats, radius: float | Floats) -> Exchange:
        """Return the exchange that copies each point to other ranks within `radius`. Collective."""
        radii = np.broadcast_to(np.asarray(radius, np.float64), len(points))
        rows, ranks = cells.reached_ranks(
            points, radii, self.children, self.axes, self.planes, self.owners, self.comm.rank
        )
        return Exchange(self.comm, ranks, rows)

    def ask_owners(
        self, points: Floats, answer: Callable[[Floats], Floats], out: Floats, chunk: int
    ) -> None:
        """Fill `out` with the result of `answer` for each point, computed by its owner. Collective.

        The points travel in rounds, and every round takes an equal fraction of the points bound for
        each owner. So all owners have work in every round, and no rank sends or receives many more
        than `chunk` points at a time.
        """
        owners = self.owners[self.locate(points)]
        order, counts = group_by(owners, self.comm.size)
        busiest = max(reduce_sum(self.comm, counts).max(), reduce_max(self.comm, len(points)))
        rounds = -(-busiest // chunk)
        queues = np.split(order, offsets_of(counts)[1:-1])
        for done in range(rounds):
            batches = [q[len(q) * done // rounds : len(q) * (done + 1) // rounds] for q in queues]
            rows = np.concatenate(batches)
            plan = Exchange(self.comm, owners[rows], rows)
            out[plan.rows] = plan.backward(answer(plan.forward(points)))


def _measure(
    comm: Comm, points: Floats, node_of_point: Indices, first: int, count: int
) -> tuple[Indices, Floats]:
    """Return the global size and bounding box of `count` nodes from `first` on. Collective."""
    sizes, boxes = cells.measure(points, node_of_point, first, count)
    corners = reduce_min(comm, boxes[:, 0]), reduce_max(comm, boxes[:, 1])
    return reduce_sum(comm, sizes), np.stack(corners, axis=1)


def _divide(spans: Floats, child_sizes: Indices, share: float) -> Floats:
    """Return the children's spans, in proportion to their sizes or cut at a border near that."""
    low, high = spans.T
    below, above = child_sizes.T
    cuts = low + (high - low) * below / (below + above)
    borders, most = cuts.round(), share * (1 + _OVERLOAD)
    is_near = (below <= most * (borders - low)) & (above <= most * (high - borders))
    cuts = np.where(is_near, borders, cuts)
    return np.stack([low, cuts, cuts, high], axis=1).reshape(-1, 2)


def _straddles_ranks(spans: Floats) -> Indices:
    """Mark the spans that have a border between ranks well inside."""
    return np.floor(spans[:, 0] + _SLACK) + 1 < spans[:, 1] - _SLACK
