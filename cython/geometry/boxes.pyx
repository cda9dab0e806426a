"""The points of a tree that lie in given boxes: their number and bounds, and an even sample of them."""

from libc.math cimport INFINITY, M_PI, asin
from libc.stdint cimport uint8_t, uint64_t
from libcpp.vector cimport vector

from common.views cimport Index, Tree, box_of, is_leaf, tree_view

import numpy as np

include "geometry/box_search.pxi"

cdef enum:
    STEPS = 1024  # of the table that finds a coordinate's bin; fine enough for the narrowest bins


def measure(tree, const double[:, :, ::1] boxes, const uint8_t[::1] is_marked):
    cdef Tree view = tree_view(tree)
    cdef int k, dim = view.dim
    cdef Index i, number, marked
    cdef double lowest, highest
    cdef vector[Index] rows
    cdef Index[:, ::1] counts = np.zeros((boxes.shape[0], 2), np.intp)
    cdef double[:, :, ::1] bounds = np.empty((boxes.shape[0], 2, dim))
    with nogil:
        for number in range(boxes.shape[0]):
            counts[number, 0], marked = rows_in_box(&view, &boxes[number, 0, 0], rows), 0
            for i in range(counts[number, 0]):
                marked += is_marked[rows[i]]
            counts[number, 1] = marked
            for k in range(dim):
                lowest, highest = INFINITY, -INFINITY
                for i in range(counts[number, 0]):
                    lowest = min(lowest, view.points[rows[i] * dim + k])
                    highest = max(highest, view.points[rows[i] * dim + k])
                bounds[number, 0, k], bounds[number, 1, k] = lowest, highest
    return np.asarray(counts), np.asarray(bounds)


cdef class Sampler:
    """It keeps the outermost point in each bin of a box, and the points with small keys.

    The bins are spaced like Chebyshev points. A choice among the choices from several sets of points
    equals the choice from their union.
    """

    cdef const double[:, ::1] points
    cdef const uint64_t[::1] keys
    cdef Index bins
    cdef vector[Index] bin_of, winners, chosen, starts
    cdef vector[double] records

    def __init__(self, points, keys, Index bins):
        self.points, self.keys, self.bins = points, keys, bins
        self.starts.push_back(0)
        for step in range(STEPS + 1):
            self.bin_of.push_back(min(bins - 1, <Index>(bins * (0.5 + asin(2.0 * step / STEPS - 1) / M_PI))))

    cdef int choose(self, const double* box, uint64_t limit, Index* rows, Index count) except -1 nogil:
        cdef int k, dim = self.points.shape[1]
        cdef Index i, row, place, size = 1
        cdef double t, distance2
        cdef double scales[3]
        for k in range(dim):
            size *= self.bins
            scales[k] = 1 / (box[dim + k] - box[k]) if box[dim + k] - box[k] > 1e-300 else 0
        self.winners.assign(size, -1)
        self.records.assign(size, -1.0)
        for i in range(count):
            row, place, distance2 = rows[i], 0, 0
            if not self.keys[row]:
                continue
            for k in range(dim):
                t = (self.points[row, k] - box[k]) * scales[k]
                place = place * self.bins + self.bin_of[<Index>(t * STEPS + 0.5)]
                distance2 += (t - 0.5) * (t - 0.5)
            if distance2 > self.records[place]:
                self.records[place], self.winners[place] = distance2, i
        for i in self.winners:
            if i >= 0:
                rows[i] = ~rows[i]
        for i in range(count):
            if rows[i] < 0:
                self.chosen.push_back(~rows[i])
            elif 0 < self.keys[rows[i]] <= limit:
                self.chosen.push_back(rows[i])
        self.starts.push_back(self.chosen.size())
        return 0

    cdef result(self):
        chosen = np.array(<Index[:self.chosen.size()]>self.chosen.data()) if self.chosen.size() else np.empty(0, np.intp)
        return chosen, np.array(<Index[:self.starts.size()]>self.starts.data())


def sample(tree, keys, const double[:, :, ::1] boxes, const uint64_t[::1] limits, Index bins):
    cdef Tree view = tree_view(tree)
    cdef Sampler sampler = Sampler(tree.points, keys, bins)
    cdef vector[Index] rows
    cdef Index number, count
    with nogil:
        for number in range(boxes.shape[0]):
            count = rows_in_box(&view, &boxes[number, 0, 0], rows)
            sampler.choose(&boxes[number, 0, 0], limits[number], rows.data(), count)
    return sampler.result()


def sample_runs(points, keys, const Index[::1] starts, const double[:, :, ::1] boxes,
                const uint64_t[::1] limits, Index bins):
    cdef Sampler sampler = Sampler(points, keys, bins)
    cdef Index[::1] rows = np.arange(len(points))
    cdef Index number
    with nogil:
        for number in range(boxes.shape[0]):
            sampler.choose(&boxes[number, 0, 0], limits[number], &rows[0] + starts[number],
                           starts[number + 1] - starts[number])
    return sampler.result()
