# C views of the Python classes `Hierarchy`, `Ragged` and `TwoScale`: a cluster tree and its samplet
# basis. A view borrows its arrays, so the caller must keep the Python object alive.

from common.dense cimport Matrix
from common.views cimport Index, distance2

# The docstrings of the Python classes explain these fields.
cdef struct Cluster:
    Index children[2]
    Index begin, end, name

cdef struct Ragged:
    const double* values
    const double* copies
    Index size
    const Index* starts

cdef struct Clusters:
    int dim
    Index root
    Cluster* nodes
    const double* boxes
    Ragged points

cdef struct Counts:
    Index inputs, scaling, first

cdef struct TwoScale:
    const Counts* counts
    Ragged transforms


cdef inline Ragged ragged_view(object ragged) except *:
    cdef const double[::1] values = ragged.values, copies = ragged.copies
    cdef const Index[::1] starts = ragged.starts
    return Ragged(&values[0], &copies[0], values.shape[0], &starts[0])


cdef inline Clusters clusters_view(object tree) except *:
    cdef const Index[:, ::1] nodes = tree.nodes
    cdef const double[:, :, ::1] boxes = tree.boxes
    return Clusters(boxes.shape[2], tree.root, <Cluster*>&nodes[0, 0], &boxes[0, 0, 0],
                    ragged_view(tree.points))


cdef inline TwoScale two_scale_view(object two_scale) except *:
    cdef const Index[:, ::1] counts = two_scale.counts
    return TwoScale(<const Counts*>&counts[0, 0], ragged_view(two_scale.transforms))


cdef inline const double* run_of(const Ragged* ragged, Index node) noexcept nogil:
    cdef Index start = ragged.starts[node]
    return ragged.values + start if start < ragged.size else ragged.copies + (start - ragged.size)


cdef inline bint has_points(const Clusters* tree, Index node) noexcept nogil:
    """Return whether the node is a leaf. Leaves, and only they, have even names."""
    return tree.nodes[node].name % 2 == 0


cdef inline Index count_of(const Clusters* tree, Index node) noexcept nogil:
    return tree.nodes[node].end - tree.nodes[node].begin


cdef inline const double* box_at(const Clusters* tree, Index node) noexcept nogil:
    return tree.boxes + 2 * tree.dim * node


cdef inline double diameter2(const Clusters* tree, Index node) noexcept nogil:
    return distance2(tree.dim, box_at(tree, node), box_at(tree, node) + tree.dim)


cdef inline Matrix transform_of(const TwoScale* basis, Index node) noexcept nogil:
    return Matrix(run_of(&basis.transforms, node), basis.counts[node].inputs,
                  basis.counts[node].inputs)
