"""Construction of bounding-box trees (k-d trees) by bisection of the longest side."""

from libc.string cimport memcmp, memcpy
from libcpp.algorithm cimport lower_bound
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from common.views cimport (
    Index, Node, Tree, bound_rows, comes_before, is_leaf, partition_rows, tree_view,
)

import numpy as np

cdef enum:
    MAX_LEAF = 24  # larger leaves mean fewer box tests in a search, but more distances
    POINTS_PER_NODE = 6  # at least, in most trees: a grid's has 8
    UNLINKED = -1  # the `skip` of an inner node until `link_nodes` sets it

LEAF_SIZE = MAX_LEAF

# This offset keeps gridded data off the planes, and square boxes off a tie that rounding decides.
cdef double NUDGE = 1e-6


cdef int choose_plane(int dim, const double* box, double* plane) noexcept nogil:
    """Set the plane that halves the longest side. Return its axis, or -1 if the box is a point."""
    cdef int k, axis = -1
    cdef double longest = 0
    for k in range(dim):
        if box[dim + k] - box[k] > longest * (1 + NUDGE):
            axis, longest = k, box[dim + k] - box[k]
    if axis >= 0:
        plane[0] = box[axis] + (0.5 - NUDGE) * longest
        if plane[0] <= box[axis]:
            plane[0] = box[dim + axis]
    return axis


cdef void sort_leaf(int dim, double* rows, Index* order, Index count) noexcept nogil:
    """Sort the points lexicographically, by insertion."""
    cdef Index i, j
    cdef int k
    for i in range(1, count):
        j = i
        while j and comes_before(dim, rows + j * dim, rows + (j - 1) * dim):
            order[j], order[j - 1] = order[j - 1], order[j]
            for k in range(j * dim, (j + 1) * dim):
                rows[k], rows[k - dim] = rows[k - dim], rows[k]
            j -= 1


cdef object link_nodes(vector[Node]& nodes):
    """Set the `skip` of each inner node, and return the nodes as an array."""
    cdef Index i, size = nodes.size()
    for i in range(size - 1, -1, -1):
        if nodes[i].skip == UNLINKED:
            nodes[i].skip = nodes[nodes[i + 1].skip].skip
    cdef Index[:, ::1] linked = np.empty((size, 3), np.intp)
    if size:
        memcpy(&linked[0, 0], nodes.data(), size * sizeof(Node))
    return np.asarray(linked)


def split_plane(const double[:, ::1] box):
    cdef double plane = 0
    cdef int axis = choose_plane(box.shape[1], &box[0, 0], &plane)
    return axis, plane


def build(double[:, ::1] points, Index[::1] order, const Index[::1] roots, bint sort_leaves):
    cdef int axis, dim = points.shape[1]
    cdef Index root, begin, end, middle, node
    cdef double plane = 0
    cdef vector[Node] nodes
    cdef vector[double] boxes
    cdef vector[pair[Index, Index]] pending
    # Room that stays unused is never touched, whereas growing would leave copies in the heap.
    nodes.reserve(points.shape[0] // POINTS_PER_NODE)
    boxes.reserve(2 * dim * nodes.capacity())
    with nogil:
        for root in range(roots.shape[0] - 1, 0, -1):
            if roots[root] > roots[root - 1]:
                pending.push_back(pair[Index, Index](roots[root - 1], roots[root]))
        while not pending.empty():
            begin, end = pending.back().first, pending.back().second
            pending.pop_back()
            node = nodes.size()
            boxes.resize(2 * dim * (node + 1))
            bound_rows(dim, &points[begin, 0], end - begin, &boxes[2 * dim * node])
            axis = choose_plane(dim, &boxes[2 * dim * node], &plane) if end - begin > MAX_LEAF else -1
            nodes.push_back(Node(begin, end, node + 1 if axis < 0 else UNLINKED))
            if axis >= 0:
                middle = begin + partition_rows(
                    dim, &points[begin, 0], &order[begin], end - begin, axis, plane)
                pending.push_back(pair[Index, Index](middle, end))
                pending.push_back(pair[Index, Index](begin, middle))
            elif sort_leaves:
                sort_leaf(dim, &points[begin, 0], &order[begin], end - begin)
    cdef double[:, :, ::1] box_array = np.empty((nodes.size(), 2, dim))
    if nodes.size():
        memcpy(&box_array[0, 0, 0], boxes.data(), boxes.size() * sizeof(double))
    return link_nodes(nodes), np.asarray(box_array)


def prune(object tree, const Index[::1] kept):
    cdef Tree full = tree_view(tree)
    cdef Index* first = <Index*>&kept[0]
    cdef Index node = 0, begin = 0, end, middle
    cdef vector[Node] nodes
    with nogil:
        while node < full.size and begin < kept.shape[0]:
            end = min(kept.shape[0], begin + full.nodes[node].end - full.nodes[node].begin)
            end = lower_bound(first + begin, first + end, full.nodes[node].end) - first
            if end - begin <= MAX_LEAF or is_leaf(&full, node):
                if end > begin:
                    nodes.push_back(Node(begin, end, nodes.size() + 1))
                node, begin = full.nodes[node].skip, end
            else:
                node += 1
                middle = full.nodes[node].end
                if kept[begin] < middle <= kept[end - 1]:  # a node with one child is left out
                    nodes.push_back(Node(begin, end, UNLINKED))
    return link_nodes(nodes)


def bound(const double[:, ::1] points, const Index[:, ::1] links):
    cdef int k, dim = points.shape[1]
    cdef const Node* nodes = <const Node*>&links[0, 0]
    cdef double[:, :, ::1] boxes = np.empty((links.shape[0], 2, dim))
    cdef Index node, second
    with nogil:
        for node in range(links.shape[0] - 1, -1, -1):
            if nodes[node].skip == node + 1:
                bound_rows(dim, &points[nodes[node].begin, 0],
                           nodes[node].end - nodes[node].begin, &boxes[node, 0, 0])
                continue
            second = nodes[node + 1].skip
            for k in range(dim):
                boxes[node, 0, k] = min(boxes[node + 1, 0, k], boxes[second, 0, k])
                boxes[node, 1, k] = max(boxes[node + 1, 1, k], boxes[second, 1, k])
    return np.asarray(boxes)


def mark_sublist(const double[:, ::1] points, const double[:, ::1] some):
    cdef unsigned char[::1] marks = np.zeros(points.shape[0], np.uint8)
    cdef size_t size = points.shape[1] * sizeof(double)
    cdef Index row = 0, found = 0
    with nogil:
        while row < points.shape[0] and found < some.shape[0]:
            marks[row] = memcmp(&points[row, 0], &some[found, 0], size) == 0
            found += marks[row]
            row += 1
    return np.asarray(marks).view(bool) if found == some.shape[0] else None
