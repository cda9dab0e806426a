"""A randomised sketch of an interpolant: a few linear functionals that estimate its L² norms.

Point values would need thousands of samples, since the error sits in thin layers at the boundary.
Instead, each factor has functionals ω_q for which the mean of ω_q(u) ω_q(v) over q approximates the
mean of u v over its region. Their products over the factors do the same for the whole domain, and
take one pass over the surpluses.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import hadamard

from ..._native import tensors as native
from ...arrays import Floats, scramble
from .direction import Direction, FactorQuery
from .factor import Factor
from .gaps import NOTICEABLE, reached_share
from .grid import SparseGrid, Tensors

SHELLS = 5  # the last four levels each have a shell, and all earlier ones share the fifth

_SITES = 256  # quadrature points in one factor: a multiple of each width below
# The number of functionals, by the most points of a grid. Each costs a pass over the surpluses, so
# larger grids get fewer. Compiled code takes 16 at a time, and Hadamard signs need a power of two.
_WIDTHS, _LEAST_WIDTH = {2**14: 64, 2**16: 32}, 16


@dataclass(frozen=True, eq=False)
class Sketch:
    """Sums over some blocks, by shell. The sketches of disjoint sets of blocks add up.

    Shell 0 has the blocks that the last level has added, shell 1 those of the level before, and so
    on. The last shell has all remaining blocks. `numbers` holds all sums in one array, and the
    properties are views of it. With several outputs, it has one such sketch after the other, and
    the properties are only for the results of `split`.
    """

    numbers: Floats

    def split(self, columns: int) -> list["Sketch"]:
        """Return a view of each output's sketch."""
        return list(map(Sketch, self.numbers.reshape(columns, -1)))

    @property
    def moments(self) -> Floats:
        """The sum of the values at the blocks' points, and the sum of their squares."""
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
    """The sketching functionals of one grid, which depend on neither the ranks nor the method."""

    def __init__(self, grid: SparseGrid, factors: tuple[Factor, ...]) -> None:
        self.grid, self.factors = grid, factors
        self._width = next((w for most, w in _WIDTHS.items() if grid.size <= most), _LEAST_WIDTH)

    def empty(self, columns: int) -> Sketch:
        return Sketch(np.zeros(columns * (2 + SHELLS * (2 + self._width))))

    def of(self, blocks: Tensors, moments: Floats) -> Sketch:
        """Sketch some blocks of surpluses, given the moments of the values at their points."""
        grid, sketch, tiling = self.grid, self.empty(blocks.columns), blocks.tiling
        if not len(blocks.values):
            return sketch
        if blocks.columns > 1:
            return self._of_columns(blocks, moments)
        sketch.moments[:] = moments[:, 0]
        native.sketch(
            blocks.indices, tiling.starts, tiling.counts, blocks.values, self._tables,
            np.array(grid.index_set.weights, np.intp), grid.index_set.budget,
            sketch.functionals, sketch.squares, sketch.counts,
        )  # fmt: skip
        return sketch

    def mean_of_one(self) -> float:
        """Return the mean over the domain of the interpolant of the constant 1."""
        return self.grid.index_set.total([self._shared[each][1] for each in self.grid.directions])

    def _of_columns(self, blocks: Tensors, moments: Floats) -> Sketch:
        """Sketch all outputs at once, by matrix products."""
        index_set, tiling, offsets = self.grid.index_set, blocks.tiling, blocks.offsets
        slacks = index_set.budget - self.grid.costs(blocks.indices)
        shells = np.minimum(slacks // max(index_set.weights), SHELLS - 1)
        counts, squares = np.zeros((2, SHELLS, blocks.columns))
        functionals = np.zeros((SHELLS, blocks.columns, self._width))
        for shell in np.unique(shells):
            rows = np.flatnonzero(shells == shell)
            starts, stops = offsets[rows], offsets[rows + 1]
            counts[shell] = (stops - starts).sum()
            squares[shell] = native.moments(blocks.rows, starts, stops)[1]
            native.contract(
                blocks.indices[rows], tiling.starts, tiling.counts, np.ones(len(rows)), starts,
                blocks.rows, self._tables, functionals[shell],
            )  # fmt: skip
        return Sketch(np.hstack([moments.T, counts.T, squares.T, *functionals]).reshape(-1))

    @cached_property
    def _shared(self) -> dict[Direction, tuple[Floats, list[float]]]:
        """The result of `_table` for each distinct direction."""
        directions = self.grid.directions
        return {
            direction: _table(direction, self.factors[directions.index(direction)], self._width)
            for direction in set(directions)
        }

    @cached_property
    def _tables(self) -> list[Floats]:
        """Each factor's table, with shuffled columns so that equal factors are independent."""
        directions, width, shared = self.grid.directions, self._width, self._shared
        orders = scramble(np.arange(len(directions) * width)).reshape(-1, width).argsort(axis=1)
        return [
            shared[each][0].take(order, axis=1)
            for each, order in zip(directions, orders, strict=True)
        ]


def _table(direction: Direction, factor: Factor, width: int) -> tuple[Floats, list[float]]:
    """Return the functionals of each point's Lagrange function, on the level that adds it.

    The second result is what each level adds to the mean of the constant's interpolant.
    """
    sizes, levels = direction.sizes, _tabulated_levels(direction)
    count = direction.size_below(levels)
    kernels = direction.kernels(FactorQuery(factor._sites(_SITES)), count)
    rows = direction.to_lagrange(kernels @ _weights(width), levels)
    means, steps = rows.mean(axis=1), []
    for level in range(levels):
        surpluses = 1 + direction.corrections[level].sum(axis=1) if level else 1
        steps.append(float(np.sum(surpluses * means[direction.new_points(level)])))
    # On the finer levels, each function counts as the indicator of its share of the region, or of
    # that part of the region which the kernels reach.
    reached = np.ones(len(sizes))
    for level in range(levels, len(sizes)):
        if sum(steps) < 1 - NOTICEABLE:
            reached[level] = reached_share(factor, direction, level)
        steps.append(float(reached[level]) - sum(steps))
    shares = np.repeat(reached / sizes, np.diff(sizes, prepend=0))[count:, None]
    return np.concatenate([rows, shares + np.sqrt(shares) * _signs(len(shares), width)]), steps


def _tabulated_levels(direction: Direction) -> int:
    """Return the number of levels whose Lagrange functions are integrated by quadrature.

    On a line, the quadrature would miss most of the narrow functions of a deep level, so it needs
    two sites for each point.
    """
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
    """Return pseudo-random signs of shape (count, width), for a width of at most 64."""
    bits = scramble(np.arange(count)).astype("<u8").view(np.uint8).reshape(count, 8)
    return 2.0 * np.unpackbits(bits, axis=1, count=width) - 1
