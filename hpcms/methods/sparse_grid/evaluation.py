"""What some tensors add to the interpolant: at scattered points, or on a tensor grid."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod

import numpy as np

from ..._native.tensors import contract
from ...arrays import Floats
from .direction import Direction, Probe
from .grid import Tensors, Tiling, unfolded

_WIDTH = 96  # places whose tables stay in the cache together
_ENTRIES_AT_ONCE = 2**23
# For each place, a table of n Lagrange functions costs n² operations, and a sum of kernels n.
_LAGRANGE_POINTS = 256
_LEAST_PIVOT = 1e-11  # below it, the coefficients of such a sum would lose too many digits


class Scattered:
    """Sums at places that have one row in each factor's probe.

    Args:
        keeps_tables: whether `add` will be called many times.
    """

    def __init__(self, tiling: Tiling, probes: Sequence[Probe], keeps_tables: bool = False) -> None:
        self._tiling, self._probes = tiling, probes
        self._tables = cache(self._tabulate) if keeps_tables else self._tabulate
        self.sums = np.zeros(len(probes[0]))
        has_many = len(self.sums) > _WIDTH and not tiling.is_combined
        self._tabulated = [
            sum(size <= _LAGRANGE_POINTS for size in direction.sizes[: direction.dense_levels])
            if has_many and direction.least_pivot > _LEAST_PIVOT
            else direction.dense_levels
            for direction in tiling.grid.directions
        ]

    def add(self, tensors: Tensors) -> None:
        tiling, weights = self._tiling, _weights(tensors)
        is_large = tiling.grid.is_large(tensors.indices, self._tabulated)
        small = np.flatnonzero(~is_large) if is_large.any() else slice(len(weights))
        chosen = weights[small], tensors.offsets[small], tensors.values
        indices = tensors.indices[small]
        for start in range(0, len(self.sums) if len(indices) else 0, _WIDTH):
            out = self.sums[start : start + _WIDTH]
            contract(indices, tiling.starts, tiling.counts, *chosen, self._tables(start), out)
        for row in np.flatnonzero(is_large):
            self._add_large(_Term(tensors, row, self._tabulated), weights[row])

    def _tabulate(self, start: int) -> list[Floats]:
        tiling, rows = self._tiling, slice(start, start + _WIDTH)
        axes = zip(tiling.grid.directions, self._probes, self._tabulated, strict=True)
        return [_table(tiling, each, probe.part(rows), levels) for each, probe, levels in axes]

    def _add_large(self, term: "_Term", weight: float) -> None:
        """The longest direction goes through kernel sums, and the others place by place."""
        longest = int(np.argmax(term.shape * term.is_large))
        columns = unfolded(term.entries, term.shape, longest).reshape(term.shape[longest], -1)
        others = zip(self._tiling.grid.directions, term.levels, strict=True)
        rows = [each.sizes[level] for axis, (each, level) in enumerate(others) if axis != longest]
        step, sums = (
            1 + _ENTRIES_AT_ONCE // max(columns.shape[1], *rows, 1),
            term.along(longest, columns),
        )
        for start in range(0, len(self.sums), step):
            probes = [probe.part(slice(start, start + step)) for probe in self._probes]
            rest = sums(probes[longest])
            for axis, probe in enumerate(probes):
                if axis != longest:
                    rest = rest.reshape(len(probe), term.shape[axis], -1)
                    rest = np.einsum("qkr,kq->qr", rest, term.table(axis, probe))
            self.sums[start : start + step] += weight * rest[:, 0]


def on_tensor_grid(tensors: Tensors, probes: Sequence[Probe]) -> Floats:
    """The sums at all combinations of the probes' places, flat in C order."""
    tiling = tensors.tiling
    pairs = zip(tiling.grid.directions, probes, strict=True)
    tables = [
        _table(tiling, direction, probe, direction.dense_levels) for direction, probe in pairs
    ]
    tabulated = [direction.dense_levels for direction in tiling.grid.directions]
    total = np.zeros(prod(map(len, probes)))
    for row, weight in enumerate(_weights(tensors)):
        term = _Term(tensors, row, tabulated)
        entries, shape = weight * term.entries, list(term.shape)
        # Directions that shrink the tensor go first.
        for axis in sorted(range(len(shape)), key=lambda axis: len(probes[axis]) / shape[axis]):
            view = unfolded(entries, shape, axis)
            columns: Floats = view.reshape(len(view), -1)
            if term.is_large[axis]:
                columns = term.along(axis, columns)(probes[axis])
            else:
                columns = tables[axis][term.rows(axis)].T @ columns
            entries, shape[axis] = columns.reshape(-1, *view.shape[1:]).swapaxes(0, 1), len(columns)
        total += entries.reshape(-1)
    return total


class _Term:
    """One tensor. Its large directions are those with a level beyond the tables.

    There, surpluses are turned into coefficients of kernels and summed, one direction at a time.
    Coefficients in several directions at once would multiply the condition numbers.
    """

    def __init__(self, tensors: Tensors, row: int, tabulated: Sequence[int]) -> None:
        self._tiling = tiling = tensors.tiling
        self._directions, self.levels = tiling.grid.directions, tensors.indices[row]
        self.entries, self.shape = tensors[row], list(tiling.shape(self.levels))
        self.is_large = self.levels >= tabulated

    def rows(self, axis: int) -> slice:
        start = self._tiling.starts[axis, self.levels[axis]]
        return slice(start, start + self.shape[axis])

    def table(self, axis: int, probe: Probe) -> Floats:
        direction, level = self._directions[axis], int(self.levels[axis])
        if level < direction.dense_levels:
            return _table(self._tiling, direction, probe, level + 1)[self.rows(axis)]
        kernels = direction.kernels(probe, direction.sizes[level])
        if self._tiling.is_combined:
            return kernels
        return direction.solve(level, kernels)[self.rows(axis)]

    def along(self, axis: int, columns: Floats) -> Callable[[Probe], Floats]:
        """Return the function that probes the columns' interpolants in a large direction."""
        direction, level = self._directions[axis], int(self.levels[axis])
        if not self._tiling.is_combined:
            values = np.zeros((direction.sizes[level], columns.shape[1]))
            values[direction.born(level)] = columns
            columns = direction.solve(level, values)
        return partial(direction.sums, level, columns)


def _weights(tensors: Tensors) -> Floats:
    grid = tensors.tiling.grid
    if tensors.tiling is grid.blocks:
        return np.ones(len(tensors.numbers))
    return grid.coefficients(tensors.indices).astype(float)


def _table(tiling: Tiling, direction: Direction, probe: Probe, levels: int) -> Floats:
    """A row for each point of the first dense levels: its function in the tiling, probed."""
    if tiling is tiling.grid.blocks:
        return direction.lagrange(probe, levels)
    return direction.kernels(probe, max([0, *direction.sizes[:levels]]))
