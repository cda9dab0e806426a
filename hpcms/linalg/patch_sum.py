"""A function pieced together from local polynomials, by a partition of unity on a dyadic lattice.

The patches of one depth have weights w that sum to W <= 1. They replace that share of the function
s from the coarser depths: s becomes (1 - W) s + Σ w p. See cython/patches/patch_sum.hpp for w.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._native import patches as native
from ..arrays import Floats, Indices, Mask
from ..geometry import BoxTree, Partition
from ..parallel import Exchange
from .polynomials import Polynomials

SUPPORT = 1 + 2 * native.RAMP  # the width of a patch's weight, in sides of its cell
# The patches fit values within ±1. Far from the sites they may swing wider, so beyond the first of
# these their sum levels off, within the second. Stored models rely on both.
_FREE, _CUSHION = 1.5, 0.5
_NOTHING_LEFT = 1e-13  # of the weight, for the coarser depths; less than this is rounding


@dataclass(frozen=True, eq=False)
class Patches:
    """Some patches, each a cell of the lattice with a polynomial for each of m columns.

    Attributes
    ----------
    cells : (k, d + 1) array
        The centre and the side of each cell.
    boxes : (k, 2, d) array
        The boxes on which the Chebyshev polynomials are defined.
    coefficients : (k, m, p) array
    """

    cells: Floats
    boxes: Floats
    coefficients: Floats

    @classmethod
    def joined(cls, parts: list["Patches"]) -> "Patches":
        return cls(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Patches":
        return Patches(*(array[rows] for array in self.arrays))

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.cells, self.boxes, self.coefficients

    @cached_property
    def centres(self) -> Floats:
        return np.ascontiguousarray(self.cells[:, :-1])

    @property
    def sides(self) -> Floats:
        return self.cells[:, -1]

    def reach(self, root_side: float) -> Floats:
        """Return how far each one's weight extends from its centre, along each axis."""
        return np.where(self.sides == root_side, np.inf, SUPPORT * self.sides / 2)

    def sent(self, plan: Exchange) -> "Patches":
        """Return the patches that arrive. Collective."""
        return Patches(*map(plan.forward, self.arrays))


@dataclass(frozen=True, eq=False)
class PatchSum:
    """The function, with every patch that reaches this rank's cells.

    So a rank evaluates it anywhere in its cells without communication.

    Attributes
    ----------
    side : float
        The side of the root's cell.
    patches : Patches
        The finest first, in an order that does not depend on the number of ranks.
    is_owned : mask
        Which of them are this rank's own.
    """

    space: Polynomials
    side: float
    patches: Patches
    is_owned: Mask

    @classmethod
    def over(
        cls, partition: Partition, space: Polynomials, side: float, own: Patches
    ) -> "PatchSum":
        """Build the function from each rank's own patches, which may lie anywhere. Collective."""
        ghosts = own.sent(partition.halo_exchange(own.centres, own.reach(side)))
        every = Patches.joined([own, ghosts])
        order = np.lexsort(every.cells.T)
        return cls(space, side, every[order], order < len(own))

    @property
    def own(self) -> Patches:
        return self.patches[self.is_owned]

    def add_values(self, targets: BoxTree, out: Floats, factor: float = 1.0) -> None:
        """Add the function, times a factor, to `out` of shape (len(targets), m)."""
        total = self._unbounded(targets)
        if max(-total.min(initial=0.0), total.max(initial=0.0)) > _FREE:
            total = np.clip(total, -_FREE, _FREE) + _CUSHION * _saturation(total)
        total *= factor
        out += total

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """Add the gradient to `out` of shape (len(targets), d, m)."""
        slopes_left = np.zeros((targets.dim, len(targets)))
        shares = 1 - _saturation(self._unbounded(targets)) ** 2
        for depth, left, is_wanted in self._descend(targets):
            weights, sums = self.weighted_sums(depth, targets, is_wanted)
            for axis, slope_left in enumerate(slopes_left):
                weight_slopes, slopes = self.weighted_sums(depth, targets, is_wanted, axis)
                out[:, axis] += shares * (slope_left[:, None] * sums + left[:, None] * slopes)
                slope_left[:] = slope_left * (1 - weights) - left * weight_slopes
            left *= 1 - weights

    def resolutions(self, targets: BoxTree) -> Floats:
        """Return, for each target, the side of the finest patch that has most of its weight."""
        sides = np.full(len(targets), self.side)
        for depth, left, is_wanted in self._descend(targets):
            left *= 1 - self.weighted_sums(depth, targets, is_wanted)[0]
            is_settled = is_wanted & (left < 0.5)
            sides[is_settled], left[is_settled] = depth.sides[0], 0
        return sides

    def weighted_sums(
        self, depth: Patches, targets: BoxTree, is_wanted: Mask, axis: int = -1
    ) -> tuple[Floats, Floats]:
        """Return W and Σ w p of the patches of one depth, or their derivatives along an axis."""
        side = depth.sides[0]
        centres, wanted = None if side == self.side else depth.centres, is_wanted.view(np.uint8)
        return native.weighted_sums(
            self.space, centres, side, depth.boxes, depth.coefficients, targets, wanted, axis
        )

    @cached_property
    def depths(self) -> list[Patches]:
        """The patches by their size, the finest first."""
        starts = np.unique(self.patches.sides, return_index=True)[1].tolist()
        return [self.patches[a:b] for a, b in pairwise([*starts, len(self.patches)])]

    def _unbounded(self, targets: BoxTree) -> Floats:
        total = np.zeros((len(targets), self.patches.coefficients.shape[1]))
        for depth, left, is_wanted in self._descend(targets):
            weights, sums = self.weighted_sums(depth, targets, is_wanted)
            sums *= left[:, None]
            total += sums
            left *= 1 - weights
        return total

    def _descend(self, targets: BoxTree) -> Iterator[tuple[Patches, Floats, Mask]]:
        """Yield each depth with the weight that is left for it, which the caller must update."""
        left = np.ones(len(targets))
        for depth in self.depths:
            if not (is_wanted := left > _NOTHING_LEFT).any():
                return
            yield depth, left, is_wanted


def _saturation(values: Floats) -> Floats:
    """Return 0 for the values within ±`_FREE`, and up to ±1 for those beyond."""
    return np.tanh((values - np.clip(values, -_FREE, _FREE)) / _CUSHION)
