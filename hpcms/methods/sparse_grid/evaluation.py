"""What some tensors add to the interpolant: at scattered points, or on a tensor grid."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np

from ..._native.tensors import contract
from ...arrays import Floats
from .direction import Direction, Probe
from .grid import Tensors, Tiling, unfolded

_WIDTH = 96  # places whose tables stay in the cache together
_ENTRIES_AT_ONCE = 2**23


class Scattered:
    """Sums at places that have one row in each factor's probe.

    Args:
        keeps_tables: whether `add` will be called many times.
    """

    def __init__(self, tiling: Tiling, probes: Sequence[Probe], keeps_tables: bool = False) -> None:
        self._tiling, self._probes = tiling, probes
        self._tables = cache(self._tabulate) if keeps_tables else self._tabulate
        self.sums = np.zeros(len(probes[0]))

    def add(self, tensors: Tensors) -> None:
        tiling, weights = self._tiling, _weights(tensors)
        is_large = tiling.grid.is_large(tensors.indices)
        small = np.flatnonzero(~is_large) if is_large.any() else slice(len(weights))
        chosen = weights[small], tensors.offsets[small], tensors.values
        indices = tensors.indices[small]
        for start in range(0, len(self.sums) if len(indices) else 0, _WIDTH):
            out = self.sums[start : start + _WIDTH]
            contract(indices, tiling.starts, tiling.counts, *chosen, self._tables(start), out)
        for row in np.flatnonzero(is_large):
            self._add_large(_Term(tensors, row), weights[row])

    def _tabulate(self, start: int) -> list[Floats]:
        pairs = zip(self._tiling.grid.directions, self._probes, strict=True)
        rows = slice(start, start + _WIDTH)
        return [_table(self._tiling, direction, probe.part(rows)) for direction, probe in pairs]

    def _add_large(self, term: "_Term", weight: float) -> None:
        """The longest direction goes through kernel sums, and the others place by place."""
        longest = int(np.argmax(term.shape))
        columns = unfolded(term.entries, term.shape, longest).reshape(term.shape[longest], -1)
        step = 1 + _ENTRIES_AT_ONCE // columns.shape[1]
        for start in range(0, len(self.sums), step):
            probes = [probe.part(slice(start, start + step)) for probe in self._probes]
            rest = term.apply(longest, columns, probes[longest])
            for axis, probe in enumerate(probes):
                if axis != longest:
                    rest = rest.reshape(len(probe), term.shape[axis], -1)
                    rest = np.einsum("qkr,kq->qr", rest, term.table(axis, probe))
            self.sums[start : start + step] += weight * rest[:, 0]


def on_tensor_grid(tensors: Tensors, probes: Sequence[Probe]) -> Floats:
    """The sums at all combinations of the probes' places, flat in C order."""
    tiling = tensors.tiling
    pairs = zip(tiling.grid.directions, probes, strict=True)
    tables = [_table(tiling, direction, probe) for direction, probe in pairs]
    total = np.zeros(prod(map(len, probes)))
    for row, weight in enumerate(_weights(tensors)):
        term = _Term(tensors, row)
        entries, shape = weight * term.entries, list(term.shape)
        # Directions that shrink the tensor go first.
        for axis in sorted(range(len(shape)), key=lambda axis: len(probes[axis]) / shape[axis]):
            view = unfolded(entries, shape, axis)
            columns: Floats = view.reshape(len(view), -1)
            if term.is_large[axis]:
                columns = term.apply(axis, columns, probes[axis])
            else:
                columns = tables[axis][term.rows(axis)].T @ columns
            entries, shape[axis] = columns.reshape(-1, *view.shape[1:]).swapaxes(0, 1), len(columns)
        total += entries.reshape(-1)
    return total


class _Term:
    """One tensor. In its large directions, surpluses are turned into coefficients of kernels."""

    def __init__(self, tensors: Tensors, row: int) -> None:
        self._tiling = tiling = tensors.tiling
        self._directions, self._levels = tiling.grid.directions, tensors.indices[row]
        self.entries, self.shape = tensors[row], list(tiling.shape(self._levels))
        pairs = zip(self._directions, self._levels, strict=True)
        self.is_large = [level >= direction.dense_levels for direction, level in pairs]
        for axis in np.flatnonzero(self.is_large) if tiling is tiling.grid.blocks else ():
            direction, level = self._directions[axis], self._levels[axis]
            view = unfolded(self.entries, self.shape, axis)
            values = np.zeros((direction.sizes[level], view[0].size))
            values[direction.born(level)] = view.reshape(len(view), -1)
            coefficients = direction.solve(level, values).reshape(-1, *view.shape[1:])
            self.entries, self.shape[axis] = coefficients.swapaxes(0, 1), len(values)

    def rows(self, axis: int) -> slice:
        start = self._tiling.starts[axis, self._levels[axis]]
        return slice(start, start + self.shape[axis])

    def table(self, axis: int, probe: Probe) -> Floats:
        if self.is_large[axis]:
            return self._directions[axis].kernels(probe, self.shape[axis])
        return _table(self._tiling, self._directions[axis], probe, self._levels[axis])[
            self.rows(axis)
        ]

    def apply(self, axis: int, columns: Floats, probe: Probe) -> Floats:
        if self.is_large[axis]:
            return self._directions[axis].sums(self._levels[axis], columns, probe)
        return self.table(axis, probe).T @ columns


def _weights(tensors: Tensors) -> Floats:
    grid = tensors.tiling.grid
    if tensors.tiling is grid.blocks:
        return np.ones(len(tensors.numbers))
    return grid.coefficients(tensors.indices).astype(float)


def _table(tiling: Tiling, direction: Direction, probe: Probe, level: int | None = None) -> Floats:
    """A row for each point of the dense levels up to one: its function in the tiling, probed."""
    levels = direction.dense_levels if level is None else level + 1
    if tiling is tiling.grid.blocks:
        return direction.lagrange(probe, levels)
    return direction.kernels(probe, max([0, *direction.sizes[:levels]]))
