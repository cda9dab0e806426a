"""The multi-indices of an adaptive grid, each of which stands for one point."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from ..._native.lower_sets import LowerSet, spread_down, transform
from ...arrays import Floats, Indices, group_by, offsets_of, unpermute


class Operation(IntEnum):
    """What a triangular matrix does to each grid line, numbered as in lower_set.hpp."""

    SOLVE_UNIT_LOWER = 0
    MULTIPLY_UNIT_LOWER = 1
    MULTIPLY_UPPER = 2


def axis_steps(dim: int) -> Indices:
    """Return the steps of the first grid, which has three nodes along each axis."""
    axes = np.arange(dim)
    return np.column_stack([np.append(0 * axes, 1 + axes), np.tile(axes, 2)])


class GrowingSet:
    """A downward closed set of multi-indices, numbered in the order in which they joined.

    So its first members are a downward closed set too, which `first` returns.
    """

    def __init__(self, dim: int, steps: Indices | None = None) -> None:
        self.dim, self.compiled = dim, LowerSet(dim)
        self._edges, self._used, self._listed = np.empty((6, 0), np.intp), 0, 1
        self._latest: IndexSet | None = None
        if steps is not None:
            self.extend(steps)

    def __reduce__(self) -> tuple[type, tuple[int, Indices]]:
        return GrowingSet, (self.dim, self.first(len(self)).steps)

    def extend(self, steps: Indices) -> None:
        """Add a member for each step, which is a parent's number and an axis."""
        if not all(self.compiled.add(parent, axis) for parent, axis in steps.tolist()):
            raise LookupError("its multi-indices are not a downward closed set")

    def __len__(self) -> int:
        return len(self.compiled)

    def first(self, count: int) -> "IndexSet":
        if self._listed < count:
            new = self.compiled.edges(self._listed)
            start, self._used = self._used, self._used + new.shape[1]
            if self._used > self._edges.shape[1]:  # doubling spares most copies
                self._edges = np.pad(
                    self._edges[:, :start], ((0, 0), (0, 2 * self._used - start)), "empty"
                )
            self._edges[:, start : self._used], self._listed = new, len(self)
        if not self._latest or self._latest.size != count:
            stop = np.searchsorted(self._edges[0, : self._used], count)
            self._latest = IndexSet(self.compiled, self.dim, count, *self._edges[:, :stop])
        return self._latest


@dataclass(frozen=True, eq=False)
class IndexSet:
    """A downward closed set of `size` multi-indices, as the list of their nonzero entries.

    Such an entry is an edge of the set. The edges are sorted by member, and then by axis.

    Attributes
    ----------
    members, axes, levels : ndarray
        For each edge, its multi-index's number, its axis, and the node's number along that axis.
    parents, roots : ndarray
        For each edge, the members that lie one level lower and at level 0 along its axis.
    line_numbers : ndarray
        For each edge, its grid line. The lines are numbered in the order of their edges at level 1.
    """

    compiled: LowerSet
    dim: int
    size: int
    members: Indices
    axes: Indices
    levels: Indices
    parents: Indices
    roots: Indices
    line_numbers: Indices

    @cached_property
    def node_counts(self) -> Indices:
        """The number of nodes in use along each axis."""
        return 1 + np.bincount(self.axes[self.roots == 0], minlength=self.dim)

    @cached_property
    def last_edges(self) -> Indices:
        """The last edge of each member but the first, which has none."""
        return np.flatnonzero(
            np.append(self.members[1:] != self.members[:-1], self.size > 1)[: len(self.members)]
        )

    @property
    def steps(self) -> Indices:
        """For each member but the first, a parent's number and the axis that leads up from it."""
        return np.column_stack([self.parents[self.last_edges], self.axes[self.last_edges]])

    def enveloped(self, sizes: Floats) -> Floats:
        """Return, for each member, the largest size of itself and of all members above it."""
        spread_down(self.members, self.parents, sizes := sizes.copy())
        return sizes

    @cached_property
    def lines(self) -> tuple[Indices, Indices, Indices]:
        """The grid lines of two or more points, sorted by axis: their axes, offsets and members."""
        firsts = np.flatnonzero(self.levels == 1)
        order, _ = group_by(self.axes[firsts], self.dim)
        starts, firsts = offsets_of(1 + np.bincount(self.line_numbers)[order]), firsts[order]
        members = np.empty(starts[-1], np.intp)
        members[starts[:-1]] = self.roots[firsts]
        members[unpermute(starts[:-1], order)[self.line_numbers] + self.levels] = self.members
        return self.axes[firsts], starts, members

    def lines_along(self, axis: int) -> tuple[Indices, Indices]:
        """Return the offsets in the lines' members, and the lengths, of one axis's lines."""
        axes, starts, _ = self.lines
        first, stop = np.searchsorted(axes, [axis, axis + 1])
        return starts[first:stop], np.diff(starts[first : stop + 1])

    def transform(self, operation: Operation, matrices: Sequence[Floats], rows: Floats) -> None:
        """Apply the Kronecker product of one triangular matrix for each axis, in place.

        Triangular factors never lead out of a downward closed set and back into it, so they can be
        applied one axis after the other, line by line. This is the unidirectional principle.
        """
        transform(operation, matrices, *self.lines, rows)

    def products(self, factors: Sequence[Floats]) -> Floats:
        """Return, for each member, the product over its edges of `factors[axis][level]`."""
        places = offsets_of([len(each) for each in factors])[self.axes] + self.levels
        logarithms = np.log(np.concatenate(factors))[places]
        return np.exp(np.bincount(self.members, logarithms, self.size))
