# Compressed sparse rows (CSR) of unknown total length, and their a posteriori thresholding.

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libcpp.vector cimport vector

from common.views cimport Index, bit_cast

import mmap
import sys
from contextlib import suppress

import numpy as np

cdef enum:
    BIN_SHIFT = 49  # leaves a double's exponent and three more bits: eight bins to an octave
    BINS = 1 << (63 - BIN_SHIFT)  # one for each such pattern of bits in a positive double
    HUGE_PAGE_ENTRIES = 1 << 19  # the 32-bit indices that fill a huge page of 2 MiB


@cython.final
cdef class RowStore:
    """CSR arrays in mapped memory, which grow without a copy. Unused pages cost nothing."""

    cdef vector[Index] _starts, _numbers
    cdef void* columns
    cdef void* _values
    cdef Index size, capacity, limit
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
        cdef Index row, i, column, diagonal, begin = 0, freed_at = 0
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
                        self.append_if(column - first, self.value_at(i), is_kept)
                    else:
                        outer.append_if(column, self.value_at(i), is_kept)
                begin, self._starts[row + 1] = self._starts[row + 1], self.size
                outer.end_row(self._numbers[row])
                if outer.size > freed_at + HUGE_PAGE_ENTRIES:
                    self.free_pages(self.size + 1, begin)
                    freed_at = outer.size
        return self.finish(), outer.finish()

    cdef int free_pages(self, Index begin, Index end) except -1 with gil:
        """Free the pages of entries that have been read, so that `sift` needs no extra memory."""
        begin, end = begin // HUGE_PAGE_ENTRIES + 1, end // HUGE_PAGE_ENTRIES
        for pages, width in (self.column_pages, self.index_size), (self.value_pages, sizeof(double)):
            if begin < end:
                step = HUGE_PAGE_ENTRIES * width
                pages.madvise(mmap.MADV_DONTNEED, begin * step, (end - begin) * step)
        return 0

    cdef tuple finish(self):
        self.resize(self.size)
        columns = np.frombuffer(self.column_pages, self.index_type, self.size)
        return self.starts.astype(self.index_type), columns, self.values

    cdef int resize(self, Index capacity) except -1 with gil:
        try:
            self.column_pages = remapped(self.column_pages, (capacity + 1) * self.index_size)
            self.value_pages = remapped(self.value_pages, (capacity + 1) * sizeof(double))
        except OSError:
            raise MemoryError from None
        self.columns, self._values = address(self.column_pages), address(self.value_pages)
        self.capacity = capacity
        return 0

    cdef inline int reserve(self, Index count) except -1 nogil:
        if self.size + count > self.limit:
            raise MemoryError()
        if self.size + count > self.capacity:
            self.resize(min(self.limit, 2 * self.size + count))
        return 0

    cdef inline Index column_at(self, Index i) noexcept nogil:
        return (<int64_t*>self.columns)[i] if self.index_size == 8 else (<int32_t*>self.columns)[i]

    cdef inline double value_at(self, Index i) noexcept nogil:
        return (<double*>self._values)[i]

    cdef inline void append_if(self, Index column, double value, bint is_kept) noexcept nogil:
        """Append an entry if it is kept. Always writing it is cheaper than branching on that."""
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
    """Return mapped memory of a new size, with the old contents.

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


def magnitude_histogram(const double[::1] values):
    cdef double[::1] sums = np.zeros(BINS)
    cdef Index i
    with nogil:
        for i in range(values.shape[0]):
            sums[bit_cast[uint64_t, double](fabs(values[i])) >> BIN_SHIFT] += values[i] * values[i]
    return (np.arange(BINS, dtype=np.uint64) << np.uint64(BIN_SHIFT)).view(float), np.asarray(sums)
