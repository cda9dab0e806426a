# The samplet transform of the columns, for functions that are known on a cut through their tree.
# A "line" holds the numbers that belong to one column: one for each function.

cimport cython
from libcpp.vector cimport vector

from clusters cimport (
    Matrix, Scratch, TwoScale, has_points, multiply, transform_of, two_scale_view,
)

# A cut is a list of these, from left to right. The functions are zero on what it leaves out.
cdef struct Part:
    Index node
    bint by_points  # whether the lines belong to a leaf's points, not to the scaling functions
    Index line      # the first of them
    Index lines


cdef struct Samplet:
    Index number
    Index node


# The lines of some samplets, by ascending number.
cdef cppclass Listing:
    vector[Samplet] samplets
    Scratch lines


@cython.final
cdef class Ascent:
    cdef const Pairing* pairs
    cdef TwoScale basis
    cdef Scratch stack, outputs

    # The transform under way.
    cdef const Part* next
    cdef const Part* end
    cdef Matrix given
    cdef Index row
    cdef Listing* found

    cdef int to_samplets(self, vector[Part]& cut, Matrix given, Index row,
                         Listing* found) except -1 nogil:
        """Go up to the root, and list the samplets that the row cluster stores."""
        self.start(cut, given, found)
        self.row = row
        found.samplets.clear()
        found.lines.shape(0, given.width)
        return self.climb(self.pairs.columns.root)

    cdef int to_cut(self, vector[Part]& cut, Matrix given, vector[Part]& higher,
                    Matrix out) except -1 nogil:
        """Go up to a higher cut."""
        cdef Part part
        self.start(cut, given, NULL)
        for part in higher:
            if part.by_points:
                self.take(part.node, part.lines)
            else:
                self.climb(part.node)
        out.assign(self.stack.all())
        return 0

    cdef int start(self, vector[Part]& cut, Matrix given, Listing* found) except -1 nogil:
        self.next, self.end = cut.data(), cut.data() + cut.size()
        self.given, self.found = given, found
        self.stack.shape(0, given.width)
        return 0

    cdef int climb(self, Index node) except -1 nogil:
        """Push the lines of the node's scaling functions."""
        cdef const Clusters* tree = &self.pairs.columns
        cdef Index i, child, inputs = self.basis.counts[node].inputs
        cdef Index scaling = self.basis.counts[node].scaling
        if not self.reaches(node) or (self.next.node == node and not self.next.by_points):
            return self.take(node, scaling)
        if has_points(tree, node):
            self.take(node, inputs)
        else:
            for child in tree.nodes[node].children:
                self.climb(child)
        cdef bint is_wanted = (
            self.found != NULL and inputs > scaling and is_stored(self.pairs, self.row, node))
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

    cdef inline bint reaches(self, Index node) noexcept nogil:
        """Whether the next part of the cut lies in the node."""
        cdef const Clusters* tree = &self.pairs.columns
        return self.next != self.end and tree.nodes[self.next.node].begin < tree.nodes[node].end

    cdef inline int take(self, Index node, Index lines) except -1 nogil:
        if self.reaches(node):
            self.stack.append(lines).assign(self.given.rows(self.next.line, lines))
            self.next += 1
        else:
            self.stack.append(lines).clear()
        return 0
