"""The cells of a grid that a level set passes through, found by following it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble, unpermute
from ...parallel import Comm, Exchange, reduce_max, reduce_sum

BLOCK = 32  # cells along each axis that go to one rank together
CORNERS = np.array(list(product((0, 1), repeat=3)))
# In cells. A value nearer to zero would put several of the mesh's vertices on one node.
_LEAST_VALUE = 1e-3


@dataclass(frozen=True, eq=False)
class CubicGrid:
    """`size`³ nodes, numbered in C order. A cell has the number of its lowest corner."""

    comm: Comm
    origin: Floats
    step: float
    size: int

    @property
    def strides(self) -> Indices:
        return self.size ** np.arange(3)[::-1]

    def places(self, numbers: Indices) -> Indices:
        return numbers[:, None] // self.strides % self.size

    def cells_of(self, points: Floats) -> Indices:
        return ((points - self.origin) // self.step).astype(np.intp) @ self.strides

    def blocks(self, numbers: Indices) -> Indices:
        return self.places(numbers) // BLOCK @ self.strides

    def to_owners(self, numbers: Indices) -> Exchange:
        """Blocks are dealt out at random, which balances any surface. Collective."""
        ranks = scramble(self.blocks(numbers)) % np.uint64(self.comm.size)
        return Exchange(self.comm, ranks.astype(np.intp))


class NodeValues:
    """A signed distance at the nodes that were asked for. The methods are collective.

    A fast sum's last digits depend on the other points of its call. So each node is evaluated once,
    by its owner, and all cells around it agree.

    Attributes:
        is_cut: whether the function is negative on the grid's faces, where it is made positive.
    """

    def __init__(self, grid: CubicGrid, function: Callable[[Floats], Floats]) -> None:
        self._grid, self._function = grid, function
        self._nodes: Indices = np.empty(0, np.intp)
        self._values: Floats = np.empty(0)
        self.is_cut = False

    def __len__(self) -> int:
        return reduce_sum(self._grid.comm, len(self._nodes))

    def at(self, nodes: Indices) -> Floats:
        distinct, inverse = np.unique(nodes, return_inverse=True)
        plan = self._grid.to_owners(distinct)
        asked = plan.forward(distinct)
        self._learn(missing_from(self._nodes, asked))
        answers = plan.backward(self._values[np.searchsorted(self._nodes, asked)])
        return unpermute(answers, plan.rows)[inverse].reshape(nodes.shape)

    def _learn(self, nodes: Indices) -> None:
        grid = self._grid
        places = grid.places(nodes)
        values = self._function(grid.origin + grid.step * places) / grid.step
        is_outermost = (places % (grid.size - 1) == 0).any(axis=1)
        self.is_cut |= bool(reduce_max(grid.comm, (values[is_outermost] < 0).any()))
        values = np.where(is_outermost | (values >= 0), 1, -1) * np.maximum(
            abs(values), _LEAST_VALUE
        )
        slots = np.searchsorted(self._nodes, nodes)
        self._nodes = np.insert(self._nodes, slots, nodes)
        self._values = np.insert(self._values, slots, values)


def follow(grid: CubicGrid, values: NodeValues, seeds: Floats) -> tuple[Indices, Floats]:
    """This rank's cells that the zero set crosses, and their (n, 8) corners' values. Collective.

    It starts from the cells of the seeds, so a sheet that passes none of them is never met.
    """
    visited: Indices = np.empty(0, np.intp)
    cells = [visited]
    corners: list[Floats] = [np.empty((0, 8))]
    front = grid.cells_of(seeds)
    while reduce_max(grid.comm, len(front)):
        front = missing_from(visited, grid.to_owners(front).forward(front))
        visited = np.insert(visited, np.searchsorted(visited, front), front)
        found = values.at(front[:, None] + CORNERS @ grid.strides)
        is_crossed = _is_mixed(found)
        cells.append(front[is_crossed])
        corners.append(found[is_crossed])
        front = np.concatenate(
            [
                front[_is_mixed(found[:, CORNERS[:, axis] == side])] + (2 * side - 1) * stride
                for (axis, stride), side in product(enumerate(grid.strides), (0, 1))
            ]
        )
    return np.concatenate(cells), np.concatenate(corners)


def missing_from(known: Indices, numbers: Indices) -> Indices:
    """The distinct numbers that the ascending `known` ones lack."""
    numbers = np.unique(numbers)
    return numbers[np.searchsorted(known, numbers) == np.searchsorted(known, numbers, "right")]


def _is_mixed(values: Floats) -> Mask:
    return (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
