"""Nearest-neighbour searches in a `BoxTree`, by branch and bound, one target at a time."""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libcpp.algorithm cimport min_element
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from common.views cimport (
    Index, Node, Tree, box_of, comes_before, distance2, grade_rows, is_leaf, mapped_gap2,
    point_gap2, tree_view,
)

import numpy as np

cdef enum:
    MOST_SURPLUS = 4  # a guessed ball with this many times the neighbours wanted is given up


@cython.final
cdef class NearestSearch:
    """A search for one nearest neighbour, which is left in `found` and `best2`."""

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

    cdef inline pair[double, Index] with_gap2(self, const double* x, Index node) noexcept nogil:
        return pair[double, Index](point_gap2(self.tree.dim, x, box_of(&self.tree, node)), node)

    cdef void run(self, const double* x, Index excluded, double bound2,
                  double enough2) noexcept nogil:
        """Find the nearest source within `bound2`, but stop at any source within `enough2`."""
        cdef pair[double, Index] near, far
        cdef Index root = 0, previous = self.found
        self.found, self.best2 = -1, bound2
        # Targets come in tree order, so the last answer is a good first guess.
        if previous >= 0 and previous != excluded:
            near.first = distance2(self.tree.dim, x, self.tree.points + previous * self.tree.dim)
            if near.first <= bound2:
                self.found, self.best2 = previous, near.first
        while root < self.tree.size and self.best2 > enough2:
            self.pending.push_back(self.with_gap2(x, root))
            while not self.pending.empty():
                near = self.pending.back()
                self.pending.pop_back()
                while near.first <= self.best2 and self.best2 > enough2:
                    if is_leaf(&self.tree, near.second):
                        self.scan(x, near.second, excluded)
                        break
                    far = self.with_gap2(x, self.tree.nodes[near.second + 1].skip)
                    near = self.with_gap2(x, near.second + 1)
                    if far.first < near.first:
                        near, far = far, near
                    if far.first <= self.best2:
                        self.pending.push_back(far)
            root = self.tree.nodes[root].skip


def nearest(const double[:, ::1] targets, object sources, double radius, bint skip_own):
    cdef NearestSearch search = NearestSearch(sources)
    cdef Index i
    cdef Index[::1] indices = np.empty(targets.shape[0], np.intp)
    cdef double[::1] distances = np.empty(targets.shape[0])
    with nogil:
        for i in range(targets.shape[0]):
            search.run(&targets[i, 0], i if skip_own else -1, radius * radius, -1)
            indices[i], distances[i] = search.found, sqrt(search.best2)
    return np.asarray(indices), np.asarray(distances)


def largest_distance(object targets, const uint8_t[::1] is_source, object sources):
    cdef NearestSearch search = NearestSearch(sources)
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


cdef extern from "geometry/candidates.hpp" namespace "hpcms" nogil:
    cdef cppclass Candidates:
        const uint64_t* keys
        vector[Index] rows
        Index size
        void add(int dim, const double* points, Index begin, Index end, const double* x,
                 const double* metric, double bound2, uint64_t limit) except +
        double trim(Index count) except +


@cython.final
cdef class KNearestSearch:
    """A search for the k nearest neighbours among the sources whose key is below a limit.

    A key is a source's position in an ordering, such as that of the Vecchia approximation. Among
    sources at equal distances, the earlier key wins. With a `metric` M, the distance is |M (y - x)|.
    """

    cdef Tree tree
    cdef vector[uint64_t] first_keys  # the earliest key in each node, once a limit needs them
    cdef vector[double] graded_metric
    cdef const double* metric
    cdef Index count
    cdef double bound2
    cdef Candidates found

    def __init__(self, sources, const uint64_t[::1] keys, Index count):
        self.tree, self.found.keys, self.count = tree_view(sources), &keys[0], count

    cdef void find_first_keys(self) except *:
        cdef Index node
        cdef const Node* nodes = self.tree.nodes
        cdef uint64_t* keys = <uint64_t*>self.found.keys
        self.first_keys.resize(self.tree.size)
        for node in range(self.tree.size - 1, -1, -1):
            if is_leaf(&self.tree, node):
                self.first_keys[node] = min_element(
                    keys + nodes[node].begin, keys + nodes[node].end)[0]
            else:
                self.first_keys[node] = min(
                    self.first_keys[node + 1], self.first_keys[nodes[node + 1].skip])

    cdef int use_metric(self, const double* metric) except -1 nogil:
        self.graded_metric.assign(metric, metric + self.tree.dim * self.tree.dim)
        grade_rows(self.tree.dim, self.graded_metric.data())
        self.metric = self.graded_metric.data()
        return 0

    cdef int run(self, const double* x, uint64_t limit, double bound2) except -1 nogil:
        """Search the nearer branches first, so that the bound shrinks early."""
        cdef Index root = 0, nearest_root = 0
        cdef double gap2, least2 = INFINITY
        self.found.size, self.bound2 = 0, bound2
        while root < self.tree.size:
            gap2 = self.gap2(x, root)
            if gap2 < least2:
                nearest_root, least2 = root, gap2
            root = self.tree.nodes[root].skip
        if self.tree.size:
            self.visit(x, limit, nearest_root, least2)
        root = 0
        while root < self.tree.size:
            if root != nearest_root:
                self.visit(x, limit, root, self.gap2(x, root))
            root = self.tree.nodes[root].skip
        return self.trim()

    cdef int try_within(self, const double* x, uint64_t limit, double bound2) except -1 nogil:
        """Search in tree order within a guessed bound, and return whether that was a good guess."""
        cdef Index node = 0
        self.found.size, self.bound2 = 0, bound2
        while node < self.tree.size:
            if self.gap2(x, node) > bound2:
                node = self.tree.nodes[node].skip
                continue
            if is_leaf(&self.tree, node):
                self.scan(x, limit, node)
                if self.found.size > MOST_SURPLUS * self.count:
                    return False
            node += 1
        self.trim()
        return self.found.size == self.count

    cdef inline double gap2(self, const double* x, Index node) noexcept nogil:
        if self.metric:
            return mapped_gap2(self.tree.dim, self.metric, x, box_of(&self.tree, node))
        return point_gap2(self.tree.dim, x, box_of(&self.tree, node))

    cdef inline bint is_nearer(self, const double* x, Index node, Index other) noexcept nogil:
        """Compare without the metric, whose bound is 0 for many boxes that lie oblique to it."""
        return (point_gap2(self.tree.dim, x, box_of(&self.tree, node))
                < point_gap2(self.tree.dim, x, box_of(&self.tree, other)))

    cdef int visit(self, const double* x, uint64_t limit, Index node, double gap2) except -1 nogil:
        if gap2 > self.bound2 or (not self.first_keys.empty() and self.first_keys[node] >= limit):
            return 0
        if is_leaf(&self.tree, node):
            self.scan(x, limit, node)
            # Once there is a bound, trimming at twice the count keeps the cost per candidate constant.
            if self.found.size >= 2 * self.count or self.bound2 == INFINITY:
                self.trim()
            return 0
        cdef Index near = node + 1, far = self.tree.nodes[node + 1].skip
        cdef double near2 = self.gap2(x, near), far2 = self.gap2(x, far)
        if far2 < near2 or (self.metric and far2 == near2 and self.is_nearer(x, far, near)):
            near, far, near2, far2 = far, near, far2, near2
        self.visit(x, limit, near, near2)
        return self.visit(x, limit, far, far2)

    cdef inline int scan(self, const double* x, uint64_t limit, Index node) except -1 nogil:
        self.found.add(self.tree.dim, self.tree.points, self.tree.nodes[node].begin,
                       self.tree.nodes[node].end, x, self.metric, self.bound2, limit)
        return 0

    cdef inline int trim(self) except -1 nogil:
        """Keep the `count` nearest candidates, and shrink the bound to the farthest of them."""
        if self.count and self.found.size >= self.count:
            self.bound2 = self.found.trim(self.count)
        return 0


def k_nearest(const double[:, ::1] targets, const uint64_t[::1] limits, const double[::1] radii,
              object sources, const uint64_t[::1] keys, Index count,
              const double[:, :, ::1] metrics):
    if not targets.shape[0] or not count:
        return np.empty((targets.shape[0], count), np.intp), np.zeros(targets.shape[0])
    cdef KNearestSearch search = KNearestSearch(sources, keys, count)
    cdef Index[:, ::1] rows = np.empty((targets.shape[0], count), np.intp)
    cdef double[::1] found_radii = np.empty(targets.shape[0])
    cdef Index i, j
    cdef bint has_limits = np.min(limits) < UINT64_MAX
    # Targets come in tree order, so the last ball is a good guess. The count in a ball varies by its
    # root, and the guess leaves room for three such deviations.
    cdef double bound2, guess2 = INFINITY
    cdef double widening2 = (1 + 3 / sqrt(count)) ** (2.0 / min(targets.shape[1], 3))
    if has_limits:
        search.find_first_keys()
    with nogil:
        for i in range(targets.shape[0]):
            if metrics is not None:
                search.use_metric(&metrics[i, 0, 0])
            bound2 = radii[i] * radii[i]
            if not (guess2 < bound2 and search.try_within(&targets[i, 0], limits[i], guess2)):
                search.run(&targets[i, 0], limits[i], bound2)
            if not has_limits and metrics is None:
                guess2 = widening2 * search.bound2
            # A margin of a few ulps keeps the farthest inside when the radius is squared again.
            found_radii[i] = sqrt(search.bound2) * (1 + 1e-15)
            for j in range(count):
                rows[i, j] = search.found.rows[j] if j < search.found.size else -1
    return np.asarray(rows), np.asarray(found_radii)
