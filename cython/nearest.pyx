"""Nearest-point searches, one target at a time."""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport uint8_t
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from views cimport Index, Tree, box_of, comes_before, distance2, is_leaf, point_gap2, tree_view

import numpy as np


@cython.final
cdef class Search:
    """The nearest source so far, and the means to find a nearer one."""

    cdef Tree tree
    cdef Index found
    cdef double best2
    cdef vector[pair[double, Index]] pending

    def __init__(self, sources):
        self.tree = tree_view(sources)
        self.found = -1

    cdef inline void scan(self, const double* x, Index node, Index excluded) noexcept nogil:
        cdef int dim = self.tree.dim
        cdef const double* points = self.tree.points
        cdef Index j
        cdef double candidate2
        for j in range(self.tree.nodes[node].begin, self.tree.nodes[node].end):
            candidate2 = distance2(dim, x, points + j * dim)
            if candidate2 > self.best2 or j == excluded:
                continue
            if (candidate2 < self.best2 or self.found < 0
                    or comes_before(dim, points + j * dim, points + self.found * dim)):
                self.found, self.best2 = j, candidate2

    cdef inline pair[double, Index] visit(self, const double* x, Index node) noexcept nogil:
        return pair[double, Index](point_gap2(self.tree.dim, x, box_of(&self.tree, node)), node)

    cdef void run(self, const double* x, Index excluded, double bound2,
                  double enough2) noexcept nogil:
        """Find the nearest source within the bound, but settle for any within `enough2`."""
        cdef pair[double, Index] near, far
        cdef Index root = 0, previous = self.found
        self.found, self.best2 = -1, bound2
        # Targets come in tree order, so the last answer is a good first guess.
        if previous >= 0 and previous != excluded:
            near.first = distance2(self.tree.dim, x, self.tree.points + previous * self.tree.dim)
            if near.first <= bound2:
                self.found, self.best2 = previous, near.first
        while root < self.tree.size and self.best2 > enough2:
            self.pending.push_back(self.visit(x, root))
            while not self.pending.empty():
                near = self.pending.back()
                self.pending.pop_back()
                while near.first <= self.best2 and self.best2 > enough2:
                    if is_leaf(&self.tree, near.second):
                        self.scan(x, near.second, excluded)
                        break
                    far = self.visit(x, self.tree.nodes[near.second + 1].skip)
                    near = self.visit(x, near.second + 1)
                    if far.first < near.first:
                        near, far = far, near
                    if far.first <= self.best2:
                        self.pending.push_back(far)
            root = self.tree.nodes[root].skip


def nearest(const double[:, ::1] targets, object sources, double radius, bint skip_own):
    cdef Search search = Search(sources)
    cdef Index i
    cdef Index[::1] indices = np.empty(targets.shape[0], np.intp)
    cdef double[::1] distances = np.empty(targets.shape[0])
    with nogil:
        for i in range(targets.shape[0]):
            search.run(&targets[i, 0], i if skip_own else -1, radius * radius, -1)
            indices[i], distances[i] = search.found, sqrt(search.best2)
    return np.asarray(indices), np.asarray(distances)


def largest_distance(object targets, const uint8_t[::1] is_source, object sources):
    cdef Search search = Search(sources)
    cdef Tree tree = tree_view(targets)
    cdef Index i, node = 0
    cdef double largest2 = 0, unbounded = np.inf
    with nogil:
        while node < tree.size:
            if search.found >= 0 and largest2 >= farthest_corner2(
                    tree.dim, search.tree.points + search.found * tree.dim, box_of(&tree, node)):
                node = tree.nodes[node].skip
                continue
            if is_leaf(&tree, node):
                for i in range(tree.nodes[node].begin, tree.nodes[node].end):
                    if not is_source[i]:
                        search.run(tree.points + i * tree.dim, -1, unbounded, largest2)
                        largest2 = max(largest2, search.best2)
            node += 1
    return sqrt(largest2)


cdef inline double farthest_corner2(int dim, const double* x, const double* box) noexcept nogil:
    cdef double side, total = 0
    cdef int k
    for k in range(dim):
        side = max(x[k] - box[k], box[dim + k] - x[k])
        total += side * side
    return total
