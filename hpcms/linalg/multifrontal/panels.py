"""A dense symmetric matrix whose panels of rows take turns among a group of ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._native.fronts import add_rows, take_rows
from ...arrays import Floats, Indices, offsets_of
from ...parallel import Comm, Exchange, add_up, broadcast, reduce_max

_HEIGHT = 256


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows are cut into panels, of which none has both pivots and other rows.

    A panel holds the columns from its first row on. Panel k belongs to rank k modulo `ranks`.
    """

    size: int
    pivots: int
    ranks: int

    @cached_property
    def edges(self) -> list[int]:
        return [*range(0, self.pivots, _HEIGHT), *range(self.pivots, self.size, _HEIGHT), self.size]

    @property
    def pivot_panels(self) -> range:
        return range(-(-self.pivots // _HEIGHT))

    @property
    def owners(self) -> Indices:
        """Of each row."""
        heights = np.diff(self.edges)
        return (np.arange(len(heights)) % self.ranks).repeat(heights)

    def entries(self, rank: int) -> tuple[int, int]:
        """How many a rank holds in the pivots' rows, and in all."""
        edges = np.array(self.edges)
        sizes = np.diff(edges) * (self.size - edges[:-1])
        return sizes[rank : len(self.pivot_panels) : self.ranks].sum(), sizes[
            rank :: self.ranks
        ].sum()


class Panels:
    """The upper triangle, zero at first. Methods that change it as a whole are collective.

    Attributes:
        entries, offsets: entry (r, c) of an own row is `entries[offsets[r] + c]`.
    """

    def __init__(self, comm: Comm, layout: Layout) -> None:
        self.comm, self.layout = comm, layout
        firsts = np.repeat(layout.edges[:-1], np.diff(layout.edges)).astype(np.intp)
        starts = offsets_of((layout.size - firsts) * (layout.owners == comm.rank))
        self.entries, self.offsets = np.zeros(starts[-1]), starts[:-1] - firsts

    def own(self, after: int = -1) -> Iterator[tuple[int, int, Floats]]:
        """Each own panel after the given one: its first row, the end of its rows, and itself."""
        for number in range(after + 1, len(self.layout.edges) - 1):
            if self._owner(number) == self.comm.rank:
                yield *self._rows(number), self._panel(number)

    def positions(self, rows: Indices, columns: Indices) -> Indices:
        """Where entries of own rows, or their mirror images, are."""
        return self.offsets[np.minimum(rows, columns)] + np.maximum(rows, columns)

    def factor(self) -> bool:
        """Eliminate the pivots, as Rᵀ R. Their rows become R's, and the rest the Schur complement.

        Tells whether the pivots were positive; if not, it has stopped.
        """
        for number in self.layout.pivot_panels:
            is_own, begin, end, failure = self._is_own(number), *self._rows(number), 0
            beside = np.empty((end - begin, self.layout.size - end))
            if is_own:
                square, rest = np.hsplit(self._panel(number), [end - begin])
                square[:], failure = lapack.dpotrf(square)
                if not failure:
                    rest[:] = beside[:] = _inverse_of(square).T @ rest
            if reduce_max(self.comm, failure):
                return False
            broadcast(self.comm, beside, self._owner(number))
            for first, last, panel in self.own(number):
                panel -= beside[:, first - end : last - end].T @ beside[:, first - end :]
        return True

    def keep_pivots(self) -> None:
        """Free all other rows."""
        self.entries = self.entries[: self.layout.entries(self.comm.rank)[0]].copy()

    def substitute_forward(self, x: Floats) -> None:
        """With R. Before and after, each row of x is the sum of what the ranks hold there."""
        for number in self.layout.pivot_panels:
            begin, end = self._rows(number)
            add_up(self.comm, x[begin:end])
            if self._is_own(number):
                square, rest = np.hsplit(self._panel(number), [end - begin])
                x[begin:end] = solve_triangular(square, x[begin:end], "T", check_finite=False)
                x[end:] -= rest.T @ x[begin:end]
            else:
                x[begin:end] = 0

    def substitute_backward(self, x: Floats) -> None:
        """With R, and the pivots' rows of x as the forward step left them. All ranks get all x."""
        for number in reversed(self.layout.pivot_panels):
            begin, end = self._rows(number)
            if self._is_own(number):
                square, rest = np.hsplit(self._panel(number), [end - begin])
                known = x[begin:end] - rest @ x[end:]
                x[begin:end] = solve_triangular(square, known, check_finite=False)
            broadcast(self.comm, x[begin:end], self._owner(number))

    def complete_inverse(self, factor: "Panels") -> None:
        """Given the inverse Z in all rows but the pivots', fill in those: Takahashi's recurrence.

        With [S B] a panel of R, and U = S⁻¹ B, its part of Z is [S⁻¹ S⁻ᵀ + U Z Uᵀ, -U Z].
        """
        for first, last, panel in self.own(len(self.layout.pivot_panels) - 1):
            panel[:, : last - first] += np.triu(panel[:, : last - first], 1).T
        for number in reversed(self.layout.pivot_panels):
            is_own, begin, end = self._is_own(number), *self._rows(number)
            scaled = np.empty((end - begin, self.layout.size - end))
            if is_own:
                square, rest = np.hsplit(factor._panel(number), [end - begin])
                inverse = _inverse_of(square)
                scaled[:] = inverse @ rest
            broadcast(self.comm, scaled, self._owner(number))
            product = np.zeros_like(scaled)
            for first, last, panel in self.own(number):
                rows, after = slice(first - end, last - end), slice(last - end, None)
                product[:, first - end :] += scaled[:, rows] @ panel
                product[:, rows] += scaled[:, after] @ panel[:, last - first :].T
            add_up(self.comm, product)
            if is_own:
                square = inverse @ inverse.T + product @ scaled.T
                self._panel(number)[:] = np.hstack([(square + square.T) / 2, -product])

    def _rows(self, number: int) -> tuple[int, int]:
        return self.layout.edges[number], self.layout.edges[number + 1]

    def _owner(self, number: int) -> int:
        return number % self.comm.size

    def _is_own(self, number: int) -> bool:
        return self._owner(number) == self.comm.rank

    def _panel(self, number: int) -> Floats:
        begin, end = self._rows(number)
        start, width = self.offsets[begin] + begin, self.layout.size - begin
        return self.entries[start : start + (end - begin) * width].reshape(-1, width)


@dataclass(frozen=True, eq=False)
class Submatrix:
    """Some rows and the same columns of panels, of which this rank may hold none.

    Attributes:
        places: which, ascending.
        owners: of each, counted in a group of ranks that includes the panels' own.
    """

    panels: Panels | None
    places: Indices
    owners: Indices

    def add(self, other: "Submatrix", comm: Comm) -> None:
        """Collective over that group."""
        rows = np.flatnonzero(other.owners == comm.rank)
        packed: Floats = np.empty(0)
        if source := other.panels:
            packed = take_rows(source.entries, source.offsets, other.places, rows)
        if comm.size > 1:
            plan, lengths = Exchange(comm, self.owners[rows]), len(self.places) - rows
            packed, _ = plan.forward_runs(packed, offsets_of(lengths)[:-1], lengths)
            rows = plan.forward(rows)
        if target := self.panels:
            add_rows(target.entries, target.offsets, self.places, rows, packed)


def _inverse_of(triangle: Floats) -> Floats:
    """Products with it run several times faster than triangular solves."""
    return lapack.dtrtri(triangle)[0]
