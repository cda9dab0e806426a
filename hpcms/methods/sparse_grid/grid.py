"""A sparse grid, and its two decompositions into tensors: blocks and subgrids.

See Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids", section 3.2. The flat
storage of a tensor and its unfoldings are those of their algorithm 2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from math import prod

import numpy as np

from ..._native import indices as native
from ..._native.tensors import fill_points, moments
from ...arrays import Array, Floats, Indices, Mask, offsets_of
from ...kernels import describe
from ...parallel import Comm, Exchange, reduce_sum, share_of
from .direction import Direction
from .factor import Factor
from .index_set import IndexSet


class SparseGrid:
    """The union of the tensor grids of an index set. No rank lists all its indices or points.

    Attributes
    ----------
    directions : sequence of Direction
        One for each factor. Equal factors share the same object.
    edges : ndarray
        The first coordinate of each factor, followed by the number of all coordinates.
    blocks : Tiling
        For each multi-index, the product of the points that its levels add. These tile the grid.
    subgrids : Tiling
        For each multi-index with a nonzero combination coefficient, its whole tensor grid.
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
            made[factor, depth] = next((old for old in made.values() if old.equals(new)), new)
        return cls([made[pair] for pair in pairs], index_set)

    @property
    def dim(self) -> int:
        return int(self.edges[-1])

    @property
    def size(self) -> int:
        return self.blocks.numbering.total

    @cached_property
    def order(self) -> native.Numbering:
        """The lexicographic numbering of the multi-indices, which gives each tensor its number."""
        return self.index_set.numbering(np.ones_like(self.blocks.counts))

    @cached_property
    def digest(self) -> str:
        """A hash that is the same for equal grids with equal kernels."""
        digest = sha256(repr((self.index_set.weights, self.index_set.budget)).encode())
        for direction in self.directions:
            digest.update(repr((describe(direction.kernel), direction.sizes)).encode())
            digest.update(direction.points.astype("<f8").tobytes())
        return digest.hexdigest()

    def points(self, start: int, stop: int) -> Floats:
        """Return a range of the grid's distinct points, which are listed block by block."""
        if start == stop:
            return np.empty((0, self.dim))
        indices = self.blocks.covering(start, stop, np.empty(0)).indices
        return self.blocks.points(indices, self.blocks.numbering.places(indices), start, stop)

    def share_of_points(self, comm: Comm, start: int, stop: int) -> Floats:
        """Return this rank's equal share of a range of the points."""
        share = share_of(comm, stop - start)
        return self.points(start + share.start, start + share.stop)

    def costs(self, indices: Array) -> Indices:
        """Return the cost j · w of each multi-index j."""
        return np.einsum("ij,j->i", indices, np.array(self.index_set.weights, np.intp))

    def coefficients(self, indices: Array) -> Array:
        """Return the combination coefficient c_j of each multi-index j."""
        return self.index_set.coefficients(self.costs(indices))

    def is_large(self, indices: Array, small_levels: Sequence[int] | None = None) -> Mask:
        """Return which multi-indices exceed some direction's small (by default, dense) levels."""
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
    """A cover of the grid by tensors: the subgrids if `is_combined`, or else the blocks.

    The tensor of multi-index j has `counts[i, j_i]` points of factor i, from `starts[i, j_i]` on.
    """

    grid: SparseGrid
    starts: Indices
    counts: Indices
    is_combined: bool

    @cached_property
    def numbering(self) -> native.Numbering:
        """The numbering of all tensors' entries, which lists the tensors in lexicographic order."""
        return self.grid.index_set.numbering(self.counts, self.is_combined)

    def select(self, numbers: Indices, values: Floats) -> "Tensors":
        """Return the tensors with these numbers, with `values` as their entries."""
        return Tensors(self, numbers, self.grid.order.indices_at(numbers), values)

    def covering(self, start: int, stop: int, values: Floats) -> "Tensors":
        """Return the tensors that hold any entry from `start` to `stop`, with the given values."""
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
        """Cut the list of all entries between tensors, into ranges of about equal length."""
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
        """Return a range of the given tensors' points, as an array in Fortran order."""
        first = np.searchsorted(offsets, start, "right") - 1
        columns, skipped = np.empty((self.grid.dim, stop - start)), start - offsets[first]
        fill_points(
            indices[first:], self.starts, self.counts, self.grid.coordinates, skipped, columns
        )
        return columns.T


@dataclass(frozen=True, eq=False)
class Tensors:
    """Some tensors of a tiling. `values` has their entries, tensor after tensor in C order.

    It has the shape (entries,) for one output, and (entries, columns) for more.
    """

    tiling: Tiling
    numbers: Indices
    indices: Array
    values: Floats

    @cached_property
    def offsets(self) -> Indices:
        return offsets_of(self.tiling.sizes(self.indices))

    @property
    def columns(self) -> int:
        return prod(self.values.shape[1:])

    @property
    def rows(self) -> Floats:
        """A view of the values with the shape (entries, columns), even for one output."""
        return self.values.reshape(-1, self.columns)

    def moments(self) -> Floats:
        """Return each column's sum and sum of squares, as two rows."""
        return moments(self.rows, np.array([0]), np.array([len(self.values)]))

    @property
    def weights(self) -> Floats:
        """Each tensor's coefficient in the interpolant: c_j for a subgrid, and 1 for a block."""
        if self.tiling.is_combined:
            return self.tiling.grid.coefficients(self.indices).astype(float)
        return np.ones(len(self.numbers))

    def are_complete(self, comm: Comm) -> bool:
        """Return whether the ranks hold each tensor of the tiling exactly once. Collective."""
        numbers = Exchange(comm, self.numbers % comm.size).forward(self.numbers)
        is_wrong = not self.weights.all() or len(np.unique(numbers)) < len(numbers)
        faults, entries = reduce_sum(comm, [is_wrong, self.offsets[-1]])
        return not faults and entries == self.tiling.numbering.total

    def __reduce__(self) -> tuple[Callable[..., "Tensors"], tuple[object, ...]]:
        return _tensors_in, (self.tiling.grid, self.tiling.is_combined, self.numbers, self.values)

    def __getitem__(self, row: int) -> Floats:
        """Return a flat view of one tensor, which may have more axes than NumPy allows."""
        return self.values[self.offsets[row] : self.offsets[row + 1]].reshape(-1)


def entries_shape(count: int, columns: int) -> tuple[int, ...]:
    """Return the shape of the values of tensors with `count` entries."""
    return (count,) if columns == 1 else (count, columns)


def unfolded(entries: Floats, shape: Sequence[int], axis: int) -> Floats:
    """Return a tensor with three axes: `axis`, all those before it, and all those after it.

    The result is a view if `entries` is flat. Any columns of the entries are part of its last axis.
    """
    return entries.reshape(prod(shape[:axis]), shape[axis], -1).transpose(1, 0, 2)


def _tensors_in(grid: SparseGrid, is_combined: bool, numbers: Indices, values: Floats) -> Tensors:
    return (grid.subgrids if is_combined else grid.blocks).select(numbers, values)
