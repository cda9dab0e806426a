"""A few random linear functionals of an interpolant, from which its L² norms can be read.

Point values would need thousands of samples, since the error sits in thin layers at the boundary.
Here each factor has functionals ω_q with mean_q ω_q(u) ω_q(v) ≈ the mean of u v over its region.
Their products over the factors do the same for the whole domain, in one pass over the surpluses.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import hadamard

from ..._native import tensors as native
from ...arrays import Floats, scramble
from .direction import Direction, Probe
from .factor import Factor
from .grid import SparseGrid, Tensors

SHELLS = 5

_SITES = 256  # of the quadrature in one factor
_WIDTHS = {2**14: 64, 2**16: 32}  # by the most points of a grid
_LEAST_WIDTH = 16


@dataclass(frozen=True, eq=False)
class Sketch:
    """Sums over some blocks, by shell. Those of disjoint sets of blocks add up.

    Shell 0 has the blocks that the last level has added, shell 1 those of the level before, and so
    on. The last shell has all the rest.

    Attributes:
        numbers: all that follows, in one array.
    """

    numbers: Floats

    @property
    def moments(self) -> Floats:
        """The sum of the values at the blocks' points, and that of their squares."""
        return self.numbers[:2]

    @property
    def counts(self) -> Floats:
        """The number of points in each shell."""
        return self.numbers[2 : 2 + SHELLS]

    @property
    def squares(self) -> Floats:
        """The sum of the squared surpluses in each shell."""
        return self.numbers[2 + SHELLS : 2 + 2 * SHELLS]

    @property
    def functionals(self) -> Floats:
        """For each shell, the functionals of what it adds to the interpolant."""
        return self.numbers[2 + 2 * SHELLS :].reshape(SHELLS, -1)


class Sketcher:
    """The functionals of one grid, which depend on neither the ranks nor the method."""

    def __init__(self, grid: SparseGrid, factors: tuple[Factor, ...]) -> None:
        self.grid, self.factors = grid, factors
        self._width = next((w for most, w in _WIDTHS.items() if grid.size <= most), _LEAST_WIDTH)

    def empty(self) -> Sketch:
        return Sketch(np.zeros(2 + SHELLS * (2 + self._width)))

    def of(self, blocks: Tensors, moments: tuple[float, float]) -> Sketch:
        """Sketch some blocks of surpluses, given the moments of the values at their points."""
        grid, sketch, tiling = self.grid, self.empty(), blocks.tiling
        if not len(blocks.values):
            return sketch
        sketch.moments[:] = moments
        native.sketch(
            blocks.indices, tiling.starts, tiling.counts, blocks.values, self._tables,
            np.array(grid.index_set.weights, np.intp), grid.index_set.budget,
            sketch.functionals, sketch.squares, sketch.counts,
        )  # fmt: skip
        return sketch

    def mean_of_one(self) -> float:
        """Return the mean over the domain of the interpolant of the constant 1."""
        steps = {each: _steps_of_one(each, table) for each, table in self._shared.items()}
        return self.grid.index_set.sum_of_products([steps[each] for each in self.grid.directions])

    @cached_property
    def _shared(self) -> dict[Direction, Floats]:
        directions = self.grid.directions
        return {
            direction: _table(direction, self.factors[directions.index(direction)], self._width)
            for direction in set(directions)
        }

    @cached_property
    def _tables(self) -> list[Floats]:
        """Equal factors share a table, and its columns are shuffled to make them independent."""
        directions, width, shared = self.grid.directions, self._width, self._shared
        orders = scramble(np.arange(len(directions) * width)).reshape(-1, width).argsort(axis=1)
        return [
            shared[each].take(order, axis=1) for each, order in zip(directions, orders, strict=True)
        ]


def _table(direction: Direction, factor: Factor, width: int) -> Floats:
    """Return the functionals of each point's Lagrange function, on the level that adds it."""
    sizes, levels = direction.sizes, _tabulated_levels(direction)
    count = sizes[levels - 1] if levels else 0
    kernels = direction.kernels(Probe(factor._sites(_SITES)), count)
    rows = [direction.hierarchical(kernels @ _weights(width), levels)]
    # On the other levels, each function counts as the indicator of its share of the region.
    shares = np.repeat(1 / np.array(sizes), np.diff(sizes, prepend=0))[count:, None]
    rows.append(shares + np.sqrt(shares) * _signs(len(shares), width))
    return np.concatenate(rows)


def _steps_of_one(direction: Direction, table: Floats) -> list[float]:
    """Return what each level adds to the mean of the constant's interpolant in one direction."""
    means, steps = table.mean(axis=1), []
    for level in range(len(direction.sizes)):
        if level < _tabulated_levels(direction):
            surpluses = 1 + direction.corrections[level].sum(axis=1) if level else 1
            steps.append(float(np.sum(surpluses * means[direction.born(level)])))
        else:
            steps.append(1 - sum(steps))  # as indicators would
    return steps


def _tabulated_levels(direction: Direction) -> int:
    """On a line, the quadrature would miss most of the narrow functions of a deep level."""
    most = _SITES // 2 if direction.dim == 1 else direction.dense_size
    return min(direction.dense_levels, sum(size <= most for size in direction.sizes))


@cache
def _weights(width: int) -> Floats:
    """Return each functional's weights for the sorted sites.

    The means over `width` strata enter through orthogonal signs, so the norm of a smooth function
    is exact. What varies within the strata enters through random signs.
    """
    steps = np.arange(width)
    cosines = np.cos(np.pi / width * np.outer(steps + 0.5, steps)) * np.sqrt(1 + (steps > 0))
    smooth = cosines @ hadamard(width) / _SITES
    rough = _signs(_SITES, width).reshape(width, -1, width) / np.sqrt(_SITES)
    return (smooth[:, None] + rough - rough.mean(axis=1, keepdims=True)).reshape(_SITES, width)


def _signs(count: int, width: int) -> Floats:
    bits = scramble(np.arange(count)).astype("<u8").view(np.uint8).reshape(count, 8)
    return 2.0 * np.unpackbits(bits, axis=1, count=width) - 1
