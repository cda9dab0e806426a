# The traversal behind every fixed-radius operation.

cimport cython
from libcpp.vector cimport vector

from views cimport Index, Tree, box_gap2, box_of, diagonal2, gather_near_box, is_leaf, tree_view

cdef enum:
    LARGEST_GROUP = 256
    PADDING = 8  # room to round a loop up to whole vectors

# Targets in a box this small beside the radius have nearly all their neighbours in common.
cdef double GROUP_FRACTION = 0.25


cdef struct Frame:
    Index target  # a node of the target tree
    Index begin   # the part of `near` that lists the source nodes near its parent
    Index end


@cython.final
cdef class Walk:
    """Visits groups of nearby targets, each with all sources that may lie within the radius.

    Both trees are descended together. Groups come in ascending order; targets with no source
    nearby are passed over. The sources are copied to contiguous columns that stay in cache.
    """

    cdef Tree targets
    cdef Tree sources
    cdef double radius2
    cdef bint is_lower  # whether to pass over source nodes that come after the targets
    cdef vector[Frame] frames
    cdef vector[Index] near

    # The current group: targets begin..end, and `count` candidate sources in ascending order.
    cdef Index begin
    cdef Index end
    cdef Index count
    cdef Index stride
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
            self.frames.insert(self.frames.begin(), Frame(root, 0, self.near.size()))
            root = self.targets.nodes[root].skip

    cdef int advance(self) except -1 nogil:
        """Move to the next group. Returns 0 after the last."""
        cdef Frame frame
        cdef Index node, listed
        cdef bint is_group
        while not self.frames.empty():
            frame = self.frames.back()
            self.frames.pop_back()
            node = frame.target
            self.begin, self.end = self.targets.nodes[node].begin, self.targets.nodes[node].end
            is_group = is_leaf(&self.targets, node) or (
                self.end - self.begin <= LARGEST_GROUP
                and diagonal2(&self.targets, node) < GROUP_FRACTION ** 2 * self.radius2)
            self.narrow(frame, is_group)
            listed = self.near.size()
            if listed == frame.end:
                continue
            if not is_group:
                self.frames.push_back(Frame(self.targets.nodes[node + 1].skip, frame.end, listed))
                self.frames.push_back(Frame(node + 1, frame.end, listed))
            elif self.gather(node, frame.end):
                return 1
        return 0

    cdef int narrow(self, Frame frame, bint to_leaves) except -1 nogil:
        """List the source nodes near the target, opening those that are larger than it."""
        cdef const double* box = box_of(&self.targets, frame.target)
        cdef double size2 = diagonal2(&self.targets, frame.target)
        cdef Index position, node, stop, end = self.targets.nodes[frame.target].end
        self.near.resize(frame.end)
        for position in range(frame.begin, frame.end):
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
        """Copy the candidates out of the leaves listed from `first` on. Returns 0 for none."""
        cdef Index position, leaf, room = PADDING
        for position in range(first, <Index>self.near.size()):
            leaf = self.near[position]
            room += self.sources.nodes[leaf].end - self.sources.nodes[leaf].begin
        if room > self.stride:
            self.stride = 2 * room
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
