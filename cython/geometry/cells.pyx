"""Queries against the partition: the top of the cluster tree, which every rank knows."""

from libc.math cimport INFINITY
from libcpp.vector cimport vector

from common.views cimport Index

import numpy as np


def descend(const double[:, ::1] points, Index[::1] cells, const Index[::1] children,
            const Index[::1] axes, const double[::1] planes):
    cdef Index i, cell
    with nogil:
        for i in range(points.shape[0]):
            cell = cells[i]
            while children[cell]:
                cell = children[cell] + (points[i, axes[cell]] >= planes[cell])
            cells[i] = cell


def measure(const double[:, ::1] points, const Index[::1] cells, Index first, Index count):
    cdef int k, dim = points.shape[1]
    cdef Index i, cell
    cdef Index[::1] sizes = np.zeros(count, np.intp)
    cdef double[:, :, ::1] boxes = np.full((count, 2, dim), [[INFINITY], [-INFINITY]])
    with nogil:
        for i in range(points.shape[0]):
            cell = cells[i] - first
            if cell >= 0:
                sizes[cell] += 1
                for k in range(dim):
                    boxes[cell, 0, k] = min(boxes[cell, 0, k], points[i, k])
                    boxes[cell, 1, k] = max(boxes[cell, 1, k], points[i, k])
    return np.asarray(sizes), np.asarray(boxes)


def reached_ranks(const double[:, ::1] points, const double[:] radii, const Index[::1] children,
                  const Index[::1] axes, const double[::1] planes, const Index[::1] owners,
                  Index rank):
    cdef vector[Index] rows, ranks, pending
    cdef Index i, cell, last
    cdef double offset
    with nogil:
        for i in range(points.shape[0]):
            last = -1
            pending.push_back(0)
            while not pending.empty():
                cell = pending.back()
                pending.pop_back()
                while owners[cell] < 0:
                    offset = points[i, axes[cell]] - planes[cell]
                    if -radii[i] <= offset <= radii[i]:
                        pending.push_back(children[cell] + 1)
                    cell = children[cell] + (offset > radii[i])
                # Cells are visited from left to right, so the cells of one rank are consecutive.
                if owners[cell] != rank and owners[cell] != last:
                    last = owners[cell]
                    rows.push_back(i)
                    ranks.push_back(last)
    cdef Index[:, ::1] found = np.empty((2, rows.size()), np.intp)
    for i in range(found.shape[1]):
        found[0, i], found[1, i] = rows[i], ranks[i]
    return tuple(np.asarray(found))
