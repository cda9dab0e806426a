"""The cluster tree as one binary tree, for upward and downward passes across all ranks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array, Floats, Indices, Mask
from ..parallel import allgather_rows
from .cluster_tree import ClusterTree

# The columns of `Hierarchy.nodes`, which cython/clusters.pxd mirrors.
CHILDREN = slice(0, 2)
BEGIN, END, NAME = 2, 3, 4  # the range of points, and the identifier


@dataclass(frozen=True, eq=False)
class Ragged:
    """A ragged array, with a row of numbers of any length for each node.

    Row i has `lengths[i]` numbers from position `starts[i]` on. Positions past the end of `values`
    continue in `copies`, which holds the rows of ghost nodes.
    """

    values: Floats
    starts: Indices
    lengths: Indices
    copies: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A rank's own branches, a stub for each foreign branch, and the top tree that joins them.

    The nodes are stored in that order, with children before their parents, so the root is last. A
    stub is the root of another rank's branch, without its descendants. The top tree has a few nodes
    for each rank, and is replicated on all of them. `branches` and `top_nodes` are the ranges of
    rows of this rank's branches and of the top tree.

    Attributes
    ----------
    nodes : ndarray, shape (k, 5)
        A row holds the two children (-1 for a leaf or a stub), the start and the end of the node's
        range of global point numbers, and an identifier that is the same on all ranks. The
        identifier is even for leaves, and odd for all other nodes.
    boxes : ndarray, shape (k, 2, d)
        The lower and the upper corner of each node's bounding box.
    cells : ndarray
        The root of every branch, own or foreign, in tree order.
    """

    tree: ClusterTree
    nodes: Indices
    boxes: Floats
    branches: tuple[int, int]
    top_nodes: tuple[int, int]
    cells: Indices

    @classmethod
    def over(cls, tree: ClusterTree, leaf_size: int) -> "Hierarchy":
        """Build the hierarchy of a cluster tree. Collective.

        A node of a branch becomes a leaf if it has at most `leaf_size` points.
        """
        nodes, boxes, roots = _branches(tree, leaf_size)
        located = tree.partition.locate(tree.points[nodes[roots, BEGIN] - tree.first])
        located, stubs, stub_boxes = (
            allgather_rows(tree.comm, array) for array in (located, nodes[roots], boxes[roots])
        )
        stubs[:, CHILDREN] = -1
        is_foreign = ~_has_last_point(tree, stubs)
        cells = len(nodes) + np.cumsum(is_foreign) - 1
        cells[~is_foreign] = roots
        branches = (0, len(nodes))
        nodes = np.concatenate([nodes, stubs[is_foreign]])
        boxes = np.concatenate([boxes, stub_boxes[is_foreign]])
        top_start = len(nodes)
        nodes, boxes = _with_top_tree(nodes, boxes, tree.partition.children, located, cells)
        return cls(tree, nodes, boxes, branches, (top_start, len(nodes)), cells)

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
        """The mask of the nodes whose children are on this rank."""
        return self.nodes[:, 0] >= 0

    @cached_property
    def is_owned(self) -> Mask:
        """The mask of the nodes that this rank owns, because it has their last point."""
        return _has_last_point(self.tree, self.nodes)

    @cached_property
    def points(self) -> Ragged:
        """The flattened coordinates of the points in each owned leaf; other nodes have none."""
        dim, is_leaf = self.tree.local.dim, self.is_owned & ~self.is_inner
        starts = (self.nodes[:, BEGIN] - self.tree.first) * dim
        return Ragged(self.tree.points.reshape(-1), starts * is_leaf, self.counts * dim * is_leaf)

    @property
    def own_cells(self) -> Indices:
        return self.cells[self.is_owned[self.cells]]

    def fill_stubs(self, rows: Array) -> None:
        """Give each stub the row that its owner has computed. Collective."""
        rows[self.cells] = allgather_rows(self.tree.comm, rows[self.own_cells])


def _has_last_point(tree: ClusterTree, nodes: Indices) -> Mask:
    return (nodes[:, END] > tree.first) & (nodes[:, END] <= tree.first + len(tree.local))


def _branches(tree: ClusterTree, leaf_size: int) -> tuple[Indices, Floats, Indices]:
    """Return the nodes of this rank's branches, their boxes, and their roots in tree order."""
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
    nodes[position[inner], NAME] = _inner_id(tree.first + ends[inner + 1])
    return nodes, tree.local.boxes[kept], position[np.array(roots, np.intp)]


def _inner_id(split: Array) -> Array:
    """Return an inner node's identifier, from the point number at which only this node splits."""
    return 2 * split - 1


def _with_top_tree(
    nodes: Indices, boxes: Floats, first_children: Indices, located: Indices, cells: Indices
) -> tuple[Indices, Floats]:
    """Append the partition's inner nodes, except those that have points on one side only."""
    node_at = np.full(len(first_children), -1)
    node_at[located] = cells
    size, added = len(nodes), len(cells) - 1
    nodes, boxes = np.pad(nodes, ((0, added), (0, 0))), np.pad(boxes, ((0, added), (0, 0), (0, 0)))
    for parent in np.flatnonzero(first_children)[::-1]:
        left, right = pair = node_at[first_children[parent] + np.arange(2)]
        if pair.min() < 0:
            node_at[parent] = pair.max()
            continue
        node_id = _inner_id(nodes[left, END])
        nodes[size] = left, right, nodes[left, BEGIN], nodes[right, END], node_id
        boxes[size] = boxes[pair, 0].min(axis=0), boxes[pair, 1].max(axis=0)
        node_at[parent], size = size, size + 1
    return nodes, boxes
