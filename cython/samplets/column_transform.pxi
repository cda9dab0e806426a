# The samplet transform of the columns, for functions known on a cut through the column tree.
#
# A cut is a list of disjoint clusters, from left to right; the functions are zero outside them.
# Blocks are stored transposed: a "line" holds one matrix column, with an entry for each function.

cimport cython
from libcpp.vector cimport vector

from common.dense cimport Matrix, Scratch, multiply
from samplets.clusters cimport TwoScale, has_points, transform_of

cdef struct CutNode:
    Index node
    bint by_points  # whether the lines belong to a leaf's points, not to the scaling functions
    Index line      # the cluster's first line
    Index lines


cdef struct Samplet:
    Index number, node


# The lines of some column samplets, in ascending order of the samplets' numbers.
cdef cppclass SampletBlock:
    vector[Samplet] samplets
    Scratch lines


@cython.final
cdef class ColumnTransform:
    cdef const BlockTree* blocks
    cdef TwoScale basis
    cdef Scratch stack, outputs

    # The state of the transform in progress.
    cdef const CutNode* next
    cdef const CutNode* end
    cdef Matrix given
    cdef Index row
    cdef SampletBlock* found

    cdef int to_samplets(self, vector[CutNode]& cut, Matrix given, Index row,
                         SampletBlock* found) except -1 nogil:
        """Transform up to the root, and list the samplets whose blocks the row cluster stores."""
        self.start(cut, given, found)
        self.row = row
        found.samplets.clear()
        found.lines.shape(0, given.width)
        return self.ascend(self.blocks.columns.root)

    cdef int to_cut(self, vector[CutNode]& cut, Matrix given, vector[CutNode]& coarser,
                    Matrix out) except -1 nogil:
        """Transform up to a coarser cut, and write the lines of that cut to `out`."""
        cdef CutNode entry
        self.start(cut, given, NULL)
        for entry in coarser:
            if entry.by_points:
                self.push_lines(entry.node, entry.lines)
            else:
                self.ascend(entry.node)
        out.assign(self.stack.all())
        return 0

    cdef int start(self, vector[CutNode]& cut, Matrix given, SampletBlock* found) except -1 nogil:
        self.next, self.end = cut.data(), cut.data() + cut.size()
        self.given, self.found = given, found
        self.stack.shape(0, given.width)
        return 0

    cdef int ascend(self, Index node) except -1 nogil:
        """Transform the node's subtree, and push the lines of its scaling functions."""
        cdef const Clusters* tree = &self.blocks.columns
        cdef Index i, child, inputs = self.basis.counts[node].inputs
        cdef Index scaling = self.basis.counts[node].scaling
        if not self.holds_next(node) or (self.next.node == node and not self.next.by_points):
            return self.push_lines(node, scaling)
        if has_points(tree, node):
            self.push_lines(node, inputs)
        else:
            for child in tree.nodes[node].children:
                self.ascend(child)
        cdef bint is_wanted = (
            self.found != NULL and inputs > scaling and is_stored(self.blocks, self.row, node))
        cdef Matrix stacked = self.stack.all()
        cdef Matrix outputs = self.outputs.shape(inputs if is_wanted else scaling, stacked.width)
        multiply(transform_of(&self.basis, node).rows(0, outputs.height),
                 stacked.rows(stacked.height - inputs, inputs), outputs)
        self.stack.drop(inputs)
        self.stack.append(scaling).assign(outputs)
        if is_wanted:
            for i in range(inputs - scaling):
                self.found.samplets.push_back(Samplet(self.basis.counts[node].first + i, node))
            self.found.lines.append(inputs - scaling).assign(outputs.rows(scaling, inputs - scaling))
        return 0

    cdef inline bint holds_next(self, Index node) noexcept nogil:
        """Return whether the next cluster of the cut lies in the node."""
        cdef const Clusters* tree = &self.blocks.columns
        return self.next != self.end and tree.nodes[self.next.node].begin < tree.nodes[node].end

    cdef inline int push_lines(self, Index node, Index lines) except -1 nogil:
        """Push the lines of the cut's next cluster if it lies in the node, and otherwise zeros."""
        if self.holds_next(node):
            self.stack.append(lines).assign(self.given.rows(self.next.line, lines))
            self.next += 1
        else:
            self.stack.append(lines).clear()
        return 0
