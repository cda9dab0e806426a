"""The narrow band of grid cells that a zero set crosses, found by surface following."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble, unpermute
from ...parallel import Comm, Exchange, reduce_max, reduce_sum

BLOCK = 32  # cells along a block's edge: larger blocks save calls, and smaller ones balance ranks
CORNERS = np.array(list(product((0, 1), repeat=3)))  # the offsets of a cell's eight nodes
_LEAST_VALUE = 1e-3  # in cells: a value nearer to zero would put several vertices on one node
_JUST_INSIDE = -0.25  # in cells


@dataclass(frozen=True, eq=False)
class CubicGrid:
    """A grid of `size`³ nodes, numbered in C order. A cell has the number of its lowest node."""

    comm: Comm
    origin: Floats
    step: float
    size: int

    @property
    def strides(self) -> Indices:
        return self.size ** np.arange(3)[::-1]

    def positions(self, numbers: Indices) -> Indices:
        """Return the integer coordinates of the numbered nodes, with shape (n, 3)."""
        return numbers[:, None] // self.strides % self.size

    def cells_of(self, points: Floats) -> Indices:
        return ((points - self.origin) // self.step).astype(np.intp) @ self.strides

    def blocks(self, numbers: Indices) -> Indices:
        """Return the number of the block of `BLOCK`³ cells that holds each node."""
        return self.positions(numbers) // BLOCK @ self.strides

    def to_owners(self, numbers: Indices) -> Exchange:
        """Return an exchange that sends each node to the owner of its block. Collective.

        Blocks are assigned to ranks by a hash, which balances the load for any surface.
        """
        ranks = scramble(self.blocks(numbers)) % np.uint64(self.comm.size)
        return Exchange(self.comm, ranks.astype(np.intp))


class NodeValues:
    """A distributed cache of the signed distance at grid nodes. The methods are collective.

    The last digits of an FMM sum depend on the other points of the same call. So each node is
    evaluated once, by its owner, and all cells around it agree on its value.

    Attributes
    ----------
    is_cut : bool
        Whether the function was negative on a face of the grid. There it is made positive, which
        closes the mesh.
    """

    def __init__(self, grid: CubicGrid, function: Callable[[Floats], Floats]) -> None:
        self._grid, self._function = grid, function
        self._nodes: Indices = np.empty(0, np.intp)
        self._values: Floats = np.empty(0)
        self.is_cut = False

    def __len__(self) -> int:
        return reduce_sum(self._grid.comm, len(self._nodes))

    def at(self, nodes: Indices) -> Floats:
        """Return the signed distance at any nodes, in units of a cell's side."""
        distinct, inverse = np.unique(nodes, return_inverse=True)
        exchange = self._grid.to_owners(distinct)
        asked = exchange.forward(distinct)
        self._evaluate(_missing_from(self._nodes, asked))
        answers = exchange.backward(self._values[np.searchsorted(self._nodes, asked)])
        return unpermute(answers, exchange.rows)[inverse].reshape(nodes.shape)

    def turn_inside(self, choose: Callable[[CubicGrid, Indices, Floats], Indices]) -> None:
        """Make the nodes negative that `choose` picks from this rank's, given their values."""
        chosen = choose(self._grid, self._nodes, self._values)
        self._values[np.searchsorted(self._nodes, chosen)] = _JUST_INSIDE

    def _evaluate(self, nodes: Indices) -> None:
        grid = self._grid
        positions = grid.positions(nodes)
        values = self._function(grid.origin + grid.step * positions) / grid.step
        is_outermost = (positions % (grid.size - 1) == 0).any(axis=1)
        self.is_cut |= bool(reduce_max(grid.comm, (values[is_outermost] < 0).any()))
        signs = np.where(is_outermost | (values >= 0), 1, -1)
        values = signs * np.maximum(abs(values), _LEAST_VALUE)
        slots = np.searchsorted(self._nodes, nodes)
        self._nodes = np.insert(self._nodes, slots, nodes)
        self._values = np.insert(self._values, slots, values)


def follow_zero_set(
    grid: CubicGrid,
    values: NodeValues,
    front: Indices,
    is_wanted: Callable[[Floats], Mask] | None = None,
) -> tuple[Indices, Floats]:
    """Return this rank's cells that the zero set crosses, and their (n, 8) corner values.

    The search starts in the cells of `front`, and moves through each face on which the sign
    changes. A sheet that passes through none of those cells is never found. `is_wanted` may confine
    the search, given the centres of cells. Collective.
    """
    visited: Indices = np.empty(0, np.intp)
    cells = [visited]
    corners: list[Floats] = [np.empty((0, 8))]
    while reduce_max(grid.comm, len(front)):
        front = _missing_from(visited, grid.to_owners(front).forward(front))
        visited = np.insert(visited, np.searchsorted(visited, front), front)
        if is_wanted:
            front = front[is_wanted(grid.origin + grid.step * (grid.positions(front) + 0.5))]
        found = values.at(front[:, None] + CORNERS @ grid.strides)
        is_crossed = _changes_sign(found)
        cells.append(front[is_crossed])
        corners.append(found[is_crossed])
        front = np.concatenate(
            [
                front[_changes_sign(found[:, CORNERS[:, axis] == side])] + (2 * side - 1) * stride
                for (axis, stride), side in product(enumerate(grid.strides), (0, 1))
            ]
        )
    return np.concatenate(cells), np.concatenate(corners)


def _missing_from(known: Indices, numbers: Indices) -> Indices:
    """Return the distinct numbers that are not in the ascending array `known`."""
    numbers = np.unique(numbers)
    return numbers[np.searchsorted(known, numbers) == np.searchsorted(known, numbers, "right")]


def _changes_sign(values: Floats) -> Mask:
    return (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
