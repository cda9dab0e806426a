"""Local polynomials on the cells of a lattice: their least-squares fits, and their weighted sums."""

from libc.stdint cimport uint8_t
from libcpp.memory cimport make_unique, unique_ptr
from libcpp.vector cimport vector

from common.dense cimport Matrix
from common.views cimport Index, Tree, box_of, is_leaf, tree_view
from linalg.box_polynomials cimport Polynomials, polynomials_view

import numpy as np

include "geometry/box_search.pxi"

cdef extern from "patches/patch_fit.hpp" namespace "hpcms" nogil:
    cdef cppclass PatchFit:
        pass

    void fit_patch(PatchFit& fit, const double* box, Matrix points, Matrix values, const double* parent_box,
                   Matrix parent, Matrix out) except +
    void judge_patch(PatchFit& fit, const double* box, Matrix points, Matrix values, double* pivots,
                     Matrix residuals) except +

cdef extern from "patches/patch_sum.hpp" namespace "hpcms" nogil:
    const double ramp "hpcms::RAMP"

    cdef cppclass PatchSum:
        void support(const double* centre, double side, const double* box, double* out)

    void add_patch(PatchSum& sum, const double* centre, double side, const double* box, Matrix coefficients,
                   const double* points, const Index* rows, Index count, double* weights, Matrix sums)

RAMP = ramp


cdef inline Matrix run_of(const double[:, ::1] rows, const Index[::1] starts, Index number) noexcept nogil:
    return Matrix(&rows[starts[number], 0], starts[number + 1] - starts[number], rows.shape[1])


cdef inline Matrix item_of(const double[:, :, ::1] stack, Index number) noexcept nogil:
    return Matrix(&stack[number, 0, 0], stack.shape[1], stack.shape[2])


def fit(space, const double[:, :, ::1] boxes, const double[:, ::1] points, const double[:, ::1] values,
        const Index[::1] starts, const double[:, :, ::1] parent_boxes, const double[:, :, ::1] parents):
    cdef unique_ptr[PatchFit] work = make_unique[PatchFit](polynomials_view(space))
    result = np.zeros((boxes.shape[0], values.shape[1], len(space)))
    cdef const double[:, :, ::1] out = result
    cdef bint is_root = parents is None
    cdef Matrix parent
    cdef const double* parent_box = NULL
    cdef Index number
    with nogil:
        for number in range(boxes.shape[0]):
            if not is_root:
                parent_box, parent = &parent_boxes[number, 0, 0], item_of(parents, number)
            fit_patch(work.get()[0], &boxes[number, 0, 0], run_of(points, starts, number),
                      run_of(values, starts, number), parent_box, parent, item_of(out, number))
    return result


def judge(space, const double[:, :, ::1] boxes, const double[:, ::1] points, const double[:, ::1] values,
          const Index[::1] starts):
    cdef unique_ptr[PatchFit] work = make_unique[PatchFit](polynomials_view(space))
    cdef double[:, ::1] pivots = np.zeros((boxes.shape[0], space.degree + 1))
    cdef double[:, :, ::1] residuals = np.zeros((boxes.shape[0], values.shape[1], space.degree + 1))
    cdef Index number
    for number in range(boxes.shape[0]):
        judge_patch(work.get()[0], &boxes[number, 0, 0], run_of(points, starts, number),
                    run_of(values, starts, number), &pivots[number, 0], item_of(residuals, number))
    return np.asarray(pivots), np.asarray(residuals)


def weighted_sums(space, const double[:, ::1] centres, double side, const double[:, :, ::1] boxes,
                  const double[:, :, ::1] coefficients, targets, const uint8_t[::1] is_wanted, int axis):
    cdef unique_ptr[PatchSum] work = make_unique[PatchSum](polynomials_view(space), axis)
    cdef Tree view = tree_view(targets)
    cdef double[::1] weights = np.zeros(is_wanted.shape[0])
    cdef double[:, ::1] sums = np.zeros((is_wanted.shape[0], coefficients.shape[1]))
    cdef bint is_root = centres is None
    cdef const double* centre = NULL
    cdef double support[6]
    cdef vector[Index] rows
    cdef Index i, number, count
    with nogil:
        for number in range(boxes.shape[0]):
            if not is_root:
                centre = &centres[number, 0]
            work.get().support(centre, side, &boxes[number, 0, 0], support)
            count = 0
            for i in range(rows_in_box(&view, support, rows)):
                rows[count] = rows[i]
                count += is_wanted[rows[i]]
            add_patch(work.get()[0], centre, side, &boxes[number, 0, 0], item_of(coefficients, number),
                      view.points, rows.data(), count, &weights[0], Matrix(&sums[0, 0], sums.shape[0], sums.shape[1]))
    return np.asarray(weights), np.asarray(sums)
