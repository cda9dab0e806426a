"""One rank's points, sorted into nested boxes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._native import pairs, trees
from ..arrays import Array, Floats, Indices, scramble
from ..kernels import Profile

_SAMPLE = 512


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Compressed sparse rows, with ascending columns."""

    starts: Array
    columns: Array
    values: Floats

    def emptied(self) -> "SparseRows":
        """As many rows, with no entries."""
        return SparseRows(np.zeros_like(self.starts), self.columns[:0].copy(), np.empty(0))


@dataclass(frozen=True, eq=False)
class BoxTree:
    """Binary trees of bounding boxes, side by side, over consecutive runs of points.

    A node with more than `LEAF_SIZE` points is halved across the longest side of its box.

    Attributes:
        points: (n, d), in tree order.
        nodes: (k, 3), depth first. Each has its first point, the end of its points, and the next
            node that is not below it. The first child of node i is i + 1.
        boxes: (k, 2, d), the lower and upper corners of the nodes.
    """

    points: Floats
    nodes: Indices
    boxes: Floats

    @classmethod
    def build(cls, points: Floats, roots: Indices | None = None) -> tuple["BoxTree", Indices]:
        """Returns the tree and the `order` for which `tree.points` is `points[order]`.

        With `roots`, each run `roots[i]:roots[i + 1]` gets its own tree, and the leaves are sorted
        too, so that nothing depends on the order of the points within a run.
        """
        rows = np.array(points, np.float64, order="C")
        order = np.arange(len(rows))
        runs = np.array([0, len(rows)]) if roots is None else roots
        return cls(rows, *trees.build(rows, order, runs, roots is not None)), order

    @classmethod
    def of_single_points(cls, points: Floats) -> "BoxTree":
        """A tree for each point: one leaf of far-flung points would be near every source."""
        return cls.build(points, np.arange(len(points) + 1))[0]

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def subset(self, rows: Indices) -> "BoxTree":
        """The tree of the given rows, which must ascend. They keep their order."""
        if len(rows) == len(self):
            return self
        points = self.points.take(rows, axis=0)
        nodes = trees.prune(self, rows)
        return BoxTree(points, nodes, trees.bound(points, nodes))

    def joined(self, other: "BoxTree") -> "BoxTree":
        """This tree with the other beside it."""
        if not len(other):
            return self
        shift = np.array([len(self), len(self), len(self.nodes)])
        return BoxTree(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.nodes, other.nodes + shift]),
            np.concatenate([self.boxes, other.boxes]),
        )

    def count_pairs(self, sources: "BoxTree", radius: float) -> int:
        """How many entries `pairs` has."""
        return pairs.count_pairs(self, sources, radius)

    def estimate_pairs(self, sources: "BoxTree", radius: float) -> int:
        """About how many entries `pairs` has, from a sample of its rows."""
        if len(self) <= _SAMPLE:
            return self.count_pairs(sources, radius)
        sample = np.unique(scramble(np.arange(_SAMPLE)) % np.uint64(len(self))).astype(np.intp)
        targets = BoxTree.of_single_points(self.points[sample])
        return targets.count_pairs(sources, radius) * len(self) // len(sample)

    def pairs(
        self,
        sources: "BoxTree",
        radius: float,
        profile: Profile | None = None,
        index_type: Any = np.int64,
        is_lower: bool = False,
    ) -> SparseRows:
        """A row for each point, of the sources nearer than `radius`.

        The values are the profile's, or without one the squared distances. With `is_lower`, the
        sources must be this tree, and each row ends at the diagonal.
        """
        starts = np.empty(len(self) + 1, index_type)
        room = self.estimate_pairs(sources, radius) * 5 // (8 if is_lower else 4) + 2**16
        entries = pairs.fill_rows(self, sources, radius, profile, room, is_lower, starts)
        return SparseRows(starts, *entries)
