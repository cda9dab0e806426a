"""A sparse grid, and the two ways in which it falls into tensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..._native import indices as native
from ..._native.tensors import fill_points
from ...arrays import Array, Floats, Indices, Mask, offsets_of
from .direction import Direction
from .factor import Factor
from .index_set import IndexSet


class SparseGrid:
    """The union of the tensor grids of an index set. Every rank knows all of it but its points.

    Attributes:
        directions: one for each factor; equal factors share theirs.
        blocks: for each index, the products of the points that its levels add. These tile the grid.
        subgrids: for each index, the products of all points of its levels.
    """

    def __init__(self, directions: Sequence[Direction], index_set: IndexSet) -> None:
        self.directions, self.index_set = directions, index_set
        self.edges = offsets_of([direction.dim for direction in directions])
        ends = np.zeros((len(directions), max(index_set.depths) + 1), np.intp)
        for row, direction in zip(ends, directions, strict=True):
            row[: len(direction.sizes)] = direction.sizes
        counts = np.diff(ends, prepend=0)
        self.blocks = Tiling(self, ends - counts, counts)
        self.subgrids = Tiling(self, np.zeros_like(ends), ends)

    @classmethod
    def over(cls, factors: Sequence[Factor], index_set: IndexSet) -> "SparseGrid":
        directions: list[Direction] = []
        for factor, depth in zip(factors, index_set.depths, strict=True):
            sizes = [factor._levels.size(level) for level in range(depth + 1)]
            new = Direction(factor.kernel, factor._levels.points(depth), sizes, factor._box)
            directions.append(next((old for old in directions if old.is_like(new)), new))
        return cls(directions, index_set)

    @property
    def dim(self) -> int:
        return int(self.edges[-1])

    @property
    def indices(self) -> Array:
        """(n, m), in lexicographic order. A tensor's number is its row here."""
        return self._listed[0]

    @cached_property
    def offsets(self) -> Indices:
        """The number of each block's first point, and of all points."""
        return offsets_of(self.blocks.sizes(self.indices))

    def points(self, start: int, stop: int) -> Floats:
        return self.blocks.points(self.indices, self.offsets, start, stop)

    def coefficients(self, numbers: Indices | slice = slice(None)) -> Array:
        """Those of the combination technique."""
        return self.index_set.coefficients(self._listed[1][numbers])

    def is_large(self, indices: Array) -> Mask:
        """Which have a level without a dense matrix."""
        is_large = np.zeros(len(indices), bool)
        for levels, direction in zip(indices.T, self.directions, strict=True):
            if direction.dense_levels < len(direction.sizes):
                is_large |= levels >= direction.dense_levels
        return is_large

    @cached_property
    def coordinates(self) -> list[Floats]:
        return [np.ascontiguousarray(direction.points.T) for direction in self.directions]

    @cached_property
    def _listed(self) -> tuple[Array, Array]:
        return self.index_set.listed()


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tensor of index j has `counts[i, j_i]` points of factor i, from `starts[i, j_i]` on."""

    grid: SparseGrid
    starts: Indices
    counts: Indices

    def sizes(self, indices: Array) -> Indices:
        return native.products(indices, self.counts)

    def shape(self, index: Array) -> tuple[int, ...]:
        return tuple(self.counts[np.arange(len(index)), index])

    def points(self, indices: Array, offsets: Indices, start: int, stop: int) -> Floats:
        """Those rows of all the tensors' points, in an array that is contiguous by columns."""
        first = np.searchsorted(offsets, start, "right") - 1
        columns, skipped = np.empty((self.grid.dim, stop - start)), start - offsets[first]
        fill_points(
            indices[first:], self.starts, self.counts, self.grid.coordinates, skipped, columns
        )
        return columns.T


@dataclass(frozen=True, eq=False)
class Tensors:
    """Some tensors of a tiling, with their entries one after the other in C order."""

    tiling: Tiling
    numbers: Indices
    values: Floats

    @cached_property
    def indices(self) -> Array:
        return self.tiling.grid.indices.take(self.numbers, axis=0)

    @cached_property
    def offsets(self) -> Indices:
        return offsets_of(self.tiling.sizes(self.indices))

    def __getitem__(self, row: int) -> Floats:
        """A flat view: there may be more directions than NumPy allows."""
        return self.values[self.offsets[row] : self.offsets[row + 1]]


def unfolded(entries: Floats, shape: Sequence[int], axis: int) -> Floats:
    """With one direction first, and those before and after it as two more. A view, if flat."""
    return entries.reshape(prod(shape[:axis]), shape[axis], -1).transpose(1, 0, 2)


def even_runs(offsets: Indices, parts: int) -> Indices:
    """Where to cut a list of tensors, so that the runs have about equally many entries."""
    middles = (offsets[1:] + offsets[:-1]) / 2
    return np.searchsorted(middles, np.linspace(0, offsets[-1], parts + 1))
