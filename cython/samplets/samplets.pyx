"""The samplet basis and its transforms, from transform.hpp, and a histogram for thresholding."""

from libc.math cimport fabs
from libc.stdint cimport uint64_t

from common.views cimport Index, bit_cast
from linalg.box_polynomials cimport Polynomials, interpolation_view, polynomials_view
from samplets.clusters cimport (
    Clusters, Ragged, TwoScale, clusters_view, ragged_view, two_scale_view,
)

import numpy as np

cdef extern from "samplets/transform.hpp" namespace "hpcms" nogil:
    void limit_vectors(int size)

    ctypedef struct Subtrees:
        const Index* roots
        Index count
        const Index* place_of
        const double* known
        double* found
        Index width

    ctypedef struct Signals:
        const Index* slots
        double* values
        double* outputs
        Index width, first_point

    void find_transforms(Clusters tree, TwoScale basis, const Polynomials& space,
                         Subtrees subtrees) except +
    void find_weights[Real](Clusters tree, TwoScale basis, const Polynomials& space,
                            Subtrees subtrees, Ragged weights) except +
    void analyse_nodes(Clusters tree, TwoScale basis, Index first, Index last, Signals s) except +
    void synthesise_nodes(Clusters tree, TwoScale basis, Index first, Index last, Signals s)

cdef enum:
    BIN_SHIFT = 49  # leaves a double's exponent and three more bits: eight bins to an octave
    BINS = 1 << (63 - BIN_SHIFT)  # one for each such pattern of bits in a positive double


def allow_vectors(int size):
    limit_vectors(size)


def pass_moments(hierarchy, two_scale, polynomials, weights, const Index[::1] roots,
                 const Index[::1] places, const double[:, :, ::1] known):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef TwoScale basis = two_scale_view(two_scale)
    cdef Polynomials space
    cdef Ragged out
    found = np.zeros((roots.shape[0], known.shape[1], known.shape[2]))
    cdef double[:, :, ::1] moments = found
    cdef Subtrees subtrees = Subtrees(&roots[0], roots.shape[0], &places[0], &known[0, 0, 0],
                                      &moments[0, 0, 0], known.shape[2])
    if weights is None:
        space = polynomials_view(polynomials)
        with nogil:
            find_transforms(tree, basis, space, subtrees)
        return found
    space, out = interpolation_view(polynomials), ragged_view(weights)
    cdef bint is_single = weights.values.dtype == np.float32
    with nogil:
        if is_single:
            find_weights[float](tree, basis, space, subtrees, out)
        else:
            find_weights[double](tree, basis, space, subtrees, out)
    return found


def analyse(hierarchy, two_scale, const Index[::1] slots, Index first, Index last,
            const double[:, ::1] values, double[:, ::1] outputs):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef TwoScale basis = two_scale_view(two_scale)
    cdef Signals signals = Signals(&slots[0], <double*>&values[0, 0], &outputs[0, 0],
                                   values.shape[1], hierarchy.tree.first)
    with nogil:
        analyse_nodes(tree, basis, first, last, signals)


def synthesise(hierarchy, two_scale, const Index[::1] slots, Index first, Index last,
               double[:, ::1] values, double[:, ::1] outputs):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef TwoScale basis = two_scale_view(two_scale)
    cdef Signals signals = Signals(&slots[0], &values[0, 0], &outputs[0, 0], values.shape[1],
                                   hierarchy.tree.first)
    with nogil:
        synthesise_nodes(tree, basis, first, last, signals)


def magnitude_histogram(const double[::1] values):
    cdef double[::1] sums = np.zeros(BINS)
    cdef Index i
    with nogil:
        for i in range(values.shape[0]):
            sums[bit_cast[uint64_t, double](fabs(values[i])) >> BIN_SHIFT] += values[i] * values[i]
    return (np.arange(BINS, dtype=np.uint64) << np.uint64(BIN_SHIFT)).view(float), np.asarray(sums)
