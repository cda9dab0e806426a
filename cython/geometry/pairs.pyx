"""Fixed-radius neighbours as compressed sparse rows (CSR), and independent sets of their graph.

`choose_independent` is the greedy algorithm with fixed priorities in Blelloch, Fineman and Shun,
"Greedy sequential maximal independent set and matching are parallel on average".
"""

from libc.math cimport sqrt
from libc.stdint cimport int8_t, uint64_t
from libcpp.vector cimport vector

from common.views cimport (
    ColumnIndex, Index, Profile, apply_profile, keep_within, profile_view, squared_distances,
)

import numpy as np

include "geometry/radius_search.pxi"

cpdef enum State:
    UNDECIDED
    CHOSEN
    REJECTED


def fill_rows(object targets, object sources, double radius, object profile, Index expected,
              bint is_lower, ColumnIndex[::1] starts, bint has_values=True):
    cdef RadiusSearch search = RadiusSearch(targets, sources, radius)
    search.is_lower = is_lower
    cdef Profile phi
    cdef bint evaluate = profile is not None
    if evaluate:
        phi = profile_view(profile)
    index_type = np.asarray(starts).dtype
    cdef Index limit = np.iinfo(index_type).max
    cdef ColumnIndex[::1] columns = np.empty(expected, index_type)
    cdef double[::1] values = np.empty(expected if has_values else 0)
    cdef vector[double] distances2, unused
    cdef int dim = search.targets.dim
    cdef Index row = 0, filled = 0, first, needed, count

    with nogil:
        while search.advance():
            needed = filled + (search.end - search.begin) * search.count
            if needed > columns.shape[0]:
                with gil:
                    columns = enlarged(np.asarray(columns)[:filled], needed + needed // 2)
                    if has_values:
                        values = enlarged(np.asarray(values)[:filled], needed + needed // 2)
            distances2.resize(search.stride)
            unused.resize(search.stride)
            first, count = filled, 0 if is_lower else search.count
            while row < search.end:
                starts[row] = filled
                if row >= search.begin:
                    while count < search.count and search.indices[count] <= row:
                        count += 1
                    squared_distances(dim, search.targets.points + row * dim, search.columns.data(),
                                      search.stride, count, distances2.data())
                    filled += keep_within(distances2.data(), search.indices.data(), count,
                                          search.radius2,
                                          &values[filled] if has_values else unused.data(),
                                          &columns[filled])
                row += 1
            if filled > limit:
                raise OverflowError(f"more than {limit} pairs")
            if evaluate:
                apply_profile(&phi, &values[first], filled - first)
        starts[row:] = filled
    return np.asarray(columns)[:filled], np.asarray(values)[:filled]


cdef object enlarged(object array, Index size):
    larger = np.empty(size, array.dtype)
    larger[: len(array)] = array
    return larger


def count_pairs(object targets, object sources, double radius):
    cdef RadiusSearch search = RadiusSearch(targets, sources, radius)
    cdef vector[double] distances2
    cdef int dim = search.targets.dim
    cdef Index row, j, total = 0
    with nogil:
        while search.advance():
            distances2.resize(search.stride)
            for row in range(search.begin, search.end):
                squared_distances(dim, search.targets.points + row * dim, search.columns.data(),
                                  search.stride, search.count, distances2.data())
                for j in range(search.count):
                    total += distances2[j] < search.radius2
    return total


def smallest_distance(object targets, object sources, double bound):
    cdef RadiusSearch search = RadiusSearch(targets, sources, bound)
    cdef vector[double] distances2
    cdef int dim = search.targets.dim
    cdef Index row, j
    with nogil:
        while search.advance():
            distances2.resize(search.stride)
            for row in range(search.begin, search.end):
                squared_distances(dim, search.targets.points + row * dim, search.columns.data(),
                                  search.stride, search.count, distances2.data())
                for j in range(search.count):
                    if distances2[j] < search.radius2 and search.indices[j] != row:
                        search.radius2 = distances2[j]
    return sqrt(search.radius2)


def choose_independent(const ColumnIndex[::1] starts, const ColumnIndex[::1] neighbours,
                       const uint64_t[::1] priorities, int8_t[::1] states):
    cdef vector[Index] waiting
    cdef Index vertex, other, edge, position, before = -1, left
    cdef int8_t state
    with nogil:
        for vertex in range(starts.shape[0] - 1):
            if states[vertex] == UNDECIDED:
                waiting.push_back(vertex)
        while <Index>waiting.size() != before:
            before, left = waiting.size(), 0
            for position in range(before):
                vertex, state = waiting[position], CHOSEN
                for edge in range(starts[vertex], starts[vertex + 1]):
                    other = neighbours[edge]
                    if states[other] == CHOSEN:
                        state = REJECTED
                        break
                    if states[other] == UNDECIDED and priorities[other] < priorities[vertex]:
                        state = UNDECIDED
                states[vertex] = state
                waiting[left] = vertex
                left += state == UNDECIDED
            waiting.resize(left)
    return waiting.size()
