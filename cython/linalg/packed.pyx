"""Symmetric kernel matrices with 16-bit columns, whose entries are stored or computed anew."""

from libc.stdint cimport uint16_t
from libc.string cimport memset
from libcpp.vector cimport vector

from common.views cimport (
    Index, Profile, apply_profile, distance2, keep_within, profile_view, squared_distances,
)

import numpy as np

include "geometry/radius_search.pxi"

cdef enum:
    BATCH = 1024  # entries computed at one time: 8 KiB, which stay in the L1 cache
    LONGEST_ROW = 65535


def find_pattern(object tree, double radius, Index band, Index expected):
    cdef RadiusSearch search = RadiusSearch(tree, tree, radius)
    search.is_lower = True
    cdef uint16_t[::1] lengths = np.zeros(len(tree), np.uint16)
    cdef uint16_t[::1] offsets = np.empty(expected, np.uint16)
    cdef vector[double] distances2, kept
    cdef vector[Index] columns, far
    cdef int dim = search.targets.dim
    cdef Index row, j, count, found, needed, first, filled = 0
    with nogil:
        while search.advance():
            needed = filled + (search.end - search.begin) * search.count
            if needed > offsets.shape[0]:
                with gil:
                    larger = np.empty(needed + needed // 2, np.uint16)
                    larger[:filled] = offsets[:filled]
                    offsets = larger
            distances2.resize(search.stride)
            kept.resize(search.stride)
            columns.resize(search.stride)
            count = 0
            for row in range(search.begin, search.end):
                while count < search.count and search.indices[count] < row:
                    count += 1
                squared_distances(dim, search.targets.points + row * dim, search.columns.data(),
                                  search.stride, count, distances2.data())
                found = keep_within(distances2.data(), search.indices.data(), count,
                                    search.radius2, kept.data(), columns.data())
                first = 0
                while first < found and row - columns[first] > band:
                    far.push_back(row)
                    far.push_back(columns[first])
                    first += 1
                for j in range(first, found):
                    offsets[filled + j - first] = row - columns[j]
                lengths[row] = found - first
                filled += found - first
    pairs = np.array(<Index[:far.size()]>far.data()) if far.size() else np.empty(0, np.intp)
    return np.asarray(lengths), np.asarray(offsets)[:filled], pairs.reshape(-1, 2)


cdef struct Band:
    int dim
    Index rows
    const double* points
    const uint16_t* lengths
    const uint16_t* offsets
    Profile phi


cdef Band band_view(object matrix) except *:
    cdef const double[:, ::1] points = matrix.points
    cdef const uint16_t[::1] lengths = matrix.lengths, offsets = matrix.offsets
    return Band(points.shape[1], points.shape[0], &points[0, 0], &lengths[0], &offsets[0],
                profile_view(matrix.profile))


cdef inline Index batch_from(const Band* band, Index row, Index* count) noexcept nogil:
    """Return the row at which a batch ends, and count its entries. A long row is one by itself."""
    count[0] = band.lengths[row]
    row += 1
    while row < band.rows and count[0] + band.lengths[row] < BATCH:
        count[0] += band.lengths[row]
        row += 1
    return row


cdef inline void compute(const Band* band, Index begin, Index end, const uint16_t* offsets,
                         double* values) noexcept nogil:
    """Write the entries of a batch's rows, whose columns start at `offsets`."""
    cdef int dim = band.dim
    cdef int steps[BATCH + 1]  # the rows that begin at each entry
    cdef Index row, j, count = 0
    cdef const double* x = band.points + (begin - 1) * dim
    cdef const double* y
    memset(steps, 0, sizeof(steps))
    for row in range(begin, end):
        steps[count] += 1
        count += band.lengths[row]
    # One loop over all rows, since each end of a short one would be mispredicted.
    if dim == 2 and count <= BATCH:
        for j in range(count):
            x += 2 * steps[j]
            y = x - 2 * <Index>offsets[j]
            values[j] = (x[0] - y[0]) * (x[0] - y[0]) + (x[1] - y[1]) * (x[1] - y[1])
    else:
        for j in range(count):
            x += dim * steps[min(j, BATCH)]
            values[j] = distance2(dim, x, x - dim * <Index>offsets[j])
    apply_profile(&band.phi, values, count)


def first_entries(object matrix, Index most):
    cdef Band band = band_view(matrix)
    cdef double[::1] values = np.empty(most)
    cdef Index row = 0, filled = 0, end, count
    with nogil:
        while row < band.rows:
            end = batch_from(&band, row, &count)
            if filled + count > most:
                break
            compute(&band, row, end, band.offsets + filled, &values[filled])
            row, filled = end, filled + count
    return np.asarray(values)[:filled]


def add_product(object matrix, const double[::1] stored, const double[::1] x, double[::1] out):
    cdef Band band = band_view(matrix)
    cdef vector[double] computed
    computed.resize(LONGEST_ROW)
    cdef const uint16_t* offsets
    cdef const double* values
    cdef Index begin = 0, done = 0, end, count, row, i, stop, a, b
    cdef double x_row, first, second, even, odd
    with nogil:
        while begin < band.rows:
            end, offsets = batch_from(&band, begin, &count), band.offsets + done
            if done + count <= stored.shape[0]:
                values = &stored[done]
            else:
                compute(&band, begin, end, offsets, computed.data())
                values = computed.data()
            i = 0
            for row in range(begin, end):
                stop, x_row, even, odd = i + band.lengths[row], x[row], 0, 0
                while i + 1 < stop:  # two at a time, as in products.pyx
                    a, b = row - offsets[i], row - offsets[i + 1]
                    first, second = values[i], values[i + 1]
                    even += first * x[a]
                    odd += second * x[b]
                    out[a], out[b] = out[a] + first * x_row, out[b] + second * x_row
                    i += 2
                if i < stop:
                    even += values[i] * x[row - offsets[i]]
                    out[row - offsets[i]] += values[i] * x_row
                    i += 1
                out[row] += even + odd
            begin, done = end, done + count


def add_listed(const Index[:] rows, const Index[:] columns, const double[::1] values,
               const double[::1] x, double[::1] out):
    cdef Index i
    with nogil:
        for i in range(values.shape[0]):
            out[rows[i]] += values[i] * x[columns[i]]
