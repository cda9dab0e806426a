"""Sets of multi-indices, as rows of bytes in lexicographic order."""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp, memcpy
from libcpp.vector cimport vector

from views cimport Index

import numpy as np


def enumerate_within(const int64_t[::1] weights, int64_t budget, Index count):
    cdef Index row, axis, m = weights.shape[0]
    cdef uint8_t[:, ::1] indices = np.zeros((count, m), np.uint8)
    cdef int64_t[::1] costs = np.zeros(count, np.int64)
    cdef int64_t cost = 0
    with nogil:
        for row in range(1, count):
            memcpy(&indices[row, 0], &indices[row - 1, 0], m)
            axis = m - 1
            while cost + weights[axis] > budget:
                cost -= indices[row, axis] * weights[axis]
                indices[row, axis] = 0
                axis -= 1
            indices[row, axis] += 1
            cost += weights[axis]
            costs[row] = cost
    return np.asarray(indices), np.asarray(costs)


def products(const uint8_t[:, ::1] indices, const Index[:, ::1] table):
    cdef Index[::1] out = np.ones(indices.shape[0], np.intp)
    cdef Index row, axis
    with nogil:
        for row in range(indices.shape[0]):
            for axis in range(indices.shape[1]):
                out[row] *= table[axis, indices[row, axis]]
    return np.asarray(out)


def lower_neighbours(const uint8_t[:, ::1] indices, Index axis):
    """Lowering one entry keeps the order, so the search never turns back."""
    cdef Index row, found = 0, m = indices.shape[1]
    cdef Index[::1] lower = np.full(indices.shape[0], -1, np.intp)
    cdef vector[uint8_t] wanted = vector[uint8_t](m)
    with nogil:
        for row in range(indices.shape[0]):
            if indices[row, axis]:
                memcpy(wanted.data(), &indices[row, 0], m)
                wanted[axis] -= 1
                while memcmp(&indices[found, 0], wanted.data(), m):
                    found += 1
                lower[row] = found
    return np.asarray(lower)


cdef Index row_of(const uint8_t* wanted, const uint8_t[:, ::1] indices) noexcept nogil:
    cdef Index middle, low = 0, high = indices.shape[0] - 1
    while low < high:
        middle = (low + high) // 2
        if memcmp(&indices[middle, 0], wanted, indices.shape[1]) < 0:
            low = middle + 1
        else:
            high = middle
    return low


def point_numbers(const uint8_t[:, ::1] wanted, Index total, const uint8_t[:, ::1] indices,
                  const Index[::1] offsets, const Index[:, ::1] counts):
    cdef Index[::1] numbers = np.empty(total, np.intp)
    cdef Index row, axis, within, first = 0, done = 0, m = indices.shape[1]
    cdef vector[uint8_t] levels = vector[uint8_t](m)
    cdef vector[Index] places = vector[Index](m)  # among the new points of those levels
    cdef bint has_moved = True
    with nogil:
        for row in range(wanted.shape[0]):
            axis = 0
            while axis >= 0:
                if has_moved:
                    first, has_moved = offsets[row_of(levels.data(), indices)], False
                within = 0
                for axis in range(m):
                    within = within * counts[axis, levels[axis]] + places[axis]
                numbers[done] = first + within
                done += 1
                axis = m - 1
                while axis >= 0:
                    places[axis] += 1
                    if places[axis] < counts[axis, levels[axis]]:
                        break
                    places[axis], has_moved = 0, has_moved or wanted[row, axis] > 0
                    if levels[axis] < wanted[row, axis]:
                        levels[axis] += 1
                        break
                    levels[axis] = 0
                    axis -= 1
    return np.asarray(numbers)
