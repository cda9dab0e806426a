"""All pairs of points within a radius, as sparse rows."""

from libc.math cimport sqrt
from libc.stdint cimport int8_t, int32_t, int64_t, uint64_t
from libcpp.vector cimport vector

from views cimport Index, Profile, apply_profile, keep_within, profile_view, squared_distances

import numpy as np

include "walk.pxi"

ctypedef fused Column:
    int32_t
    int64_t

cpdef enum State:
    UNDECIDED
    CHOSEN
    REJECTED


def fill_rows(object targets, object sources, double radius, object profile, Index expected,
              bint is_lower, Column[::1] starts):
    cdef Walk walk = Walk(targets, sources, radius)
    walk.is_lower = is_lower
    cdef Profile phi
    cdef bint evaluate = profile is not None
    if evaluate:
        phi = profile_view(profile)
    index_type = np.asarray(starts).dtype
    cdef Index limit = np.iinfo(index_type).max
    cdef Column[::1] columns = np.empty(expected, index_type)
    cdef double[::1] values = np.empty(expected)
    cdef vector[double] distances2
    cdef int dim = walk.targets.dim
    cdef Index row = 0, filled = 0, first, room, count

    with nogil:
        while walk.advance():
            room = filled + (walk.end - walk.begin) * walk.count
            if room > values.shape[0]:
                with gil:
                    columns = enlarged(np.asarray(columns)[:filled], room + room // 2)
                    values = enlarged(np.asarray(values)[:filled], room + room // 2)
            distances2.resize(walk.stride)
            first, count = filled, 0 if is_lower else walk.count
            while row < walk.end:
                starts[row] = filled
                if row >= walk.begin:
                    while count < walk.count and walk.indices[count] <= row:
                        count += 1
                    squared_distances(dim, walk.targets.points + row * dim, walk.columns.data(),
                                      walk.stride, count, distances2.data())
                    filled += keep_within(distances2.data(), walk.indices.data(), count,
                                          walk.radius2, &values[filled], &columns[filled])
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
    cdef Walk walk = Walk(targets, sources, radius)
    cdef vector[double] distances2
    cdef int dim = walk.targets.dim
    cdef Index row, j, total = 0
    with nogil:
        while walk.advance():
            distances2.resize(walk.stride)
            for row in range(walk.begin, walk.end):
                squared_distances(dim, walk.targets.points + row * dim, walk.columns.data(),
                                  walk.stride, walk.count, distances2.data())
                for j in range(walk.count):
                    total += distances2[j] < walk.radius2
    return total


def smallest_distance(object targets, object sources, double bound):
    cdef Walk walk = Walk(targets, sources, bound)
    cdef vector[double] distances2
    cdef int dim = walk.targets.dim
    cdef Index row, j
    with nogil:
        while walk.advance():
            distances2.resize(walk.stride)
            for row in range(walk.begin, walk.end):
                squared_distances(dim, walk.targets.points + row * dim, walk.columns.data(),
                                  walk.stride, walk.count, distances2.data())
                for j in range(walk.count):
                    if distances2[j] < walk.radius2 and walk.indices[j] != row:
                        walk.radius2 = distances2[j]
    return sqrt(walk.radius2)


def choose_independent(const int64_t[::1] starts, const int64_t[::1] neighbours,
                       const uint64_t[::1] priorities, int8_t[::1] states):
    cdef vector[Index] waiting
    cdef Index vertex, other, edge, position, before = -1, left
    cdef int8_t verdict
    with nogil:
        for vertex in range(starts.shape[0] - 1):
            if states[vertex] == UNDECIDED:
                waiting.push_back(vertex)
        while <Index>waiting.size() != before:
            before, left = waiting.size(), 0
            for position in range(before):
                vertex, verdict = waiting[position], CHOSEN
                for edge in range(starts[vertex], starts[vertex + 1]):
                    other = neighbours[edge]
                    if states[other] == CHOSEN:
                        verdict = REJECTED
                        break
                    if states[other] == UNDECIDED and priorities[other] < priorities[vertex]:
                        verdict = UNDECIDED
                states[vertex] = verdict
                waiting[left] = vertex
                left += verdict == UNDECIDED
            waiting.resize(left)
    return waiting.size()
