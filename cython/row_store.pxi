# Compressed sparse rows of unknown length, and their thresholding.

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libcpp.vector cimport vector

from views cimport Index, same_bits

import mmap
import sys
from contextlib import suppress

import numpy as np

cdef enum:
    BIN_SHIFT = 49  # leaves a double's exponent and three more bits: eight bins to an octave
    BINS = 1 << (63 - BIN_SHIFT)
    HUGE_PAGE_ENTRIES = 1 << 19


@cython.final
cdef class RowStore:
    """Large arrays grow without a copy, and the pages that they do not use cost nothing."""

    cdef vector[Index] _starts, _numbers
    cdef void* columns
    cdef void* _values
    cdef Index size, room, limit
    cdef object index_type, column_pages, value_pages
    cdef size_t index_size

    def __init__(self, index_type, Index limit):
        self.index_type, self.index_size = index_type, np.dtype(index_type).itemsize
        self.limit = limit
        self._starts.push_back(0)
        self.resize(0)

    @property
    def numbers(self):
        return np.array(self._numbers, np.intp)

    @property
    def starts(self):
        return np.array(self._starts, np.intp)

    @property
    def values(self):
        return np.frombuffer(self.value_pages, float, self.size)

    def diagonal_squares(self):
        cdef Index row, i
        cdef double total = 0
        for row in range(<Index>self._numbers.size()):
            i = self._starts[row]
            while self.column_at(i) != self._numbers[row]:
                i += 1
            total += self.value_at(i) ** 2
        return total

    def sift(self, double cutoff, Index first, Index last, bint keeps_diagonal):
        cdef RowStore outer = RowStore(self.index_type, self.limit + self.size)
        cdef Index row, i, column, diagonal, begin = 0, returned = 0
        cdef bint is_kept
        self.size = 0
        with nogil:
            for row in range(<Index>self._numbers.size()):
                diagonal = self._numbers[row] if keeps_diagonal else -1
                outer.reserve(self._starts[row + 1] - begin)
                for i in range(begin, self._starts[row + 1]):
                    column = self.column_at(i)
                    is_kept = (fabs(self.value_at(i)) >= cutoff) | (column == diagonal)
                    if first <= column < last:
                        self.offer(column - first, self.value_at(i), is_kept)
                    else:
                        outer.offer(column, self.value_at(i), is_kept)
                begin, self._starts[row + 1] = self._starts[row + 1], self.size
                outer.end_row(self._numbers[row])
                if outer.size > returned + HUGE_PAGE_ENTRIES:
                    self.give_back(self.size + 1, begin)
                    returned = outer.size
        return self.release(), outer.release()

    cdef int give_back(self, Index begin, Index end) except -1 with gil:
        """The pages of entries that have been read, so that moving some costs no more memory."""
        begin, end = begin // HUGE_PAGE_ENTRIES + 1, end // HUGE_PAGE_ENTRIES
        for pages, width in (self.column_pages, self.index_size), (self.value_pages, sizeof(double)):
            if begin < end:
                step = HUGE_PAGE_ENTRIES * width
                pages.madvise(mmap.MADV_DONTNEED, begin * step, (end - begin) * step)
        return 0

    cdef tuple release(self):
        self.resize(self.size)
        columns = np.frombuffer(self.column_pages, self.index_type, self.size)
        return self.starts.astype(self.index_type), columns, self.values

    cdef int resize(self, Index room) except -1 with gil:
        try:
            self.column_pages = remapped(self.column_pages, (room + 1) * self.index_size)
            self.value_pages = remapped(self.value_pages, (room + 1) * sizeof(double))
        except OSError:
            raise MemoryError from None
        self.columns, self._values = address(self.column_pages), address(self.value_pages)
        self.room = room
        return 0

    cdef inline int reserve(self, Index count) except -1 nogil:
        if self.size + count > self.limit:
            raise MemoryError()
        if self.size + count > self.room:
            self.resize(min(self.limit, 2 * self.size + count))
        return 0

    cdef inline Index column_at(self, Index i) noexcept nogil:
        return (<int64_t*>self.columns)[i] if self.index_size == 8 else (<int32_t*>self.columns)[i]

    cdef inline double value_at(self, Index i) noexcept nogil:
        return (<double*>self._values)[i]

    cdef inline void offer(self, Index column, double value, bint is_kept) noexcept nogil:
        """Writing each entry, kept or not, is cheaper than a branch that cannot be predicted."""
        cdef Index place = self.size
        if self.index_size == 8:
            (<int64_t*>self.columns)[place] = column
        else:
            (<int32_t*>self.columns)[place] = <int32_t>column
        (<double*>self._values)[place] = value
        self.size = place + is_kept

    cdef inline int end_row(self, Index number) except -1 nogil:
        self._numbers.push_back(number)
        self._starts.push_back(self.size)
        return 0


cdef object remapped(object pages, Index size):
    """Memory of a new size, with what the old held.

    Some MPI libraries keep `malloc` from returning memory, so each `realloc` would leave a copy.
    """
    if pages is not None and sys.platform == "linux":
        pages.resize(size)
        return pages
    new = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if pages is not None:
        new.write(memoryview(pages)[:size])
    if hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):
            new.madvise(mmap.MADV_HUGEPAGE)
    return new


cdef void* address(unsigned char[::1] pages) noexcept:
    return &pages[0]


def squares_by_size(const double[::1] values):
    cdef double[::1] sums = np.zeros(BINS)
    cdef Index i
    with nogil:
        for i in range(values.shape[0]):
            sums[same_bits[uint64_t, double](fabs(values[i])) >> BIN_SHIFT] += values[i] * values[i]
    return (np.arange(BINS, dtype=np.uint64) << np.uint64(BIN_SHIFT)).view(float), np.asarray(sums)
