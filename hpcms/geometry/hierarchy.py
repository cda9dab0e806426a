"""The cluster tree as one binary tree, for passes that go up or down through all ranks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array, Floats, Indices, Mask
from ..parallel import gather_everywhere
from .cluster_tree import ClusterTree

CHILDREN = slice(0, 2)
BEGIN, END, NAME = 2, 3, 4


@dataclass(frozen=True, eq=False)
class Ragged:
    """A run of numbers for each node. Runs that start past the `values` lie in the `copies`."""

    values: Floats
    starts: Indices
    lengths: Indices
    copies: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """This rank's branches, a stub for each other rank's, and the crown that joins them all.

    The nodes are in that order, with children before parents, so the root is last. Every rank has
    the whole crown, which has a few nodes for each rank.

    Attributes:
        nodes: (k, 5): two children, or -1 for a leaf or a stub; the global numbers of the first
            point and of the one past the last; and a name that is the same on all ranks. Leaves,
            and only they, have even names.
        boxes: (k, 2, d).
        branches, crown: the ranges of those nodes.
        cells: the top node of every branch or stub, from left to right.
    """

    tree: ClusterTree
    nodes: Indices
    boxes: Floats
    branches: tuple[int, int]
    crown: tuple[int, int]
    cells: Indices

    @classmethod
    def over(cls, tree: ClusterTree, leaf_size: int) -> "Hierarchy":
        """Nodes of a branch with at most `leaf_size` points become leaves. Collective."""
        nodes, boxes, roots = _branches(tree, leaf_size)
        places = tree.partition.locate(tree.points[nodes[roots, BEGIN] - tree.first])
        places, stubs, stub_boxes = (
            gather_everywhere(tree.comm, array) for array in (places, nodes[roots], boxes[roots])
        )
        stubs[:, CHILDREN] = -1
        is_foreign = ~_ends_here(tree, stubs)
        cells = len(nodes) + np.cumsum(is_foreign) - 1
        cells[~is_foreign] = roots
        branches = (0, len(nodes))
        nodes = np.concatenate([nodes, stubs[is_foreign]])
        boxes = np.concatenate([boxes, stub_boxes[is_foreign]])
        below = len(nodes)
        nodes, boxes = _crowned(nodes, boxes, tree.partition.children, places, cells)
        return cls(tree, nodes, boxes, branches, (below, len(nodes)), cells)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def root(self) -> int:
        return len(self) - 1

    @property
    def counts(self) -> Indices:
        return self.nodes[:, END] - self.nodes[:, BEGIN]

    @property
    def diameters(self) -> Floats:
        return np.linalg.norm(self.boxes[:, 1] - self.boxes[:, 0], axis=1)

    @property
    def is_inner(self) -> Mask:
        """Which nodes have their children here."""
        return self.nodes[:, 0] >= 0

    @cached_property
    def is_owned(self) -> Mask:
        """Each node has one owner: the rank with its last point."""
        return _ends_here(self.tree, self.nodes)

    @cached_property
    def points(self) -> Ragged:
        """Those of this rank's leaves."""
        dim, is_leaf = self.tree.local.dim, self.is_owned & ~self.is_inner
        starts = (self.nodes[:, BEGIN] - self.tree.first) * dim
        return Ragged(self.tree.points.reshape(-1), starts * is_leaf, self.counts * dim * is_leaf)

    @property
    def own_cells(self) -> Indices:
        return self.cells[self.is_owned[self.cells]]

    def fill_stubs(self, rows: Array) -> None:
        """Give each stub the row that its owner has computed. Collective."""
        rows[self.cells] = gather_everywhere(self.tree.comm, rows[self.own_cells])


def _ends_here(tree: ClusterTree, nodes: Indices) -> Mask:
    return (nodes[:, END] > tree.first) & (nodes[:, END] <= tree.first + len(tree.local))


def _branches(tree: ClusterTree, leaf_size: int) -> tuple[Indices, Floats, Indices]:
    """The nodes, their boxes, and the roots among them from left to right."""
    begins, ends, skips = tree.local.nodes.T
    roots, node = [], 0
    while node < len(skips):
        roots.append(node)
        node = skips[node]
    inner = np.flatnonzero((skips > np.arange(len(skips)) + 1) & (ends - begins > leaf_size))
    children = np.column_stack([inner + 1, skips[inner + 1]])
    kept = np.sort(np.append(children, roots).astype(np.intp))[::-1]
    position = np.empty_like(skips)
    position[kept] = np.arange(len(kept))

    nodes = np.full((len(kept), 5), -1, np.intp)
    nodes[:, BEGIN], nodes[:, END] = tree.first + begins[kept], tree.first + ends[kept]
    nodes[:, NAME] = 2 * nodes[:, BEGIN]
    nodes[position[inner], CHILDREN] = position[children]
    nodes[position[inner], NAME] = _inner_name(tree.first + ends[inner + 1])
    return nodes, tree.local.boxes[kept], position[np.array(roots, np.intp)]


def _inner_name(split: Array) -> Array:
    """No two nodes part their children at the same point."""
    return 2 * split - 1


def _crowned(
    nodes: Indices, boxes: Floats, firstborn: Indices, places: Indices, cells: Indices
) -> tuple[Indices, Floats]:
    """Add the partition's inner nodes, but for those with points on one side only."""
    node_at = np.full(len(firstborn), -1)
    node_at[places] = cells
    size, room = len(nodes), len(cells) - 1
    nodes, boxes = np.pad(nodes, ((0, room), (0, 0))), np.pad(boxes, ((0, room), (0, 0), (0, 0)))
    for place in np.flatnonzero(firstborn)[::-1]:
        left, right = pair = node_at[firstborn[place] + np.arange(2)]
        if pair.min() < 0:
            node_at[place] = pair.max()
            continue
        name = _inner_name(nodes[left, END])
        nodes[size] = left, right, nodes[left, BEGIN], nodes[right, END], name
        boxes[size] = boxes[pair, 0].min(axis=0), boxes[pair, 1].max(axis=0)
        node_at[place], size = size, size + 1
    return nodes, boxes
