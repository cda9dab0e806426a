# The dual tree traversal behind every fixed-radius neighbour search.

cimport cython
from libcpp.algorithm cimport reverse
from libcpp.vector cimport vector

from common.views cimport Index, Tree, box_gap2, box_of, diagonal2, gather_near_box, is_leaf, tree_view

cdef enum:
    LARGEST_GROUP = 256  # targets; more share the gathering, but test more needless pairs
    PADDING = 8  # room to round a loop up to whole vectors

# Targets in a box with a diagonal below this fraction of the radius share most neighbours.
cdef double GROUP_FRACTION = 0.25


cdef struct Visit:
    Index target  # a node of the target tree
    Index begin   # the range of `near` that lists the source nodes near its parent
    Index end


@cython.final
cdef class RadiusSearch:
    """An iterator over groups of nearby targets, each with its candidate sources.

    The candidates include all sources within the radius. Both trees are descended together. Groups
    come in ascending order, and targets without a nearby source are skipped. The candidates are
    copied to contiguous columns that stay in the cache.
    """

    cdef Tree targets, sources
    cdef double radius2
    cdef bint is_lower  # whether to skip source nodes that come after the targets
    cdef vector[Visit] pending
    cdef vector[Index] near

    # The current group: the targets in [begin, end), and `count` candidates in ascending order.
    cdef Index begin, end, count, stride
    cdef vector[double] columns
    cdef vector[Index] indices

    def __init__(self, targets, sources, double radius):
        self.targets = tree_view(targets)
        self.sources = tree_view(sources)
        self.radius2 = radius * radius
        cdef Index root = 0
        while root < self.sources.size:
            self.near.push_back(root)
            root = self.sources.nodes[root].skip
        root = 0
        while root < self.targets.size:
            self.pending.push_back(Visit(root, 0, self.near.size()))
            root = self.targets.nodes[root].skip
        reverse(self.pending.begin(), self.pending.end())

    cdef int advance(self) except -1 nogil:
        """Move to the next group, and return 0 if there is none."""
        cdef Visit visit
        cdef Index node, listed
        cdef bint is_group
        while not self.pending.empty():
            visit = self.pending.back()
            self.pending.pop_back()
            node = visit.target
            self.begin, self.end = self.targets.nodes[node].begin, self.targets.nodes[node].end
            is_group = is_leaf(&self.targets, node) or (
                self.end - self.begin <= LARGEST_GROUP
                and diagonal2(&self.targets, node) < GROUP_FRACTION ** 2 * self.radius2)
            self.list_near_nodes(visit, is_group)
            listed = self.near.size()
            if listed == visit.end:
                continue
            if not is_group:
                self.pending.push_back(Visit(self.targets.nodes[node + 1].skip, visit.end, listed))
                self.pending.push_back(Visit(node + 1, visit.end, listed))
            elif self.gather(node, visit.end):
                return 1
        return 0

    cdef int list_near_nodes(self, Visit visit, bint to_leaves) except -1 nogil:
        """List the source nodes near the target, opening those that are larger than it."""
        cdef const double* box = box_of(&self.targets, visit.target)
        cdef double size2 = diagonal2(&self.targets, visit.target)
        cdef Index position, node, stop, end = self.targets.nodes[visit.target].end
        self.near.resize(visit.end)
        for position in range(visit.begin, visit.end):
            node = self.near[position]
            stop = self.sources.nodes[node].skip
            while node < stop and not (self.is_lower and self.sources.nodes[node].begin >= end):
                if box_gap2(self.sources.dim, box, box_of(&self.sources, node)) < self.radius2:
                    if not is_leaf(&self.sources, node) and (
                            to_leaves or diagonal2(&self.sources, node) > size2):
                        node += 1
                        continue
                    self.near.push_back(node)
                node = self.sources.nodes[node].skip
        return 0

    cdef int gather(self, Index target, Index first) except -1 nogil:
        """Copy the candidates from the leaves in `near[first:]`, and return 0 if there are none."""
        cdef Index position, leaf, needed = PADDING
        for position in range(first, <Index>self.near.size()):
            leaf = self.near[position]
            needed += self.sources.nodes[leaf].end - self.sources.nodes[leaf].begin
        if needed > self.stride:
            self.stride = 2 * needed
            self.columns.resize(self.sources.dim * self.stride)
            self.indices.resize(self.stride)
        self.count = 0
        for position in range(first, <Index>self.near.size()):
            leaf = self.near[position]
            self.count += gather_near_box(
                self.sources.dim, self.sources.points, self.sources.nodes[leaf].begin,
                self.sources.nodes[leaf].end, box_of(&self.targets, target), self.radius2,
                &self.columns[self.count], self.stride, &self.indices[self.count])
        return self.count > 0
