"""The evaluation of an adaptive sparse grid: a sum of products of piecewise polynomials."""

cimport cython
from libcpp.vector cimport vector

from common.dense cimport Matrix, Scratch, link_blas, multiply
from common.views cimport Index

import numpy as np

cdef extern from "adaptive_grid/product_sums.hpp" namespace "hpcms" nogil:
    cdef struct PiecewiseBasis:
        const double* breaks
        const double* series
        Index pieces, terms, functions
        double centre, scale

    const Index POINTS_AT_ONCE
    void fill_tables(const PiecewiseBasis* bases, Matrix points, Matrix values, Matrix slopes,
                     double* work)
    void form_products(const int* roots, const int* rows, Matrix table, Matrix products,
                       const double* coefficients, double* sums)
    void add_slopes(Index count, const int* members, const int* roots, const int* rows,
                    Matrix slopes, Matrix products, Matrix coefficients, Matrix out)

cdef enum:
    MOST_POINTS = 128  # in one matrix product with many outputs, which BLAS then runs at full speed


@cython.final
cdef class ProductSum:
    """It keeps its work space between calls, so only one thread may use it at a time."""

    cdef vector[PiecewiseBasis] bases
    cdef object held
    cdef const int[::1] roots, rows
    cdef Matrix coefficients
    cdef Scratch values, slopes, products, work, sums
    cdef Index functions

    def __init__(self, tables, roots, rows, const double[:, ::1] coefficients):
        cdef const double[::1] breaks
        cdef const double[:, :, ::1] series
        self.held = tables, coefficients
        self.roots, self.rows = roots, rows
        self.coefficients = Matrix(&coefficients[0, 0], coefficients.shape[0], coefficients.shape[1])
        for centre, scale, breaks, series in tables:
            self.bases.push_back(PiecewiseBasis(&breaks[0], &series[0, 0, 0], series.shape[0],
                                                series.shape[1], series.shape[2], centre, scale))
            self.functions += series.shape[2]
        self.work.shape(2, self.functions + 1)
        if self.coefficients.width > 1:
            link_blas()

    cdef int prepare(self, Matrix points, Index width, bint has_slopes) except -1 nogil:
        """Fill the tables, padded with zeros to `width` columns, and make room for the products."""
        self.values.shape(self.functions, width)
        self.slopes.shape(self.functions if has_slopes else 0, width)
        self.products.shape(self.coefficients.height, width)
        if points.height < width:
            self.values.all().clear()
        fill_tables(self.bases.data(), points, self.values.all(), self.slopes.all(),
                    self.work.all().data)
        return 0

    def __call__(self, const double[:, ::1] x):
        cdef Index q, first = 0, count = x.shape[0], outputs = self.coefficients.width
        cdef Index step = MOST_POINTS if outputs > 1 else POINTS_AT_ONCE if count > 3 else 1
        cdef Matrix points
        result = np.empty((count, outputs))
        cdef double[:, ::1] out = result
        with nogil:
            while first < count and outputs:
                points = Matrix(&x[first, 0], min(step, count - first), x.shape[1])
                self.prepare(points, step if outputs == 1 else points.height, False)
                form_products(&self.roots[0], &self.rows[0], self.values.all(), self.products.all(),
                              self.coefficients.data if outputs == 1 else NULL,
                              self.sums.shape(1, POINTS_AT_ONCE).data)
                if outputs == 1:
                    for q in range(points.height):
                        out[first + q, 0] = self.sums.all().data[q]
                else:
                    multiply(self.products.all().t(), self.coefficients,
                             Matrix(&out[first, 0], points.height, outputs))
                first += step
        return result

    def gradients(self, const double[:, ::1] x, const int[:, ::1] edges,
                  const Index[::1] axis_starts):
        cdef Index axis, start, q, c, first = 0, outputs = self.coefficients.width
        cdef double[:, :, ::1] out = np.empty((x.shape[0], outputs, x.shape[1]))
        cdef Matrix points, sums
        with nogil:
            while first < x.shape[0] and outputs:
                points = Matrix(&x[first, 0], min(POINTS_AT_ONCE, x.shape[0] - first), x.shape[1])
                self.prepare(points, points.height, True)
                form_products(&self.roots[0], &self.rows[0], self.values.all(), self.products.all(),
                              NULL, NULL)
                sums = self.sums.shape(outputs, points.height)
                for axis in range(x.shape[1]):
                    start = axis_starts[axis]
                    sums.clear()
                    add_slopes(axis_starts[axis + 1] - start, &edges[0, start],
                               &edges[1, start], &edges[2, start], self.slopes.all(),
                               self.products.all(), self.coefficients, sums)
                    for q in range(points.height):
                        for c in range(outputs):
                            out[first + q, c, axis] = sums.row(c)[q]
                first += POINTS_AT_ONCE
        return np.asarray(out)


def is_inside(const double[:, ::1] x, const double[:, ::1] box):
    cdef Index row, axis
    if x.shape[1] != box.shape[1]:
        return False
    for row in range(x.shape[0]):
        for axis in range(x.shape[1]):
            if not box[0, axis] <= x[row, axis] <= box[1, axis]:
                return False
    return True
