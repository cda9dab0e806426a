"""The sparsity pattern of a matrix, coarsened to the resolution of a plot."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..geometry import BoxTree, Halo
from ..geometry.box_tree import SparseRows
from ..parallel import Comm, reduce_sum

_BLOCKS = 400  # along each side; a plot shows each block as one pixel of its image
_SAMPLED_ROWS = 64 * _BLOCKS  # more rows for each block give a smoother plot, but take longer


@dataclass(frozen=True, eq=False)
class Pattern:
    """The density of a square matrix's entries, on a grid of nearly equal blocks.

    Attributes
    ----------
    size : int
        The number of rows of the matrix.
    filled : ndarray of shape (blocks, blocks)
        The fraction of each block's entries that are stored.
    """

    size: int
    filled: Floats

    @classmethod
    def of_rows(cls, comm: Comm, size: int, numbers: Indices, rows: SparseRows) -> "Pattern":
        """Estimate the pattern from sampled rows with the global indices `numbers`. Collective."""
        blocks = min(size, _BLOCKS)
        row_blocks = numbers * blocks // size
        cells = (row_blocks * blocks).repeat(np.diff(rows.starts)) + rows.columns * blocks // size
        entries = reduce_sum(comm, np.bincount(cells, minlength=blocks**2))
        heights = reduce_sum(comm, np.bincount(row_blocks, minlength=blocks))
        widths = np.diff(-(-np.arange(blocks + 1) * size // blocks))
        return cls(size, entries.reshape(blocks, blocks) / np.outer(heights, widths))


def is_sampled(numbers: Indices, size: int) -> Mask:
    """Return which of the given rows belong to an evenly spaced sample that suffices for a plot."""
    return numbers % max(1, size // _SAMPLED_ROWS) == 0


def sparse_pattern(centres: Halo) -> Pattern:
    """Return the pattern of `sparse_kernel_matrix` without assembling the matrix. Collective."""
    tree = centres.tree
    numbers = tree.numbers
    sampled = np.flatnonzero(is_sampled(numbers, tree.size))
    targets = BoxTree.of_single_points(tree.points[sampled])
    rows = targets.pairs(centres.points, float(centres.radius))
    rows = SparseRows(rows.starts, centres.extend(numbers)[rows.columns], rows.values)
    return Pattern.of_rows(tree.comm, tree.size, numbers[sampled], rows)
