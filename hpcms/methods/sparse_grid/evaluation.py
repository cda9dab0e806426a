"""The terms that a rank's tensors add to the interpolant, at scattered points or on a grid.

Evaluation on a tensor grid is algorithm 4 of Griebel, Harbrecht and Multerer, "Kernel interpolation
on sparse grids".
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod

import numpy as np

from ..._native.tensors import contract
from ...arrays import Floats
from .direction import Direction, FactorQuery
from .grid import Tensors, Tiling, unfolded

_POINTS_PER_TABLE = 96  # the tables of so many query points stay in the cache together
_ENTRIES_AT_ONCE = 2**23  # this bounds a large tensor's intermediate arrays to 64 MiB each
# For each query, n Lagrange functions cost n² operations, and a sum of kernels only n.
_LAGRANGE_POINTS = 256
_LEAST_PIVOT = 1e-11  # below it, the coefficients of such a sum would lose too many digits


class PointSums:
    """An accumulator for the interpolant at scattered points.

    Row q of each factor's query belongs to point q. A table holds a factor's basis functions at
    some of the points. Set `keeps_tables` to cache the tables if `add` will be called many times.
    `sums` has a row for each point, and a column for each output.
    """

    def __init__(
        self, tiling: Tiling, queries: list[FactorQuery], columns: int, keeps_tables: bool
    ) -> None:
        self._tiling, self._probes = tiling, queries
        self._tables = cache(self._tabulate) if keeps_tables else self._tabulate
        self.sums = np.zeros((len(queries[0]), columns))
        has_many = len(self.sums) > _POINTS_PER_TABLE and not tiling.is_combined
        self._tabulated = [
            sum(size <= _LAGRANGE_POINTS for size in direction.sizes[: direction.dense_levels])
            if has_many and direction.least_pivot > _LEAST_PIVOT
            else direction.dense_levels
            for direction in tiling.grid.directions
        ]

    def add(self, tensors: Tensors) -> None:
        tiling, weights = self._tiling, tensors.weights
        is_large = tiling.grid.is_large(tensors.indices, self._tabulated)
        small = np.flatnonzero(~is_large) if is_large.any() else slice(len(weights))
        arrays = weights[small], tensors.offsets[small], tensors.rows
        indices = tensors.indices[small]
        for start in range(0, len(self.sums) if len(indices) else 0, _POINTS_PER_TABLE):
            out = self.sums[start : start + _POINTS_PER_TABLE]
            terms = np.zeros(out.shape[::-1])
            contract(indices, tiling.starts, tiling.counts, *arrays, self._tables(start), terms)
            out += terms.T
        for row in np.flatnonzero(is_large):
            self._add_large(_TensorTerm(tensors, row, self._tabulated), weights[row])

    def _tabulate(self, start: int) -> list[Floats]:
        tiling, rows = self._tiling, slice(start, start + _POINTS_PER_TABLE)
        axes = zip(tiling.grid.directions, self._probes, self._tabulated, strict=True)
        return [_table(tiling, each, query.part(rows), levels) for each, query, levels in axes]

    def _add_large(self, term: "_TensorTerm", weight: float) -> None:
        """Add one tensor, by kernel sums along its longest large axis and tables elsewhere."""
        longest = int(np.argmax(term.shape * term.is_large))
        columns = unfolded(term.entries, term.shape, longest).reshape(term.shape[longest], -1)
        others = zip(self._tiling.grid.directions, term.levels, strict=True)
        rows = [each.sizes[level] for axis, (each, level) in enumerate(others) if axis != longest]
        step = 1 + _ENTRIES_AT_ONCE // max(columns.shape[1], *rows, 1)
        sums = term.along(longest, columns)
        for start in range(0, len(self.sums), step):
            queries = [query.part(slice(start, start + step)) for query in self._probes]
            rest = sums(queries[longest])
            for axis, query in enumerate(queries):
                if axis != longest:
                    rest = rest.reshape(len(query), term.shape[axis], -1)
                    rest = np.einsum("qkr,kq->qr", rest, term.table(axis, query))
            self.sums[start : start + step] += weight * rest


def on_tensor_grid(tensors: Tensors, queries: Sequence[FactorQuery]) -> Floats:
    """Return the tensors' sum on the product of the queries' points, flat, columns last."""
    tiling = tensors.tiling
    tabulated = [direction.dense_levels for direction in tiling.grid.directions]
    tables = list(map(partial(_table, tiling), tiling.grid.directions, queries, tabulated))
    total = np.zeros(prod(map(len, queries)) * tensors.columns)
    for row, weight in enumerate(tensors.weights):
        term = _TensorTerm(tensors, row, tabulated)
        entries, shape = weight * term.entries, list(term.shape)
        # Directions that shrink the tensor go first.
        for axis in sorted(range(len(shape)), key=lambda axis: len(queries[axis]) / shape[axis]):
            view = unfolded(entries, shape, axis)
            columns: Floats = view.reshape(len(view), -1)
            if term.is_large[axis]:
                columns = term.along(axis, columns)(queries[axis])
            else:
                columns = tables[axis][term.rows(axis)].T @ columns
            entries, shape[axis] = columns.reshape(-1, *view.shape[1:]).swapaxes(0, 1), len(columns)
        total += entries.reshape(-1)
    return total


class _TensorTerm:
    """One tensor's term of the interpolant. A direction is large if its level has no table.

    In a large direction, the surpluses are turned into kernel coefficients and summed at once.
    Coefficients in several directions at a time would multiply the condition numbers.
    """

    def __init__(self, tensors: Tensors, row: int, tabulated: Sequence[int]) -> None:
        self._tiling = tiling = tensors.tiling
        self._directions, self.levels = tiling.grid.directions, tensors.indices[row]
        self.entries, self.shape = tensors[row], list(tiling.shape(self.levels))
        self.is_large = self.levels >= tabulated

    def rows(self, axis: int) -> slice:
        start = self._tiling.starts[axis, self.levels[axis]]
        return slice(start, start + self.shape[axis])

    def table(self, axis: int, query: FactorQuery) -> Floats:
        """Apply the query to the tensor's basis functions along an axis, one row each."""
        direction, level = self._directions[axis], int(self.levels[axis])
        if level < direction.dense_levels:
            return _table(self._tiling, direction, query, level + 1)[self.rows(axis)]
        kernels = direction.kernels(query, direction.sizes[level])
        if self._tiling.is_combined:
            return kernels
        return direction.solve(level, kernels)[self.rows(axis)]

    def along(self, axis: int, columns: Floats) -> Callable[[FactorQuery], Floats]:
        """Return a function that queries the columns' interpolants along a large axis."""
        direction, level = self._directions[axis], int(self.levels[axis])
        if not self._tiling.is_combined:
            values = np.zeros((direction.sizes[level], columns.shape[1]))
            values[direction.new_points(level)] = columns
            columns = direction.solve(level, values)
        return partial(direction.sums, level, columns)


def _table(tiling: Tiling, direction: Direction, query: FactorQuery, levels: int) -> Floats:
    """Apply the query to the tiling's basis functions of the first dense levels, one row each."""
    kernels = direction.kernels(query, direction.size_below(levels))
    return kernels if tiling.is_combined else direction.to_lagrange(kernels, levels)
