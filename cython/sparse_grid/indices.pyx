"""Sets of multi-indices of a sparse (Smolyak) grid, as rows of bytes in lexicographic order."""

cimport cython
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy
from libcpp.vector cimport vector

from common.views cimport Index

import numpy as np


def products(const uint8_t[:, ::1] indices, const Index[:, ::1] table):
    cdef Index[::1] out = np.ones(indices.shape[0], np.intp)
    cdef Index row, axis
    with nogil:
        for row in range(indices.shape[0]):
            for axis in range(indices.shape[1]):
                out[row] *= table[axis, indices[row, axis]]
    return np.asarray(out)


def lower_neighbours(const uint8_t[:, ::1] indices, Index axis):
    """Search in one pass: lowering the same entry of all indices preserves their order."""
    cdef Index row, found = 0, m = indices.shape[1]
    cdef Index[::1] lower = np.full(indices.shape[0], -1, np.intp)
    cdef vector[uint8_t] wanted = vector[uint8_t](m)
    with nogil:
        for row in range(indices.shape[0]):
            if indices[row, axis]:
                memcpy(wanted.data(), &indices[row, 0], m)
                wanted[axis] -= 1
                while memcmp(&indices[found, 0], wanted.data(), m) < 0:
                    found += 1
                if not memcmp(&indices[found, 0], wanted.data(), m):
                    lower[row] = found
    return np.asarray(lower)


@cython.final
cdef class Numbering:
    """The ranking and unranking of multi-indices, each weighted by the size of its tensor.

    An index's offset is a sum over its prefixes, of the sizes of the subtrees that come before it.
    """

    cdef const Index[:, ::1] counts, dearer, below
    cdef readonly Index total

    def __init__(self, counts, dearer, below):
        self.counts, self.dearer, self.below, self.total = counts, dearer, below, below[0, 0]

    cdef inline Index rank_of(self, const uint8_t* index) noexcept nogil:
        cdef Index axis, level, place = 0, cost = 0, size = 1
        for axis in range(self.counts.shape[0]):
            for level in range(index[axis]):
                place += size * self.counts[axis, level] * self.below[axis + 1, cost]
                cost = self.dearer[axis, cost]
            size *= self.counts[axis, index[axis]]
        return place

    cdef inline void unrank(self, Index place, uint8_t* index) noexcept nogil:
        cdef Index axis, level, subtree, cost = 0, size = 1
        for axis in range(self.counts.shape[0]):
            level = 0
            while True:
                subtree = size * self.counts[axis, level] * self.below[axis + 1, cost]
                if place < subtree:
                    break
                place, cost, level = place - subtree, self.dearer[axis, cost], level + 1
            index[axis], size = level, size * self.counts[axis, level]

    def places(self, const uint8_t[:, ::1] indices):
        cdef Index[::1] places = np.empty(indices.shape[0], np.intp)
        cdef Index row
        with nogil:
            for row in range(indices.shape[0]):
                places[row] = self.rank_of(&indices[row, 0])
        return np.asarray(places)

    def indices_at(self, const Index[::1] places):
        cdef uint8_t[:, ::1] indices = np.empty((places.shape[0], self.counts.shape[0]), np.uint8)
        cdef Index row
        with nogil:
            for row in range(places.shape[0]):
                if not 0 <= places[row] < self.total:
                    raise IndexError("a place lies outside the list")
                self.unrank(places[row], &indices[row, 0])
        return np.asarray(indices)

    def places_below(self, const uint8_t[:, ::1] wanted, Index total):
        cdef Index[::1] numbers = np.empty(total, np.intp)
        cdef Index row, axis, within, first = 0, done = 0, m = wanted.shape[1]
        cdef vector[uint8_t] levels = vector[uint8_t](m)
        cdef vector[Index] places = vector[Index](m)  # positions among the new points of those levels
        cdef bint has_moved = True
        with nogil:
            for row in range(wanted.shape[0]):
                axis = 0
                while axis >= 0:
                    if has_moved:
                        first, has_moved = self.rank_of(levels.data()), False
                    within = 0
                    for axis in range(m):
                        within = within * self.counts[axis, levels[axis]] + places[axis]
                    numbers[done] = first + within
                    done += 1
                    axis = m - 1
                    while axis >= 0:
                        places[axis] += 1
                        if places[axis] < self.counts[axis, levels[axis]]:
                            break
                        places[axis], has_moved = 0, has_moved or wanted[row, axis] > 0
                        if levels[axis] < wanted[row, axis]:
                            levels[axis] += 1
                            break
                        levels[axis] = 0
                        axis -= 1
        return np.asarray(numbers)
