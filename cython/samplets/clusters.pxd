# Declarations of clusters.hpp, and its views of the Python classes. A view borrows its arrays, so
# the caller must keep the Python object alive.

from common.views cimport Index

cdef extern from "samplets/clusters.hpp" namespace "hpcms" nogil:
    ctypedef struct Cluster:
        pass

    ctypedef struct Counts:
        pass

    ctypedef struct Ragged:
        const void* values
        const void* copies
        Index size
        const Index* starts

    ctypedef struct Clusters:
        int dim
        Index root
        const Cluster* nodes
        const double* boxes
        Ragged points

    ctypedef struct TwoScale:
        const Counts* counts
        Ragged transforms


cdef inline void* address_of(object array) except? NULL:
    """Return the start of a contiguous array of any type."""
    if not array.flags.c_contiguous:
        raise ValueError("the array is not contiguous")
    return <void*><size_t>array.__array_interface__["data"][0]


cdef inline Ragged ragged_view(object ragged) except *:
    cdef const Index[::1] starts = ragged.starts
    return Ragged(address_of(ragged.values), address_of(ragged.copies), len(ragged.values),
                  &starts[0])


cdef inline Clusters clusters_view(object tree) except *:
    cdef const Index[:, ::1] nodes = tree.nodes
    cdef const double[:, :, ::1] boxes = tree.boxes
    return Clusters(boxes.shape[2], tree.root, <const Cluster*>&nodes[0, 0], &boxes[0, 0, 0],
                    ragged_view(tree.points))


cdef inline TwoScale two_scale_view(object two_scale) except *:
    cdef const Index[:, ::1] counts = two_scale.counts
    return TwoScale(<const Counts*>&counts[0, 0], ragged_view(two_scale.transforms))
