"""Dense frontal matrices, whose panels of rows are distributed block-cyclically over ranks."""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular

from ..._native.fronts import add_rows, take_rows
from ...arrays import Floats, Indices, offsets_of
from ...parallel import Comm, Exchange, allreduce_in_place, broadcast, reduce_max

# Taller panels mean faster BLAS calls and fewer messages, but a less even load on the ranks.
_PANEL_HEIGHT = 256
# In single precision, a pivot that cancels to this part of its diagonal entry leaves a digit. On
# close pairs of sites, a step of refinement kept about 6e-7 of the residual, over that part.
_LEAST_SINGLE_PIVOT = 1e-5


@dataclass(frozen=True, eq=False)
class PanelLayout:
    """The one-dimensional block-cyclic distribution of a frontal matrix's upper triangle.

    The `size` rows are cut into panels, with a cut after the first `pivots` rows. A panel stores
    the columns from its diagonal block onwards. Panel k belongs to rank k modulo `ranks`.
    """

    size: int
    pivots: int
    ranks: int

    @cached_property
    def edges(self) -> list[int]:
        """The first row of each panel, followed by the number of rows."""
        pivot_edges = range(0, self.pivots, _PANEL_HEIGHT)
        return [*pivot_edges, *range(self.pivots, self.size, _PANEL_HEIGHT), self.size]

    @property
    def pivot_panels(self) -> range:
        return range(-(-self.pivots // _PANEL_HEIGHT))

    @property
    def owners(self) -> Indices:
        """The rank that owns each row."""
        heights = np.diff(self.edges)
        return (np.arange(len(heights)) % self.ranks).repeat(heights)

    def entries(self, rank: int) -> tuple[int, int]:
        """Return how many entries a rank stores in the pivots' rows, and in all rows."""
        edges = np.array(self.edges)
        sizes = np.diff(edges) * (self.size - edges[:-1])
        in_pivot_rows = sizes[rank : len(self.pivot_panels) : self.ranks]
        return in_pivot_rows.sum(), sizes[rank :: self.ranks].sum()


class FrontalMatrix:
    """The upper triangle of a dense symmetric matrix on a group of ranks, initially zero.

    Entry (r, c) of an owned row is `entries[offsets[r] + c]`. The factorisation, the substitutions
    and the inversion are collective.
    """

    def __init__(self, comm: Comm, layout: PanelLayout, dtype: DTypeLike = float) -> None:
        self.comm, self.layout = comm, layout
        firsts = np.repeat(layout.edges[:-1], np.diff(layout.edges)).astype(np.intp)
        starts = offsets_of((layout.size - firsts) * (layout.owners == comm.rank))
        # Pages of its own can be given back in part, and leave no holes in the heap.
        length = max(1, int(starts[-1]) * np.dtype(dtype).itemsize)
        self._pages = mmap.mmap(-1, length, mmap.MAP_PRIVATE)
        with suppress(AttributeError, OSError):  # not every system has huge pages
            self._pages.madvise(mmap.MADV_HUGEPAGE)
        self.entries: Floats = np.frombuffer(self._pages, dtype, starts[-1])
        self.offsets = starts[:-1] - firsts

    def own_panels(self, after: int = -1) -> Iterator[tuple[int, int, Floats]]:
        """Yield the first row, end row and array of each owned panel after panel `after`."""
        for number in range(after + 1, len(self.layout.edges) - 1):
            if self._owner(number) == self.comm.rank:
                yield *self._rows(number), self._panel(number)

    def positions(self, rows: Indices, columns: Indices) -> Indices:
        """Return where `entries` stores each (row, column), or its mirror image."""
        return self.offsets[np.minimum(rows, columns)] + np.maximum(rows, columns)

    def factor(self) -> bool:
        """Eliminate the pivots by a right-looking blocked Cholesky factorisation.

        The pivots' rows become rows of R, and the trailing block becomes the Schur complement.
        Return whether all pivots were positive, and in single precision well above its rounding.
        The elimination stops at the first that is not.
        """
        dtype = self.entries.dtype
        gemm, trmm = get_blas_funcs(("gemm", "trmm"), dtype=dtype)
        potrf = get_lapack_funcs("potrf", dtype=dtype)
        least = _LEAST_SINGLE_PIVOT if dtype == np.float32 else 0.0
        floors = {first: least * panel.diagonal() for first, _, panel in self.own_panels()}
        for number in self.layout.pivot_panels:
            is_own, begin, end, failure = self._is_own(number), *self._rows(number), 0
            # Transposed, its parts are contiguous, so BLAS can update the panels in place.
            strip = np.empty((self.layout.size - end, end - begin), dtype)
            if is_own:
                square, rest = np.hsplit(self._panel(number), [end - begin])
                square[:], failure = potrf(square)
                failure = failure or not (square.diagonal() ** 2 > floors[begin]).all()
                if strip.size and not failure:
                    strip[:] = rest.T
                    trmm(1, _triangular_inverse(square), strip.T, trans_a=1, overwrite_b=1)
                    strip *= np.abs(strip) > np.finfo(dtype).tiny ** 0.5  # subnormals are slow
                    rest[:] = strip.T
            if reduce_max(self.comm, failure):
                return False
            broadcast(self.comm, strip, self._owner(number))
            for first, last, panel in self.own_panels(number):
                later = strip[first - end :].T
                gemm(-1, later, later[:, : last - first], 1, panel.T, trans_a=1, overwrite_c=1)
        return True

    def free_schur_complement(self) -> None:
        """Free the trailing block, and keep only the rows of R."""
        self.entries = self.entries[: self.layout.entries(self.comm.rank)[0]]
        kept = -(-self.entries.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        if kept < len(self._pages):
            with suppress(AttributeError, OSError):  # or the system would fill a huge page again
                self._pages.madvise(mmap.MADV_NOHUGEPAGE)
            with suppress(OSError):  # locked pages stay
                self._pages.madvise(mmap.MADV_DONTNEED, kept)

    def substitute_forward(self, x: Floats) -> None:
        """Solve with Rᵀ for the pivots' rows of x, and update its other rows, in place.

        Before and after the call, the true x is the sum of the ranks' arrays.
        """
        for number in self.layout.pivot_panels:
            begin, end = self._rows(number)
            allreduce_in_place(self.comm, x[begin:end])
            if self._is_own(number):
                square, rest = np.hsplit(self._panel(number), [end - begin])
                x[begin:end] = solve_triangular(square, x[begin:end], "T", check_finite=False)
                x[end:] -= rest.T @ x[begin:end]
            else:
                x[begin:end] = 0

    def substitute_backward(self, x: Floats) -> None:
        """Solve with R for the pivots' rows of x, in place.

        On entry, those rows are as `substitute_forward` left them, and the others hold the
        solution. On return, every rank has all of x.
        """
        for number in reversed(self.layout.pivot_panels):
            begin, end = self._rows(number)
            if self._is_own(number):
                square, rest = np.hsplit(self._panel(number), [end - begin])
                known = x[begin:end] - rest @ x[end:]
                x[begin:end] = solve_triangular(square, known, check_finite=False)
            broadcast(self.comm, x[begin:end], self._owner(number))

    def complete_inverse(self, factor: "FrontalMatrix") -> None:
        """Extend the inverse from the trailing block to the pivots' rows (Takahashi's recurrence).

        Let [S, B] be a panel of R with the diagonal block S, U = S⁻¹ B, and Z the inverse on all
        later rows. Then the same panel of the inverse is [S⁻¹ S⁻ᵀ + U Z Uᵀ, -U Z].
        """
        for first, last, panel in self.own_panels(len(self.layout.pivot_panels) - 1):
            panel[:, : last - first] += np.triu(panel[:, : last - first], 1).T
        for number in reversed(self.layout.pivot_panels):
            is_own, begin, end = self._is_own(number), *self._rows(number)
            scaled = np.empty((end - begin, self.layout.size - end))
            if is_own:
                square, rest = np.hsplit(factor._panel(number), [end - begin])
                inverse = _triangular_inverse(square)
                scaled[:] = inverse @ rest
            broadcast(self.comm, scaled, self._owner(number))
            product = np.zeros_like(scaled)
            for first, last, panel in self.own_panels(number):
                rows, after = slice(first - end, last - end), slice(last - end, None)
                product[:, first - end :] += scaled[:, rows] @ panel
                product[:, rows] += scaled[:, after] @ panel[:, last - first :].T
            allreduce_in_place(self.comm, product)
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
    """A principal submatrix of a frontal matrix: the source or the target of an extend-add.

    Attributes
    ----------
    matrix : FrontalMatrix or None
        The frontal matrix, or None on the ranks that do not share it.
    places : ndarray
        The indices of the rows and columns, in ascending order.
    owners : ndarray
        The rank that owns each of those rows, in the communicator that `add` is given.
    """

    matrix: FrontalMatrix | None
    places: Indices
    owners: Indices

    def add(self, other: "Submatrix", comm: Comm, dtype: DTypeLike = float) -> None:
        """Add a submatrix of the same size to this one. Collective over the ranks of both."""
        own = np.flatnonzero(other.owners == comm.rank)
        step = _PANEL_HEIGHT * comm.size  # so that each rank packs about a panel at a time
        for rows in np.split(own, np.searchsorted(own, range(step, len(self.places), step))):
            packed: Floats = np.empty(0, dtype)
            if source := other.matrix:
                packed = take_rows(source.entries, source.offsets, other.places, rows)
            if comm.size > 1:
                plan, lengths = Exchange(comm, self.owners[rows]), len(self.places) - rows
                packed, _ = plan.forward_runs(packed, offsets_of(lengths)[:-1], lengths)
                rows = plan.forward(rows)
            if target := self.matrix:
                add_rows(target.entries, target.offsets, self.places, rows, packed)


def _triangular_inverse(triangle: Floats) -> Floats:
    """Invert an upper triangle, since products are several times faster than triangular solves."""
    return get_lapack_funcs("trtri", [triangle])(triangle)[0]
