"""Where a matrix has its entries, at the resolution of a picture."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..geometry import BoxTree, Halo
from ..geometry.box_tree import SparseRows
from ..parallel import Comm, reduce_sum

_BLOCKS = 400
_SAMPLED_ROWS = 64 * _BLOCKS


@dataclass(frozen=True, eq=False)
class Pattern:
    """A square matrix of `size` rows, cut into equal blocks.

    Attributes:
        filled: for each block, the fraction of its entries that are stored.
    """

    size: int
    filled: Floats

    @classmethod
    def of_rows(cls, comm: Comm, size: int, numbers: Indices, rows: SparseRows) -> "Pattern":
        """From some rows of each block, with their global numbers and columns. Collective."""
        blocks = min(size, _BLOCKS)
        row_blocks = numbers * blocks // size
        cells = (row_blocks * blocks).repeat(np.diff(rows.starts)) + rows.columns * blocks // size
        entries = reduce_sum(comm, np.bincount(cells, minlength=blocks**2))
        heights = reduce_sum(comm, np.bincount(row_blocks, minlength=blocks))
        widths = np.diff(-(-np.arange(blocks + 1) * size // blocks))
        return cls(size, entries.reshape(blocks, blocks) / np.outer(heights, widths))


def is_sampled(numbers: Indices, size: int) -> Mask:
    """Evenly spaced rows, enough for a picture."""
    return numbers % max(1, size // _SAMPLED_ROWS) == 0


def sparse_pattern(centres: Halo) -> Pattern:
    """That of `sparse_kernel_matrix`. Collective."""
    tree = centres.tree
    numbers = tree.numbers
    sampled = np.flatnonzero(is_sampled(numbers, tree.size))
    targets = BoxTree.of_single_points(tree.points[sampled])
    rows = targets.pairs(centres.points, float(centres.radius))
    rows = SparseRows(rows.starts, centres.extend(numbers)[rows.columns], rows.values)
    return Pattern.of_rows(tree.comm, tree.size, numbers[sampled], rows)
