"""The k-d tree of one rank's points, and fixed-radius neighbour searches in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._native import pairs, trees
from ..arrays import Array, Floats, Indices, Mask, offsets_of, scramble
from ..kernels import Profile

_SAMPLED_ROWS = 512  # their mean length errs by 1/√512 = 4 % of the spread of the row lengths
_MOST_EXCESS = 4  # of the pairs over their estimate, which a few dense clusters may escape


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix in compressed sparse row (CSR) format, with ascending columns in each row."""

    starts: Array
    columns: Array
    values: Floats

    def emptied(self) -> "SparseRows":
        """Return a matrix with the same number of rows and no entries."""
        return SparseRows(np.zeros_like(self.starts), self.columns[:0].copy(), np.empty(0))

    def compressed(self, is_kept: Mask) -> "SparseRows":
        """Return the matrix with only the marked entries."""
        starts = offsets_of(is_kept)[self.starts]
        return SparseRows(starts, self.columns[is_kept], self.values[is_kept])


@dataclass(frozen=True, eq=False)
class BoxTree:
    """A k-d tree with a bounding box at each node, or a forest of such trees.

    A node with more than `LEAF_SIZE` points is bisected at the middle of the longest side of its
    bounding box. Each node holds a consecutive range of the points. Nothing here communicates.

    Attributes
    ----------
    points : ndarray, shape (n, d)
        The points, in tree order.
    nodes : ndarray, shape (k, 3)
        The nodes in depth-first order. A row holds the start and the end of the node's range of
        points, and the first node after its subtree. The first child of node i is i + 1.
    boxes : ndarray, shape (k, 2, d)
        The lower and the upper corner of each node's bounding box.
    """

    points: Floats
    nodes: Indices
    boxes: Floats

    @classmethod
    def build(cls, points: Floats, roots: Indices | None = None) -> tuple["BoxTree", Indices]:
        """Return the tree, and the permutation `order` for which `tree.points` is `points[order]`.

        With `roots`, each range `roots[i]:roots[i + 1]` gets a tree of its own. The points in each
        leaf are then sorted too, so that the result does not depend on their order within a range.
        """
        rows = np.array(points, np.float64, order="C")
        order = np.arange(len(rows))
        runs = np.array([0, len(rows)]) if roots is None else roots
        return cls(rows, *trees.build(rows, order, runs, roots is not None)), order

    @classmethod
    def of_single_points(cls, points: Floats) -> "BoxTree":
        """Return a forest with one tree for each point, in the given order.

        This suits a few widely scattered targets: a leaf that held several of them would have a
        bounding box near almost every source.
        """
        return cls.build(points, np.arange(len(points) + 1))[0]

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def subset(self, rows: Indices) -> "BoxTree":
        """Return the tree of the given rows, which must ascend and which keep their order."""
        if len(rows) == len(self):
            return self
        points = self.points.take(rows, axis=0)
        nodes = trees.prune(self, rows)
        return BoxTree(points, nodes, trees.bound(points, nodes))

    def joined(self, other: "BoxTree") -> "BoxTree":
        """Return the forest of this tree followed by `other`."""
        if not len(other):
            return self
        shift = np.array([len(self), len(self), len(self.nodes)])
        return BoxTree(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.nodes, other.nodes + shift]),
            np.concatenate([self.boxes, other.boxes]),
        )

    def count_pairs(self, sources: "BoxTree", radius: float) -> int:
        """Return the number of entries that `pairs` would return."""
        return pairs.count_pairs(self, sources, radius)

    def estimate_pairs(self, sources: "BoxTree", radius: float) -> int:
        """Estimate the number of entries that `pairs` would return, from a sample of its rows."""
        if len(self) <= _SAMPLED_ROWS:
            return self.count_pairs(sources, radius)
        sample = np.unique(scramble(np.arange(_SAMPLED_ROWS)) % np.uint64(len(self)))
        targets = BoxTree.of_single_points(self.points[sample.astype(np.intp)])
        return targets.count_pairs(sources, radius) * len(self) // len(sample)

    def pairs(
        self,
        sources: "BoxTree",
        radius: float,
        profile: Profile | None = None,
        index_type: Any = np.int64,
        is_lower: bool = False,
    ) -> SparseRows:
        """Return a CSR matrix whose row i lists the sources nearer than `radius` to point i.

        The entries are the values of the kernel's `profile`, or else the squared distances. With
        `is_lower`, only the lower triangle and the diagonal are filled; `sources` must then be this
        tree.
        """
        starts = np.empty(len(self) + 1, index_type)
        # Allocate a quarter more than the estimate, and a little for small trees, to avoid copies.
        capacity = self.estimate_pairs(sources, radius) * 5 // (8 if is_lower else 4) + 2**16
        entries = pairs.fill_rows(self, sources, radius, profile, capacity, is_lower, starts)
        return SparseRows(starts, *entries)

    def neighbours(self, sources: "BoxTree", radius: float) -> tuple[Array, Array]:
        """Return only the `starts` and the `columns` of `pairs`, as short integers if they fit."""
        capacity = self.estimate_pairs(sources, radius) * 5 // 4 + 2**16
        is_short = max(_MOST_EXCESS * capacity, len(sources)) < 2**31
        starts = np.empty(len(self) + 1, np.int32 if is_short else np.int64)
        return starts, pairs.fill_rows(self, sources, radius, None, capacity, False, starts, False)[
            0
        ]
