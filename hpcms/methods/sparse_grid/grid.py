"""A sparse grid, and the two ways in which it falls into tensors."""

from collections.abc import Callable, Sequence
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
    """The union of the tensor grids of an index set. No rank lists its indices or points.

    Attributes:
        directions: one for each factor; equal factors share theirs.
        order: the indices, in lexicographic order. A tensor's number is its place there.
        blocks: for each index, the products of the points that its levels add. These tile the grid.
        subgrids: for each index with a combination coefficient, the products of all its points.
    """

    def __init__(self, directions: Sequence[Direction], index_set: IndexSet) -> None:
        self.directions, self.index_set = directions, index_set
        self.edges = offsets_of([direction.dim for direction in directions])
        ends = np.zeros((len(directions), max(index_set.depths) + 1), np.intp)
        for row, direction in zip(ends, directions, strict=True):
            row[: len(direction.sizes)] = direction.sizes
        counts = np.diff(ends, prepend=0)
        self.blocks = Tiling(self, ends - counts, counts, False)
        self.subgrids = Tiling(self, np.zeros_like(ends), ends, True)

    @classmethod
    def over(cls, factors: Sequence[Factor], index_set: IndexSet) -> "SparseGrid":
        pairs = list(zip(factors, index_set.depths, strict=True))
        made: dict[tuple[Factor, int], Direction] = {}
        for factor, depth in dict.fromkeys(pairs):
            sizes = [factor._levels.size(level) for level in range(depth + 1)]
            new = Direction(factor.kernel, factor._levels.points(depth), sizes, factor._box)
            made[factor, depth] = next((old for old in made.values() if old.is_like(new)), new)
        return cls([made[pair] for pair in pairs], index_set)

    @property
    def dim(self) -> int:
        return int(self.edges[-1])

    @property
    def size(self) -> int:
        return self.blocks.numbering.total

    @cached_property
    def order(self) -> native.Numbering:
        return self.index_set.numbering(np.ones_like(self.blocks.counts))

    def points(self, start: int, stop: int) -> Floats:
        if start == stop:
            return np.empty((0, self.dim))
        indices = self.blocks.run(start, stop, np.empty(0)).indices
        return self.blocks.points(indices, self.blocks.numbering.places(indices), start, stop)

    def costs(self, indices: Array) -> Indices:
        """Return j · w for each index j."""
        return np.einsum("ij,j->i", indices, np.array(self.index_set.weights, np.intp))

    def coefficients(self, indices: Array) -> Array:
        """Those of the combination technique."""
        return self.index_set.coefficients(self.costs(indices))

    def is_large(self, indices: Array, small_levels: Sequence[int] | None = None) -> Mask:
        """Which have a level beyond each direction's small ones, by default its dense ones."""
        limits = small_levels or [direction.dense_levels for direction in self.directions]
        is_large = np.zeros(len(indices), bool)
        for levels, direction, limit in zip(indices.T, self.directions, limits, strict=True):
            if limit < len(direction.sizes):
                is_large |= levels >= limit
        return is_large

    @cached_property
    def coordinates(self) -> list[Floats]:
        return [np.ascontiguousarray(direction.points.T) for direction in self.directions]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SparseGrid, (self.directions, self.index_set)


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tensor of index j has `counts[i, j_i]` points of factor i, from `starts[i, j_i]` on."""

    grid: SparseGrid
    starts: Indices
    counts: Indices
    is_combined: bool

    @cached_property
    def numbering(self) -> native.Numbering:
        """The list of all tensors' entries."""
        return self.grid.index_set.numbering(self.counts, self.is_combined)

    def chosen(self, numbers: Indices, values: Floats) -> "Tensors":
        return Tensors(self, numbers, self.grid.order.indices_at(numbers), values)

    def run(self, start: int, stop: int, values: Floats) -> "Tensors":
        """The tensors that have some of these entries of that list."""
        order, numbers = self.grid.order, np.arange(0)
        if start < stop:
            first, last = order.places(self.numbering.indices_at(np.array([start, stop - 1])))
            numbers = np.arange(first, last + 1)
        indices = order.indices_at(numbers)
        if self.is_combined:
            is_in = self.grid.coefficients(indices) != 0
            numbers, indices = numbers[is_in], indices[is_in]
        return Tensors(self, numbers, indices, values)

    def even_edges(self, parts: int) -> Indices:
        """Where to cut that list between tensors, into runs of about equal length."""
        total = self.numbering.total
        ideal = np.array([total * part // parts for part in range(parts)])
        indices = self.numbering.indices_at(ideal)
        starts, sizes = self.numbering.places(indices), self.sizes(indices)
        return np.append(starts + sizes * (ideal - starts > sizes // 2), total)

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
    indices: Array
    values: Floats

    @cached_property
    def offsets(self) -> Indices:
        return offsets_of(self.tiling.sizes(self.indices))

    def __reduce__(self) -> tuple[Callable[..., "Tensors"], tuple[object, ...]]:
        return _tensors_in, (self.tiling.grid, self.tiling.is_combined, self.numbers, self.values)

    def __getitem__(self, row: int) -> Floats:
        """A flat view: there may be more directions than NumPy allows."""
        return self.values[self.offsets[row] : self.offsets[row + 1]]


def unfolded(entries: Floats, shape: Sequence[int], axis: int) -> Floats:
    """With one direction first, and those before and after it as two more. A view, if flat."""
    return entries.reshape(prod(shape[:axis]), shape[axis], -1).transpose(1, 0, 2)


def _tensors_in(grid: SparseGrid, is_combined: bool, numbers: Indices, values: Floats) -> Tensors:
    return (grid.subgrids if is_combined else grid.blocks).chosen(numbers, values)
